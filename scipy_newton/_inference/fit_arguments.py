"""Reads the arguments that the functions of a finished fit share."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.inputs import read_bounds
from scipy_newton._least_squares.curve_result import CurveFit
from scipy_newton._linalg.box import Box


def read_result(given: Any, name: str = "res") -> OptimizeResult:
    """The result itself, or the one behind what `curve_fit` returned."""
    if isinstance(given, CurveFit):
        return given.result
    if not (isinstance(given, OptimizeResult) and "x" in given):
        raise TypeError(
            f"`{name}` must be the `OptimizeResult` of a fit, or all that `curve_fit` returns, but "
            f"is {given!r:.80}."
        )
    return given


def read_level(level: Any) -> float:
    """A confidence level."""
    if isinstance(level, bool) or not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does, but is {level!r:.80}.")
    return float(level)


def estimates(result: OptimizeResult) -> Array:
    """A copy of the result's x, as a vector."""
    return np.array(result.x, dtype=float).ravel()


def read_labels(result: OptimizeResult, names: Any) -> list[str]:
    """A label for each parameter. The default is the result's own."""
    return read_names(result.get("names") if names is None else names, np.size(result.x))


def read_names(names: Any, size: int, stem: str = "x") -> list[str]:
    """A label for each parameter, or for each output of a function."""
    if names is None:
        return [f"{stem}[{index}]" for index in range(size)]
    if isinstance(names, str | set) or not np.iterable(names):
        raise TypeError(f"`names` must be a sequence of labels, but is {names!r:.80}.")
    labels = [str(name) for name in names]
    if len(labels) != size:
        noun = "parameter" if stem == "x" else stem
        raise ValueError(f"`names` has {len(labels)} labels for {size} {noun}s.")
    return labels


def listed_constraints(constraints: Any) -> list[Any]:
    """The constraints in a form that many runs can read, as an iterator would serve only one."""
    if isinstance(constraints, Mapping) or not np.iterable(constraints):
        constraints = [] if constraints is None else [constraints]
    return [
        {**item, "args": tuple(item["args"])}
        if isinstance(item, Mapping) and isinstance(item.get("args"), Iterator)
        else item
        for item in constraints
    ]


def fit_box(fit: OptimizeResult | CurveFit, bounds: Any, by_sides: bool) -> Box:
    """The bounds of a fit. With `by_sides` they are (lower, upper), as `least_squares` has them."""
    result = read_result(fit)
    size = np.size(result.x)
    if bounds is None and isinstance(fit, CurveFit):
        # A bound on which the model is not finite was moved inward, to where the fit ended.
        on_sides = [result.active_mask < 0, result.active_mask > 0]
        bounds = np.where(on_sides, result.x, fit._bounds)
    if by_sides and not (bounds is None or hasattr(bounds, "lb")):
        try:
            lower, upper = (np.broadcast_to(side, size) for side in bounds)
        except (TypeError, ValueError):
            raise ValueError(
                "For a fit by `least_squares` or `curve_fit`, `bounds` must be a `Bounds` or "
                f"(lower, upper), as it was there, but is {bounds!r:.80}."
            ) from None
        bounds = np.column_stack([lower, upper])
    return read_bounds(bounds, size)
