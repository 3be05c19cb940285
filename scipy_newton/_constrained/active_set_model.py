"""The model at a feasible point: the Lagrangian, over the active constraints."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._constrained.linearisation import Linearisation
from scipy_newton._core.quadratic_model import FreeSubspace, QuadraticModel
from scipy_newton._levels import NEAR_FLOOR
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.polytope import ActiveSet, Polytope, limit_on
from scipy_newton._linalg.quadratic_program import Quadratic, Solution, solve_quadratic
from scipy_newton._linalg.sparse_active_set import SparseActiveSet

# A limit within this many units counts as reached, and the decrement prices the gap.
_NEAR = 1e-7
# Constraints are met only to about this fraction, so f means nothing on a finer scale.
_RESOLUTION = 1e-9


def steepest_descent(
    linearisation: Linearisation, noise: float, guess: ActiveSet | None
) -> Solution:
    """The projection of -g on the directions that the limits near or behind the point allow."""
    whole, gradient = linearisation.polytope, linearisation.gradient
    far = 2 * length(gradient) + 1

    def cone(limits: Box, open_end: float) -> Box:
        lower, upper = limits.lower > -_NEAR, limits.upper < _NEAR
        equal = limits.lower == limits.upper
        return Box(np.where(lower | equal, 0.0, -open_end), np.where(upper | equal, 0.0, open_end))

    directions = Polytope(whole.matrix, cone(whole.limits, math.inf), cone(whole.box, far))
    return solve_quadratic(Quadratic(gradient, np.eye(gradient.size), noise), directions, guess)


class LagrangianModel(QuadraticModel):
    """The active set's steps are in `units`, and its rows are divided by `norms`."""

    active_set: ActiveSet | SparseActiveSet
    units: Array
    norms: Array
    multipliers: Array
    gap: float  # what f would gain if the active limits were met exactly

    @cached
    def decrement(self) -> float:
        """What the free directions promise, and what the gaps to the limits are worth."""
        return abs(float(self.gradient @ self._free_step)) / 2 + self.gap


class ActiveSetModel(LagrangianModel):
    """Its free directions are those that keep every constraint with a multiplier as it is."""

    active_set: ActiveSet

    def __init__(
        self, linearisation: Linearisation, descent: Solution, hessian: Array, noise: float
    ) -> None:
        whole, root = linearisation.polytope, math.sqrt(linearisation.objective_scale)
        scaled, active = descent.multipliers, descent.active_set
        self.units, self.norms = linearisation.units, linearisation.norms
        self.multipliers = linearisation.user_multipliers(scaled)
        self.noise, self.objective_scale = noise, linearisation.objective_scale
        self.scale = root / linearisation.units
        gradient = linearisation.gradient + scaled @ whole.matrix
        error = linearisation.gradient_noise(self.multipliers) + 10 * EPSILON * length(scaled)
        self.gradient, self.gradient_noise = root * gradient, root * error
        self.hessian = linearisation.scaled_hessian(hessian)
        self.box = Box(root * whole.box.lower, root * whole.box.upper)
        equal = whole.limits.lower == whole.limits.upper
        # A limit leaves its direction free if its multiplier is lost in that error, or is worth
        # next to nothing over a whole unit. It would hide any negative curvature that leads off it.
        least = max(error, NEAR_FLOOR * noise / self.objective_scale)
        rows = active.rows * (equal | (scaled * active.rows > least))
        bounds = active.bounds * (-gradient * active.bounds > least)
        same = (rows == active.rows).all() and (bounds == active.bounds).all()
        self.active_set = active if same else ActiveSet(whole.matrix, rows, bounds)
        onto_bounds = limit_on(whole.box, self.active_set.bounds)
        gaps = limit_on(whole.limits, rows)
        landing = root * (onto_bounds + self.active_set.reach(gaps - whole.matrix @ onto_bounds))
        self.gap = self.objective_scale * float(
            np.abs(scaled) @ np.abs(gaps) + np.abs(gradient @ onto_bounds)
        )
        self.resolution = _RESOLUTION * self.objective_scale
        # Less curvature than this is lost in the Hessian's rounding or the gradient's error.
        blur = 10 * EPSILON * float(np.abs(self.hessian).max(initial=0.0)) + error
        self.free = NullSpace(self.active_set, self.hessian, landing, blur)


class NullSpace(FreeSubspace):
    """The steps that keep an active set as it is. A curvature below `blur` counts as none."""

    def __init__(self, active_set: ActiveSet, hessian: Array, landing: Array, blur: float) -> None:
        self._active_set, self.hessian, self.basis = active_set, hessian, active_set.null
        self.mask, self.landing = active_set.free, landing
        self.factor = Symmetric(self.reduced_matrix(hessian), blur)

    def leaving_directions(self) -> Array:
        """For each active bound, a scaled step that leaves it and keeps the active constraints."""
        axes, active_set = np.eye(self.mask.size)[~self.mask], self._active_set
        steps = [axis - active_set.reach(active_set.matrix @ axis) for axis in axes]
        return np.array(steps).reshape(axes.shape)
