"""Values of f at points that are the method's own idea, and whether a change in them is real."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.noise import scatter_along
from scipy_newton._levels import CLEAR, FARTHEST, FLOOR, NEARBY, PRECISE, SIGNIFICANT

# Further away, the noise is measured on this last fraction of the step.
_LAST_STRETCH = 0.04
# Up to this multiple of x's size away, the user's floating-point settings hold, as for a step.
_LIKE_A_STEP = 3.0


def reach(point: Iterate) -> Array:
    """How far a probe first moves each variable. A small one may have any scale."""
    return np.asarray(np.clip(1.0, point.size, FARTHEST * point.size))


def probe(problem: Problem, point: Iterate, x: Array) -> tuple[Array, float]:
    """The feasible point nearest x, and its merit, which is NaN if a function raises."""
    far = (np.abs(x - point.x) > _LIKE_A_STEP * point.size).any()
    with problem.calls.context.probing(silent=bool(far)):
        return problem.feasible_set.project(point, x)


def merits(problem: Problem, point: Iterate) -> Batch:
    """f, or with constraints the Lagrangian, at points that are first moved onto the equalities."""
    feasible_set = problem.feasible_set

    def values(points: Array) -> Array:
        with problem.calls.context.probing():
            return feasible_set.merits(point, points)

    return values


def persists(problem: Problem, point: Iterate, x: Array, value: float) -> bool:
    """Whether the change in f from the iterate to x exceeds the noise at x as well.

    Rounding error often grows as a variable does, so the iterate's own noise is no guide far away.
    """
    step, change = x - point.x, value - point.value
    if (np.abs(step) <= NEARBY * point.size).all():
        return True

    def values(points: Array) -> Array:
        found = np.array([probe(problem, point, near)[1] for near in points])
        # Gross rounding error passes for a wall, and is scatter all the same.
        return np.where(np.isnan(found), problem.calls.walls.value, found)

    scatter = scatter_along(values, x - _LAST_STRETCH * step, _LAST_STRETCH * step, FLOOR)
    # Where the noise has grown greatly, one unlucky estimate of it would let pure error through.
    grown = scatter > PRECISE * problem.noise.level(point.value)
    return abs(change) > (CLEAR if grown else SIGNIFICANT) * scatter
