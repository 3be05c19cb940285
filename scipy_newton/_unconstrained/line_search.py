"""Steps along a direction: a fixed fraction of it, or as far as Armijo's test allows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.options import read_number
from scipy_newton._core.problem import NotFinite, Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Step, StepLimits, accepted, stalled
from scipy_newton._levels import ACCEPTABLE, HARMLESS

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
        problem: Problem,
        direction: Callable[[QuadraticModel], Array],
        rule: Backtracking,
        limits: StepLimits,
    ) -> None:
        self._problem, self._direction, self._rule, self._limits = problem, direction, rule, limits
        self.radius = math.nan

    def advance(self, point: Iterate) -> Step:
        """The next point along the direction."""
        model = self._problem.step_model(point)
        step = self._rule.step_size * self._direction(model)
        # With armijo = ½, Newton's step on a quadratic passes with equality, so rounding gets the
        # benefit.
        step = step / max(1.0, (1 + HARMLESS) * self._limits.overshoot(step))
        if self._rule.armijo is None:
            return self._take(point, step, model.noise)
        while np.isfinite(step).all() and (point.x + step != point.x).any():
            if judged := self._judge(point, model, step, self._rule.armijo):
                return judged
            step = step * self._rule.shrink
        return stalled(point)

    def _take(self, point: Iterate, step: Array, noise: float) -> Step:
        x = point.x + step
        if np.array_equal(x, point.x):
            return stalled(point)
        value = self._problem.trials.value(x)
        new = self._problem.move(point, x, value) if math.isfinite(value) else None
        if new is None:
            raise NotFinite(
                "With no line search, the iterates diverge or leave f's domain: use a smaller "
                "`step_size`, or `damped_newton`. The next value is not finite"
            )
        return self._noted(new, abs(point.value - value) <= noise)

    def _judge(
        self, point: Iterate, model: QuadraticModel, step: Array, armijo: float
    ) -> Step | None:
        """The point if it passes, or None if a shorter step might."""
        problem, x, noise = self._problem, point.x + step, model.noise
        slope, value = float(model.gradient @ (step * model.scale)), problem.trials.value(x)
        fall, blind = point.value - value, abs(slope) <= 4 * noise
        if not blind:
            passes = fall >= -armijo * slope * (1 - HARMLESS)
        elif problem.exact_gradient and slope < 0 and fall >= -4 * noise:
            # The same test on the parabola through both slopes (Hager and Zhang).
            ahead = float(problem.gradient_at(point, x, value) @ step)
            if abs(ahead - slope) <= 1e-6 * -slope:  # too short to learn anything from
                return stalled(point)
            passes = ahead <= (2 * armijo - 1 - HARMLESS) * slope
        else:
            return stalled(point)
        new = problem.move(point, x, value) if passes else None
        return None if new is None else self._noted(new, blind)

    def _noted(self, point: Iterate, blind: bool) -> Step:
        look = blind and self._problem.budget.iterations % _LOOK_EVERY == 0
        return accepted(point, self._problem.is_provisional(point) and not look)


def backtracking(
    step_size: Any, armijo: Any, shrink: Any, line_search: Any = "backtracking"
) -> Backtracking:
    """A line search's own options, checked. None for a number means its default."""
    if line_search not in ("backtracking", None):
        raise ValueError(
            f"The option `line_search` must be 'backtracking' or None: {line_search!r}."
        )
    rule = Backtracking(
        _read_between("step_size", step_size, 1.0, math.inf),
        _read_between("armijo", armijo, ACCEPTABLE, 1),
        _read_between("shrink", shrink, 0.5, 1),
    )
    return rule if line_search else Backtracking(rule.step_size)


def _read_between(name: str, value: Any, default: float, limit: float) -> float:
    number = default if value is None else read_number(name, value)
    if not 0 < number < limit:
        raise ValueError(f"The option `{name}` must lie between 0 and {limit}, but is {number}.")
    return number
