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
from scipy_newton._core.variables import typical_size
from scipy_newton._levels import (
    ACCEPTABLE,
    CLEAR,
    FASTEST_GROWTH,
    FLOOR,
    HARDLY,
    MINOR,
    MINUTE,
    NEARBY,
    ROUNDS,
    SHORTEST_STEP,
    SIGNIFICANT,
)

Problem: TypeAlias = Curves | Objectives

# One call of the user's function covers about this many data values, which fit in the cache.
_CALL_VALUES = 120_000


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
    zeros = np.zeros(len(rows))
    state = State(rows=rows, lower=lower, upper=upper, start=x.copy(), sizes=typical_size(x))
    state.steps, state.seeking = problem.first_step * state.sizes, np.ones(x.shape, bool)
    state.damping, state.growth = zeros + MINOR, zeros + 2
    state.nit, state.idle, state.magnitude = zeros, zeros.copy(), zeros
    state = _moved(problem, state, x)
    state.first_magnitude = state.magnitude.copy()
    return state


def descend(problem: Problem, block: State, maxiter: int) -> None:
    """Iterate in place, dropping each row once it has converged, stalled or spent its budget."""
    places, state = np.arange(len(block.rows)), block
    while True:
        factor = inverse_factor(state.hessian, EPSILON * state.curvature, state.free)[0]
        state.decrement = sum(times(factor.swapaxes(0, 1), state.gradient) ** 2) / 2
        done = (state.decrement <= state.tolerance) & state.settled.all(axis=0)
        done |= (state.idle > 2 * ROUNDS) | (state.nit >= maxiter)
        done |= ~np.isfinite(state.value)
        if done.any():
            block[places[done]] = state[np.flatnonzero(done)]
            places, state = places[~done], state[np.flatnonzero(~done)]
        if not places.size:
            return
        state = _iterated(problem, state)


def _iterated(problem: Problem, state: State) -> State:
    """One trial step. The damping follows Nielsen (1999), but can fall faster."""
    x = _trial_point(state, problem.restraint)
    trial, predicted = _moved(problem, state, x), -state.predicted(x - state.x)
    gain, slack = state.value - trial.value, FLOOR * state.noise
    ratio = (gain + slack) / (np.abs(predicted) + slack)
    accepted = (ratio > ACCEPTABLE) & np.isfinite(trial.value) | (x == state.x).all(axis=0)
    # Earlier values of f say less about its size here after each step that was not quadratic.
    trial.magnitude *= np.where(np.abs(ratio - 1) > MINOR, MINOR, 1.0)
    if (rejected := np.flatnonzero(~accepted)).size:
        trial[rejected] = state[rejected]
    change = np.where(accepted, np.fmax(MINOR, 1 - (2 * ratio - 1) ** 3), state.growth)
    trial.damping = np.fmax(state.damping * change, EPSILON)
    trial.growth, trial.nit = np.where(accepted, 2.0, 2 * state.growth), state.nit + 1
    trial.idle = np.where(accepted & (gain > CLEAR * state.tolerance), 0, state.idle + 1)
    return trial


def _trial_point(state: State, restraint: float) -> Any:
    """The damped step. Variables that it takes past a bound stop there, and the rest adapt.

    Damping by curvature alone lets a variable that f hardly depends on leap to a plateau. So while
    much is left to gain, it is also damped by its magnitude, but never so as to freeze it. A start
    of zero shows no magnitude.
    """
    sizes = np.where(state.start == 0, np.inf, np.fmax(np.abs(state.x), state.sizes))
    floor = np.fmin(restraint * state.decrement / sizes**2, state.curvature / HARDLY)
    scaling = np.fmax(state.curvature, floor)
    free, shift = state.free, state.damping * scaling
    x = state.x + newton_step(inverse_factor(state.hessian, shift, free)[0], state.gradient)
    if (crossing := (x < state.lower) | (x > state.upper)).any():
        stop = np.where(crossing, np.clip(x, state.lower, state.upper), state.x)
        factor = inverse_factor(state.hessian, shift, free & ~crossing)[0]
        x = stop + newton_step(factor, state.gradient + times(state.hessian, stop - state.x))
    return np.where(np.isfinite(x), np.clip(x, state.lower, state.upper), state.x)


def _moved(problem: Problem, old: State, x: Array) -> State:
    """The state at x, with its derivatives, and with the difference steps that they suggest."""
    shortest, widest = SHORTEST_STEP * np.abs(x), (old.upper - old.lower) / 5
    steps = np.minimum(np.maximum(old.steps, shortest), widest)  # two fit on one side of any x
    width = (problem.width + len(x)) * (len(x) + 1) ** problem.order
    value, gradient, hessian = in_chunks(
        problem.expansion, width, x, steps, old.lower, old.upper, old.rows
    )
    new = State(**vars(old) | {"x": x, "value": value, "gradient": gradient, "hessian": hessian})
    new.magnitude = np.fmax(np.abs(new.value), old.magnitude)
    new.magnitude[new.magnitude == 0] = 1.0
    new.curvature, new.noise, tolerance, least, best = problem.precision(new)
    new.tolerance = tolerance + sum(new.curvature * (EPSILON * x) ** 2)

    finite = np.isfinite(new.gradient + new.hessian.diagonal().T)
    change = new.curvature * steps**2
    ratio = np.where(finite, np.fmin(np.sqrt(best / change), FASTEST_GROWTH), MINUTE)
    new.measured = finite & (change > least) & ((ratio > MINUTE) | (steps <= shortest))
    # A step outgrows its variable only at first, while the variable's scale is unknown.
    unknown = ~new.measured | (old.start == 0) & (ratio > SIGNIFICANT)
    new.seeking = old.seeking & unknown & (old.nit < ROUNDS)
    longest = np.fmax(steps, NEARBY * np.fmax(old.sizes, np.abs(x)))
    longest[new.seeking] = np.inf
    new.steps = np.minimum(np.maximum(steps * ratio, shortest), np.minimum(longest, widest))
    new.settled = np.abs(new.steps - steps) <= FLOOR * np.minimum(new.steps, steps)
    new.gradient = np.where(finite, new.gradient, 0.0)
    new.hessian = np.where(np.isfinite(new.hessian), new.hessian, 0.0)
    return new
