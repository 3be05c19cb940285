"""Reads arguments that are shared or given for each row, without copying large arrays."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from scipy_newton._core.inputs import read_bounds, read_point
from scipy_newton._core.returns import NOT_NUMBERS
from scipy_newton._least_squares.arguments import limits

Shape: TypeAlias = tuple[int, ...]


def read_real(name: str, given: Any) -> Any:
    """An array of real numbers, which may be masked or mapped from a file."""
    with suppress(*NOT_NUMBERS):
        masks = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
        array = np.ma.asarray(given) if masks or np.ma.isMaskedArray(given) else np.asarray(given)
        if array.dtype.kind in "biuf":
            return array
    raise TypeError(f"`{name}` must be an array of real numbers: {given!r:.80}.")


def read_rows(name: str, given: Any, shape: Shape) -> Any:
    """An array that broadcasts to `shape`, with as many axes."""
    array = read_real(name, given)
    try:
        np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but must have shape {shape[-1:]} to be shared, or "
            f"shape {shape} to be given for each row."
        ) from None
    return array[(None,) * (len(shape) - array.ndim) + (...,)]


def read_start(name: str, given: Any) -> Any:
    """A shared start must be finite. One row's need not be, as it may come from that row's data."""
    start = read_real(name, given)
    return start if start.ndim > 1 and start.shape[-1] else read_point(start, name)


def read_sides(bounds: Any, shape: Shape, pairs: bool) -> list[Any]:
    """The lower and the upper bounds, from `Bounds`, and `pairs` or else (lower, upper)."""
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    try:
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        elif pairs and not isinstance(bounds, np.ndarray):
            lower, upper = (
                np.stack(np.broadcast_arrays(*(none if at is None else at for at in side)), -1)
                for side, none in zip(zip(*bounds, strict=True), (-np.inf, np.inf), strict=True)
            )
        else:
            lower, upper = (None, None) if pairs else bounds
        shared = max(np.ndim(lower), np.ndim(upper)) < 2
    except NOT_NUMBERS:  # the readers for one problem know more forms, and explain the rest
        shared = True
    if shared:
        box = (read_bounds if pairs else limits)(bounds, shape[-1])
        lower, upper = box.lower, box.upper
    sides = (read_rows("bounds", side, shape) for side in (lower, upper))
    return [
        np.broadcast_to(
            np.ma.filled(side.astype(float, copy=False), np.nan), side.shape[:-1] + shape[-1:]
        )
        for side in sides
    ]


def read_count(name: str, given: Any) -> int:
    """A positive whole number."""
    if not isinstance(given, numbers.Integral) or int(given) < 1:
        raise ValueError(f"`{name}` must be a positive integer, but is {given!r:.80}.")
    return int(given)


def batch_shape(start: Any, arrays: dict[int, Any], axes: int | None) -> Shape:
    """The leading axes of x0 and of those `args` that have rows, which are keyed by place."""
    depths = {array.ndim for array in arrays.values()} or {0}
    if axes is None and start.ndim == 1 and len(depths) > 1 and min(depths) > 1:
        raise ValueError(
            f"The shapes in `args`, {[array.shape for array in arrays.values()]}, do not show "
            "which axes are the batch. Give their number as `batch_ndim`."
        )
    guess = start.ndim - 1 or (min(depths) and max(min(depths) - 1, 1))
    axes = guess if axes is None else read_count("batch_ndim", axes)
    shape: Shape = (1,) * (axes + 1 - start.ndim) + start.shape[:-1]
    for place, array in arrays.items():
        try:
            shape = np.broadcast_shapes(shape, [array.shape[axis] for axis in range(len(shape))])
        except (ValueError, IndexError):
            raise ValueError(
                f"`args[{place}]` has shape {array.shape}, which does not start with the batch's "
                f"shape {shape}. If it is the same for every row, wrap it in `batch.Shared`."
            ) from None
    return shape


def check_functions(**functions: Any) -> None:
    """Raise unless each is callable. `jac` may be None."""
    for name, function in functions.items():
        if not (callable(function) or (name == "jac" and function is None)):
            raise TypeError(f"`{name}` must be callable, but is {function!r:.80}.")


def read_xdata(xdata: Any, shape: Shape, rows: bool, nan_policy: Any) -> tuple[list[Any], Any, Any]:
    """The rows' own xdata in a list, or else the shared xdata and the points that it lacks."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"`nan_policy` must be None, 'raise' or 'omit', but is {nan_policy!r:.80}."
        )
    if not (rows or isinstance(xdata, list | tuple | np.ndarray)):
        return [], xdata, False
    x = read_real("xdata", xdata)
    if rows:
        if shape not in (x.shape, x.shape[1:]):
            raise ValueError(
                f"With xdata_rows=True, `xdata` must have the shape of `ydata`, {shape}, perhaps "
                f"after an axis of independent variables, but has shape {x.shape}."
            )
        return [x if x.shape == shape else np.moveaxis(x, 0, -2)], None, False
    if nan_policy != "omit" and np.isnan(np.ma.filled(x, 0)).any():
        raise ValueError("`xdata` contains NaN. nan_policy='omit' leaves out NaNs.")
    x = np.ma.filled(x.astype(float), np.nan)
    missing = np.isnan(x).any(axis=tuple(range(x.ndim - 1)))
    if missing.any() and missing.shape != shape[-1:]:
        raise ValueError(
            f"`xdata` has missing values, but its shape {x.shape} does not end as that of `ydata`, "
            f"{shape}, so it is unclear which data to leave out."
        )
    return [], x, missing if missing.any() else False
