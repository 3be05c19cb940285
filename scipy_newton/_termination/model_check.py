"""Compares the model with f along short steps, so that a verdict rests on values that were seen."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._linalg.generic import generic_weights

# Along each direction, the step is long enough for a predicted rise of this many times the noise,
_RISE = 1e5
# and this many times the Newton decrement, so that a cubic term would outweigh the quadratic one.
_DECREMENTS = 3e3
# Where f is as good as zero, its noise grows with the step, so the rise is this multiple instead.
_RISE_FROM_ZERO = 1e10
# A change in f of this many times the noise is significant.
SIGNIFICANT = 10.0
# No step moves a variable by more than this fraction of its size.
_LONGEST = 1e-2
# A second difference of this many times the noise gives the curvature to better than 1%.
_CLEAR = 1e3


class ModelCheck:
    """One step tests every direction of clear curvature at once, and bisection finds any at fault.

    Directions and steps are rows, in the user's units.
    """

    def __init__(self, problem: Problem, point: Iterate) -> None:
        self._problem, self._point, self._model = problem, point, point.model
        model, vanished = point.model, problem.trials.is_negligible(point.value)
        self.accuracy, self._rise = point.curvature.accuracy, _RISE * model.noise
        if vanished:
            self._rise = max(_RISE_FROM_ZERO * model.noise, _DECREMENTS * point.value)

    @cached
    def _directions(self) -> tuple[Array, Array]:
        """Conjugate steps with equal predicted rises, and the directions that have no such step."""
        model, point, free = self._model, self._point, self._model.free
        factor = free.factor
        if not factor.matrix.size:
            return (np.zeros((0, point.x.size)),) * 2
        rise, seen = max(self._rise, _DECREMENTS * model.decrement), ~factor.null
        curvatures = factor.eigenvalues[seen]
        directions = free.expanded(factor.eigenvectors[:, seen]).T / model.scale
        steps = directions * np.sqrt(2 * rise / np.abs(curvatures))[:, None]
        firm = curvatures >= free.softness * max(1.0, free.stiffest)
        firm &= headroom(steps, _LONGEST * np.maximum(point.size, 1.0)) >= 1
        if self._problem.box.bounded:
            room = (self._problem.box.room(point.x, sign * steps) for sign in (1, -1))
            firm &= np.minimum(*room) > 1
        return steps[firm], directions[~firm]

    @property
    def doubtful(self) -> Array:
        """Directions whose curvature is negative, or too small for a short step to show."""
        return self._directions[1]

    def agrees_everywhere(self) -> bool:
        """Whether the model predicts f along all the other directions together, at one call."""
        steps = self._directions[0]
        return self._predicts(self._generic_step(0), steps)

    def agrees_generically(self) -> bool:
        """Whether it does so along a step that gives each variable the same scaled length."""
        return self._predicts(self._generic_step(0), self._directions[0][:0])

    def mispredicted(self, steps: Array | None = None) -> Iterator[Array]:
        """The directions that make `agrees_everywhere` fail."""
        steps = self._directions[0] if steps is None else steps
        if len(steps) == 1:
            yield steps[0]
            return
        for half in np.array_split(steps, 2):
            if len(half) == 1 or not self._predicts(np.zeros(self._point.x.size), half):
                yield from self.mispredicted(half) if len(half) else ()

    def gradient_agrees(self) -> bool:
        """Whether the gradient predicts f's slope, whatever the curvature."""
        step = self._generic_step(0)
        measured = 4 * self._change(step / 2) - self._change(step)
        allowed = 1e-3 * abs(measured) + SIGNIFICANT * self._model.noise
        return abs(measured - self._terms(step)[0]) <= allowed

    def curvature_ratio(self, seed: int) -> float:
        """f's curvature over the model's along a generic step; NaN if f is not quadratic there."""
        step = self._generic_step(seed)
        step = np.where(self._problem.box.clearance(self._point.x) > 4 * np.abs(step), step, 0.0)
        if not (predicted := 2 * self._terms(step)[1]):
            return math.nan
        near, far = (self._change(times * step) + self._change(-times * step) for times in (1, 4))
        quadratic = near > _CLEAR * self._model.noise and abs(far - 16 * near) < near / 10
        return near / predicted if quadratic else math.nan

    def _generic_step(self, seed: int) -> Array:
        """It also leaves each active bound, which tests the sign of the gradient there."""
        model, point = self._model, self._point
        rise = self._rise / math.sqrt(point.x.size)
        lengths = np.where(model.free.mask, math.sqrt(rise), rise / np.abs(model.gradient))
        lengths = np.minimum(lengths / model.scale, _LONGEST * point.size)
        return self._inward(lengths * generic_weights(point.x.size, seed))

    def _predicts(self, step: Array, conjugate: Array) -> bool:
        """Whether f follows the model over `step` plus a generic combination of conjugate ones."""
        if len(conjugate):
            step = self._inward(step + generic_weights(len(conjugate), 1) @ conjugate)
        linear, quadratic = self._terms(step)
        # The error allowed to the whole must not be able to hide that of any one direction.
        share = min(self.accuracy, 1 / max(len(conjugate), 1))
        allowed = share * (abs(linear) + abs(quadratic)) + SIGNIFICANT * self._model.noise
        return abs(self._change(step) - linear - quadratic) <= allowed

    def _inward(self, step: Array) -> Array:
        x, box = self._point.x, self._problem.box
        rounded: Array = (x + (box.turned_inward(x, step) if box.bounded else step)) - x
        return rounded

    def _terms(self, step: Array) -> tuple[float, float]:
        scaled = step * self._model.scale
        return float(self._model.gradient @ scaled), self._model.curvature_along(scaled) / 2

    def _change(self, step: Array) -> float:
        point = self._point
        x = self._problem.box.clip(point.x + step)
        return self._problem.feasible_set.merit(point, x) - point.value
