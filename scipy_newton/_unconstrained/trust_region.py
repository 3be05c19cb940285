"""The trust region: try a step, compare f with the model, and resize."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import NoStep, StepLimits
from scipy_newton._linalg.dense import length
from scipy_newton._termination.valley import valley_correction
from scipy_newton._unconstrained.objective import BoundedProblem

StepRule: TypeAlias = Callable[[QuadraticModel, float], Array]

# Thresholds on the ratio of the actual decrease to the predicted one.
_ACCEPTABLE, POOR, GOOD, BEATS_MODEL = 1e-4, 0.25, 0.75, 1.15
_GROWTH = 2.5
_SHRINKAGE = (0.1, 0.5)
# A step whose scaled curvature is below this runs along a valley.
_SOFT = 0.01
# A stale Hessian is replaced after this many rejections in a row.
_PATIENCE = 2
# A failed step that promised less than this many times the noise may have failed by noise.
_NEAR_NOISE = 1e5


class TrustRegion:
    """A stepper whose region is a ball in the model's scaled variables."""

    def __init__(self, problem: BoundedProblem, rule: StepRule, limits: StepLimits) -> None:
        self._problem, self._rule, self._limits = problem, rule, limits
        self.radius = math.nan

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """Shrink the region until a step is accepted, or none is worth trying."""
        problem = self._problem
        model = problem.step_model(point)
        if math.isnan(self.radius):
            self.radius = self._first_radius(point, model)
        # A radius left by other points must not hide a decrease in this one's noise.
        self.radius = max(self.radius, model.visible_radius())
        opening, rejections = self.radius, 0
        while True:
            step = self._limited_step(model)
            predicted = model.decrease(step)
            if not predicted > model.noise:
                self.radius = opening
                return NoStep.STALLED
            accepted = self._attempt(point, model, step, predicted)
            if accepted is not None:
                return accepted
            rejections += 1
            if rejections >= self._patience(point) and problem.refresh(point):
                self.radius = self._reopened(opening, rejections)
                return NoStep.MODEL_CHANGED
            if predicted < _NEAR_NOISE * model.noise and (
                problem.refresh(point) or problem.measure_noise(point)
            ):
                self.radius = opening
                return NoStep.MODEL_CHANGED

    def _first_radius(self, point: Iterate, model: QuadraticModel) -> float:
        return model.first_radius()

    def _patience(self, point: Iterate) -> int:
        """How many rejections in a row are blamed on the derivatives, if they are stale."""
        return _PATIENCE

    def _reopened(self, opening: float, rejections: int) -> float:
        """The radius for derivatives that have just been improved."""
        return math.sqrt(self.radius) * math.sqrt(opening)

    def _resized(self, size: float, ratio: float) -> float:
        """The radius after an accepted step of this length."""
        if ratio > GOOD:
            return max(self.radius, _GROWTH * size)
        return size / 2 if ratio < POOR else self.radius

    def _shrunk(
        self, model: QuadraticModel, step_length: float, slope: float, actual: float
    ) -> float:
        """The radius after a rejected step."""
        return min(step_length, self.radius) * _shrinkage(slope, actual)

    def _trial(self, point: Iterate, step: Array, predicted: float) -> tuple[Array, float]:
        """The trial point for a step, and its value."""
        model = self._problem.step_model(point)
        x = self._problem.shifted(point.x + step / model.scale, step, model.box)
        return x, self._problem.value(x)

    def _limited_step(self, model: QuadraticModel) -> Array:
        step = self._rule(model, self.radius)
        while (overshoot := self._limits.overshoot(step / model.scale)) > 1:
            self.radius = min(self.radius, length(step)) * 0.99 / overshoot
            step = self._rule(model, self.radius)
        return step

    def _attempt(
        self, point: Iterate, model: QuadraticModel, step: Array, predicted: float
    ) -> Iterate | None:
        """Try one step and resize the region. None is a rejection."""
        x, value = self._trial(point, step, predicted)
        actual = point.value - value
        ratio = (actual + model.noise) / (predicted + model.noise)
        passes = actual > 0 and ratio > _ACCEPTABLE
        accepted = self._problem.move(point, x, value) if passes else None
        if accepted is None:
            self.radius = self._shrunk(model, length(step), float(model.gradient @ step), actual)
        else:
            self.radius = self._resized(length(step), ratio)
        return accepted


class CorrectedTrustRegion(TrustRegion):
    """With two cheap ways to get more from a step: doubling it, and bending it along a valley."""

    def _trial(self, point: Iterate, step: Array, predicted: float) -> tuple[Array, float]:
        model = self._problem.model(point)
        x, value = super()._trial(point, step, predicted)
        actual = point.value - value
        if actual < POOR * predicted and self._in_valley(model, step):
            return self._corrected(point, step, x, value, predicted)
        beats_model = actual + model.noise > BEATS_MODEL * (predicted + model.noise)
        if beats_model and length(step) < 0.99 * self.radius:
            return self._extended(point, step, x, value)
        return x, value

    def _in_valley(self, model: QuadraticModel, step: Array) -> bool:
        """Whether the step runs along a direction far softer than the variables' own."""
        softness = abs(step @ model.hessian @ step) / (step @ step)
        return bool(softness < _SOFT)

    def _corrected(
        self, point: Iterate, step: Array, x: Array, value: float, predicted: float
    ) -> tuple[Array, float]:
        """Bend a poor step back to the valley's floor, if that promises to make it a fair one."""
        problem, model = self._problem, self._problem.model(point)
        gradient = problem.trial_gradient(point, x, value) / model.scale
        correction, gain = valley_correction(model, step, gradient)
        bent = problem.displaced(point, step + correction)
        modest = length(correction) < length(step) and self._limits.overshoot(bent - point.x) <= 1
        if not (modest and gain > (value - point.value + POOR * predicted) / 2):
            return x, value
        lower = problem.value(bent)
        return (bent, lower) if lower < value else (x, value)

    def _extended(self, point: Iterate, step: Array, x: Array, value: float) -> tuple[Array, float]:
        """Try twice a full step: where curvature fades, Newton's step falls short."""
        further = self._problem.displaced(point, 2 * step)
        if self._limits.overshoot(further - point.x) > 1:
            return x, value
        lower = self._problem.value(further)
        return (further, lower) if lower < value else (x, value)


def _shrinkage(slope: float, actual: float) -> float:
    """The fraction of a failed step at which a parabola through its two ends is least."""
    low, high = _SHRINKAGE
    if not math.isfinite(actual):
        return 0.25
    bend = -actual - slope
    return min(max(-slope / (2 * bend), low), high) if bend > 0 else high
