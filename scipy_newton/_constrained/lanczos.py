"""A few Lanczos steps on the reduced Hessian, in place of the last whole measurement."""

from __future__ import annotations

import itertools

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.active_set_model import ActiveSetModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.stack import Group
from scipy_newton._derivatives.lanczos import lanczos_steps
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import eigen, length, symmetrised
from scipy_newton._linalg.generic import generic_weights

# So many steps are taken when each costs one gradient.
_STEPS_FROM_GRADIENTS = 8
# So many steps are taken when each costs a value for every free direction.
_STEPS_FROM_VALUES = 4
# The model predicts a second difference of this many times the noise along each step.
_RESPONSE = 1e7
# Over a step of more than this many natural units, third derivatives could pass for curvature.
_LONGEST = 1e-3
# However stiff the model is, no step is shorter than this many natural units.
_SHORTEST = 1e-8
# If the curvatures found span more than this ratio, a few steps may have missed a lower one.
_WIDEST_SPREAD = 0.02


class ReducedCurvature:
    """Measures the Lagrangian's curvature along directions that keep the active constraints.

    The steps are conjugate in the model's Hessian, which so preconditions the true one.
    """

    def __init__(
        self, model: ActiveSetModel, first_order: ConstraintJacobian, weights: Array, box: Box
    ) -> None:
        self._first_order, self._weights, self._box = first_order, weights, box
        factor, root = model.free.factor, np.sqrt(model.objective_scale)
        lengths = np.sqrt(_RESPONSE * model.noise / np.abs(factor.eigenvalues))
        self._flat = bool((lengths > _LONGEST * root).any())
        lengths = np.maximum(lengths, _SHORTEST * root)
        vectors = model.free.expanded(factor.eigenvectors).T
        self._steps = vectors * lengths[:, None] / model.scale
        self._duals = vectors / lengths[:, None] * model.scale
        self._expected = factor.eigenvalues * lengths**2
        self._gradient = vectors @ model.gradient * lengths

    def correction(self, exact: Group, inexact: Group) -> tuple[Array, Array] | None:
        """The directions tried, and what the Hessian lacks along them.

        None if a bound is in the way, or if a flat direction cannot be ruled out.
        The rows in `exact` have a Jacobian, and those in `inexact` have only values.
        """
        count = len(self._steps)
        if self._flat:
            return None

        def product(vector: Array) -> Array:
            step = vector @ self._steps
            return self._from_jacobians(exact, step) + self._from_values(inexact, step)

        # From values, half of the whole matrix comes free by symmetry.
        steps = _STEPS_FROM_VALUES if inexact.members else _STEPS_FROM_GRADIENTS
        if count <= (2 * steps if inexact.members else steps):
            basis: Array = np.eye(count)
            images = np.array([product(vector) for vector in basis]).reshape(count, count)
        else:
            start = generic_weights(count) / np.sqrt(count)
            start = start + self._gradient / (length(self._gradient) or 1.0)
            *_, (basis, images, _) = itertools.islice(lanczos_steps(product, start), steps)
        if not np.isfinite(images).all():
            return None
        lacking = symmetrised(basis @ (images - basis * self._expected).T)
        duals = basis @ self._duals
        values, vectors = eigen(symmetrised(basis @ images.T))
        if len(basis) < count and 0 <= values[0] < _WIDEST_SPREAD * values[-1]:
            return None
        return vectors.T @ basis @ self._steps, duals.T @ lacking @ duals

    def _inside(self, points: Array) -> bool:
        return bool(np.array_equal(self._box.clip(points), points))

    def _from_jacobians(self, group: Group, step: Array) -> Array:
        if not group.members:
            return np.zeros(len(self._steps))
        x = self._first_order.x
        sign = 1.0 if self._inside(x + step) else -1.0
        if not self._inside(x + sign * step):
            return np.full(len(self._steps), np.nan)
        change = group.jacobian(x + sign * step) - self._first_order.jacobian[group.rows]
        image: Array = sign * self._steps @ (self._weights[group.rows] @ change)
        return image

    def _from_values(self, group: Group, step: Array) -> Array:
        if not group.members:
            return np.zeros(len(self._steps))
        first_order, count = self._first_order, len(self._steps)
        points = first_order.x + np.vstack([self._steps + step, self._steps, step])
        if not self._inside(points):
            return np.full(count, np.nan)
        rises = (group.values(points) - first_order.values[group.rows]) @ self._weights[group.rows]
        image: Array = rises[:count] - rises[count:-1] - rises[-1]
        return image
