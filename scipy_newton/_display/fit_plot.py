"""Draws the data of a `curve_fit` with its curve and confidence band, and the residuals below."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._display.axes import RESOLUTION, new_figure, percent
from scipy_newton._inference.estimate import NoErrors
from scipy_newton._inference.public import propagate
from scipy_newton._least_squares.curve_data import Curve
from scipy_newton._least_squares.curve_result import CurveFit
from scipy_newton._levels import MINUTE
from scipy_newton._linalg.dense import row_lengths


def draw_fit(fit: CurveFit, ax: Any, level: float) -> Any:
    """Two panels, or the first alone if `ax` is one."""
    curve, result = fit._fitted().curve, fit.result
    if ax is None:
        ax = new_figure(2, 1, sharex=True, height_ratios=(3, 1))
    axes, data = np.ravel(ax), curve.data
    if axes.size not in (1, 2):
        raise ValueError(f"`ax` must hold one or two axes for a fit, but has {axes.size}.")
    x, grid, model = _abscissae(curve, result.x)
    bars = data.whitening
    if bars is not None:
        bars = row_lengths(bars) if bars.ndim == 2 else np.abs(bars) + np.zeros(x.size)
    style = {"fmt": "o", "markersize": 3.5, "color": "0.2", "elinewidth": 0.8, "zorder": 1.5}
    axes[0].errorbar(x, data.y, bars, label="data", **style)
    (line,) = axes[0].plot(grid, model(result.x), label="fit")
    shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    try:
        band = propagate(model, fit, level=level)
    except NoErrors:
        line.set_label("fit, which has no errors")
    else:
        label = f"{percent(level)} confidence band"
        axes[0].fill_between(grid, band.lower, band.upper, label=label, **shade)
    axes[0].legend(fontsize="small")
    for below in axes[1:]:
        below.axhline(0, color=line.get_color(), linewidth=0.8)
        below.errorbar(x, data.y - curve.fitted(result.x), bars, **style)
        below.set_ylabel("data − fit")
    return ax


def _abscissae(curve: Curve, best: Array) -> tuple[Array, Array, Callable[[Array], Any]]:
    """Where to draw the data and the curve, and the curve as a function of the parameters."""
    data = curve.data
    x: Array = np.arange(data.y.size, dtype=float)  # for data with several independent variables
    with contextlib.suppress(TypeError, ValueError):
        x = np.asarray(data.x, dtype=float).reshape(data.y.shape)
        # A model may be tied to its data, by a closure or a convolution, so it must prove that it
        # gives the same values on a finer grid. That grid is our idea, and any error rules it out.
        grid, fitted = np.union1d(x, np.linspace(x.min(), x.max(), RESOLUTION)), curve.fitted(best)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = np.broadcast_to(curve.model(grid, *best), grid.shape)
            gaps = np.abs(values[np.searchsorted(grid, x)] - fitted)
            if np.isfinite(values).all() and gaps.max() <= MINUTE * np.ptp(fitted):
                return x, grid, lambda parameters: curve.model(grid, *parameters) + 0 * grid
    order = np.argsort(x)
    return x, x[order], lambda parameters: (curve.fitted(parameters) + 0 * data.y)[order]
