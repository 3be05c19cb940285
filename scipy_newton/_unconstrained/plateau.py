"""Looks for a way off a start at which f is a large constant, as a guard returns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.problem import NotFinite
from scipy_newton._core.variables import typical_size
from scipy_newton._levels import MINUTE
from scipy_newton._linalg.generic import generic_weights

# A guard is a whole number of at least this size. A computed value seldom is.
_LEAST_GUARD = 100.0
# From this size on, a whole number that f returns everywhere is no honest constant.
_SURE_GUARD = 1e4
# The search goes these multiples of each variable's size from the start.
_RADII = (0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)
# Guards often keep parameters positive, or their sum below 1, so these multiples of |x| are tried.
_MULTIPLES = (1.0, 0.5, 0.1, 0.01, 1e-4)
# Random directions at each radius.
_DIRECTIONS = 24


def off_plateau(calls: Calls, x: Array, value: float) -> Array | None:
    """A point in f's domain if x is on a plateau, and otherwise None."""
    if not (value >= _LEAST_GUARD and value.is_integer()):
        return None
    box, size = calls.variables.box, typical_size(x)
    # f is constant if a short step leaves every bit of it unchanged.
    if calls.value(x + box.turned_inward(x, MINUTE * size * generic_weights(x.size))) != value:
        return None
    constant = True
    with calls.context.probing():
        for candidate in map(box.clip, _candidates(x, size)):
            found = calls.value(candidate)
            if -np.inf < found < value / 2:
                calls.walls.leave(value, found)
                calls.remarks["x0"] = (
                    f"f is the constant {value:g} around x0, so the run began at a point outside "
                    "that plateau."
                )
                return candidate
            constant &= not abs(found - value) > 0
    if constant and value >= _SURE_GUARD:
        raise NotFinite(
            f"f is the constant {value:g} at x0 and at every point tried around it. If that marks "
            "invalid parameters, x0 has to be valid"
        )
    return None


def _candidates(x: Array, size: Array) -> Iterator[Array]:
    """Points in the order of their distance, more or less."""
    generator = np.random.default_rng(0)
    for multiple in _MULTIPLES:
        yield multiple * size
        yield multiple * x
    for radius in _RADII:
        for index in range(min(x.size, _DIRECTIONS)):
            for sign in (1, -1):
                yield x + sign * radius * size * (np.arange(x.size) == index)
        for _ in range(_DIRECTIONS):
            yield x + radius * size * generator.uniform(-1.5, 1.5, x.size)
