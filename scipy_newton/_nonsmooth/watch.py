"""Notices, at no cost, when Newton's steps keep failing, and only then asks for the kink test.

Near a smooth minimum the gradient shrinks with the steps. Near a kink only the steps shrink.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from scipy_newton._base import Array
from scipy_newton._linalg.dense import any_of, row_lengths
from scipy_newton._linalg.generic import generic_weights

# An early test needs setbacks that add up to this, and any other needs one recent setback.
_SETBACKS = 3.0
# In each step, their count fades by this factor.
_FADING = 0.85
# So many steps are remembered.
_MEMORY = 12
# A kink is likely if over them the ratio of the gradient to the step has grown by this factor.
_STIFFENING = 30.0
# A test then waits until the run has made this many calls since the last one.
_SHORT_WAIT = 30
# Otherwise it waits for this many, so that it adds little to a smooth problem's cost.
_LONG_WAIT = 400
# Either way, it waits for this fraction of the calls that were made before the last one.
_WAIT_SHARE = 0.2
# A kink that stops a step lies within this many steps of x.
_NEAR = 6.0
# A line misses the tip of a cone, such as a norm's. It looks like a kink from this many steps away.
_FAR = 1e4


class Watch:
    """Counts setbacks: the trials of each step after which the trust region was smaller."""

    def __init__(self) -> None:
        self._setbacks, self._tested_at = 0.0, 0
        self._steps: deque[Array] = deque(maxlen=_MEMORY)
        self._gradients: deque[Array] = deque(maxlen=_MEMORY)

    @property
    def troubled(self) -> bool:
        """Whether there have been enough setbacks for a test."""
        return self._setbacks >= 1 and bool(self._steps)

    def note(self, step: Array, gradient: Array, setbacks: int) -> None:
        """Take note of an attempt at a step, which is zero if it failed."""
        self._setbacks = _FADING * self._setbacks + min(setbacks, 2)
        if any_of(step):
            self._steps.append(step)
            self._gradients.append(gradient)

    def allows_test(self, calls: int) -> bool:
        """Whether a test is worth its cost after so many calls. If so, it counts as made."""
        waited = calls - self._tested_at
        if waited < max(_SHORT_WAIT, _WAIT_SHARE * self._tested_at):
            return False
        likely = self._setbacks >= _SETBACKS and self._stiffening() > _STIFFENING
        if waited < _LONG_WAIT and not likely:
            return False
        self._setbacks, self._tested_at = self._setbacks / 2, calls
        return True

    def segments(self, size: Array) -> list[Array]:
        """The halves of the segments about x on which to look, if x has entries of this size."""
        if not self._steps:
            return []
        recent = np.abs(list(self._steps)[-2:]).max(axis=0)
        step = self._steps[-1] + recent / 2 * generic_weights(size.size, self._tested_at % 7)
        crawling = (_FAR * np.abs(step) < size).all()
        return [_NEAR * step, _FAR * step] if crawling else [_NEAR * step]

    def _stiffening(self) -> float:
        """The last ratio of the gradient's length to the step's, over the least that is known."""
        steps = np.array(self._steps)
        units = np.abs(steps).max(axis=0)
        lengths = row_lengths(steps / np.where(units > 0, units, 1.0))
        ratios = row_lengths(np.array(self._gradients) * units) / lengths
        return float(ratios[-1] / ratios.min())
