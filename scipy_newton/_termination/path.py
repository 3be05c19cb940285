"""What the recent iterates show: gains that have become negligible, and variables that run off."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.quasi_newton import NUMBERS
from scipy_newton._levels import LAST_BITS, MINUTE
from scipy_newton._linalg.dense import any_of, length

# A gain is negligible if it is below this · min(|f|, the decrease so far).
NEGLIGIBLE = 1e-8
# Once gains are negligible, a probe has to gain this many times as much to continue the run.
WORTHWHILE = 10.0
# A run stagnates if this many steps gain a negligible amount.
_WINDOW = 12
# At a zero they stagnate if they gain ≤ this · f, or the second figure once f itself is negligible.
_SLOW_FALL = {False: 0.1, True: 10.0}
# So many iterates are remembered, or as many as fit in `NUMBERS`.
_LONGEST = 200
# A variable runs outward if it has moved away in this many steps, and not turned back.
STREAK = 4
# A stretch of the path shows a trend if it multiplies that distance by at least this.
LEAST_GROWTH = 1.1


class Trend(NamedTuple):
    """Two stretches of the path, over each of which one variable's distance grew by one factor."""

    lead: int  # that variable
    factor: float
    points: Array  # as rows, the three ends of the stretches
    values: Array
    steps: int  # since that variable last turned back

    def extrapolated(self) -> Array:
        """The step over the next such stretch, which is exact for any power law (Aitken)."""
        first, second = np.diff(self.points, axis=0)
        ratios = np.nan_to_num(second / first)
        return np.asarray(second * ratios.clip(0.0, ratios[self.lead] ** 2))


class Path:
    """The recent iterates, without their derivatives."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._start = problem, problem.variables.start
        count = min(max(NUMBERS // (self._start.size + 1), 2 * STREAK), _LONGEST)
        self._points: deque[Array] = deque(maxlen=count)
        self._values: deque[float] = deque(maxlen=_LONGEST)

    def note(self, point: Iterate) -> bool:
        """Take note of an iterate. False if it is the last one again."""
        if new := not (self._points and self._points[-1] is point.x):
            self._points.append(point.x)
            self._values.append(point.value)
        return new

    def negligible(self, point: Iterate) -> float:
        """A gain that would be worthless."""
        return NEGLIGIBLE * min(abs(point.value), self._problem.trials.progress(point.value))

    def stagnation(self, point: Iterate) -> float:
        """If the steps neither gain anything of worth nor converge, the least gain of worth."""
        values = self._values
        if len(values) <= _WINDOW:
            return 0.0
        first, middle = values[-1 - _WINDOW], values[-1 - _WINDOW // 2]
        gain, progress = abs(first - point.value), self._problem.trials.progress(point.value)
        if abs(middle - point.value) < gain / 4:
            return 0.0
        share = _SLOW_FALL[self._problem.trials.is_negligible(point.value)]
        # f is as good as zero if 0 ≤ f ≤ LAST_BITS · min(the decrease so far, Σ Hᵢᵢ·sizeᵢ²).
        small = 0 < point.value <= LAST_BITS * progress and gain <= share * point.value
        sizes = np.minimum(point.size, np.maximum(np.abs(point.x), 1.0))  # a far start is no guide
        if small and point.value <= LAST_BITS * length(point.model.scale * sizes) ** 2:
            return point.value
        return self.negligible(point) if gain <= self.negligible(point) else 0.0

    def moved_outward(self, within: float) -> Mask | None:
        """The variables that have run a good way outward while f changed by at most `within`."""
        if len(self._points) <= STREAK or not abs(self._values[-2] - self._values[-1]) <= within:
            return None
        values, points = list(self._values)[-len(self._points) :], np.array(self._points)
        since = max(
            (at + 1 for at, f in enumerate(values) if abs(f - values[-1]) > within), default=0
        )
        if not any_of(np.abs(points[-1]) > LEAST_GROWTH * np.abs(points[since:])):
            return None
        distances, streaks = self._distances()
        rows = np.maximum(since, len(distances) - 1 - streaks), np.arange(streaks.size)
        outward: Mask = (streaks > 0) & (distances[-1] > LEAST_GROWTH * distances[rows])
        outward &= np.abs(points[-1]) > LEAST_GROWTH * np.abs(points[rows])
        return outward if outward.any() else None

    def trend(self, factor: float, among: Mask | bool = True) -> Trend | None:
        """That of the variable which ran out fastest of late, over at most this factor, twice."""
        distances, streaks = self._distances()
        # Zero must lie behind the variable, and not much further behind it than the start.
        outward = self._points[-1] / (self._points[-1] - self._start)
        if not (among := among & (streaks > 0) & (outward > 0) & (outward < 2)).any():
            return None
        lead = int(np.argmax(np.where(among, distances[-1] / distances[-1 - STREAK], 0.0)))
        count = streaks[lead] + 1
        own = np.maximum.accumulate(distances[-count:, lead])
        factor = min(factor, np.sqrt(own[-1] / own[0]))
        # A variable that has hardly moved of late shows no trend.
        if not (factor > LEAST_GROWTH and own[-1] > (1 + STREAK * MINUTE) * own[-1 - STREAK]):
            return None
        places = np.interp(own[-1] / factor ** np.array([2, 1, 0]), own, np.arange(count))
        places[-1] = count - 1
        weights = np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0.0)
        points, values = (weights @ np.array(own)[-count:] for own in (self._points, self._values))
        return Trend(lead, factor, points, values, int(streaks[lead]))

    def _distances(self) -> tuple[Array, Array]:
        """Each variable's distances from the start, and its steps since it last turned back.

        Those count as none unless several of them took it further.
        """
        distances = np.abs(np.array(self._points) - self._start)
        onward = distances[1:] >= (1 - MINUTE) * distances[:-1]
        streak = np.cumprod(onward[::-1], axis=0)[::-1]
        moves = (streak * (distances[1:] > (1 + MINUTE) * distances[:-1])).sum(axis=0)
        return distances, streak.sum(axis=0) * (moves >= STREAK)
