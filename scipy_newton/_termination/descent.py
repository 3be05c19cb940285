"""Newton's method from points near x, for a point at which f is flat beyond second order.

Lines through x cannot show whether such a point is a minimum: f may fall only in a narrow cone or
along a curve. The Hessian a short way off is no longer singular, and it does show that.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._levels import MINUTE, MOST, SHRINKAGE, TRIALS
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.dense import length, unit_rows
from scipy_newton._termination.evidence import persists

Trial: TypeAlias = tuple[Array, float]  # a feasible point and its merit

# The starts lie where f has risen by about this many times the least change that counts.
_RISE = 1e6
# The starts move no variable by more than this fraction of its size, however coarse f is.
_NEARBY = 0.2
# A step is rescaled at most this often to give that rise, to within a factor of ten.
_RESCALINGS = 3
# The start is the lowest of so many blends of the steps, each tried both ways.
_BLENDS = 12
# A descent takes at most this many steps, each with a Hessian of its own.
_MOST_STEPS = 4


def descend_nearby(problem: Problem, point: Iterate, steps: Array, margin: float) -> Iterate | None:
    """A point lower by `margin`, by descent from the span of the steps, which are rows."""
    reach = _NEARBY * np.maximum(point.size, 1.0)

    def both_ways(step: Array) -> list[Trial]:
        sides = (problem.box.turned_inward(point.x, side) for side in (step, -step))
        ends = (problem.feasible_set.project(point, point.x + side) for side in sides)
        return sorted(ends, key=_height)

    def rescaled(step: Array) -> Array | None:
        """A step that gives the wanted rise, or None if f is level along it."""
        for _ in range(_RESCALINGS):
            rise = _height(both_ways(step)[0]) - point.value
            shortfall = _RISE * margin / max(abs(rise), margin)
            if 0.1 < shortfall < 10:
                return step
            step = step * min(shortfall**0.25, headroom(step[None], reach)[0])
        return step if abs(rise) > margin else None

    # Each variable's unit is the furthest that it has been moved without a clear change in f.
    units = np.maximum(np.abs(steps).max(axis=0), math.sqrt(margin) / point.model.scale)
    _, sizes, axes = np.linalg.svd(steps / units, full_matrices=False)
    with problem.calls.context.probing():
        # Steps are dependent along a singular vector whose value is tiny beside the largest.
        independent = (sizes[:, None] * axes * units)[sizes > MINUTE * sizes[0]]
        basis = [step for step in map(rescaled, independent) if step is not None]
        if not basis:
            return None
        pairs = [both_ways(blend) for blend in _on_sphere(len(basis)) @ basis]
        best = int(np.argmin([_height(pair[0]) for pair in pairs]))
        # The lowest blend may lie in a convex sector, so two that are far from it are tried too.
        others = np.roll(np.arange(len(pairs)), -best)[:: _BLENDS // 3][1:]
        for x, value in [*pairs[best], *(pairs[index][0] for index in others)]:
            if lower := _descend(problem, point, x, value, margin):
                return lower
    return None


def _height(trial: Trial) -> float:
    return float(np.fmin(trial[1], math.inf))  # NaN counts as the highest


def _on_sphere(dimension: int) -> Array:
    """Unit vectors, as rows, which spread over every direction or its opposite."""
    if dimension == 1:
        return np.ones((1, 1))
    if dimension == 2:
        angles = (np.arange(_BLENDS) + 0.5) * math.pi / _BLENDS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return unit_rows(np.random.default_rng(0).normal(size=(_BLENDS, dimension)))


def _descend(
    problem: Problem, point: Iterate, x: Array, value: float, margin: float
) -> Iterate | None:
    here: Iterate | None = point
    for _ in range(_MOST_STEPS):
        if not abs(value - point.value) > margin:
            return None
        if value < point.value and not persists(problem, point, x, value):
            return None
        here = problem.move(here, x, value, Move.JUMP)
        if here is None or value < point.value:
            return here
        here = problem.prepared(problem.refreshed(here) or here)
        model = here.model
        # In a convex bowl of degree p around x, the Newton decrement is p / (2p - 2) of the rise
        # from x. If that share is clearly below 1 then p > 2, so the directions of real curvature
        # hide nothing.
        if model.convex and model.decrement < MOST * (value - point.value):
            return None
        away = length((x - point.x) * model.scale)
        if (found := _step(problem, here, away, margin)) is None:
            return None
        x, value = problem.feasible_set.project(point, found[0])  # with the same multipliers
    return None


def _step(problem: Problem, here: Iterate, radius: float, margin: float) -> Trial | None:
    """A feasible trust-region step that lowers f."""
    model, free = here.model, here.model.free
    if not free.factor.matrix.size:
        return None
    for _ in range(TRIALS):
        reduced = exact_step(free.reduced(model.gradient), free.factor, radius)
        if not model.decrease(step := free.expanded(reduced)) > margin:
            break
        x, value = problem.feasible_set.project(here, here.x + step / model.scale)
        if value < here.value:
            return x, value
        radius = SHRINKAGE * length(reduced)
    return None
