"""S = Σ rᵢ∇²rᵢ, the part of the Hessian that Gauss-Newton leaves out."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import Array
from scipy_newton._derivatives.noise import generic_weights
from scipy_newton._linalg.dense import length
from scipy_newton._problem.model import BoundedModel

# S cannot turn a minimum into a saddle while it is this small beside the model's curvature.
_NEGLIGIBLE = 0.1
_MOST_PRODUCTS = 10
# Softer directions than this are left to the probes: differences of J cannot resolve them.
_SOFTEST = 1e-8


def measured(
    second: Array, model: BoundedModel, product: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """The model's S, corrected by Lanczos steps on its error; and whether they covered it all.

    The steps are taken in coordinates in which the model's Hessian is the identity.
    """
    factor = model.factor
    seen = ~factor.null  # along the others, the error of a product would swamp the rest
    vectors = factor.eigenvectors[:, seen]
    stretches = np.sqrt(np.maximum(np.abs(factor.eigenvalues[seen]), _SOFTEST))
    axes = model.expanded(vectors / stretches) / model.scale[:, None]
    duals = model.expanded(vectors * stretches) * model.scale[:, None]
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
