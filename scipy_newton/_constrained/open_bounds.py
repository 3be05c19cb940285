"""Bounds on which the functions are not finite, as x·log(x) is not at zero."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.polytope import Polytope, sides

# A step covers at most this fraction of the distance to such a bound.
_FRACTION_TO_BOUND = 0.9


class OpenBounds:
    """Learns which they are, so that steps stop short of them and the region need not shrink."""

    def __init__(self, problem: ConstrainedProblem) -> None:
        self._problem = problem
        # For the lower and the upper bounds: the fraction that a step may cover, or 0 if untested.
        self._fractions = np.zeros((2, problem.variables.count))
        self._any = False

    def learn(self, x: Array, failed: Array) -> bool:
        """Test each bound that a failed step from x reached. True if one proves to be open."""
        problem, found = self._problem, False
        side = sides(failed, problem.box)
        for axis in np.flatnonzero((side != 0) & (failed != x)):
            place = int(side[axis] > 0), axis
            alone = np.where(np.arange(x.size) == axis, failed, x)
            if not self._fractions[place] and problem.stack.allows(alone):
                is_open = math.isnan(problem.trials.value(alone))
                self._fractions[place] = _FRACTION_TO_BOUND if is_open else 1.0
                found |= is_open
        self._any |= found
        return found

    def narrowed(self, whole: Polytope, region: Polytope, most: float = 1.0) -> Polytope:
        """A region of the whole polytope, less what lies too near an open bound.

        A step in it covers at `most` this fraction of the distance to any bound.
        """
        if not self._any and most == 1:
            return region
        lower, upper = np.minimum(np.where(self._fractions > 0, self._fractions, 1.0), most)
        box = Box(
            np.maximum(region.box.lower, lower * whole.box.lower),
            np.minimum(region.box.upper, upper * whole.box.upper),
        )
        return Polytope(region.matrix, region.limits, box)
