"""Steps along a direction: a fixed fraction of it, or as far as Armijo's test allows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate, NotFinite
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import NoStep, StepLimits
from scipy_newton._unconstrained.objective import BoundedProblem

# With armijo = ½, Newton's step on a quadratic passes with equality, so rounding gets the benefit.
_ROUNDING = 1e-10
# While f cannot judge the steps, the stopping test looks at one point in this many.
_LOOK_EVERY = 16


@dataclass(frozen=True)
class Backtracking:
    """Start at `step_size`, and multiply by `shrink` until f falls enough. None takes any step."""

    step_size: float
    armijo: float | None = None
    shrink: float = 0.5


class LineSearch:
    """A stepper that follows the textbook to the letter, for as long as f can tell."""

    def __init__(
        self,
        problem: BoundedProblem,
        direction: Callable[[QuadraticModel], Array],
        rule: Backtracking,
        limits: StepLimits,
    ) -> None:
        self._problem, self._direction, self._rule, self._limits = problem, direction, rule, limits
        self.radius = math.nan

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """The next point along the direction."""
        model = self._problem.step_model(point)
        step = self._rule.step_size * self._direction(model)
        step = step / max(1.0, (1 + _ROUNDING) * self._limits.overshoot(step))
        if self._rule.armijo is None:
            return self._take(point, step, model.noise)
        while np.isfinite(step).all() and (point.x + step != point.x).any():
            accepted = self._judge(point, step, self._rule.armijo, model.noise)
            if accepted is not None:
                return accepted
            step = step * self._rule.shrink
        return NoStep.STALLED

    def _take(self, point: Iterate, step: Array, noise: float) -> Iterate | NoStep:
        x = point.x + step
        if np.array_equal(x, point.x):
            return NoStep.STALLED
        value = self._problem.value(x)
        accepted = self._problem.move(point, x, value) if math.isfinite(value) else None
        if accepted is None:
            raise NotFinite(
                "With no line search, the iterates diverge or leave f's domain: use a smaller "
                "`step_size`, or `damped_newton`. The next value is not finite"
            )
        return self._noted(accepted, abs(point.value - value) <= noise)

    def _judge(
        self, point: Iterate, step: Array, armijo: float, noise: float
    ) -> Iterate | NoStep | None:
        """The point if it passes, or None if a shorter step might."""
        problem, x = self._problem, point.x + step
        assert point.gradient is not None
        slope, value = float(point.gradient @ step), problem.value(x)
        fall, blind = point.value - value, abs(slope) <= 4 * noise
        if not blind:
            passes = fall >= -armijo * slope * (1 - _ROUNDING)
        elif problem.sources.exact_gradient and slope < 0 and fall >= -4 * noise:
            # The same test on the parabola through both slopes (Hager and Zhang).
            ahead = float(problem.trial_gradient(point, x, value) @ step)
            if abs(ahead - slope) <= 1e-6 * -slope:  # too short to learn anything from
                return NoStep.STALLED
            passes = ahead <= (2 * armijo - 1 - _ROUNDING) * slope
        else:
            return NoStep.STALLED
        accepted = problem.move(point, x, value) if passes else None
        return None if accepted is None else self._noted(accepted, blind)

    def _noted(self, point: Iterate, blind: bool) -> Iterate:
        if blind and self._problem.budget.iterations % _LOOK_EVERY == 0:
            point.provisional = False
        return point
