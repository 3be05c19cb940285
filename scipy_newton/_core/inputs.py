"""Reads x0 and bounds in every form that `minimize` accepts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.returns import NOT_NUMBERS, as_floats, unmasked
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.box import Box


def read_point(point: Any, name: str) -> Array:
    """A finite vector of our own."""
    try:
        array = np.atleast_1d(np.asarray(point))
        if array.dtype.kind in "cUS":
            raise TypeError
        array = array.copy() if array.dtype == float else as_floats(array)
    except NOT_NUMBERS:
        raise TypeError(f"`{name}` must hold real numbers, but is {point!r:.80}.") from None
    if array.ndim != 1 or not array.size:
        raise ValueError(f"`{name}` must be a non-empty vector, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"`{name}` must be finite, but {name}[{index}] is {array[index]}.")
    return array


def read_names(point: Any) -> dict[str, list[str]]:
    """The result's field `names`, if the point is a pandas Series with labels of its own."""
    labels = getattr(point, "index", None)
    if not hasattr(labels, "tolist") or labels.tolist() == list(range(len(point))):  # type: ignore[union-attr]
        return {}
    return {"names": [str(label) for label in point.index]}


def by_label(given: Any, point: Any, name: str) -> Any:
    """A pandas object that has the labels of the point, in their order; anything else as it is."""
    if not (hasattr(given, "iloc") and read_names(given) and read_names(point)):
        return given
    own, wanted = given.index.tolist(), point.index.tolist()
    if own == wanted or set(own).isdisjoint(wanted):
        return given
    if set(own) != set(wanted) or not len(own) == len(wanted) == len(set(own)):
        raise ValueError(
            f"`{name}` has the labels {own!r:.80}, but the variables have {wanted!r:.80}. Give it "
            "each of theirs once, or pass an array to go by position."
        )
    return given.loc[wanted]


def read_simplex(simplex: Any, size: int) -> Array:
    """The first vertex of Nelder-Mead's `initial_simplex`, which takes the place of x0."""
    vertices = [read_point(vertex, "initial_simplex") for vertex in np.atleast_1d(simplex)]
    if [vertex.size for vertex in vertices] != [size] * (size + 1):
        raise ValueError(f"`initial_simplex` must have the shape {(size + 1, size)}, to suit `x0`.")
    return vertices[0]


def read_bounds(bounds: Any, size: int) -> Box:
    """A box from None, `Bounds`, a (lower, upper) pair for each variable, or one pair for all."""
    if bounds is None:
        return Box(np.full(size, -np.inf), np.full(size, np.inf))
    lower, upper = _sides(bounds)
    lower, upper = without_nan(_for_each(lower, size), _for_each(upper, size), "bounds")
    empty = (upper < lower) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        index = int(np.argmax(empty))
        cause = (
            "An upper bound is less than the corresponding lower bound."
            if upper[index] < lower[index]
            else "No finite value lies within a pair of bounds."
        )
        raise ValueError(f"{cause} `bounds` gives x[{index}] ({lower[index]}, {upper[index]}).")
    return Box(lower, upper)


def without_nan(lower: Array, upper: Array, name: str) -> tuple[Array, Array]:
    """The limits, with NaN as no limit. scipy allows that, but it may be an accident."""
    missing = np.isnan(lower) | np.isnan(upper)
    if not missing.any():
        return lower, upper
    warn_user(
        f"`{name}` has a limit that is NaN, first at index {np.argmax(missing)}. It is taken as no "
        "limit. If you meant that, write -inf or inf to avoid this warning."
    )
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def read_inner_point(point: Any, bounds: Any) -> Variables:
    """The variables at a point `x` that must not be clipped."""
    x = read_point(point, "x")
    box = read_bounds(by_label(bounds, point, "bounds"), x.size)
    if (box.clip(x) != x).any():
        index = int(np.argmax(box.clip(x) != x))
        raise ValueError(f"`x` must lie within `bounds`, but x[{index}] is {x[index]}.")
    return Variables(x, box)


def _sides(bounds: Any) -> tuple[Array, Array]:
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else _unzipped(bounds)
        return _side(lower, -np.inf), _side(upper, np.inf)
    except (TypeError, ValueError):
        raise ValueError(
            "`bounds` must be a `Bounds`, or a (lower, upper) pair for each variable, "
            f"but is {bounds!r:.80}."
        ) from None


def _unzipped(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, Mapping):  # its keys would be taken for limits
        raise TypeError
    if hasattr(bounds, "__array__"):  # iteration gives a data frame's labels, not its rows
        bounds = np.asarray(unmasked(bounds))
        if bounds.shape[1:] == (2,):
            return bounds[:, 0], bounds[:, 1]
    pairs = [tuple(pair) if np.iterable(pair) else pair for pair in bounds]
    if len(pairs) == 2 and not any(isinstance(pair, tuple) and len(pair) > 1 for pair in pairs):
        pairs = [pairs]
    return [low for low, _ in pairs], [high for _, high in pairs]


def _side(limits: Any, missing: float) -> Array:
    if not isinstance(limits, list):
        limits = np.ravel(limits)
        if limits.dtype.kind in "biuf":
            return as_floats(limits)
    return np.array([missing if limit is None else _number(limit) for limit in limits], float)


def _number(limit: Any) -> float:
    return float(limit if isinstance(limit, float | int) else np.asarray(limit).item())


def _for_each(side: Array, size: int) -> Array:
    if side.size not in (1, size):
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`. "
            f"`bounds` has {side.size} pairs for {size} variables."
        )
    return side if side.size == size else np.full(size, side[0])
