"""The objective and the constraints at trial points."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.stack import Stack
from scipy_newton._core.calls import Calls
from scipy_newton._core.trials import Trials


class ConstrainedTrials(Trials):
    """f may have to rise to meet the constraints, so progress counts from its highest value."""

    def __init__(self, calls: Calls, stack: Stack) -> None:
        super().__init__(calls)
        self._stack, self._highest = stack, -math.inf

    def constraints(self, x: Array) -> Array:
        """c at a trial point."""
        return np.asarray(self._stack.constraints.values(x[None])[0])

    def stacked(self, x: Array, value: float) -> Array:
        """This value of f, and then c."""
        return np.concatenate([[value], self.constraints(x)])

    def value(self, x: Array) -> float:
        """f at a trial point; NaN, without a call, where a constraint forbids it or fails."""
        if not (np.isfinite(x).all() and self._stack.allows(x)):
            return math.nan
        if not np.isfinite(self.constraints(x)).all():
            self.failures += 1
            return math.nan
        return super().value(x)

    def note_iterate(self, value: float, first: bool) -> None:
        """Take note of f at an iterate, which may be the first of a fresh start."""
        self._highest = value if first else max(self._highest, value)

    def progress(self, value: float) -> float:
        """How far this value is below the highest so far."""
        return max(self._highest - value, 0.0)

    @property
    def ceiling(self) -> float:
        """There is none."""
        return math.inf
