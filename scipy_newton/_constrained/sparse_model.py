"""The model at a feasible point of a large problem, from multipliers that are nearly right."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.units import Units
from scipy_newton._large.sampled_subspace import SampledSubspace, weakly
from scipy_newton._levels import ACTIVE_SETS, HARMLESS, LAST_BITS
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.kkt import KktAssembly
from scipy_newton._linalg.matrices import SMALL, Matrix, dense, scaled, terms
from scipy_newton._linalg.polytope import ActiveSet, Sides, limit_on, sides
from scipy_newton._linalg.sparse_active_set import LEAST_CURVATURE, SparseActiveSet
from scipy_newton._linalg.subspace import Subspace, spanned

# Constraints hold only so well, so f means nothing below this many units for each row or variable.
RESOLUTION = 1e-10
# Inverse iterations that seek the softest direction, when the inertia shows it to be positive.
_CHECKS = 2
# Inverse iterations that seek the softest direction, when the inertia shows a way down.
_SEARCHES = 20


class SparseActiveSetModel(LagrangianModel):
    """A limit is active if its multiplier outweighs its gap, both in natural units."""

    active_set: SparseActiveSet

    def __init__(
        self,
        first_order: ConstraintJacobian,
        hessian: Matrix,
        multipliers: Array,
        rooms: tuple[Box, Box],
        units: Units,
        noise: float,
        assembly: KktAssembly,
    ) -> None:
        """`rooms` says how far the rows, and then the variables, may move."""
        self.units, self.norms = units.variables, units.rows[1:]
        self.objective_scale, root = float(units.rows[0]), math.sqrt(units.rows[0])
        self.noise, self.scale = noise, root / self.units
        self.resolution = RESOLUTION * self.objective_scale * (self.units.size + self.norms.size)
        self.hessian = scaled(hessian, self.units, self.units / self.objective_scale)
        matrix = self._matrix = scaled(first_order.slopes, 1 / self.norms, self.units)
        limits, box = self._rooms = _divided(rooms[0], self.norms), _divided(rooms[1], self.units)
        self._equal = limits.lower == limits.upper
        duals = multipliers * self.norms / self.objective_scale
        gradient = self._gradient = first_order.gradient * self.units / self.objective_scale
        rows = np.where(self._equal, -1, holding(duals, limits))
        bounds = holding(-gradient - duals @ matrix, box)
        self.active_set = SparseActiveSet(self.hessian, matrix, rows, bounds, assembly)
        duals = duals * (rows != 0)
        step, change = self.active_set.solve(gradient + duals @ matrix)
        duals = self._duals = duals + change
        lagrangian = gradient + duals @ matrix
        self.multipliers = duals * self.objective_scale / self.norms
        self.gradient, self._step = root * lagrangian, root * step
        self.gradient_noise = 10 * EPSILON * root * (length(gradient) + length(duals))
        self.box = _divided(box, 1 / root)
        onto, gaps = limit_on(box, bounds), limit_on(limits, rows)
        landing = root * (onto + self.active_set.reach(gaps - matrix @ onto))
        self.free = SampledSubspace(self.gradient, bounds == 0, landing, weakly(self._doubts))
        # A multiplier of the wrong sign hides a decrease of about its square.
        wrong = np.minimum(np.append(duals * rows * ~self._equal, -lagrangian * bounds), 0.0)
        price = np.abs(duals) @ np.abs(gaps) + np.abs(lagrangian) @ np.abs(onto) + wrong @ wrong
        self.gap = self.objective_scale * float(price)

    def program_solution(self) -> tuple[Array, Sides, Array] | None:
        """The quadratic program's step in x, active bounds and multipliers; None if not found.

        Each round adds every limit that was crossed, and drops every one whose multiplier has the
        wrong sign (the primal-dual active-set method). It converges only from a good guess.
        """
        (limits, box), matrix = self._rooms, self._matrix
        active_set, duals, changes = self.active_set, self._duals, math.inf
        for _ in range(ACTIVE_SETS):
            if not active_set.convex:
                break
            rows, bounds = active_set.rows, active_set.bounds
            onto, duals = limit_on(box, bounds), duals * (rows != 0)
            gradient = self._gradient + self.hessian @ onto + duals @ matrix
            free_step, change = active_set.solve(gradient, limit_on(limits, rows) - matrix @ onto)
            step, duals = onto + free_step, duals + change
            lagrangian = gradient + self.hessian @ free_step + change @ matrix
            new_rows = np.where(self._equal, -1, _revised(rows, matrix @ step, limits, duals))
            new_bounds = _revised(bounds, step, box, -lagrangian)
            before = changes
            changes = int((new_rows != rows).sum() + (new_bounds != bounds).sum())
            if not changes:
                return step * self.units, bounds, duals * self.objective_scale / self.norms
            if changes >= before:
                break
            active_set = active_set.with_sides(new_rows, new_bounds)
        return None

    @property
    def convex(self) -> bool:
        """Not if the factors' own shift, and no curvature, has set the length of the step."""
        least = LEAST_CURVATURE * float(self._step @ self._step)
        return self.curvature_along(self._step) >= least and super().convex

    @cached
    def _free_step(self) -> Array:
        return self._step

    def _doubts(self) -> Subspace:
        """The softest direction on the active set that inverse iteration finds.

        Up to `SMALL` variables it is the whole free space, so that every flat direction is named.
        """
        size, active_set = self.scale.size, self.active_set
        if size <= SMALL:
            null = ActiveSet(dense(self._matrix), active_set.rows, active_set.bounds).null
            return Subspace(null.T, Symmetric(null.T @ (self.hessian @ null), LEAST_CURVATURE))
        vector, vectors = np.random.default_rng(0).standard_normal(size), []
        for _ in range(_CHECKS if self.active_set.convex else _SEARCHES):
            image = self.active_set.solve(vector / length(vector))[0]
            # With no free direction, all that comes back is the factorisation's own shift.
            if not float(image @ vector) < -LEAST_CURVATURE * length(vector):
                break
            vectors.append(image / length(image))
            basis = np.array(vectors)
            vector = np.linalg.qr(basis.T)[0][:, -1]
        span = spanned([(vector, self.hessian @ vector) for vector in vectors], size)
        softest = span.factor.eigenvectors[:, :1].T @ span.basis
        pairs = [(vector, self.hessian @ vector) for vector in softest]
        # A curvature is zero only beside its own terms, which are tiny where the units are.
        own = max((float(abs(v) @ terms(self.hessian, abs(v))) for v in softest), default=1.0)
        return spanned(pairs, size, LEAST_CURVATURE * min(own, 1.0))


def holding(duals: Array, room: Box) -> Sides:
    """The side that each multiplier's sign points to, where it exceeds the room on that side."""
    return np.where(duals > np.abs(room.upper), 1, np.where(-duals > np.abs(room.lower), -1, 0))


def _revised(active: Sides, values: Array, limits: Box, duals: Array) -> Sides:
    """The active sides, with the limits that were crossed and without those that pull away."""
    # A multiplier's sign, and the crossing of a limit, count only beyond rounding.
    kept = np.where(duals * active < -HARMLESS, 0, active)
    return np.where(active == 0, sides(values, limits, -LAST_BITS), kept)


def room_in(box: Box, values: Array) -> Box:
    """How far the values may move."""
    return Box(box.lower - values, box.upper - values)


def _divided(box: Box, units: Array | float) -> Box:
    return Box(box.lower / units, box.upper / units)
