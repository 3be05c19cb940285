"""Decides, from values of f, which rows have reached a regular minimum."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import EPSILON
from scipy_newton._batch.algebra import diagonal, inverse_factor, newton_step
from scipy_newton._batch.iteration import Problem, in_chunks
from scipy_newton._batch.objectives import Objectives
from scipy_newton._batch.state import State
from scipy_newton._core.status import Status
from scipy_newton._levels import CLEAR, FARTHEST, PRECISE, SECOND_STEP, SIGNIFICANT


def judge(problem: Problem, state: State, maxiter: int) -> tuple[Any, Any]:
    """Each row's status, and whether it was on a saddle. Each moves to the lowest point seen.

    f must rise as the quadratic model predicts, both ways along n conjugate directions. The last
    Newton step is tried too, since it adds digits for one call.
    """
    fixed, rise = state.lower == state.upper, PRECISE * state.tolerance
    # A bound that the gradient hardly presses on does not rule out a saddle.
    free = state.free | state.measured & (state.gradient**2 <= state.tolerance * state.curvature)
    factor, pivots = inverse_factor(state.hessian, EPSILON * state.curvature, free)
    inward = np.where(
        state.measured & ~free, (state.curvature + state.gradient**2 / rise) ** -0.5, 0
    )
    directions = np.sqrt(2 * rise) * (factor + diagonal(inward))
    sizes = np.fmax(np.fmax(state.sizes, state.steps), np.abs(state.x))
    # Second differences can shrink until they see a ripple as a bowl, which wider probes expose.
    wide = diagonal(SECOND_STEP * sizes)[: len(sizes) * isinstance(problem, Objectives)]
    last = newton_step(factor, state.gradient)[None]
    moves, count = np.concatenate([directions, -directions, wide, -wide, last]), 2 * len(sizes)
    near = (np.abs(moves) <= FARTHEST * sizes).all(axis=1, keepdims=True)
    points = np.clip(state.x + np.where(near, moves, 0.0), state.lower, state.upper)
    (values,) = in_chunks(
        lambda *chunk: [problem.values(*chunk)],
        problem.width * len(points),
        points.swapaxes(0, 1),
        state.rows,
    )

    actual, slack = values[:count] - state.value, SIGNIFICANT * state.tolerance
    predicted = np.array([state.predicted(point - state.x) for point in points[:count]])
    rising = actual >= np.fmax(predicted / problem.agreement, 0.0) - slack
    agrees = (rising & (actual <= predicted * problem.agreement + slack)).all(axis=0)
    regular = fixed | state.measured & (~free | (pivots > problem.least_pivot * state.curvature))
    regular = regular.all(axis=0) & near[:count, 0].all(axis=0)
    stationary = state.decrement <= CLEAR * state.tolerance
    blocked = ~np.isfinite(values[count:-1]).all(axis=0) | regular & np.isnan(actual).any(axis=0)
    values = np.where(np.isfinite(values), values, np.inf)
    lowest, gain = values.argmin(axis=0), state.value - values.min(axis=0)
    cases = {
        Status.CONVERGED: stationary & regular & agrees & (gain <= rise / 2),
        Status.UNBOUNDED: state.value < -state.first_magnitude / EPSILON**2,
        Status.NOT_FINITE: ~np.isfinite(state.value) | blocked,
        Status.BUDGET: state.nit >= maxiter,
        Status.NOT_A_MINIMUM: stationary | ~regular,
    }
    status = np.select(list(cases.values()), list(cases), Status.STALLED)
    state.x = np.where(gain > 0, points[lowest, :, np.arange(len(lowest))].T, state.x)
    state.value = np.where(gain > 0, values.min(axis=0), state.value)
    return status, (status == Status.NOT_A_MINIMUM) & stationary & (gain > rise / 2)
