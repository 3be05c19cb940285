"""Decides when secant updates have had their turn, and a measured Hessian is worth its calls."""

from __future__ import annotations

import math
from collections import deque

from scipy_newton._core.budget import Budget
from scipy_newton._core.levels import NEAR_FLOOR, PATIENCE

# The rate of convergence is taken over this many steps.
_WINDOW = 3
# However briskly it converges, a Hessian is measured after this many periods.
_LONGEST = 3
# Secant steps take at most this share of `maxiter`, which leaves Newton's method enough.
_SHARE = 1 / 3
# One more rejected step is allowed for every this many gradients of a new Hessian's unmatched cost.
_CALLS_PER_REJECTION = 4


class HessianSchedule:
    """A Hessian is due once the steps since the last have cost about as much as it does.

    That is never worse than twice the better of always and never measuring one. `period` is a
    number of steps, and `cost` a number of gradients.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._gains: deque[float] = deque(maxlen=_WINDOW + 1)

    def record(self, gain: float) -> None:
        """Take note of a step's decrease in f."""
        self._gains.append(gain)

    def due(self, age: int, period: int, cost: float, noise: float) -> bool:
        """Whether to measure one after this many secant steps."""
        if age >= max(_SHARE * self._budget.maxiter, _WINDOW) or age >= _LONGEST * period:
            return True
        return age >= period and self._steps_left(noise) >= cost

    def patience(self, age: int, period: int) -> int:
        """How many rejected steps in a row show that the updates have failed."""
        return PATIENCE + max(period - age, 0) // _CALLS_PER_REJECTION

    def _steps_left(self, noise: float) -> float:
        """How many more steps the run needs at its present rate."""
        gains = self._gains
        if len(gains) <= _WINDOW or not 0 < gains[-1] < min(gains[0], gains[-2]):
            return math.inf
        rate = math.log(gains[0] / gains[-1]) / _WINDOW
        return max(math.log(gains[-1]) - math.log(NEAR_FLOOR * noise), 0.0) / rate
