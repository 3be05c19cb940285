"""The model at a feasible point: the Lagrangian, over the constraints that hold it there."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.linearisation import Linearisation
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.polytope import ActiveSet, Polytope, limit_on, sides
from scipy_newton._linalg.quadratic_program import Quadratic, Solution, solve_quadratic
from scipy_newton._linalg.sparse_active_set import SparseActiveSet

# A limit within this many units counts as reached, and the decrement prices the gap.
_NEAR = 1e-7
# Constraints hold only to about this fraction, so f means nothing on a finer scale.
_RESOLUTION = 1e-9


def steepest_descent(
    linearisation: Linearisation, noise: float, guess: ActiveSet | None
) -> Solution:
    """The projection of -g on the directions that the limits near or behind the point allow."""
    whole, gradient = linearisation.polytope, linearisation.gradient
    if guess is not None and (solution := _on_guess(linearisation, guess)) is not None:
        return solution
    far = 2 * length(gradient) + 1

    def cone(limits: Box, open_end: float) -> Box:
        lower, upper = limits.lower > -_NEAR, limits.upper < _NEAR
        equal = limits.lower == limits.upper
        return Box(np.where(lower | equal, 0.0, -open_end), np.where(upper | equal, 0.0, open_end))

    tangent = Polytope(whole.matrix, cone(whole.limits, math.inf), cone(whole.box, far))
    return solve_quadratic(Quadratic(gradient, np.eye(gradient.size), noise), tangent)


def _on_guess(linearisation: Linearisation, face: ActiveSet) -> Solution | None:
    """The answer, if the guess holds just the limits that are near, and each of them pushes."""
    whole, gradient = linearisation.polytope, linearisation.gradient
    equal = whole.limits.lower == whole.limits.upper
    rows, bounds = (
        sides(np.zeros(equal.size), whole.limits, _NEAR),
        sides(0 * gradient, whole.box, _NEAR),
    )
    if (
        ((rows != face.rows) & ~equal).any()
        or (bounds != face.bounds).any()
        or not face.rows[equal].all()
    ):
        return None
    multipliers = face.multipliers(gradient)
    slope = gradient + multipliers @ whole.matrix
    if ((multipliers * rows < 0) & ~equal).any() or (slope * bounds > 0).any():
        return None
    return Solution(-slope * face.free, face, multipliers)


class LagrangianModel(QuadraticModel):
    """The face's steps are in `units`, and its rows are divided by `norms`."""

    active_set: ActiveSet | SparseActiveSet
    units: Array
    norms: Array
    multipliers: Array
    gap: float  # what f would gain if the limits that hold the point were met exactly

    @cached_property
    def decrement(self) -> float:
        """What the free directions promise, and what the gaps to the limits are worth."""
        return self._free_decrement + self.gap


class ActiveSetModel(LagrangianModel):
    """Its free directions are those that keep every constraint with a multiplier as it is."""

    active_set: ActiveSet

    def __init__(
        self, linearisation: Linearisation, descent: Solution, hessian: Array, noise: float
    ) -> None:
        whole, root = linearisation.polytope, math.sqrt(linearisation.objective_scale)
        scaled, self.units, self.norms = (
            descent.multipliers,
            linearisation.units,
            linearisation.norms,
        )
        self.multipliers = linearisation.user_multipliers(scaled)
        self.noise, self.objective_scale, self.scale = (
            noise,
            linearisation.objective_scale,
            root / linearisation.units,
        )
        slope = linearisation.gradient + scaled @ whole.matrix
        slope_noise = linearisation.slope_noise(self.multipliers) + 10 * EPSILON * length(scaled)
        self.gradient, self.gradient_noise = root * slope, root * slope_noise
        self.hessian = linearisation.scaled_hessian(hessian)
        self.box = Box(root * whole.box.lower, root * whole.box.upper)
        equal = whole.limits.lower == whole.limits.upper
        rows = np.where(
            equal | (scaled * descent.active_set.rows > slope_noise), descent.active_set.rows, 0
        )
        bounds = np.where(
            -slope * descent.active_set.bounds > slope_noise, descent.active_set.bounds, 0
        )
        same = (rows == descent.active_set.rows).all() and (
            bounds == descent.active_set.bounds
        ).all()
        self.active_set = descent.active_set if same else ActiveSet(whole.matrix, rows, bounds)
        self.free = self.active_set.free
        onto_bounds = limit_on(whole.box, self.active_set.bounds)
        gaps = limit_on(whole.limits, rows)
        self.landing = root * (
            onto_bounds + self.active_set.reach(gaps - whole.matrix @ onto_bounds)
        )
        self.gap = self.objective_scale * float(
            np.abs(scaled) @ np.abs(gaps) + np.abs(slope @ onto_bounds)
        )
        self._matrix, self.resolution = whole.matrix, _RESOLUTION * self.objective_scale
        reduced = self.reduced_matrix(self.hessian)
        # Beside the whole Hessian and the noisy slope, less curvature than this is none.
        blur = 10 * EPSILON * float(np.abs(self.hessian).max(initial=0.0)) + slope_noise
        self.factor = Symmetric(reduced, blur)

    def expanded(self, reduced: Array) -> Array:
        """Scaled steps from coordinates on the face, for a vector or for each column."""
        return self.active_set.null @ reduced

    def reduced(self, vectors: Array) -> Array:
        """The coordinates on the face, for a vector or for each row."""
        return vectors @ self.active_set.null

    def held_directions(self) -> Array:
        """For each bound that holds the point, a scaled step that leaves it alone."""
        axes = np.eye(self.scale.size)[~self.free]
        return np.array(
            [axis - self.active_set.reach(self._matrix @ axis) for axis in axes]
        ).reshape(axes.shape)
