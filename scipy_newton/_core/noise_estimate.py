"""The noise in f's values, remembered from one point to the next."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array
from scipy_newton._levels import CERTAIN

# A measurement that differs from the estimate by this factor calls for new difference steps.
NOISE_SURPRISE = 5.0


class NoiseEstimate:
    """An estimate of the standard deviation of f's noise, wherever the run has got to."""

    def __init__(self) -> None:
        self._level = 0.0
        self._value = 0.0
        self._where: Array | None = None
        self._exponent = 1.0  # noise goes as |f| to this power: 1 is relative, 0 is absolute
        self._roughness = 0.0  # the scatter from jumps too far apart for a short line to meet
        self._rough_value = 0.0  # f where that was measured

    def level(self, value: float) -> float:
        """The noise expected where f has this value."""
        size = max(abs(value), CERTAIN * self._level)
        fall = size / abs(self._value) if size < abs(self._value) else 1.0
        level = max(EPSILON * abs(value), self._level * math.pow(fall, self._exponent), TINY)
        return max(level, self._rough_level(value)) if self._roughness else level

    def measured_at(self, x: Array) -> bool:
        """Whether the last measurement was made at exactly this point."""
        return self._where is not None and np.array_equal(self._where, x)

    def outdated(self, value: float) -> bool:
        """Whether the level rests on a measurement made where f was clearly different."""
        level = self.level(value)
        if level <= max(10 * EPSILON * abs(value) + TINY, self._rough_level(value)):
            return False
        return abs(value - self._value) > min(
            1e4 * level, max(abs(self._value) / 2, CERTAIN * level)
        )

    def record(self, level: float, x: Array, value: float) -> None:
        """Take note of a measurement at x, where f has this value."""
        if level > 0 and self._level > 0 and 0 < 30 * abs(value) < abs(self._value):
            slope = math.log(self._level / level) / math.log(abs(self._value / value))
            self._exponent = min(max(slope, 0.0), 1.0)
        self._level, self._value, self._where = level, value, x

    @property
    def rough(self) -> bool:
        """Whether f is known to have many small jumps."""
        return self._roughness > 0

    def record_roughness(self, level: float, value: float) -> None:
        """Take note of many small jumps, which later measurements on short lines cannot undo."""
        self._roughness, self._rough_value = level, max(abs(value), CERTAIN * level)

    def _rough_level(self, value: float) -> float:
        """Jumps in the terms of a sum of squares move it in proportion to its root."""
        size = max(abs(value), CERTAIN * self._roughness)
        return self._roughness and self._roughness * math.sqrt(min(size / self._rough_value, 1.0))
