"""Descends on ‖F‖, and looks for a way out of any local minimum that is not a root."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import NoStep, StepLimits
from scipy_newton._derivatives.noise import generic_weights
from scipy_newton._least_squares.marquardt import Marquardt
from scipy_newton._linalg.dense import length
from scipy_newton._roots.objective import RootProblem

# A descent is slow if this many steps leave more than this fraction of the cost.
_WINDOW, _SLOW = 8, 0.5
_BETTER = 0.8  # a way out leads below this fraction of the cost
_PLAIN_SLOPE = 1e-4  # the fraction of the cost that a step of steepest descent should remove
_NEWTON_STEPS = 25
_ASIDE = 0.2  # of x
# A curve is followed for this many steps, the first of this fraction of x, and each may stray from
# it by this fraction of F.
_CURVE_STEPS, _FIRST_STRIDE, _STRAY = 40, 0.1, 0.1
_CORRECTIONS, _BISECTIONS = 3, 30


class RootSearch:
    """A stepper that stalls only when every way out has been tried."""

    def __init__(self, problem: RootProblem, limits: StepLimits) -> None:
        self._problem, self._limits = problem, limits
        self._descent = Marquardt(problem, limits)
        self._recent: deque[float] = deque(maxlen=_WINDOW)
        self._start: Iterate | None = None
        self._searched = math.inf  # the cost at which no way out was found

    @property
    def radius(self) -> float:
        """That of the descent."""
        return self._descent.radius

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """A step of descent, or a leap to a lower point."""
        problem, recent = self._problem, self._recent
        self._start = self._start or point
        slow = len(recent) == recent.maxlen and point.value > _SLOW * recent[0]
        if slow and problem.is_negligible(point):
            return NoStep.MODEL_CHANGED
        if slow:
            self._recent = deque(maxlen=4 * len(recent))
            if leap := self._way_out(point):
                return leap
        outcome = self._descent.advance(point)
        if isinstance(outcome, Iterate):
            self._recent.append(point.value)
        elif outcome is NoStep.STALLED:
            if (
                problem.refresh(point)
                or problem.measure_noise(point)
                or problem.is_negligible(point)
            ):
                return NoStep.MODEL_CHANGED
            if point.value < self._searched and not self._misled(point):
                self._searched, failures = point.value, problem.failed_trials
                outcome = self._way_out(point) or outcome
                problem.failed_trials = failures
        return outcome

    def _misled(self, point: Iterate) -> bool:
        """Whether steps fail down a plain slope, which is no minimum but a wrong Jacobian."""
        problem = self._problem
        sloping = length(problem.model(point).gradient) ** 2 > _PLAIN_SLOPE * point.value
        return sloping and problem.exact_gradient and not problem.failed_trials

    def _way_out(self, point: Iterate) -> Iterate | None:
        self._problem.refresh(point)
        goal = _BETTER * point.value
        found = self._by_full_steps(point, goal) or self._from_aside(point, goal)
        if isinstance(self._problem.tangent(point).jacobian, np.ndarray):
            found = found or self._along_curve(point, 1.0) or self._along_curve(point, -1.0)
        if found is None and self._start is not None and self._start is not point:
            found = self._by_full_steps(self._start, goal)
        if found is not None:
            self._descent, self._recent = (
                Marquardt(self._problem, self._limits),
                deque(maxlen=_WINDOW),
            )
        return found

    def _visit(self, point: Iterate, x: Array) -> Iterate | None:
        value = self._problem.value(x)
        return self._problem.jump(point, x, value) if math.isfinite(value) else None

    def _by_full_steps(self, point: Iterate, goal: float) -> Iterate | None:
        """Undamped Newton steps often cross a ridge that no descent can."""
        for _ in range(_NEWTON_STEPS):
            model: QuadraticModel = self._problem.model(point)
            step = model.newton_step / model.scale
            # From a singular Jacobian the step has a direction, but no meaningful length.
            step = step / max(1.0, float(np.abs(step / point.size).max()) / 100)
            ahead = self._visit(point, point.x + step) if step.any() else None
            if ahead is None or ahead.value < goal:
                return ahead
            point = ahead
        return None

    def _from_aside(self, origin: Iterate, goal: float) -> Iterate | None:
        """Descend from a point nearby: a symmetric start can lead to a saddle of ‖F‖."""
        point = self._visit(
            origin, origin.x + _ASIDE * origin.size * generic_weights(origin.x.size)
        )
        descent = Marquardt(self._problem, self._limits)
        for _ in range(_NEWTON_STEPS):
            if point is None or point.value < goal:
                return point
            outcome = descent.advance(point)
            if outcome is not NoStep.MODEL_CHANGED:
                point = outcome if isinstance(outcome, Iterate) else None
        return None

    def _along_curve(self, origin: Iterate, sign: float) -> Iterate | None:
        """Follow the curve on which F keeps its direction (Branin). Every root lies on one."""
        problem, point, stride = self._problem, origin, _FIRST_STRIDE
        aim = problem.tangent(origin).residuals / math.sqrt(2 * origin.value)
        heading: Array | None = None
        for _ in range(_CURVE_STEPS):
            jacobian = problem.tangent(point).jacobian * origin.size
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
            elif problem.tangent(ahead).residuals @ aim < 0:
                return self._between(point, ahead.x, aim, _BETTER * origin.value)
            else:
                point, heading, stride = ahead, course, 1.6 * stride
        return None

    def _corrected(self, x: Array, inverse: Array, aim: Array) -> Array | None:
        for _ in range(_CORRECTIONS):
            if not math.isfinite(self._problem.value(x)):
                break
            residuals = self._problem.calls.weighted_residuals(x[None])[0]
            stray = residuals - aim * float(aim @ residuals)
            if length(stray) <= _STRAY * length(residuals):
                return x
            x = x - inverse @ stray
        return None

    def _between(self, point: Iterate, far: Array, aim: Array, goal: float) -> Iterate | None:
        """F has turned round between the two, so it passes near zero."""
        near = point.x
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            value = self._problem.value(middle)
            if not value >= goal:
                return self._visit(point, middle)
            beyond = self._problem.calls.weighted_residuals(middle[None])[0] @ aim < 0
            near, far = (near, middle) if beyond else (middle, far)
        return None
