"""The trust region: try a step, compare f with the model, and resize."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from scipy_newton._base import Array
from scipy_newton._globalisation.stepper import NoStep, StepLimits
from scipy_newton._linalg.dense import length
from scipy_newton._problem.model import Model
from scipy_newton._problem.problem import Point, Problem
from scipy_newton._steps.correction import valley_correction

StepRule: TypeAlias = Callable[[Model, float], Array]

# Thresholds on the ratio of the actual decrease to the predicted one.
_ACCEPTABLE, _POOR, _GOOD, _BEATS_MODEL = 1e-4, 0.25, 0.75, 1.15
_GROWTH = 2.5
_SHRINKAGE = (0.1, 0.5)
# With no minimum in the model, the first radius changes f by about this fraction squared.
_FIRST_FRACTION = 0.3
# A step whose scaled curvature is below this runs along a valley.
_SOFT = 0.01
# A stale Hessian is replaced after this many rejections in a row.
_PATIENCE = 2
# A failed step that promised less than this many times the noise may have failed by noise.
_NEAR_NOISE = 1e5


class TrustRegion:
    """A stepper whose region is a ball in the model's scaled variables."""

    def __init__(self, problem: Problem, rule: StepRule, limits: StepLimits) -> None:
        self._problem, self._rule, self._limits = problem, rule, limits
        self.radius = math.nan

    def advance(self, point: Point) -> Point | NoStep:
        """Shrink the region until a step is accepted, or none is worth trying."""
        problem = self._problem
        model = problem.model(point)
        self._open_region(point, model)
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
            if rejections >= _PATIENCE and problem.refresh(point):
                self.radius = math.sqrt(self.radius) * math.sqrt(opening)
                return NoStep.MODEL_CHANGED
            if predicted < _NEAR_NOISE * model.noise and (
                problem.refresh(point) or problem.measure_noise(point)
            ):
                self.radius = opening
                return NoStep.MODEL_CHANGED

    def _open_region(self, point: Point, model: Model) -> None:
        if math.isnan(self.radius):
            self.radius = _first_radius(point, model)
        # A radius left by other points must not hide a decrease in this one's noise.
        self.radius = max(self.radius, min(model.newton_length, math.sqrt(1e3 * model.noise)))

    def _limited_step(self, model: Model) -> Array:
        step = self._rule(model, self.radius)
        while (overshoot := self._limits.overshoot(step / model.scale)) > 1:
            self.radius = min(self.radius, length(step)) * 0.99 / overshoot
            step = self._rule(model, self.radius)
        return step

    def _attempt(self, point: Point, model: Model, step: Array, predicted: float) -> Point | None:
        """Try one step and resize the region. None is a rejection."""
        problem, size = self._problem, length(step)
        x = problem.displaced(point, step)
        value = problem.value(x)
        if point.value - value < _POOR * predicted and self._in_valley(model, step):
            x, value = self._corrected(point, step, x, value, predicted)
        actual = point.value - value
        ratio = (actual + model.noise) / (predicted + model.noise)
        if actual > 0 and ratio > _ACCEPTABLE:
            if ratio > _BEATS_MODEL and size < 0.99 * self.radius:
                x, value = self._extended(point, step, x, value)
            accepted = problem.move(point, x, value)
            if accepted is not None:
                if ratio < _POOR:
                    self.radius = size / 2
                elif ratio > _GOOD:
                    self.radius = max(self.radius, _GROWTH * size)
                return accepted
        self.radius = min(size, self.radius) * _shrinkage(float(model.gradient @ step), actual)
        return None

    def _in_valley(self, model: Model, step: Array) -> bool:
        """Whether the step runs along a direction far softer than the variables' own."""
        softness = abs(step @ model.hessian @ step) / (step @ step)
        return bool(softness < _SOFT)

    def _corrected(
        self, point: Point, step: Array, x: Array, value: float, predicted: float
    ) -> tuple[Array, float]:
        """Bend a poor step back to the valley's floor, if that promises to make it a fair one."""
        problem, model = self._problem, self._problem.model(point)
        gradient = problem.trial_gradient(point, x, value) / model.scale
        correction, gain = valley_correction(model, step, gradient)
        bent = problem.displaced(point, step + correction)
        modest = length(correction) < length(step) and self._limits.overshoot(bent - point.x) <= 1
        if not (modest and gain > (value - point.value + _POOR * predicted) / 2):
            return x, value
        lower = problem.value(bent)
        return (bent, lower) if lower < value else (x, value)

    def _extended(self, point: Point, step: Array, x: Array, value: float) -> tuple[Array, float]:
        """Try twice a full step: where curvature fades, Newton's step falls short."""
        further = self._problem.displaced(point, 2 * step)
        if self._limits.overshoot(further - point.x) > 1:
            return x, value
        lower = self._problem.value(further)
        return (further, lower) if lower < value else (x, value)


def _first_radius(point: Point, model: Model) -> float:
    """The Newton step's length where that leads to the model's minimum, or else a modest one."""
    assert point.curvature is not None
    unresolved = point.curvature.unresolved
    if model.factor.cholesky is not None and (unresolved is None or not unresolved.size):
        return 1.02 * model.newton_length
    return min(model.newton_length, _FIRST_FRACTION * math.sqrt(model.height))


def _shrinkage(slope: float, actual: float) -> float:
    """The fraction of a failed step at which a parabola through its two ends is least."""
    low, high = _SHRINKAGE
    if not math.isfinite(actual):
        return 0.25
    bend = -actual - slope
    return min(max(-slope / (2 * bend), low), high) if bend > 0 else high
