"""The trust region: try a step, compare f with the model, and resize."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Step, StepLimits, accepted, improved, stalled
from scipy_newton._levels import (
    ACCEPTABLE,
    AMPLE,
    GOOD,
    GROWTH,
    MARGINAL,
    MINUTE,
    PATIENCE,
    POOR,
    SIGNIFICANT,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.dense import any_of, length
from scipy_newton._termination.evidence import persists
from scipy_newton._termination.path import LEAST_GROWTH
from scipy_newton._termination.roughness import JumpWatch
from scipy_newton._unconstrained.extrapolation import BEATS_MODEL, extrapolated
from scipy_newton._unconstrained.modest_steps import ModestSteps
from scipy_newton._unconstrained.wall_step import step_along_wall

# Takes a model and a radius, and gives a scaled step.
StepRule: TypeAlias = Callable[[Any, float], Array]

# Between quasi-Newton steps it may grow by this factor, to take in the whole step.
_FASTEST_GROWTH = 4.0
# A quasi-Newton step is often short, so it is lengthened only above this ratio.
BEATS_GUESS = 1.7
# After a rejection, the radius is between these fractions of the step.
_SHRINKAGE = (0.1, 0.5)
# A step whose scaled curvature is below this runs along a valley.
SOFT = 0.01
# A first step is bold if it moves a variable by this multiple of its size.
_BOLD = 1.5
# f must then bear out the model where the variable has moved by this fraction of it.
_CAUTIOUS = 0.75


class TrustRegion:
    """A stepper whose region is a ball in the model's scaled variables."""

    def __init__(
        self,
        problem: Problem,
        rule: StepRule,
        limits: StepLimits,
    ) -> None:
        self._problem, self._rule, self._limits = problem, rule, limits
        self.radius = self._gain = math.nan  # the gain is that of the last step

    def advance(self, point: Any) -> Step:
        """Shrink the region until a step is accepted, or none is worth trying."""
        problem, model = self._problem, self._problem.step_model(point)
        if math.isnan(self.radius):
            self.radius = self._first_radius(point, model)
        # A radius left by other points must not hide a decrease in this one's noise.
        self.radius = max(self.radius, model.visible_radius())
        opening, rejections, failures = self.radius, 0, self._problem.trials.failures
        while True:
            step = self._limited_step(model)
            predicted = model.decrease(step)
            least = model.noise
            # Against a wall, steps whose part across it rounds away could go on without end.
            if self._problem.trials.failures > failures:
                least = max(least, min(AMPLE * least, model.decrement / AMPLE))
            # Where f is 0 it has no noise, and only underflow limits how short a step can be.
            if not (predicted > least and step.dot(step) > TINY):
                self.radius = opening
                return stalled(point)
            if new := self._attempt(point, model, step, predicted):
                return accepted(new, problem.is_provisional(new))
            if better := self._rejected(point, model, step, predicted):
                self.radius = math.nan
                return improved(better)
            rejections += 1
            # Single precision is cheaper to rule out than a Hessian that is worth waiting for.
            slight = rejections > PATIENCE and predicted < SINGLE_PRECISION * abs(point.value)
            if slight and (better := problem.with_measured_noise(point)):
                self.radius = opening
                return improved(better)
            if rejections >= self._patience(point) and (better := problem.refreshed(point)):
                self.radius = self._reopened(opening, rejections)
                return improved(better)
            if predicted < AMPLE * model.noise and (better := self._sharpened(point)):
                self.radius = opening
                return improved(better)

    def _sharpened(self, point: Iterate) -> Iterate | None:
        """Lanczos steps stand in for a Hessian that is not wanted, so they are kept for now."""
        problem, kept = self._problem, point.curvature.sampled is not None
        return (not kept and problem.refreshed(point)) or problem.with_measured_noise(point)

    def _rejected(
        self, point: Any, model: QuadraticModel, step: Array, predicted: float
    ) -> Iterate | None:
        """A better iterate at the same x, if the rejection has shown what was wrong with it."""
        return None

    def _first_radius(self, point: Any, model: QuadraticModel) -> float:
        return model.first_radius()

    def _patience(self, point: Any) -> int:
        """How many rejections in a row are blamed on the derivatives, if they are stale."""
        return PATIENCE

    def _reopened(self, opening: float, rejections: int) -> float:
        """The radius for derivatives that have just been improved."""
        return math.sqrt(self.radius) * math.sqrt(opening)

    def _resized(self, size: float, ratio: float) -> float:
        """The radius after an accepted step of this length."""
        return next_radius(self.radius, size, ratio)

    def _shrunk(self, model: QuadraticModel, size: float, slope: float, actual: float) -> float:
        """The radius after a rejected step of this length and directional derivative."""
        return min(size, self.radius) * _shrinkage(slope, actual)

    def _trial(
        self, point: Any, model: QuadraticModel, step: Array, predicted: float
    ) -> tuple[Array, float]:
        """The trial point for a step, and its value."""
        x = self._problem.box.landed(point.x + step / model.scale, step, model.box)
        return x, self._problem.trials.value(x)

    def _lengthened(
        self, point: Iterate, step: Array, trial: tuple[Array, float], *schedule: Any
    ) -> tuple[Array, float]:
        """The trial, or a lower point further along a step that the region did not cut short."""
        if not length(step) < 0.99 * self.radius:
            return trial
        problem = self._problem

        def further(multiple: float) -> Array:
            return problem.displaced(point, multiple * step)

        return extrapolated(problem, self._limits, point, trial, further, *schedule)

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
        x, value = self._trial(point, model, step, predicted)
        actual = point.value - value
        ratio = (actual + model.noise) / (predicted + model.noise)
        passes = actual > 0 and ratio > ACCEPTABLE
        if (
            passes
            and self._surprises(point, x, actual, ratio)
            and not persists(self._problem, point, x, value)
        ):
            passes, actual = False, math.nan
        new = self._problem.move(point, x, value) if passes else None
        if new is None:
            self.radius = self._shrunk(model, length(step), float(model.gradient @ step), actual)
        else:
            self.radius, self._gain = self._resized(length(step), ratio), actual
        return new

    def _surprises(self, point: Iterate, x: Array, gain: float, ratio: float) -> bool:
        """Whether a gain may be rounding error, which can grow greatly over one step.

        It may if it far exceeds the model's, or if it is unforeseen and ends a run of slight gains
        as x goes further out than before.
        """
        slight = self._gain < min(gain, MINUTE * self._problem.trials.progress(point.value))
        return ratio > SIGNIFICANT or (
            slight and not GOOD < ratio < 1 / GOOD and any_of(np.abs(x) > LEAST_GROWTH * point.size)
        )


class CorrectedTrustRegion(TrustRegion):
    """Extrapolates a step that beats its model, and goes along a wall."""

    def __init__(self, problem: Problem, limits: StepLimits) -> None:
        self._steps, self._jumps = ModestSteps(), JumpWatch(problem)
        super().__init__(problem, self._steps, limits)
        self._miss = math.nan  # by how much the last trial fell short of its predicted decrease
        self._first = True  # whether no step has been tried yet
        self._guessed = False  # whether the last step's Hessian came of secant updates alone
        self._at_wall: Array | None = None  # the last x from which a step along a wall was sought

    def advance(self, point: Iterate) -> Step:
        """Quasi-Newton steps are taken whole, and their radius says nothing of Newton's."""
        guessed = point.curvature.guessed
        if guessed and self._guessed:
            whole = 1.02 * length(point.model.newton_step)
            self.radius = max(self.radius, min(whole, _FASTEST_GROWTH * self.radius))
        elif guessed != self._guessed:
            self.radius = math.nan
        self._guessed = self._steps.guessed = guessed
        return super().advance(point)

    def _first_radius(self, point: Iterate, model: QuadraticModel) -> float:
        """A bold first step is tried in part, since f may overflow or hang at its far end."""
        radius, first, self._first = model.first_radius(), self._first, False
        if not first or point.curvature.guessed:
            return radius
        step = self._rule(model, radius)
        boldness = float((np.abs(step / model.scale) / point.size).max())
        if not boldness > _BOLD:
            return radius
        part = step * _CAUTIOUS / boldness
        predicted = model.decrease(part)
        if not predicted > AMPLE * model.noise or self._limits.overshoot(part / model.scale) > 1:
            return radius
        actual = point.value - self._problem.trials.value(self._problem.displaced(point, part))
        miss = abs(predicted - actual) - AMPLE * model.noise
        if not actual > GOOD * predicted:
            return length(part)
        # The miss grows as the cube of the length, and the decrease at most in proportion.
        growth = math.sqrt(predicted / miss) if miss > 0 else math.inf
        return min(radius, max(growth, 1.0) * length(part))

    def _patience(self, point: Iterate) -> int:
        return point.curvature.patience

    def _rejected(
        self, point: Iterate, model: QuadraticModel, step: Array, predicted: float
    ) -> Iterate | None:
        return self._jumps.rejected(point, step / model.scale, self._miss)

    def _resized(self, size: float, ratio: float) -> float:
        self._steps.judge(ratio > GOOD)
        return super()._resized(size, ratio)

    def _trial(
        self, point: Iterate, model: QuadraticModel, step: Array, predicted: float
    ) -> tuple[Array, float]:
        trial = super()._trial(point, model, step, predicted)
        actual = point.value - trial[1]
        self._miss = predicted - actual
        # A wall is in the way if it blocks even a step that promises 1% of the Newton decrement.
        blocked = math.isnan(actual) and predicted < MARGINAL * model.decrement
        if blocked and point.x is not self._at_wall:
            self._at_wall = point.x
            if along := step_along_wall(self._problem, self._limits, point, step, predicted):
                self.radius = length((along[0] - point.x) * model.scale)
                return along
        enough = BEATS_GUESS if point.curvature.guessed else BEATS_MODEL
        if actual + model.noise > enough * (predicted + model.noise):
            return self._lengthened(point, step, trial)
        return trial


def _shrinkage(slope: float, actual: float) -> float:
    """The fraction of a failed step at which a parabola through its two ends is least."""
    low, high = _SHRINKAGE
    if not math.isfinite(actual):
        return 0.25
    quadratic = -actual - slope
    return min(max(-slope / (2 * quadratic), low), high) if quadratic > 0 else high


def next_radius(radius: float, size: float, ratio: float) -> float:
    """The radius after a step of this length, which gained this share of its prediction."""
    if ratio > GOOD:
        return max(radius, GROWTH * size)
    return size / 2 if ratio < POOR else radius
