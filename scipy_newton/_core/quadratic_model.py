"""The quadratic model of f at a point, in variables scaled so that their units drop out."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, balanced, has_cholesky, length

# A scale falls by at most this factor in a step, so that curvature which passes through zero
# does not free its variable to fly off; but it lags by at most the second factor.
_SLOWEST_FALL, _LONGEST_LAG = 0.9, 1e6
# Small, so that the slope sets a scale only where there is next to no curvature.
SLOPE_WEIGHT = 0.1
# Where f is not convex, a variable's curvature may only happen to be near zero. Its scale is then
# raised to this share of the typical one, but by at most the second factor, as sizes can mislead.
_LEAST_SHARE, _MOST_RAISED = 0.3, 100.0
# Differences of rounding errors can show a slope, and a curvature, worth this many times the noise.
_FAINT_SLOPE, _FAINT_CURVATURE = 100.0, 1e5
# With no minimum in the model, the first radius changes f by about this fraction squared.
_FIRST_FRACTION = 0.3


class QuadraticModel(ABC):
    """m(s) = gᵀs + ½sᵀHs for s in `box`, where the step in x is s / `scale`."""

    noise: float  # in f
    resolution: float = 0.0  # a decrease too small to pursue once steps have failed
    objective_scale: float  # a change in f that would be a large one
    relative_gradient: float = 1.0  # the gradient's norm over the largest that it has been
    scale: Array
    gradient: Array
    gradient_noise: float
    hessian: Array
    resolved: bool = True  # whether differences told every curvature from zero
    # A scaled curvature below this could come of standing beside a curved line of minima.
    softness: float = 1e-6
    precondition: Callable[[Array], Array] | None = None  # the user's, for conjugate gradients
    box: Box
    free: Mask  # the variables that no bound holds
    landing: Array  # the step onto the limits that hold the point
    factor: Symmetric  # the Hessian over the free directions

    @abstractmethod
    def expanded(self, reduced: Array) -> Array:
        """Scaled steps from coordinates over the free directions, for a vector or each column."""

    @abstractmethod
    def reduced(self, vectors: Array) -> Array:
        """The coordinates over the free directions, for a vector or each row."""

    def reduced_matrix(self, matrix: Array) -> Array:
        """A scaled symmetric matrix over the free directions."""
        return self.reduced(self.reduced(matrix).T)

    @property
    def freedom(self) -> int:
        """How many free directions there are."""
        return len(self.factor.matrix)

    @property
    def convex(self) -> bool:
        """Whether the Newton step leads to the model's minimum."""
        return self.factor.convex

    @property
    def stiffest(self) -> float:
        """The largest entry of the scaled Hessian."""
        return float(np.abs(self.hessian).max())

    def held_directions(self) -> Array:
        """For each bound that holds the point, a scaled step away from it."""
        return np.eye(self.scale.size)[~self.free]

    @cached_property
    def _free_step(self) -> Array:
        slope = self.reduced(self.gradient + self.hessian @ self.landing)
        return self.expanded(
            -self.factor.solve(slope, self.gradient_noise) if slope.size else slope
        )

    @property
    def _free_decrement(self) -> float:
        return abs(float(self.gradient @ self._free_step)) / 2

    @cached_property
    def newton_step(self) -> Array:
        """The Newton step, with any negative curvature made positive."""
        return self.landing + self._free_step

    @cached_property
    def decrement(self) -> float:
        """½gᵀ|H|⁻¹g over the free directions: the decrease that is left, in any units of x."""
        return self._free_decrement

    @property
    def newton_length(self) -> float:
        """The scaled length of the Newton step."""
        return length(self.newton_step)

    def moves_within(self, limits: Array) -> bool:
        """Whether the Newton step moves each variable by at most its limit."""
        return bool((np.abs(self.newton_step) <= limits * self.scale).all())

    def first_radius(self) -> float:
        """The Newton step's length where that leads to a clear minimum, or else a modest one."""
        if self.factor.definite and self.resolved:
            return 1.02 * self.newton_length
        return min(self.newton_length, _FIRST_FRACTION * math.sqrt(self.objective_scale))

    def visible_radius(self) -> float:
        """A radius within which the model changes f by clearly more than its noise, if any does."""
        return min(self.newton_length, math.sqrt(1e3 * self.noise))

    def curvature_along(self, step: Array) -> float:
        """sᵀHs for a scaled step."""
        return float(step @ (self.hessian @ step))

    def damping(self, step: Array) -> float:
        """The λ for which this step solves (H + λ)s = -g along its own direction."""
        return max(
            -(float(step @ self.gradient) + self.curvature_along(step)) / float(step @ step), 0.0
        )

    def damped_step(self, slope: Array, damping: float) -> Array:
        """-(|H| + damping)⁻¹·slope over the free directions, leaving out the null ones."""
        factor = self.factor
        components = (self.reduced(slope) @ factor.eigenvectors) * ~factor.null
        return self.expanded(
            factor.eigenvectors @ (-components / (abs(factor.eigenvalues) + damping))
        )

    def solve_free(self, held: Array, free: Mask, radius: float) -> Array:
        """The free variables' best step within the radius, once the others have taken theirs."""
        same = np.array_equal(free, self.free)
        hessian = self.factor if same else Symmetric(self.hessian[np.ix_(free, free)])
        gradient = (
            (self.gradient + self.hessian @ held)[free] if held.any() else self.gradient[free]
        )
        return exact_step(gradient, hessian, radius, self.gradient_noise)

    def decrease(self, step: Array) -> float:
        """How much the model falls over this scaled step."""
        return -float(step @ (self.gradient + self.hessian @ step / 2))


class BoundedModel(QuadraticModel):
    """The model of a function in a box."""

    def __init__(self, base: DifferencingPoint, noise: float, scale: Array) -> None:
        assert base.gradient is not None
        assert base.hessian is not None
        self.noise, self.objective_scale, self.scale = noise, objective_scale(base), scale
        self.gradient = base.gradient / scale
        self.hessian = base.hessian / scale[:, None] / scale
        self.box = Box((base.box.lower - base.x) * scale, (base.box.upper - base.x) * scale)
        # What rounding in x and in the terms of f leaves in the gradient.
        self.gradient_noise = 4 * (base.blur + EPSILON * math.sqrt(abs(base.value)))
        self.free = np.ones(scale.size, dtype=bool)
        self.landing = np.zeros(scale.size)
        if self.box.bounded:
            self.free, self.landing = held_variables(self, self.hessian.diagonal())
        self.factor = self._factorised(self.free)

    def _factorised(self, free: Mask) -> Symmetric:
        return Symmetric(self.hessian if free.all() else self.hessian[np.ix_(free, free)])

    def expanded(self, reduced: Array) -> Array:
        """With zeros for the held variables."""
        full = np.zeros((self.free.size, *reduced.shape[1:]))
        full[self.free] = reduced
        return full

    def reduced(self, vectors: Array) -> Array:
        """The entries of the free variables."""
        return vectors[..., self.free]


def held_variables(model: QuadraticModel, curvatures: Array | float) -> tuple[Mask, Array]:
    """`free` and `landing`: hold what is pressed against a bound, or too near for f to tell."""
    gap = np.where(model.gradient > 0, model.box.lower, model.box.upper)
    pressed = np.abs(model.gradient) > np.abs(gap) * np.maximum(curvatures, 0.0)
    free = ~(pressed & (np.abs(model.gradient * gap) <= model.noise))
    return free, np.where(free, 0.0, gap)


def objective_scale(base: DifferencingPoint) -> float:
    """A change in f that would be a large one."""
    assert base.gradient is not None
    slopes = np.abs(base.gradient)
    return float(abs(base.value) + slopes @ np.abs(base.x) or slopes @ base.size or 1.0)


def curvature_scale(base: DifferencingPoint, previous: Array | None) -> Array:
    """√|diag H|, with the gradient standing in for a variable that has no curvature."""
    assert base.gradient is not None
    assert base.hessian is not None
    rise = objective_scale(base)
    scale = np.sqrt(np.abs(base.hessian.diagonal()))
    scale = np.maximum(scale, SLOPE_WEIGHT * np.abs(base.gradient) / math.sqrt(rise))
    if not has_cholesky(base.hessian):
        scale = _evened(scale, base.size)
    scale = lagging(scale, previous)
    sizes = np.where(base.hessian.any(axis=0), base.size, base.reach)
    return balanced(base.hessian, scale, math.sqrt(rise) / sizes)


def _evened(scale: Array, size: Array) -> Array:
    """The scale, raised for each variable that could move much further than a typical one."""
    ranked, half = np.sort(scale * size), scale.size // 2
    typical = math.sqrt(ranked[half]) * math.sqrt(ranked[-1 - half])
    evened: Array = np.clip(_LEAST_SHARE * typical / size, scale, _MOST_RAISED * scale)
    return evened


def lagging(scale: Array, previous: Array | None) -> Array:
    """The scale, raised where it has fallen too fast since the last point."""
    if previous is None:
        return scale
    least = _SLOWEST_FALL * previous
    return np.where(scale > 0, np.minimum(np.maximum(least, scale), _LONGEST_LAG * scale), least)


def without_rounding(
    base: DifferencingPoint, noise: float, exact_curvature: bool
) -> DifferencingPoint:
    """The point, with zeros for the derivatives of variables that f does not depend on.

    Those are mere rounding, and taken at their word would send their variables far away.
    """
    assert base.gradient is not None
    assert base.hessian is not None
    slopes, curvatures, reach = np.abs(base.gradient), np.abs(base.hessian.diagonal()), base.reach
    idle = (slopes * reach <= _FAINT_SLOPE * noise) & (
        curvatures * reach * reach <= _FAINT_CURVATURE * noise
    )
    if exact_curvature:  # in huge units they are as faint, but together promise a real decrease
        idle &= (curvatures == 0) | (slopes * slopes <= 1e6 * noise * curvatures)
    if not idle.any():
        return base
    roots = np.sqrt(np.maximum(curvatures, _FAINT_CURVATURE * noise / reach / reach))
    faint = np.abs(base.hessian) <= np.outer(roots, roots)
    hessian = np.where(faint & (idle | idle[:, None]), 0.0, base.hessian)
    return dataclasses.replace(base, gradient=np.where(idle, 0.0, base.gradient), hessian=hessian)
