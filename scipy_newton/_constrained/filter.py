"""The filter, which accepts a point that beats each earlier one in f or in violation."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.derivatives import ConstrainedProblem
from scipy_newton._constrained.iterate import ConstrainedIterate

# A point must cut an entry's violation by the first fraction, or its f by the second times it.
_VIOLATION_MARGIN, _VALUE_MARGIN = 1e-3, 1e-5
# No point may be violated by more than this many units, or this many times the first one.
WORST, _WORST_GROWTH = 1.0, 1.5


class Filter:
    """Entries keep the excess of each row, so that they survive a change of the rows' units."""

    def __init__(self, problem: ConstrainedProblem, worst: float = WORST) -> None:
        self._problem, self._worst = problem, worst
        self._values: list[float] = []
        self._excesses: list[Array] = []
        self._first: Array | None = None

    def measure(self, excess: Array) -> float:
        """The total violation, in natural units."""
        return float(np.abs(excess) @ (1 / self._problem.units.rows[1:]))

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
        worst = max(self._worst, _WORST_GROWTH * self.measure(self._first))
        if current is not None:
            worst = max(worst, self.measure(current[1]))
        if not (math.isfinite(value) and violation <= worst):
            return False
        rounding = 10 * self.measure(point.feasibility.noise)
        margin = _VALUE_MARGIN * problem.units.rows[0] * violation
        entries = [*zip(self._values, self._excesses, strict=True), *([current] if current else [])]
        return violation <= rounding or all(
            value <= other - margin or violation <= (1 - _VIOLATION_MARGIN) * self.measure(others)
            for other, others in entries
        )

    def add(self, value: float, excess: Array) -> None:
        """Forbid a return to this pair."""
        violation = self.measure(excess)
        kept = [
            index
            for index, other in enumerate(self._values)
            if other < value or self.measure(self._excesses[index]) < violation
        ]
        self._values = [*(self._values[index] for index in kept), value]
        self._excesses = [*(self._excesses[index] for index in kept), excess]

    def clear(self) -> None:
        """Forget every entry."""
        self._values, self._excesses = [], []
