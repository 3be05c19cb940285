"""The limits on a run's iterations, calls and time."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field


class Unwinding(Exception):
    """Our own reason to leave a run. Raised inside a call, it is never taken for the function's."""


class BudgetSpent(Unwinding):
    """Unwinds from inside a stencil or a search; the text names the limit."""


@dataclass
class Budget:
    """The limits, and what has been used of those that calls do not count."""

    maxiter: float = math.inf
    maxfev: float = math.inf
    maxfun: float = math.inf
    maxtime: float = math.inf
    iterations: int = 0
    trials: int = 0  # calls of fun other than for differencing
    started: float = field(default_factory=time.perf_counter)

    @property
    def elapsed(self) -> float:
        """Seconds since the run began."""
        return time.perf_counter() - self.started

    def lift(self) -> None:
        """Remove the limits on calls, once the run is over."""
        self.maxfev = self.maxtime = math.inf

    def check_iteration(self) -> None:
        """Raise unless there is an iteration left."""
        if self.iterations + 1 > self.maxiter:
            raise BudgetSpent(f"maxiter={self.maxiter:g}")

    def check_trial(self) -> None:
        """Raise unless there is a trial left."""
        if self.trials + 1 > self.maxfun:
            raise BudgetSpent(f"maxfun={self.maxfun:g}")

    def check_calls(self, total: int) -> None:
        """Raise unless fun may be called this many times in all."""
        if total > self.maxfev:
            raise BudgetSpent(f"maxfev={self.maxfev:g}")

    def check_time(self) -> None:
        """Raise unless there is time left."""
        if self.maxtime < math.inf and self.elapsed >= self.maxtime:
            raise BudgetSpent(f"maxtime={self.maxtime:g}")
