"""Notices, at no cost, when Newton's steps keep failing, and only then asks for the kink test.

Near a smooth minimum the gradient shrinks with the steps. Near a kink only the steps shrink.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import Outcome, Step, Stepper
from scipy_newton._levels import CERTAIN, MOST, NEAR_FLOOR, SINGLE_PRECISION
from scipy_newton._linalg.dense import row_lengths
from scipy_newton._linalg.generic import generic_weights

# An early test needs setbacks that add up to this, and any other needs one recent setback.
_SETBACKS = 3.0
# In each step, their count fades by this factor.
_FADING = 0.85
# So many steps are remembered.
_MEMORY = 12
# A test then waits until the run has made this many calls since the last one.
_SHORT_WAIT = 30
# Otherwise it waits for this many, so that it adds little to a smooth problem's cost.
_LONG_WAIT = 400
# Either way, it waits for this fraction of the calls that were made before the last one.
_WAIT_SHARE = 0.2
# A kink that stops a step lies within this many steps of x.
_NEAR = 6.0


class Watch:
    """A stepper that counts another's setbacks: the trials after which its region was smaller."""

    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        self._problem, self._stepper = problem, stepper
        self._setbacks, self._tested_at = 0.0, 0
        self._last_size = math.inf  # of the last step, as a fraction of x
        self._steps: deque[Array] = deque(maxlen=_MEMORY)
        self._gradients: deque[Array] = deque(maxlen=_MEMORY)

    @property
    def radius(self) -> float:
        """That of the stepper."""
        return self._stepper.radius

    def advance(self, point: Iterate) -> Step:
        """The stepper's step."""
        stepper, budget = self._stepper, self._problem.budget
        trials, radius = budget.trials, stepper.radius
        step = stepper.advance(point)
        change = step.point.x - point.x
        size = float((np.abs(change) / point.size).max())
        # A tiny step is a setback too, unless the steps are converging. Differences that span a
        # kink can make such steps succeed without end.
        crawls, self._last_size = MOST * self._last_size < size < SINGLE_PRECISION, size
        self._setbacks *= _FADING
        if crawls or step.outcome is not Outcome.ACCEPTED or stepper.radius < radius:
            self._setbacks += 2 if budget.trials - trials > 1 else 1
        if size:
            self._steps.append(change)
            self._gradients.append(self._problem.feasible_set.projected_gradient(step.point))
        return step

    def calls_for_test(self) -> bool:
        """Whether a test is worth its cost now. If so, it counts as made."""
        if self._setbacks < 1 or not self._steps:
            return False
        calls = sum(self._problem.counts)
        waited = calls - self._tested_at
        if waited < max(_SHORT_WAIT, _WAIT_SHARE * self._tested_at):
            return False
        # A kink is likely if the steps have shrunk far faster than the gradient.
        likely = self._setbacks >= _SETBACKS and self._stiffening() > CERTAIN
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
        # A line misses the tip of a cone, such as a norm's, which looks like a kink only from afar.
        crawling = (NEAR_FLOOR * np.abs(step) < size).all()
        return [_NEAR * step, NEAR_FLOOR * step] if crawling else [_NEAR * step]

    def _stiffening(self) -> float:
        """The last ratio of the gradient's length to the step's, over the least that is known."""
        steps = np.array(self._steps)
        units = np.abs(steps).max(axis=0)
        lengths = row_lengths(steps / np.where(units > 0, units, 1.0))
        ratios = row_lengths(np.array(self._gradients) * units) / lengths
        return float(ratios[-1] / ratios.min())
