"""The model at a feasible point of a large problem, from multipliers that are nearly right."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.units import Units
from scipy_newton._large.sampled_subspace import SampledSubspace, weakly
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, scaled
from scipy_newton._linalg.polytope import Sides, limit_on
from scipy_newton._linalg.sparse_active_set import LEAST_CURVATURE, SparseActiveSet
from scipy_newton._linalg.subspace import Subspace

# Constraints hold only so well, so f means nothing below this many units for each row or variable.
RESOLUTION = 1e-10
# Inverse iterations that seek the softest direction: to check it, and to find a way down.
_CHECKS, _SEARCHES = 2, 20


class SparseActiveSetModel(LagrangianModel):
    """A limit holds the point if its multiplier outweighs its gap, both in natural units."""

    active_set: SparseActiveSet

    def __init__(
        self,
        first_order: ConstraintJacobian,
        hessian: Matrix,
        multipliers: Array,
        rooms: tuple[Box, Box],
        units: Units,
        noise: float,
    ) -> None:
        """`rooms` says how far the rows, and then the variables, may move."""
        self.units, self.norms, self.objective_scale = (
            units.variables,
            units.rows[1:],
            float(units.rows[0]),
        )
        root = math.sqrt(self.objective_scale)
        self.noise, self.scale = noise, root / self.units
        self.resolution = RESOLUTION * self.objective_scale * (self.units.size + self.norms.size)
        self.hessian = scaled(hessian, self.units, self.units / self.objective_scale)
        matrix = scaled(first_order.slopes, 1 / self.norms, self.units)
        limits, box = _divided(rooms[0], self.norms), _divided(rooms[1], self.units)
        equal, pulls = limits.lower == limits.upper, multipliers * self.norms / self.objective_scale
        gradient = first_order.gradient * self.units / self.objective_scale
        rows = np.where(equal, -1, holding(pulls, limits))
        bounds = holding(-gradient - pulls @ matrix, box)
        face = self.active_set = SparseActiveSet(self.hessian, matrix, rows, bounds)
        pulls = pulls * (rows != 0)
        step, change = face.solve(gradient + pulls @ matrix)
        pulls = pulls + change
        slope = gradient + pulls @ matrix
        self.multipliers = pulls * self.objective_scale / self.norms
        self.gradient, self._step = root * slope, root * step
        self.gradient_noise = 10 * EPSILON * root * (length(gradient) + length(pulls))
        self.box = _divided(box, 1 / root)
        onto, gaps = limit_on(box, bounds), limit_on(limits, rows)
        landing = root * (onto + face.reach(gaps - matrix @ onto))
        self.free = SampledSubspace(self.gradient, face.free, landing, weakly(self._doubts))
        # A limit that pulls the wrong way hides a decrease of about its multiplier squared.
        wrong = np.append(np.minimum(pulls * rows, 0.0) * ~equal, np.maximum(slope * bounds, 0.0))
        price = np.abs(pulls) @ np.abs(gaps) + np.abs(slope) @ np.abs(onto) + wrong @ wrong
        self.gap = self.objective_scale * float(price)

    @cached
    def _free_step(self) -> Array:
        return self._step

    def _doubts(self) -> Subspace:
        """The softest direction on the face that inverse iteration finds."""
        size = self.scale.size
        vector, vectors = np.random.default_rng(0).standard_normal(size), []
        for _ in range(_CHECKS if self.active_set.convex else _SEARCHES):
            image = self.active_set.solve(vector / length(vector))[0]
            # On a face with no freedom, all that comes back is the factorisation's own shift.
            if not float(image @ vector) < -LEAST_CURVATURE * length(vector):
                break
            vectors.append(image / length(image))
            basis = np.array(vectors)
            vector = np.linalg.qr(basis.T)[0][:, -1]
        span = Subspace([(vector, self.hessian @ vector) for vector in vectors], size)
        softest = span.factor.eigenvectors[:, :1].T @ span.basis
        pairs = [(vector, self.hessian @ vector) for vector in softest]
        return Subspace(pairs, size, LEAST_CURVATURE)


def holding(pulls: Array, room: Box) -> Sides:
    """The side towards which each is pulled, where the pull exceeds the room on that side."""
    return np.where(pulls > np.abs(room.upper), 1, np.where(-pulls > np.abs(room.lower), -1, 0))


def room_in(box: Box, values: Array) -> Box:
    """How far the values may move."""
    return Box(box.lower - values, box.upper - values)


def _divided(box: Box, units: Array | float) -> Box:
    return Box(box.lower / units, box.upper / units)
