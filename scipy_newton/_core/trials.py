"""The values of f at trial points, as against those that differencing asks for."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._linalg.dense import all_of

# A value of f below this fraction of the decrease so far is as good as zero.
NEGLIGIBLE_VALUE = 1e-18


class Trials:
    """Evaluates f under the `maxfun` budget, and counts the values that are not finite."""

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self.first_value = math.nan
        self.failures = 0  # values or derivatives that were not finite, in the whole run
        self.minus_infinities = 0

    def start(self, x: Array | None = None) -> float:
        """f at the start, or at an x that takes its place, whatever it is."""
        calls = self._calls
        calls.budget.trials = max(calls.budget.trials, 1)
        self.first_value = calls.value(calls.variables.start if x is None else x)
        return self.first_value

    def value(self, x: Array) -> float:
        """f at a trial point; NaN if it is not finite."""
        if not all_of(np.isfinite(x)):
            return math.nan
        calls = self._calls
        calls.budget.check_trial()
        before = calls.fun.count
        value = calls.value(x)
        calls.budget.trials += calls.fun.count - before
        if math.isfinite(value):
            return value
        self.failures += 1
        # Far from x, where errors are tolerated, -inf is more often log(underflow) than a pole.
        self.minus_infinities += value == -math.inf and not calls.context.tolerated
        return math.nan

    def note_failure(self) -> None:
        """Count a trial point whose derivatives or constraints are not finite."""
        self.failures += 1

    def progress(self, value: float) -> float:
        """How far f has fallen to reach this value."""
        return self.first_value - value

    def is_negligible(self, value: float) -> bool:
        """Whether f is as good as zero, so that its own rounding is no guide to its noise."""
        return abs(value) <= NEGLIGIBLE_VALUE * self.progress(value)

    @property
    def ceiling(self) -> float:
        """The highest that f may be at an iterate."""
        return self.first_value
