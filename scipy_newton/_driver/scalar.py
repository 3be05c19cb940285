"""Reads a call from `minimize_scalar`, which has a bracket or bounds in place of x0."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.functions import is_function
from scipy_newton._core.inputs import read_bounds, read_point
from scipy_newton._core.structured import Structured
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.solve import Request, continued, solve

# Where method="bounded" starts. Unlike the midpoint, it is seldom a pole or a centre of symmetry.
_GOLDEN = (3 - 5**0.5) / 2
# How far to stay from a bound of zero: the next float would overflow 1/x and its low powers.
_NEAR_ZERO = 1e-100
# A first value > this · max(|last value|, 1) hides every digit of the last, as a guard's does.
_GUARD = 1e16


@dataclass(frozen=True)
class _OfNumbers:
    """A function of numbers, given vectors of one entry. A class, so that workers can have it."""

    function: Callable[..., Any]
    vectors: int = 1  # how many of the leading arguments

    def __call__(self, *given: Any) -> Any:
        return self.function(*(v[0] for v in given[: self.vectors]), *given[self.vectors :])


class ScalarCall:
    """The same problem as `minimize` would pose it, and the way back for its result."""

    def __init__(self, recipe: Recipe, request: Request, bracket: Any) -> None:
        self._recipe, self._bracket = recipe, _read_bracket(bracket)
        lower, upper = _open_interval(request.bounds)
        start = _start(self._bracket, lower, upper)
        self._ends: list[float] = []  # the limits that come from the bracket alone
        if self._bracket is not None and self._bracket.size == 3:
            self._ends = [end for end in self._bracket[::2] if lower < end < upper]
            lower, upper = _narrowed(recipe, self._bracket, lower, upper)
        self._request = replace(
            request,
            fun=_of_numbers(request.fun),
            x0=start,
            jac=_of_numbers(request.jac),
            hess=_of_numbers(request.hess),
            hessp=_of_numbers(request.hessp, 2),
            bounds=[(lower, upper)],
            scalar=True,
        )

    def result(self) -> OptimizeResult:
        """That of the run, unless it is on the end of a bracket, which is not a minimum of f."""
        result = solve(self._recipe, self._request)[1]
        values = result.history["fun"]
        # The start is our guess, and may lie on a guard whose slope then passes for f's own scale.
        if values.size > 1 and values[0] / _GUARD > max(abs(result.fun), 1.0):
            result = continued(self._recipe, self._request, result)
        if result.success and result.x in self._ends:
            raise ValueError(
                "A `bracket` of three points needs f to be lowest at the middle one, but f is "
                f"no higher at the end {result.x}. Give two points to search beyond them."
            )
        return result


def _of_numbers(function: Any, vectors: int = 1) -> Any:
    plain = is_function(function) and not isinstance(function, Structured)
    return _OfNumbers(function, vectors) if plain else function


def _read_bracket(bracket: Any) -> Array | None:
    if bracket is None:
        return None
    points = read_point(
        [np.squeeze(end) for end in bracket] if np.iterable(bracket) else bracket, "bracket"
    )
    if points.size not in (2, 3):
        raise ValueError(f"`bracket` must hold two or three points, but holds {points.size}.")
    if points.size == 3 and not points[::2].min() < points[1] < points[::2].max():
        raise ValueError(f"`bracket` must have its middle point between the others: {points}.")
    return points


def _open_interval(bounds: Any) -> tuple[float, float]:
    """The bounds less their ends, which method="bounded" spares, so old code may fail there."""
    box = read_bounds(bounds, 1)
    lower, upper = float(box.lower[0]), float(box.upper[0])
    inner = _just_past(lower, math.inf), _just_past(upper, -math.inf)
    return inner if inner[0] < inner[1] else (lower, upper)


def _just_past(bound: float, towards: float) -> float:
    if bound == 0:
        return math.copysign(_NEAR_ZERO, towards)
    return math.nextafter(bound, towards) if math.isfinite(bound) else bound


def _start(bracket: Array | None, lower: float, upper: float) -> float:
    if bracket is not None:
        return float(bracket[1]) if bracket.size == 3 else _between(*bracket.tolist())
    if math.isfinite(lower) and math.isfinite(upper):
        return _between(lower, upper)
    # Brent's default bracket is (0, 1); one that a bound cuts into moves just inside that bound.
    if lower > 0:
        return lower + _GOLDEN * max(lower, 1)
    return upper - _GOLDEN * max(-upper, 1) if upper < 1 else _GOLDEN


def _between(first: float, second: float) -> float:
    return (1 - _GOLDEN) * first + _GOLDEN * second


def _narrowed(recipe: Recipe, bracket: Array, lower: float, upper: float) -> tuple[float, float]:
    """Three points promise a minimum between them, so the run stays there."""
    if not recipe.takes_bounds:
        raise ValueError(
            f"`{recipe.name}` cannot keep within a `bracket` of three points. "
            "Give two points, or use `newton`."
        )
    if not lower <= bracket[1] <= upper:
        raise ValueError(f"The middle of `bracket`, {bracket[1]}, must lie inside `bounds`.")
    return max(lower, bracket.min()), min(upper, bracket.max())
