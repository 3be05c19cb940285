"""The steppers for residuals: Levenberg-Marquardt, and Gauss-Newton with backtracking."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.quadratic_model import QuadraticModel, damping_of
from scipy_newton._core.stepper import Step, StepLimits, accepted
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._large.trust_region import best_step
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.models import GaussNewtonModel
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade
from scipy_newton._levels import (
    CORRECTIONS,
    GOOD,
    HARDLY,
    MINOR,
    MOST,
    NEARBY,
    PATIENCE,
    POOR,
    PRECISE,
    ROOT_EPSILON,
)
from scipy_newton._linalg.dense import length, row_lengths
from scipy_newton._linalg.matrices import dense
from scipy_newton._unconstrained.box_model import BoxModel
from scipy_newton._unconstrained.extrapolation import BEATS_MODEL
from scipy_newton._unconstrained.modest_steps import near_step
from scipy_newton._unconstrained.trust_region import TrustRegion

# A correction may be this fraction of its step (Transtrum and Sethna allow ¾ of half of it).
_LONGEST_CORRECTION = 0.5
# Rejections before a Jacobian of each grade is replaced by a better one.
_PATIENCE = {Grade.UPDATED: 1, Grade.FORWARD: 6, Grade.FINE: 6}
# A start is poor if the Gauss-Newton step is this many times the first radius.
_POOR_START = 3.0
# Up to this many variables, a poor start is worth a call for each to find the linear ones.
_MOST_TESTED = 30
# Linear variables are not fitted alone if their terms > this · the residuals, and so cancel.
_CANCELLATION = 3.0


class Marquardt(TrustRegion):
    """Levenberg and Marquardt's method, with a second-order correction to each step."""

    def __init__(self, problem: Problem, calls: ResidualCalls, limits: StepLimits) -> None:
        super().__init__(problem, _near_step, limits)
        self._calls, self._noise, self._maybe_linear = calls, math.inf, True
        self._refusals = 0

    def advance(self, point: ResidualIterate) -> Step:
        """Shrink the region until a step is accepted, or none is worth trying."""
        first = math.isnan(self.radius) and not self._problem.budget.iterations
        if first and (new := self._linear_fit(point)):
            return accepted(new)
        if point.model.noise > PRECISE * self._noise:  # it was the noise that shrank the region
            self.radius = math.nan
        self._noise = point.model.noise
        if point.first_order.columns.ill_conditioned and (new := self._whole_step(point)):
            return accepted(new)
        return super().advance(point)

    def _linear_fit(self, point: ResidualIterate) -> Iterate | None:
        """From a poor start, the best values of the variables in which the residuals are linear.

        While a height or an offset is far too small, the other variables would be misled into
        making up for it.
        """
        problem, model, first_order = self._problem, point.model, point.first_order
        if point.x.size >= min(first_order.raw.size, _MOST_TESTED + 1):
            return None
        longest = _POOR_START * self._first_radius(point, model)
        if not (length(model.newton_step) > longest and isinstance(model, GaussNewtonModel)):
            return None
        steps = problem.box.turned_inward(point.x, NEARBY * point.length_scales)
        changes = self._calls.residuals(point.x + np.diag(steps)) - first_order.raw
        misses = row_lengths(changes - dense(first_order.columns.matrix).T * steps[:, None])
        # A variable is linear if the Jacobian predicts the change to four digits.
        linear = (misses < HARDLY * row_lengths(changes)) & model.free.mask
        if not linear.any():
            return None
        step: Array = np.zeros(linear.size)
        step[linear] = model.solve_free(step, linear, np.inf)
        step = model.box.clip(step)
        predicted = model.decrease(step)
        terms = length(step / model.scale * first_order.lengths)
        cancels = terms > _CANCELLATION * math.sqrt(2 * point.value)
        if not linear.all() and (cancels or length(step) < longest / _POOR_START):
            return None
        # The linear variables are fitted alone if that promises nearly the whole decrease.
        if predicted < MOST * model.decrement or self._limits.overshoot(step / model.scale) > 1:
            return None
        x = problem.displaced(point, step)
        value = problem.trials.value(x)
        if not point.value - value > GOOD * predicted:
            return None
        return problem.move(point, x, value, Move.JUMP)

    def _whole_step(self, point: ResidualIterate) -> Iterate | None:
        """The Gauss-Newton step far beyond the region, if the residuals prove linear along it.

        An ill-conditioned linear fit would take a Jacobian for each doubling of its parameters.
        """
        problem, model, first_order = self._problem, point.model, point.first_order
        if not (self._maybe_linear and length(model.newton_step) > _POOR_START * self.radius):
            return None
        step = best_step(cast(BoxModel, model), 1.02 * length(model.newton_step))
        x = problem.displaced(point, step)
        if self._limits.overshoot(x - point.x) > 1:
            return None
        with self._calls.context.probing():
            value, change = problem.trials.value(x), self._calls.residuals_at(x) - first_order.raw
        miss = length(change - first_order.columns.matrix @ (x - point.x))
        self._maybe_linear = miss < MINOR * length(change)
        linear = self._maybe_linear and value < point.value
        return problem.move(point, x, value) if linear else None

    def _first_radius(self, point: ResidualIterate, model: QuadraticModel) -> float:
        """At most enough to double x: a longer first step can land where the model is dead."""
        own = length(np.maximum(np.abs(point.x), point.x == 0) * model.scale)
        return min(1.02 * length(model.newton_step), own)

    def _attempt(
        self, point: Iterate, model: QuadraticModel, step: Array, predicted: float
    ) -> Iterate | None:
        """Also turns down a first step that costs the Jacobian its rank.

        That is how a knot or a peak leaves the data, and no later step could bring it back.
        """
        new = super()._attempt(point, model, step, predicted)
        if not isinstance(new, ResidualIterate) or self._problem.budget.iterations:
            return new
        before, after = cast(ResidualIterate, point).first_order, new.first_order
        if not (self._refusals < PATIENCE and after.is_dense and after.raw.size > new.x.size):
            return new
        if new.model.free.factor.definite or after.gram.definite:
            return new
        # A step can lose rank only if the rank was beyond doubt before it.
        if not (before.gram.definite and before.gram.relative_error < ROOT_EPSILON):
            return new
        self._refusals, self.radius = self._refusals + 1, length(step) / 4
        return None

    def _patience(self, point: ResidualIterate) -> int:
        return _PATIENCE[point.first_order.grade]

    def _reopened(self, opening: float, rejections: int) -> float:
        return opening if rejections == 1 else super()._reopened(opening, rejections)

    def _trial(
        self, point: ResidualIterate, model: QuadraticModel, step: Array, predicted: float
    ) -> tuple[Array, float]:
        x, value = super()._trial(point, model, step, predicted)
        actual = point.value - value
        if math.isfinite(value) and actual < GOOD * predicted:
            if point.first_order.grade is Grade.UPDATED or not point.first_order.is_dense:
                return x, value
            return self._corrected(point, step, x, value, predicted)
        if actual > BEATS_MODEL * predicted + 10 * model.noise:
            return self._lengthened(point, step, (x, value))
        return x, value

    def _corrected(
        self, point: ResidualIterate, step: Array, x: Array, value: float, predicted: float
    ) -> tuple[Array, float]:
        """Cancel what the trial showed of the residuals' curvature, with the same damping."""
        problem, model = self._problem, point.model
        first_order, corrected = point.first_order, step
        expected = first_order.residuals + first_order.jacobian @ (step / model.scale)
        free = model.free.mask & (model.box.lower < step) & (step < model.box.upper)
        damping = damping_of(model, step)
        for _ in range(CORRECTIONS):
            found = self._calls.weighted_at(x)
            gradient = first_order.jacobian.T @ (found - expected) / model.scale
            correction = (
                model.box.clip(corrected + model.free.damped_step(gradient, damping) * free)
                - corrected
            )
            hoped = length(found + first_order.jacobian @ (correction / model.scale)) ** 2 / 2
            further = problem.displaced(point, corrected + correction)
            worthwhile = hoped < min(value, point.value) - POOR * predicted
            modest = length(corrected + correction - step) <= _LONGEST_CORRECTION * length(step)
            if not (worthwhile and modest and self._limits.overshoot(further - point.x) <= 1):
                break
            lower = problem.trials.value(further)
            if not lower < value:
                break
            x, value, corrected = further, lower, corrected + correction
            if point.value - value > GOOD * predicted:
                break
        return x, value


class FullStepFirst(TrustRegion):
    """Tries the whole step at every point, and then fractions of it."""

    def __init__(self, problem: Problem, limits: StepLimits) -> None:
        super().__init__(problem, _fraction_of_step, limits)

    def advance(self, point: Iterate) -> Step:
        """The longest fraction that lowers f enough."""
        self.radius = 1.02 * length(point.model.newton_step)
        return super().advance(point)


def _near_step(model: BoxModel | LargeModel, radius: float) -> Array:
    return near_step(model, radius) if isinstance(model, BoxModel) else model.step_within(radius)


def _fraction_of_step(model: BoxModel | LargeModel, radius: float) -> Array:
    # A step that has to be cut so short points nowhere useful, as J is all but singular.
    if radius < HARDLY * length(model.newton_step):
        return best_step(model, radius)
    whole = best_step(model, 1.02 * max(length(model.newton_step), radius))
    return whole * min(1.0, radius / (length(whole) or 1.0))
