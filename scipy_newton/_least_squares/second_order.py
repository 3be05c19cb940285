"""S = Σ rᵢ∇²rᵢ, the part of the Hessian that Gauss-Newton leaves out."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import QuadraticModel, damping_of
from scipy_newton._derivatives.lanczos import lanczos_steps
from scipy_newton._derivatives.quasi_newton import secant_update
from scipy_newton._derivatives.residual_expansion import ResidualExpansion
from scipy_newton._least_squares.iterate import ResidualIterate, SecondOrderTerm
from scipy_newton._least_squares.losses import Loss
from scipy_newton._least_squares.residual_jacobian import ResidualJacobian
from scipy_newton._levels import BRISK, MINOR, MINUTE, ROOT_EPSILON
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.gram import column_errors
from scipy_newton._linalg.matrices import column_lengths, dense, is_operator

# S cannot turn a minimum into a saddle while it is this small beside the model's curvature.
NEGLIGIBLE_SHARE = 0.1
# At most this many Lanczos steps measure S, each of which costs a Jacobian.
_MOST_PRODUCTS = 10


class StepReview:
    """What the residuals at the end of a step show, with no new Jacobian."""

    def __init__(self, old: ResidualIterate, end: DifferencingPoint, residuals: Array) -> None:
        self._old, self._step, self._value = old, end.x - old.x, end.value
        before, model = old.first_order, old.model
        scaled_step = self._step * model.scale
        linear, damping = before.jacobian.dot(self._step), damping_of(model, scaled_step)
        self._curvature = float(linear.dot(linear)) + TINY
        # A step counts as damped if the damping adds visibly to the curvature along it.
        damped = damping * float(scaled_step.dot(scaled_step)) > MINUTE * self._curvature
        self._damping = damping if damped else 0.0
        # The next step, if the Jacobian stays as it is.
        self._next = self._step_for(residuals @ before.jacobian)
        # The curvature of the part of the residuals that it will remove is no guide to S.
        self._settled = residuals + before.jacobian @ self._next
        # About ½sᵀSs.
        self._omitted = float(self._settled @ (residuals - before.residuals - linear))

    def _step_for(self, gradient: Array) -> Array:
        model = self._old.model
        return model.free.damped_step(gradient / model.scale, self._damping) / model.scale

    def nears_minimum(self, fraction: float) -> bool:
        """Whether a minimum that is not zero seems to be within this fraction of the scales."""
        old, step, ahead, missed = self._old, self._step, self._next, 2 * self._omitted
        if self._damping or float(self._settled @ self._settled) < self._value:
            return False
        if old.second.used and old.second.matrix is not None:
            change = old.second.matrix @ step
            ahead, missed = ahead + self._step_for(change), missed - float(step @ change)
        # Gauss-Newton is expected to leave at least a thousandth of a step still to go.
        rest = np.abs(ahead) + max(abs(missed) / self._curvature, MINUTE) * np.abs(step)
        return bool((rest <= fraction * old.length_scales).all())

    def learned(self, after: ResidualJacobian) -> SecondOrderTerm:
        """S updated to fit the step; used if the step was slow, and S predicted it better."""
        old, step, omitted = self._old, self._step, self._omitted
        before, matrix, used = old.first_order, old.second.matrix, old.second.used
        # Learning waits for the end of the steps that remove most of the cost, and so of S.
        if self._value < MINOR * old.value and matrix is None:
            return old.second
        second = np.zeros((step.size,) * 2) if matrix is None else matrix
        if (np.abs(step) > 10 * (before.columns.steps + after.columns.steps)).any():
            change = gradient_change(before, after, self._settled)
            matrix = secant_update(second, step, change, old.model.scale)
        fall = old.value - self._value
        if fall > 100 * old.model.noise:
            used = 1e-3 * fall < abs(omitted) and fall < BRISK * old.value
            used = used and abs(omitted - float(step @ second @ step) / 2) <= abs(omitted)
        return SecondOrderTerm(matrix, used)


def gradient_change(before: ResidualJacobian, after: ResidualJacobian, residuals: Array) -> Array:
    """ΔJᵀr, with zero for each column whose change is within the errors of the two Jacobians."""
    change = after.jacobian - before.jacobian
    product: Array = change.T @ residuals
    if is_operator(change):
        return product
    errors = column_errors(before.columns.errors) + column_errors(after.columns.errors)
    return product * ~(column_lengths(change) <= errors * after.lengths)


def complete(
    first_order: ResidualJacobian, loss: Loss | None, expansion: ResidualExpansion | None
) -> SecondOrderTerm:
    """S from the second derivatives of the loss, and of the residuals unless they are linear."""
    weights, matrix = first_order.raw, None
    if loss is not None:
        (weights, second), plain = loss.derivatives(weights), dense(first_order.columns.matrix)
        matrix = (plain.T * second) @ plain - first_order.jacobian.T @ first_order.jacobian
    if expansion is not None:
        own = expansion.weighted_hessian(weights)
        matrix = own if matrix is None else matrix + own
    return SecondOrderTerm(matrix, matrix is not None, "hessian", complete=True)


def matters(second: Array, model: QuadraticModel) -> bool:
    """Whether S is large enough beside the model's Hessian to show in a spot check."""
    reduced = model.free.reduced_matrix(second / model.scale[:, None] / model.scale)
    whitening = model.free.factor.whitening()
    return bool(np.sum((whitening.T @ reduced @ whitening) ** 2) > NEGLIGIBLE_SHARE**2)


def measured(
    second: Array, model: QuadraticModel, product: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """The model's S, corrected by Lanczos steps on its error; and whether they covered it all.

    The steps are taken in coordinates in which the model's Hessian is the identity.
    """
    factor = model.free.factor
    seen = ~factor.null  # along the others, the error of a product would swamp the rest
    vectors = factor.eigenvectors[:, seen]
    # The smallest curvatures are left to the probes, since differences of J cannot resolve them.
    stretches = np.sqrt(np.maximum(np.abs(factor.eigenvalues[seen]), ROOT_EPSILON))
    axes = model.free.expanded(vectors / stretches) / model.scale[:, None]
    duals = model.free.expanded(vectors * stretches) * model.scale[:, None]
    size, generic = stretches.size, True
    if not size:
        return second, True

    def error(vector: Array) -> Array:
        return np.asarray((product(axes @ vector) - second @ (axes @ vector)) @ axes)

    taken = lanczos_steps(error, generic_weights(size), least=NEGLIGIBLE_SHARE)
    for basis, images, rest in itertools.islice(taken, _MOST_PRODUCTS):
        if not np.isfinite(images).all():
            return second, False
        # A generic direction holds about 1/√n of every other.
        if whole := len(basis) == size or (
            generic and length(images[-1]) < NEGLIGIBLE_SHARE / size**0.5
        ):
            break
        generic = rest <= NEGLIGIBLE_SHARE
    half = duals @ basis.T @ (images - basis @ images.T @ basis / 2) @ duals.T
    return second + half + half.T, whole
