"""Carries a dense Hessian from point to point, and decides when to measure a new one."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._core.levels import NEAR_FLOOR, PATIENCE
from scipy_newton._derivatives.quasi_newton import LimitedMemory, Strategy, secant_update

# The rate of convergence is taken over this many steps.
_WINDOW = 3
# However briskly it converges, a Hessian is measured after this many periods.
_LONGEST = 3
# Secant steps take at most this share of `maxiter`, which leaves Newton's method enough.
_SHARE = 1 / 3
# One more rejected step is allowed for every this many gradients of a new Hessian's unmatched cost.
_CALLS_PER_REJECTION = 4


class HessianUpdates:
    """A Hessian is due once the steps since the last have cost about as much as it does.

    That is never worse than twice the better of always and never measuring one. `period` is a
    number of steps, and `cost` a number of gradients. A user's `strategy` replaces our updates.
    """

    def __init__(self, budget: Budget, strategy: Strategy | None = None) -> None:
        self._budget, self._strategy = budget, strategy
        self._gains: deque[float] = deque(maxlen=_WINDOW + 1)
        self._memory: LimitedMemory | None = None  # of the quasi-Newton steps that go first

    def first(self, guess: Callable[[], Curvature | None]) -> Curvature | None:
        """What stands in for the first Hessian, if anything should."""
        if self._strategy is not None:
            return Curvature(self._strategy.matrix(), age=1)
        if (found := guess()) and found.guessed:
            self._memory = LimitedMemory(found.matrix.diagonal())
        return found

    def aged(
        self, old: Curvature, gain: float, noise: float, period: int, cost: float
    ) -> Curvature:
        """The same matrix after a step that gained so much, and whether a new one is due."""
        self._gains.append(gain)
        age, most = old.age + 1, min(max(_SHARE * self._budget.maxiter, _WINDOW), _LONGEST * period)
        due = age >= most or (age >= period and self._steps_left(noise) >= cost)
        due = due if self._strategy is None else age >= self._strategy.period
        return Curvature(old.matrix, age, due, patience(age, cost), old.guessed)

    def update(
        self, carried: Curvature, step: Array, change: Array, scale: Array, restart: bool = False
    ) -> None:
        """Fit an aged Hessian to the gradient's change over the step.

        With `restart`, a run that began with quasi-Newton steps goes back to them.
        """
        if self._memory is not None:
            self._memory.learn(step, change)
        if self._strategy is not None:
            carried.matrix = self._strategy.updated(step, change)
        elif self._memory is not None and (carried.guessed or restart):
            carried.matrix, carried.guessed = self._memory.matrix(), True
        else:
            carried.matrix = secant_update(carried.matrix, step, change, scale)

    def note_measurement(self, replaced: Curvature) -> None:
        """A user's strategy has now had its turn, and would undo the measurement."""
        if replaced.age and replaced is not UNKNOWN and self._budget.iterations:
            self._strategy = None

    def _steps_left(self, noise: float) -> float:
        """How many more steps the run needs at its present rate."""
        gains = self._gains
        if len(gains) <= _WINDOW or not 0 < gains[-1] < min(gains[0], gains[-2]):
            return math.inf
        rate = math.log(gains[0] / gains[-1]) / _WINDOW
        return max(math.log(gains[-1]) - math.log(NEAR_FLOOR * noise), 0.0) / rate


def patience(age: int, cost: float) -> int:
    """How many rejected steps in a row show that the updates have failed."""
    return PATIENCE + max(int(cost) - age, 0) // _CALLS_PER_REJECTION
