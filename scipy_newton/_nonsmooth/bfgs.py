"""BFGS with a weak Wolfe line search, which converges at a kink (Lewis and Overton, 2013).

Where many kinks meet, as in a lasso, a bundle needs very many planes. BFGS instead shrinks its
metric across them, at a small cost for each step. Its samples are kept for the proof.
"""

from __future__ import annotations

import math
from collections import deque

from scipy_newton._levels import ACCEPTABLE, TRIALS
from scipy_newton._nonsmooth.bundle import Bundle
from scipy_newton._nonsmooth.metric import secant_updated
from scipy_newton._nonsmooth.sampler import Sample
from scipy_newton._nonsmooth.subproblem import Direction

# At its end, the slope must have risen to this fraction of its first value (weak Wolfe).
_WOLFE = 0.5
# Progress is judged over this many steps for each variable.
_WINDOW = 3
# BFGS gives way to the bundle method unless each window gains at most this share of the last one.
_SLOWEST_RATE = 0.3
# With more variables than this, the bundle method's steps take too long to be any faster.
_MANY = 100


class Bfgs:
    """Moves a bundle's centre, and updates its metric, for a problem with bounds at most."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._window = bundle, _WINDOW * bundle.centre.x.size
        self._values = deque([bundle.centre.values[0]], maxlen=2 * self._window + 1)

    def step(self, least_gap: float) -> bool:
        """Take a step. False if it fails, would gain under `least_gap`, or progress is too slow."""
        bundle, old = self._bundle, self._bundle.centre
        direction = None if self._is_slow() else bundle.direction(bundle.factor, alone=True)
        if direction is None or direction.gap < least_gap:
            return False
        bundle.adopt(direction)
        new, fraction = self._search(direction)
        if new is old:
            return False
        change, along = new.jacobian[0] - old.jacobian[0], fraction * direction.coordinates
        bundle.factor = secant_updated(bundle.factor, along, change)
        bundle.move(new)
        self._values.append(new.values[0])
        return True

    def _is_slow(self) -> bool:
        if len(self._values) <= 2 * self._window or self._bundle.centre.x.size > _MANY:
            return False
        first, middle, last = self._values[0], self._values[self._window], self._values[-1]
        return bool(middle - last > _SLOWEST_RATE * (first - middle))

    def _search(self, direction: Direction) -> tuple[Sample, float]:
        """The sample at a weak Wolfe step, found by doubling and bisection, and its multiple."""
        bundle, step, centre = self._bundle, direction.step, self._bundle.centre
        slope, longest = float(centre.jacobian[0] @ step), bundle.room(step)
        low, high, fraction, best = 0.0, math.inf, min(1.0, longest), centre
        for _ in range(TRIALS):
            if not -slope * (high - low) > bundle.noise:
                break
            x, values = bundle.trial(centre.x, fraction * step)
            falls = values[0] < centre.values[0] + ACCEPTABLE * fraction * slope
            sample = bundle.sample(x, values) if falls else None
            if sample is None:
                high = fraction
            else:
                low, best = fraction, sample
                if sample.jacobian[0] @ step >= _WOLFE * slope or fraction >= longest:
                    break
            fraction = (low + high) / 2 if high < math.inf else min(2 * fraction, longest)
        return best, low
