"""Searches the way back from a plateau onto which steps have thrown some variables.

From far out, a stride along a flat direction leaps over the small region where f moves.
"""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem

# Each trial divides its distance by this factor.
_SHRINKAGE = 3.0


def lower_on_the_way_back(problem: Problem, point: Iterate, margin: float) -> Iterate | None:
    """The lowest point as the far variables return, if it is lower by `margin`."""
    size = max(float(np.abs(problem.variables.start).max()), 1.0)
    offsets = _offsets(point.x, size)
    count = math.ceil(math.log(max(np.abs(offsets).max() / size, 1.0), _SHRINKAGE))
    lowest = point.x, point.value
    with problem.calls.context.probing():
        for share in _SHRINKAGE ** -np.arange(1.0, count + 1):
            x, value = problem.feasible_set.project(point, point.x - offsets + share * offsets)
            if value < lowest[1]:
                lowest = x, value
    if not lowest[1] < point.value - margin:
        return None
    return problem.move(point, *lowest, Move.JUMP)


def _offsets(x: Array, size: float) -> Array:
    """How far out each variable is. Close values share one, as f may depend on their difference."""
    order = np.argsort(x)
    groups = np.empty(x.size, dtype=int)
    groups[order] = np.cumsum(np.diff(x[order], prepend=x[order[0]]) > size)
    means = (np.bincount(groups, x) / np.bincount(groups))[groups]
    # A variable is far out if one trial leaves it beyond the largest entry of the start.
    return np.where(np.abs(means) > _SHRINKAGE * size, means, 0.0)
