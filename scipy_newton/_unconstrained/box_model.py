"""The quadratic model of a function in a box, with a dense Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import EPSILON, Array, Mask, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import FIRST_RADIUS_FRACTION, FreeSubspace, QuadraticModel
from scipy_newton._levels import AMPLE, CLEAR, HARMLESS
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, all_of, any_of, cholesky, length


class FreeVariables(FreeSubspace):
    """The variables that are on no active bound."""

    def __init__(self, hessian: Array, mask: Mask, landing: Array) -> None:
        self.hessian, self.mask, self.landing, self._all = hessian, mask, landing, all_of(mask)
        self.factor = Symmetric(hessian) if self._all else _block(hessian, mask)

    def expanded(self, reduced: Array) -> Array:
        """With zeros for the other variables."""
        if self._all:
            return reduced
        full = np.zeros((self.mask.size, *reduced.shape[1:]))
        full[self.mask] = reduced
        return full

    def reduced(self, vectors: Array) -> Array:
        """The entries of the free variables."""
        return vectors if self._all else vectors[..., self.mask]

    def leaving_directions(self) -> Array:
        """The axes of the other variables."""
        return np.eye(self.mask.size)[~self.mask]


class BoxModel(QuadraticModel):
    """`resolved` says whether differences could tell every curvature from zero."""

    def __init__(
        self,
        base: DifferencingPoint,
        hessian: Array,
        noise: float,
        scale: Array,
        resolved: bool = True,
    ) -> None:
        self.noise, self.objective_scale, self.scale = noise, base.objective_scale, scale
        self.gradient, self.hessian = base.gradient / scale, hessian / scale[:, None] / scale
        # What rounding in x and in the terms of f leaves in the gradient.
        self.gradient_noise = 4 * (base.blur + EPSILON * math.sqrt(abs(base.value)))
        self.box, self._resolved = scaled_box(base, scale), resolved
        free, landing = free_variables(
            self, self.hessian.diagonal(), lambda: cholesky(hessian) is None
        )
        self.free, self._base = FreeVariables(self.hessian, free, landing), base

    @cached
    def scaled_sizes(self) -> Array:
        """Each variable's size, or a generous guess if it is zero or too small for f to show."""
        sizes, reaches = self._base.size * self.scale, self._base.reach * self.scale
        known = (self._base.x != 0) & (sizes * sizes > AMPLE * self.noise)
        return np.where(known, sizes, np.maximum(reaches, np.abs(self.gradient)))

    def first_radius(self) -> float:
        """As for any model, but a Newton step on unresolved curvature is not taken whole."""
        if self._resolved:
            return super().first_radius()
        modest = FIRST_RADIUS_FRACTION * math.sqrt(self.objective_scale)
        return min(length(self.newton_step), modest)

    def solve_free(self, fixed: Array, free: Mask, radius: float) -> Array:
        """The free variables' best step within the radius, once the others have taken theirs."""
        same = free is self.free.mask or all_of(free == self.free.mask)
        factor = self.free.factor if same else _block(self.hessian, free)
        gradient = self.gradient + self.hessian @ fixed if any_of(fixed) else self.gradient
        return exact_step(gradient[free], factor, radius, self.gradient_noise)

    def step_without(self, index: int, radius: float) -> Array:
        """The best step within the radius that leaves one variable alone."""
        step, free = np.zeros(self.scale.size), self.free.mask.copy()
        free[index] = False
        if free.any():
            step[free] = self.solve_free(step, free, radius)
        return step


def _block(hessian: Array, free: Mask) -> Symmetric:
    return Symmetric(hessian.compress(free, 0).compress(free, 1))


def scaled_box(base: DifferencingPoint, scale: Array) -> Box:
    """The bounds on a scaled step."""
    box = base.box
    return Box((box.lower - base.x) * scale, (box.upper - base.x) * scale) if box.bounded else box


def free_variables(
    model: QuadraticModel, curvatures: Array | float, doubtful: Callable[[], bool] = bool
) -> tuple[Mask, Array]:
    """Which variables are free, and the step that puts the others on their bounds.

    A bound is active if the gradient presses its variable against it, and the gap that is left
    is too small for f to show. If the whole Hessian's convexity is `doubtful`, a scaled gradient
    with g² ≤ the noise does not press, since it would hide negative curvature that leads inward.
    """
    if not model.box.bounded:
        return np.ones(model.scale.size, dtype=bool), np.zeros(model.scale.size)
    gap = np.where(model.gradient > 0, model.box.lower, model.box.upper)
    pressed = np.abs(model.gradient) > np.abs(gap) * np.maximum(curvatures, 0.0)
    if any_of(weak := pressed & (model.gradient**2 <= model.noise)) and doubtful():
        pressed &= ~weak
    free = ~(pressed & (np.abs(model.gradient * gap) <= model.noise))
    return free, np.where(free, 0.0, gap)


def without_rounding(
    base: DifferencingPoint, hessian: Array, noise: float, exact_curvature: bool
) -> tuple[Array, Array]:
    """The gradient and the Hessian, with zeros for the variables that f does not depend on.

    Their derivatives are mere rounding, and taken at their word would send them far away.
    """
    noise = min(noise, HARMLESS * max(base.objective_scale, base.progress))
    curvatures, reach = np.abs(hessian.diagonal()), base.reach
    idle = curvatures * reach * reach <= AMPLE * noise
    if not any_of(idle):
        return base.gradient, hessian
    slopes = np.abs(base.gradient)
    idle &= slopes * reach <= CLEAR * noise
    if exact_curvature:  # in huge units they are as faint, but together promise a real decrease
        idle &= (curvatures == 0) | (slopes * slopes <= 1e6 * noise * curvatures)
    if not idle.any():
        return base.gradient, hessian
    roots = np.sqrt(np.maximum(curvatures, AMPLE * noise / reach / reach))
    faint = np.abs(hessian) <= np.outer(roots, roots)
    cleaned = np.where(faint & (idle | idle[:, None]), 0.0, hessian)
    return np.where(idle, 0.0, base.gradient), cleaned
