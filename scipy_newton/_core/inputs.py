"""Reads x0 and bounds in every form that `minimize` accepts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.returns import NOT_NUMBERS, as_floats
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.box import Box


def read_point(point: Any, name: str) -> Array:
    """A finite vector of our own."""
    try:
        array = np.atleast_1d(np.asarray(point))
        if array.dtype.kind in "cUS":
            raise TypeError
        array = as_floats(array)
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


def read_bounds(bounds: Any, size: int) -> Box:
    """A box from None, `Bounds`, a (lower, upper) pair for each variable, or one pair for all."""
    if bounds is None:
        return Box(np.full(size, -np.inf), np.full(size, np.inf))
    lower, upper = (_for_each(side, size) for side in _sides(bounds))
    problems = {
        "An upper bound is less than the corresponding lower bound.": upper < lower,
        "A bound is NaN; use None or inf for no bound.": np.isnan(lower) | np.isnan(upper),
        "No finite value lies within a pair of bounds.": (lower == np.inf) | (upper == -np.inf),
    }
    for text, where in problems.items():
        if where.any():
            index = int(np.argmax(where))
            raise ValueError(f"{text} `bounds` gives x[{index}] ({lower[index]}, {upper[index]}).")
    return Box(lower, upper)


def read_inner_point(point: Any, bounds: Any) -> Variables:
    """The variables at a point `x` that must not be clipped."""
    x = read_point(point, "x")
    box = read_bounds(bounds, x.size)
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


def _unzipped(bounds: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(bounds, Mapping):  # its keys would be taken for limits
        raise TypeError
    # Iteration gives a data frame's labels, and a matrix's rows as matrices.
    pairs = list(np.asarray(bounds) if hasattr(bounds, "__array__") else bounds)
    if len(pairs) == 2 and not any(np.iterable(item) for item in pairs):
        pairs = [pairs]
    return [_number(low) for low, _ in pairs], [_number(high) for _, high in pairs]


def _number(limit: Any) -> float | None:
    return None if limit is None else float(np.asarray(limit).item())


def _side(limits: Any, missing: float) -> Array:
    return as_floats(np.array([missing if limit is None else limit for limit in np.ravel(limits)]))


def _for_each(side: Array, size: int) -> Array:
    if side.size not in (1, size):
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`. "
            f"`bounds` has {side.size} pairs for {size} variables."
        )
    return np.broadcast_to(side, size).copy()
