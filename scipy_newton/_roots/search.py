"""Descends on ‖F‖, and looks for a way out of any local minimum that is not a root."""

from __future__ import annotations

import math
from collections import deque
from typing import cast

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Move
from scipy_newton._core.stepper import Outcome, Step, StepLimits, accepted, improved
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.steps import Marquardt
from scipy_newton._levels import HARDLY, MINOR, ROUNDS, TRIALS
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._roots.objective import RootProblem
from scipy_newton._roots.termination import RootTest

# A descent is slow if a window of steps leaves more than this fraction of the cost.
_SLOW = 0.5
# A way out of a local minimum leads below this fraction of its cost.
_BETTER = 0.8
# A descent from nearby starts this fraction of x away.
_ASIDE = 0.2
# Branin's curve is followed for this many steps each way.
_CURVE_STEPS = 40
# A step is corrected back to the curve at most this many times.
_CORRECTIONS = 3


class RootSearch:
    """A stepper that stalls only when every way out has been tried."""

    def __init__(self, problem: RootProblem, test: RootTest, limits: StepLimits) -> None:
        self._problem, self._calls, self._test, self._limits = problem, problem.calls, test, limits
        self._begin()

    def _begin(self) -> None:
        """Forget the search so far, whose costs were in other weights."""
        self._weighting = self._calls.weighting
        self._descent = Marquardt(self._problem, self._calls, self._limits)
        self._recent: deque[float] = deque(maxlen=ROUNDS)
        self._searched = math.inf  # the cost at which no way out was found

    @property
    def radius(self) -> float:
        """That of the descent."""
        return self._descent.radius

    def advance(self, point: ResidualIterate) -> Step:
        """A step of descent, or a leap to a lower point."""
        if self._weighting is not self._calls.weighting:
            self._begin()
        problem, recent = self._problem, self._recent
        if len(recent) == recent.maxlen and point.value > _SLOW * recent[0]:
            if ending := self._test.after_crawl(point):
                return ending
            if better := problem.refreshed(point):
                return improved(better)
            self._recent = deque(maxlen=4 * len(recent))
            if leap := self._way_out(point):
                return accepted(leap)
        failures = self._problem.trials.failures
        step = self._descent.advance(point)
        if step.outcome is Outcome.ACCEPTED:
            self._recent.append(point.value)
        if step.outcome is not Outcome.STALLED:
            return step
        if better := problem.refreshed(point) or problem.with_measured_noise(point):
            return improved(better)
        if ending := self._test.after_crawl(point):
            return ending
        blocked = self._problem.trials.failures > failures
        if point.value < self._searched and (blocked or not self._misled(point)):
            self._searched = point.value
            if leap := self._way_out(point):
                return accepted(leap)
        return step

    def _misled(self, point: ResidualIterate) -> bool:
        """Whether steps fail along a clear gradient, which is no minimum but a wrong Jacobian."""
        # A gradient is clearly not zero if steepest descent should visibly lower the cost.
        steep = length(point.model.gradient) ** 2 > HARDLY * point.value
        return steep and self._problem.exact_gradient

    def _way_out(self, point: ResidualIterate) -> ResidualIterate | None:
        goal = _BETTER * point.value
        found = self._from_aside(point, goal)
        if point.first_order.is_dense:
            found = found or self._along_curve(point, 1.0) or self._along_curve(point, -1.0)
        if found is not None:
            self._descent = Marquardt(self._problem, self._calls, self._limits)
            self._recent = deque(maxlen=ROUNDS)
        return found

    def _visit(self, point: ResidualIterate, x: Array) -> ResidualIterate | None:
        value = self._problem.trials.value(x)
        if not math.isfinite(value):
            return None
        return self._problem.move(point, x, value, Move.JUMP)

    def _from_aside(self, origin: ResidualIterate, goal: float) -> ResidualIterate | None:
        """Descend from a point nearby: a symmetric start can lead to a saddle of ‖F‖."""
        point = self._visit(
            origin, origin.x + _ASIDE * origin.size * generic_weights(origin.x.size)
        )
        descent = Marquardt(self._problem, self._calls, self._limits)
        for _ in range(TRIALS):
            if point is None or point.value < goal:
                return point
            step = descent.advance(point)
            point = None if step.outcome is Outcome.STALLED else cast(ResidualIterate, step.point)
        return None

    def _along_curve(self, origin: ResidualIterate, sign: float) -> ResidualIterate | None:
        """Follow the curve on which F keeps its direction (Branin). Every root lies on one."""
        point, stride = origin, MINOR
        aim = origin.first_order.residuals / math.sqrt(2 * origin.value)
        heading: Array | None = None
        for _ in range(_CURVE_STEPS):
            jacobian = point.first_order.jacobian * origin.size
            across = jacobian - np.outer(aim, aim @ jacobian)
            left, values, right = np.linalg.svd(across, full_matrices=len(across) < point.x.size)
            course = right[-1] * (
                sign if heading is None else math.copysign(1, right[-1] @ heading)
            )
            kept = np.flatnonzero(values[: point.x.size - 1] > 1e-12 * values[0])
            inverse = origin.size[:, None] * (right[kept].T / values[kept]) @ left[:, kept].T
            x = self._corrected(point.x + stride * course * origin.size, inverse, aim)
            ahead = None if x is None else self._visit(point, x)
            if ahead is None:
                stride /= 3
            elif ahead.value < _BETTER * origin.value:
                return ahead
            elif ahead.first_order.residuals @ aim < 0:
                return self._between(point, ahead.x, aim, _BETTER * origin.value)
            else:
                point, heading, stride = ahead, course, 1.6 * stride
        return None

    def _corrected(self, x: Array, inverse: Array, aim: Array) -> Array | None:
        for _ in range(_CORRECTIONS):
            if not math.isfinite(self._problem.trials.value(x)):
                break
            residuals = self._calls.weighted_at(x)
            stray = residuals - aim * float(aim @ residuals)
            # A point is on the curve if F's direction is off by less than 0.1 radians.
            if length(stray) <= MINOR * length(residuals):
                return x
            x = x - inverse @ stray
        return None

    def _between(
        self, point: ResidualIterate, far: Array, aim: Array, goal: float
    ) -> ResidualIterate | None:
        """F has turned round between the two, so it passes near zero."""
        near = point.x
        for _ in range(TRIALS):
            middle = (near + far) / 2
            value = self._problem.trials.value(middle)
            if not value >= goal:
                return self._visit(point, middle)
            beyond = self._calls.weighted_at(middle) @ aim < 0
            near, far = (near, middle) if beyond else (middle, far)
        return None
