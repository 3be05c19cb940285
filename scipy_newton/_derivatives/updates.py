"""Carries a dense Hessian from point to point, and decides when to measure a new one."""

from __future__ import annotations

from collections.abc import Callable

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._derivatives.quasi_newton import LimitedMemory, Strategy, secant_update
from scipy_newton._levels import PATIENCE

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
        self._memory: LimitedMemory | None = None  # of the quasi-Newton steps that go first

    def first(self, guess: Callable[[], Curvature | None]) -> Curvature | None:
        """What stands in for the first Hessian, if anything should."""
        if self._strategy is not None:
            return Curvature(self._strategy.matrix(), age=1)
        if (found := guess()) and found.guessed:
            self._memory = LimitedMemory(found.matrix.diagonal())
        return found

    def aged(self, old: Curvature, period: int, cost: float) -> Curvature:
        """The same matrix after a step, and whether a new one is due."""
        age, most = old.age + 1, min(max(_SHARE * self._budget.maxiter, 3), period)
        due = age >= (most if self._strategy is None else self._strategy.period)
        return Curvature(old.matrix, age, due, patience(age, cost), old.guessed)

    def update(
        self, carried: Curvature, step: Array, change: Array, scale: Array, restart: bool = False
    ) -> None:
        """Fit an aged Hessian to the gradient's change over the step.

        With `restart`, a run that began with quasi-Newton steps goes back to them.
        """
        if self._memory is not None:
            # Where f is concave BFGS learns nothing, and would repeat a short step again and again.
            # So the curvature along the step is cut to a fifth, as in Powell's damping.
            concave = carried.guessed and not step.dot(change) > 0
            self._memory.learn(step, carried.matrix @ step / 5 if concave else change)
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


def patience(age: int, cost: float) -> int:
    """How many rejected steps in a row show that the updates have failed."""
    return PATIENCE + max(int(cost) - age, 0) // _CALLS_PER_REJECTION
