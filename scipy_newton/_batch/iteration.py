"""Damped Newton steps within bounds, for all of a block's unfinished rows at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._batch.algebra import inverse_factor, newton_step, times
from scipy_newton._batch.curves import Curves
from scipy_newton._batch.objectives import Objectives
from scipy_newton._batch.state import State
from scipy_newton._core import levels
from scipy_newton._core.variables import typical_size

Problem: TypeAlias = Curves | Objectives

# One call of the user's function covers about this many data values, which fit in the cache.
_CALL_VALUES = 60_000


def in_chunks(function: Callable[..., Any], width: int, *arrays: Any) -> list[Array]:
    """The function's results, from a few rows at a time. Each row costs `width` data values."""
    size = _CALL_VALUES // width + 1
    parts = [
        function(*(array[..., first : first + size] for array in arrays))
        for first in range(0, arrays[0].shape[-1], size)
    ]
    return [np.ascontiguousarray(np.concatenate(part, -1)) for part in zip(*parts, strict=True)]


def begin(problem: Problem, rows: Any, x: Array, lower: Array, upper: Array) -> State:
    """The state at the starting points."""
    sizes, zeros = typical_size(x), np.zeros(len(rows))
    state = State(rows=rows, lower=lower, upper=upper, sizes=sizes, scaling=0 * x, nit=zeros)
    state.steps, state.magnitude = problem.first_step * sizes, zeros
    state.damping, state.growth, state.idle = zeros + levels.MARGINAL, zeros + 2, zeros.copy()
    return _moved(problem, state, x)


def descend(problem: Problem, block: State, maxiter: int) -> None:
    """Iterate in place, dropping each row once it has converged, stalled or spent its budget."""
    places, state = np.arange(len(block.rows)), block
    while True:
        factor = inverse_factor(state.hessian, EPSILON * state.curvature, state.free)[0]
        decrement = sum(times(factor.swapaxes(0, 1), state.gradient) ** 2) / 2
        done = (decrement <= state.tolerance) & state.settled.all(axis=0)
        done |= (state.idle > 2 * levels.ROUNDS) | (state.nit >= maxiter) | ~np.isfinite(state.value)
        if done.any():
            block[places[done]] = state[np.flatnonzero(done)]
            places, state = places[~done], state[np.flatnonzero(~done)]
        if not places.size:
            return
        state = _iterated(problem, state)


def _iterated(problem: Problem, state: State) -> State:
    """One trial step. The damping follows Nielsen (1999), but can fall faster."""
    x = _trial_point(state)
    trial, predicted = _moved(problem, state, x), -state.predicted(x - state.x)
    gain, slack = state.value - trial.value, levels.FLOOR * state.noise
    ratio = (gain + slack) / (np.abs(predicted) + slack)
    accepted = (ratio > levels.ACCEPTABLE) & np.isfinite(trial.value) | (x == state.x).all(axis=0)
    rejected = np.flatnonzero(~accepted)
    if rejected.size:
        trial[rejected] = state[rejected]
    change = np.where(accepted, np.fmax(levels.MINOR, 1 - (2 * ratio - 1) ** 3), state.growth)
    trial.damping = np.fmax(state.damping * change, EPSILON)
    trial.growth, trial.nit = np.where(accepted, 2.0, 2 * state.growth), state.nit + 1
    trial.idle = np.where(accepted & (gain > levels.CLEAR * state.tolerance), 0, state.idle + 1)
    return trial


def _trial_point(state: State) -> Any:
    """The damped step. Variables that it takes past a bound stop, and the rest are solved anew."""
    free, shift = state.free, state.damping * state.scaling
    x = state.x + newton_step(inverse_factor(state.hessian, shift, free)[0], state.gradient)
    crossing = (x < state.lower) | (x > state.upper)
    if crossing.any():
        # A bound often makes other variables irrelevant, so the first steps stop short of it.
        gap = state.x - np.clip(x, state.lower, state.upper)
        stop = np.clip(x, state.lower, state.upper) + levels.MINOR * gap * (state.nit < 3)
        stop = np.where(crossing, stop, state.x)
        factor = inverse_factor(state.hessian, shift, free & ~crossing)[0]
        x = stop + newton_step(factor, state.gradient + times(state.hessian, stop - state.x))
    return np.where(np.isfinite(x), np.clip(x, state.lower, state.upper), state.x)


def _moved(problem: Problem, old: State, x: Array) -> State:
    """The state at x, with its derivatives, and with the difference steps that they suggest."""
    new, shortest, room = State(**vars(old)), levels.SHORTEST_STEP * np.abs(x), old.upper - old.lower
    steps = np.minimum(np.maximum(old.steps, shortest), room / 5)
    arrays, width = (x, steps, old.lower, old.upper, old.rows), problem.width * (len(x) + 1)
    new.x, (new.value, new.gradient, new.hessian) = x, in_chunks(problem.expansion, width, *arrays)
    new.magnitude = np.fmax(np.abs(new.value), levels.MINOR * old.magnitude)
    new.magnitude[new.magnitude == 0] = 1.0
    new.curvature, new.noise, tolerance, least, best = problem.precision(new)
    new.tolerance = tolerance + sum(new.curvature * (EPSILON * x) ** 2)

    finite = np.isfinite(new.gradient + new.hessian.diagonal().T)
    change = new.curvature * steps**2
    ratio = np.where(finite, np.fmin(np.sqrt(best / change), levels.FASTEST_GROWTH), levels.MINUTE)
    new.measured = finite & (change > least) & ((ratio > levels.MINUTE) | (steps <= shortest))
    new.scaling = np.fmax(np.where(new.measured, new.curvature, 0.0), SC * old.scaling)
    # A step outgrows its variable only at first, to find a scale on which f changes at all.
    longest = np.fmax(steps, levels.NEARBY * np.fmax(old.sizes, np.abs(x)))
    longest[(new.scaling == 0) & (old.nit < levels.ROUNDS)] = np.inf
    new.steps = np.minimum(np.maximum(steps * ratio, shortest), np.minimum(longest, room / 5))
    new.settled = np.abs(new.steps - steps) <= levels.FLOOR * np.minimum(new.steps, steps)
    new.gradient = np.where(finite, new.gradient, 0.0)
    new.hessian = np.where(np.isfinite(new.hessian), new.hessian, 0.0)
    return new
SC=0.5
