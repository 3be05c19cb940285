"""The filter, which accepts a point that beats each earlier one in f or in violation."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._levels import MINUTE, SIGNIFICANT, SLIGHT

# No point may be violated by more than this many natural units, unless the first one was.
WORST = 1.0
# After a badly violated start, a point may be violated by this many times as much.
_WORST_GROWTH = 1.5


class Filter:
    """Entries keep the excess of each row, so that they survive a change of the rows' units."""

    def __init__(self, problem: ConstrainedProblem, worst: float = WORST) -> None:
        self._units, self._worst = problem.units, worst
        self._first: Array | None = None
        self.entries: list[tuple[float, Array]] = []  # f and the excess

    def measure(self, excess: Array) -> float:
        """The total violation, in natural units."""
        return float(np.abs(excess).dot(1 / self._units.rows[1:]))

    def accepts(
        self,
        point: ConstrainedIterate,
        current: tuple[float, Array] | None,
        value: float,
        excess: Array,
    ) -> bool:
        """Whether a trial near `point` beats every entry, and the `current` pair as well."""
        violation, own = self.measure(excess), [] if current is None else [current]
        if self._first is None:
            self._first = excess if current is None else current[1]
        worst = max(self._worst, _WORST_GROWTH * self.measure(self._first))
        if not (
            math.isfinite(value)
            and violation <= max([worst, *(self.measure(old) for _, old in own)])
        ):
            return False
        # A point has to beat each entry, in f or in violation, by a margin (Fletcher and Leyffer).
        margin = SLIGHT * float(self._units.rows[0]) * violation
        return all(
            value <= other - margin or violation <= (1 - MINUTE) * self.measure(old)
            for other, old in self.entries + own
        ) or violation <= SIGNIFICANT * self.measure(point.feasibility.noise)

    def add(self, value: float, excess: Array) -> None:
        """Forbid a return to this pair."""
        violation = self.measure(excess)
        kept = [old for old in self.entries if old[0] < value or self.measure(old[1]) < violation]
        self.entries = [*kept, (value, excess)]
