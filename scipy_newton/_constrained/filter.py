"""The filter, which accepts a point that beats each earlier one in f or in violation."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._core.levels import SIGNIFICANT

# A point beats an entry in violation if it is lower by this fraction.
_VIOLATION_MARGIN = 1e-3
# A point beats an entry in f if it is lower by this many times its own violation, in natural units.
_VALUE_MARGIN = 1e-5
# No point may be violated by more than this many natural units, unless the first one was.
WORST = 1.0
# After a badly violated start, a point may be violated by this many times as much.
_WORST_GROWTH = 1.5


class Filter:
    """Entries keep the excess of each row, so that they survive a change of the rows' units."""

    def __init__(self, problem: ConstrainedProblem, worst: float = WORST) -> None:
        self._problem, self._worst = problem, worst
        self._values: list[float] = []
        self._excesses: list[Array] = []
        self._first: Array | None = None
        # What follows from the rows' units, for as long as they stay the same.
        self._rows: Array = np.zeros(0)
        self._weights = self._rows
        self._violations: list[float] = []

    def measure(self, excess: Array) -> float:
        """The total violation, in natural units."""
        if (rows := self._problem.units.rows) is not self._rows:
            self._rows, self._weights = rows, 1 / rows[1:]
            self._violations = [self.measure(entry) for entry in self._excesses]
        return float(np.abs(excess).dot(self._weights))

    def accepts(
        self,
        point: ConstrainedIterate,
        current: tuple[float, Array] | None,
        value: float,
        excess: Array,
    ) -> bool:
        """Whether a trial near `point` beats every entry, and the `current` pair as well."""
        problem, violation = self._problem, self.measure(excess)
        if self._first is None:
            self._first = excess if current is None else current[1]
        entries = [*zip(self._values, self._violations, strict=True)]
        if current is not None:
            entries.append((current[0], self.measure(current[1])))
        if not math.isfinite(value):
            return False
        if not violation <= self._worst:
            worst = _WORST_GROWTH * self.measure(self._first)
            if not violation <= max(worst, entries[-1][1] if current else 0.0):
                return False
        margin = _VALUE_MARGIN * float(problem.units.rows[0]) * violation
        return all(
            value <= other - margin or violation <= (1 - _VIOLATION_MARGIN) * its_violation
            for other, its_violation in entries
        ) or violation <= SIGNIFICANT * self.measure(point.feasibility.noise)

    def add(self, value: float, excess: Array) -> None:
        """Forbid a return to this pair."""
        violation = self.measure(excess)
        entries = zip(self._values, self._excesses, self._violations, strict=True)
        kept = [entry for entry in entries if entry[0] < value or entry[2] < violation]
        kept.append((value, excess, violation))
        self._values, self._excesses, self._violations = map(list, zip(*kept, strict=True))

    def clear(self) -> None:
        """Forget every entry."""
        self._values, self._excesses, self._violations = [], [], []
