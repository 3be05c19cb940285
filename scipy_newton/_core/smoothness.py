"""Tells a smooth stretch of a function from a kink or a jump, with no estimate of its noise.

A window on a line is halved again and again, and the half with the largest difference is kept.
With each halving, a difference of order k falls by 2ᵏ if the function is smooth, and by about 2
across a kink. Across a jump, or in noise, it does not fall at all.
"""

import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Batch

# A halving leaves 1/4 of a parabola's second difference, and at least 1/3 of a kink's.
LEAST_KINKED = 0.3
# For each order: f is smooth if so many halvings leave less than this share of the difference.
_SMOOTH = {1: (1, 0.0), 2: (1, LEAST_KINKED), 4: (2, 0.02)}
# In noise, three halvings leave more than this share of a difference.
_NOISY = 0.6
# Across a kink the difference goes as a power of the window's length between these. An exact one's
# is 1.
_POWERS = (0.4, 1.3)


@dataclass(frozen=True)
class Line:
    """What the halvings showed."""

    sizes: list[float]  # the largest difference in each window, while it was clear
    smooth: bool  # whether it fell as fast as a smooth function's
    lasting: bool  # whether it was still clear in the last window allowed, as a jump's is
    least_bend: float  # the lowest second difference in any window

    def kinked(self, halvings: int) -> bool:
        """Whether it fell as across a kink for this many halvings, before any noise hid it."""
        sizes = self.sizes
        level = (at - 3 for at in range(3, len(sizes)) if sizes[at] > _NOISY * sizes[at - 3])
        last = next(level, len(sizes) - 1)
        if self.smooth or last < halvings:
            return False
        return _POWERS[0] < math.log2(sizes[0] / sizes[last]) / last < _POWERS[1]


def classify(
    along: Batch, positions: Array, halvings: int, least: float = 0.0, faded: float = 0.0
) -> Line:
    """Follow the differences of order k, from a window of 2k + 1 even `positions`.

    A difference is clear while it exceeds both `least` and `faded` times the first.
    """
    order, values = len(positions) // 2, along(positions)
    (span, share), bend = _SMOOTH[order], math.inf
    sizes: list[float] = []
    while True:
        differences, bend = np.abs(np.diff(values, order)), min(bend, np.diff(values, 2).min())
        start = int(np.argmax(differences))
        if not differences[start] > max(least, faded * sizes[0] if sizes else 0.0):
            return Line(sizes, False, False, bend)
        sizes.append(float(differences[start]))
        smooth = len(sizes) > span and sizes[-1] < share * sizes[-1 - span]
        if smooth or len(sizes) > halvings:
            return Line(sizes, smooth, not smooth, bend)
        positions = np.linspace(positions[start], positions[start + order], len(positions))
        kept = values[start : start + order + 1]
        values = np.insert(kept, np.arange(1, order + 1), along(positions[1::2]))


def on_line(values: Batch, x: Array, step: Array) -> Batch:
    """A function of rows of points, as one of the multiples of a step from x."""
    return lambda positions: values(x + positions[:, None] * step)
