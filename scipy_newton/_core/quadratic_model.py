"""The quadratic model of f at a point, in variables scaled so that their units drop out."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from scipy_newton._base import TINY, Array, Mask, cached
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, all_of, any_of, length

# If the model has no minimum, the first radius is this fraction of √(objective scale).
FIRST_RADIUS_FRACTION = 0.3


class FreeSubspace(ABC):
    """The directions that the active bounds and constraints leave free."""

    mask: Mask  # the variables that are on no active bound
    landing: Array  # the scaled step onto the active bounds and constraints
    hessian: Array  # the whole scaled Hessian
    factor: Symmetric  # the reduced one
    basis: Array  # orthonormal columns that span the subspace
    # A scaled curvature below this could come of standing beside a curved line of minima.
    softness: float = 1e-6

    @property
    def stiffest(self) -> float:
        """The largest entry of the whole scaled Hessian."""
        return float(np.abs(self.hessian).max())

    @property
    def dimension(self) -> int:
        """How many free directions there are."""
        return len(self.factor.matrix)

    @property
    def only_bounds_active(self) -> bool:
        """Whether every variable that is off its bounds can move on its own."""
        return self.dimension >= int(self.mask.sum())

    def expanded(self, reduced: Array) -> Array:
        """Scaled steps from coordinates in the subspace, for a vector or each column."""
        return self.basis @ reduced

    def reduced(self, vectors: Array) -> Array:
        """The coordinates in the subspace, for a vector or each row."""
        return vectors @ self.basis

    def reduced_matrix(self, matrix: Array) -> Array:
        """A scaled symmetric matrix, restricted to the subspace."""
        return self.reduced(self.reduced(matrix).T)

    def damped_step(self, gradient: Array, damping: float) -> Array:
        """-(|H| + damping)⁻¹·gradient in the subspace, leaving out the null directions."""
        factor = self.factor
        components = (self.reduced(gradient) @ factor.eigenvectors) * ~factor.null
        return self.expanded(
            factor.eigenvectors @ (-components / (abs(factor.eigenvalues) + damping))
        )

    @abstractmethod
    def leaving_directions(self) -> Array:
        """As rows, scaled steps that leave the active bounds."""


class QuadraticModel:
    """m(s) = gᵀs + ½sᵀHs for s in `box`, where the step in x is s / `scale`."""

    scale: Array
    gradient: Array
    hessian: Array
    box: Box
    free: FreeSubspace
    noise: float  # in f
    gradient_noise: float
    objective_scale: float  # a change in f that would be a large one
    resolution: float = 0.0  # a decrease too small to pursue once steps have failed

    @cached
    def _free_step(self) -> Array:
        free, gradient = self.free, self.gradient
        if any_of(free.landing):
            gradient = gradient + self.hessian @ free.landing
        reduced = free.reduced(gradient)
        return free.expanded(
            -free.factor.solve(reduced, self.gradient_noise) if reduced.size else reduced
        )

    @cached
    def newton_step(self) -> Array:
        """The Newton step, with any negative curvature made positive."""
        return self.free.landing + self._free_step

    @cached
    def decrement(self) -> float:
        """½gᵀ|H|⁻¹g over the free directions: the decrease that is left, in any units of x."""
        return abs(float(self.gradient.dot(self._free_step))) / 2

    @property
    def convex(self) -> bool:
        """Whether the Newton step leads to the model's minimum."""
        return self.free.factor.convex

    def curvature_along(self, step: Array) -> float:
        """sᵀHs for a scaled step."""
        return float(step.dot(self.hessian @ step))

    def decrease(self, step: Array) -> float:
        """How much the model falls over this scaled step."""
        return -float(step.dot(self.gradient + self.hessian @ step / 2))

    def step_without(self, index: int, radius: float) -> Array:
        """The best step within the radius that leaves one variable alone; zero if not known."""
        return np.zeros(self.scale.size)

    def first_radius(self) -> float:
        """The Newton step's length where that leads to a clear minimum, or else a modest one."""
        whole = length(self.newton_step)
        if self.free.factor.definite:
            return 1.02 * whole
        return min(whole, FIRST_RADIUS_FRACTION * math.sqrt(self.objective_scale))

    def visible_radius(self) -> float:
        """A radius within which the model changes f by clearly more than its noise, if any does."""
        return min(length(self.newton_step), math.sqrt(1e3 * self.noise))


def moves_within(model: QuadraticModel, limits: Array) -> bool:
    """Whether the Newton step moves each variable by at most its limit."""
    return all_of(np.abs(model.newton_step) <= limits * model.scale)


def damping_of(model: QuadraticModel, step: Array) -> float:
    """The λ for which this step solves (H + λ)s = -g along its own direction."""
    excess = float(step @ model.gradient) + model.curvature_along(step)
    return max(-excess / (float(step @ step) + TINY), 0.0)
