"""Draws a two-variable problem: the contours of f, and what the bounds and constraints forbid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.stack import Stack
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.constraints import read_constraints
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions
from scipy_newton._core.inputs import read_bounds
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.box import Box

# The functions are sampled at this many points along each axis.
_RESOLUTION = 90
# f gets at most this many contours.
_LEVELS = 16
# The shading of what the bounds and constraints forbid.
_FORBIDDEN = {"color": "0.5", "alpha": 0.25, "linewidth": 0}


def draw_landscape(
    ax: Any,
    window: Array,
    fun: Callable[..., Any] | None = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = None,
) -> None:
    """Functions are called only inside the bounds, and f only where `keep_feasible` allows."""
    box = read_bounds(bounds, 2)
    _shade_outside(ax, window, box)
    low, high = box.clip(window[:, 0]), box.clip(window[:, 1])
    if not (low < high).all():
        return
    grid = np.meshgrid(*np.linspace(low, high, _RESOLUTION).T)
    points = np.column_stack([axis.ravel() for axis in grid])
    functions = Functions(_value_only(fun), args if isinstance(args, tuple) else (args,))
    with np.errstate(all="ignore"):  # for the user's functions too, as these points are our idea
        context = CallContext(Variables((low + high) / 2, box), Budget())
    with context:
        calls = Calls(functions, context)
        stack = Stack(calls, read_constraints(constraints), complex_step=False)
        if fun is not None:
            _draw_contours(ax, grid, stack.members[0][0].values(points).reshape(grid[0].shape))
        rows = stack.constraints.values(points).T.reshape(-1, *grid[0].shape)
    for values, lower, upper in zip(rows, stack.limits.lower, stack.limits.upper, strict=True):
        _draw_constraint(ax, grid, np.ma.masked_invalid(values), lower, upper)


def _value_only(fun: Any) -> Callable[..., Any]:
    def value(*arguments: Any) -> Any:
        returned = fun(*arguments)
        return returned[0] if isinstance(returned, tuple) else returned  # as with jac=True

    return value


def _draw_contours(ax: Any, grid: Any, values: Array) -> None:
    finite = values[np.isfinite(values)]
    # Levels by area, crowded towards the bottom, show a valley whatever the range of f.
    shares = np.linspace(0.04, 0.98, _LEVELS) ** 2
    levels = np.unique(np.quantile(finite, shares)) if finite.size else finite
    if levels.size > 1:
        ax.contour(
            *grid,
            np.ma.masked_invalid(values),
            levels,
            colors="0.7",
            linewidths=0.7,
            linestyles="solid",
        )


def _shade_outside(ax: Any, window: Array, box: Box) -> None:
    for index, (span, line) in enumerate([(ax.axvspan, ax.axvline), (ax.axhspan, ax.axhline)]):
        for bound, edge in zip((box.lower[index], box.upper[index]), window[index], strict=True):
            if window[index, 0] < bound < window[index, 1]:
                span(bound, edge, **_FORBIDDEN)
                line(bound, color="black", linewidth=1)


def _draw_constraint(ax: Any, grid: Any, values: Any, lower: float, upper: float) -> None:
    if not values.count():
        return
    least, most = values.min(), values.max()
    for limit, beyond in ((lower, [least, lower]), (upper, [upper, most])):
        if least < limit < most:
            ax.contour(*grid, values, [limit], colors="black", linewidths=1, linestyles="solid")
        if lower < upper and beyond[0] < beyond[1]:
            ax.contourf(
                *grid, values, beyond, colors=_FORBIDDEN["color"], alpha=_FORBIDDEN["alpha"]
            )
