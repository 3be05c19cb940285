"""Recognises a huge constant that fences off f's domain, as in `return 1e10`, and makes it NaN."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.smoothness import classify
from scipy_newton._levels import DWARFING, HALVINGS, MOST, SIGNIFICANT

# A wall stands above f at the start, and above the lowest f by this fraction of that value's size.
_LEAST_HEIGHT = 0.5


class Walls:
    """Screens the values of f. `evaluate` gives f at one point, unscreened.

    A high value is tested only where it could do harm: in a stencil, where it would pass for a
    derivative or for noise, or when the very same value comes from two points.
    """

    def __init__(self, evaluate: Callable[[Array], float]) -> None:
        self._evaluate = evaluate
        self.level = math.inf  # values from here up are walls
        self.value = math.nan  # what f returned on the first wall that was found
        self._lowest, self._highest, self._trusted = math.inf, -math.inf, -math.inf
        self._inside: tuple[Array, float] | None = None  # the latest point with a trusted value
        self._suspect: tuple[Array, float] | None = None  # and that with any other

    def screened(self, x: Array, value: float) -> float:
        """The value at one point, or NaN if it is on a wall."""
        if value <= self._trusted or (self._inside is None and math.isfinite(value)):
            self._inside = x, value
            if -math.inf < value < self._lowest:
                credible = DWARFING * max(abs(value), 1.0)  # the start may have been on a guard
                self._lowest, self._highest = value, min(max(self._highest, value), credible)
                self._trusted = max(self._highest, value + _LEAST_HEIGHT * abs(value))
        elif value < self.level:
            suspect, self._suspect = self._suspect, (x, value)
            if (
                self._inside
                and suspect
                and suspect[1] == value
                and not np.array_equal(suspect[0], x)
            ):
                self._test(x, value)
        return math.nan if self.level <= value < math.inf else value

    def all_screened(self, points: Array, values: Array) -> Array:
        """The same for the values of a stencil."""
        if self._inside is None or not values.size or values.max() <= self._trusted:
            return values
        candidates = np.flatnonzero((values > self._trusted) & (values < self.level))
        if candidates.size:
            lowest = int(np.argmin(np.where(np.isfinite(values), values, np.inf)))
            if values[lowest] <= self._trusted:
                self._inside = points[lowest], float(values[lowest])
            highest = candidates[np.argmax(values[candidates])]
            self._test(points[highest], float(values[highest]))
        return np.where((values >= self.level) & (values < np.inf), np.nan, values)

    def leave(self, value: float, lower: float) -> None:
        """Start afresh from a `lower` value, since the run began on a wall of this `value`."""
        self.level, self.value = (value + lower) / 2, value
        self._lowest, self._highest, self._trusted = math.inf, -math.inf, -math.inf
        self._inside = None

    def _test(self, outside: Array, value: float) -> None:
        """Bisect the way up to a high value, and remember whether it is a wall."""
        inside, floor = cast(tuple[Array, float], self._inside)

        def share_of_rise(position: float) -> float:
            if position in (0, 1):
                return position
            share = (self._evaluate(inside + position * (outside - inside)) - floor) / (
                value - floor
            )
            # Over a hump f is no wall, and where it is not finite it is one.
            return 0.5 if 2 - MOST < share < math.inf else float(np.fmin(share, 1.0))

        # From far away any rise looks sudden, so the bracket first has to come down to x's size.
        far = float((np.abs(outside - inside) / np.maximum(np.abs(inside), 1.0)).max())
        halvings = HALVINGS + math.frexp(far)[1] * (far > 1)
        if classify(
            np.vectorize(share_of_rise, [float]), np.linspace(0, 1, 3), halvings, MOST
        ).lasting:
            self.level, self.value = max((floor + value) / 2, self._trusted), value
        else:  # f has climbed this rise continuously, so a somewhat larger one needs no test
            self._highest = self._trusted = min(floor + SIGNIFICANT * (value - floor), self.level)
