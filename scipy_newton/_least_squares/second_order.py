"""S = Σ rᵢ∇²rᵢ, the part of the Hessian that Gauss-Newton leaves out."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel, damping_of
from scipy_newton._derivatives.quasi_newton import secant_update
from scipy_newton._least_squares.iterate import ResidualIterate, SecondOrderTerm
from scipy_newton._least_squares.residual_jacobian import ResidualJacobian
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights

# A step that removes this fraction of the cost shows small residuals, where Gauss-Newton serves.
_BRISK = 0.2
# S cannot turn a minimum into a saddle while it is this small beside the model's curvature.
_NEGLIGIBLE = 0.1
_MOST_PRODUCTS = 10
# Softer directions than this are left to the probes: differences of J cannot resolve them.
_SOFTEST = 1e-8


def learned(
    old: ResidualIterate, after: ResidualJacobian, step: Array, value: float
) -> SecondOrderTerm:
    """S updated to fit a step to this cost; used if the step was slow and S predicted it better."""
    before, model, matrix, used = old.first_order, old.model, old.second.matrix, old.second.used
    second = np.zeros((step.size,) * 2) if matrix is None else matrix
    settled, fall = _settled(after.residuals, before, model, step * model.scale), old.value - value
    if (np.abs(step) > 10 * (before.columns.steps + after.columns.steps)).any():
        own = (after.jacobian - before.jacobian).T @ settled
        matrix = secant_update(second, step, own, model.scale)
    if fall > 100 * model.noise:
        omitted = float(settled @ (after.residuals - before.residuals - before.jacobian @ step))
        better = abs(omitted - float(step @ second @ step) / 2) <= abs(omitted)
        used = better and 1e-3 * fall < abs(omitted) and fall < _BRISK * old.value
    return SecondOrderTerm(matrix, used)


def _settled(
    residuals: Array, first_order: ResidualJacobian, model: QuadraticModel, step: Array
) -> Array:
    """The residuals, less what the next step will remove: that part's curvature is no guide."""
    slope = first_order.jacobian.T @ residuals / model.scale
    correction = model.free.damped_step(slope, damping_of(model, step))
    return np.asarray(residuals + first_order.jacobian @ (correction / model.scale))


def matters(second: Array, model: QuadraticModel) -> bool:
    """Whether S is large enough beside the model's Hessian to show in a spot check."""
    factor = model.free.factor
    reduced = model.free.reduced_matrix(second / model.scale[:, None] / model.scale)
    whitening = (factor.eigenvectors / np.sqrt(np.abs(factor.eigenvalues)))[:, ~factor.null]
    return bool(np.sum((whitening.T @ reduced @ whitening) ** 2) > _NEGLIGIBLE**2)


def measured(
    second: Array, model: QuadraticModel, product: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """The model's S, corrected by Lanczos steps on its error; and whether they covered it all.

    The steps are taken in coordinates in which the model's Hessian is the identity.
    """
    factor = model.free.factor
    seen = ~factor.null  # along the others, the error of a product would swamp the rest
    vectors = factor.eigenvectors[:, seen]
    stretches = np.sqrt(np.maximum(np.abs(factor.eigenvalues[seen]), _SOFTEST))
    axes = model.free.expanded(vectors / stretches) / model.scale[:, None]
    duals = model.free.expanded(vectors * stretches) * model.scale[:, None]
    size = stretches.size
    basis, generic = np.zeros((0, size)), True
    vector = generic_weights(size)
    while len(basis) < min(size, _MOST_PRODUCTS):
        vector = vector - (basis @ vector) @ basis
        vector = vector / length(vector)
        basis, step = np.vstack([basis, vector]), axes @ vector
        change = product(step)
        if not np.isfinite(change).all():
            return second, False
        error = (change - second @ step) @ axes
        second = _fitted(second, step, change, duals @ vector)
        # A generic direction holds about 1/√n of every other.
        vector = error - (basis @ error) @ basis
        if generic and length(error) * math.sqrt(size) < _NEGLIGIBLE:
            return second, True
        generic = length(vector) < _NEGLIGIBLE
        vector = generic_weights(size, len(basis)) if generic else vector
    return second, len(basis) == size


def _fitted(matrix: Array, step: Array, change: Array, dual: Array) -> Array:
    """The symmetric rank-two change along `dual`, where dual·step = 1, that fits `change`."""
    miss = change - matrix @ step
    mixed = np.outer(miss - dual * (float(miss @ step) / 2), dual)
    updated: Array = matrix + mixed + mixed.T
    return updated if np.isfinite(updated).all() else matrix
