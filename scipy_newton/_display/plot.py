"""Pictures of how a minimum was reached, of a fitted curve, and of confidence limits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._batch.result import BatchResult
from scipy_newton._display.axes import draw_labelled, name_axes, panels
from scipy_newton._display.batch_plot import draw_batch
from scipy_newton._display.compare import Comparison
from scipy_newton._display.contour_plot import draw_contours
from scipy_newton._display.fit_plot import draw_fit
from scipy_newton._display.landscape import draw_landscape
from scipy_newton._display.profile_plot import draw_profiles
from scipy_newton._inference.contour_result import Contour
from scipy_newton._inference.fit_arguments import read_level
from scipy_newton._inference.profile_result import Profile
from scipy_newton._least_squares.curve_result import CurveFit
from scipy_newton._levels import MINOR


def plot(
    results: OptimizeResult
    | Mapping[str, OptimizeResult]
    | CurveFit
    | Profile
    | BatchResult
    | Contour
    | Sequence[Contour],
    kind: str = "convergence",
    *,
    ax: Any = None,
    against: str = "iterations",
    lowest: float | None = None,
    fun: Callable[..., Any] | None = None,
    args: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    window: Any = None,
    level: float | None = None,
) -> Any:
    """Draw convergence, paths, a fitted curve, likelihood profiles or confidence regions.

    It needs matplotlib, which the extra ``plot`` installs.

    Parameters
    ----------
    results : OptimizeResult, Comparison, dict, CurveFit, Profile, BatchResult, Contour or a list
        One result, or several under their labels. A `CurveFit` is drawn as its data, its curve and
        the curve's confidence band, with the residuals below. A `Profile` has a panel for each
        parameter, beside the parabola that its standard error implies. Each `Contour` is drawn
        beside the Hessian's ellipse. Only ``ax`` applies to those three, and ``level`` to a fit.
        A `BatchResult` has a panel for each parameter too, with the failed rows in red.
    kind : {"convergence", "path", "map", "histogram"}
        A path needs two variables, and a result made with ``return_all`` or by `compare`. The last
        two are for a `BatchResult`, which by default is a map if it has two axes.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, a new figure. For a `Profile` or a batch, one for each parameter.
        For a `CurveFit` two, or one to leave out the residuals.
    against : {"iterations", "calls"}
        The horizontal axis of a convergence plot.
    lowest : float, optional
        The minimum of f, from which convergence is measured; by default, the best final value.
    fun, args, bounds, constraints : optional
        What to draw beneath a path. A `Comparison` remembers its own. ``fun`` is not called
        outside the bounds.
    window : ((left, right), (bottom, top)), optional
        The region of a path plot; by default, one that holds every path.
    level : float, optional
        The confidence level of a fit's band at each point; by default, 0.95.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on: an array of them, if there are several panels.

    Raises
    ------
    ValueError
        If a result lacks the history or the path that is to be drawn, or a fit has been pickled.

    See Also
    --------
    compare : Runs several methods on one problem.
    curve_fit, profile, contour : Make the other things that it draws.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> import scipy_newton
    >>> table = scipy_newton.compare(rosen, [-1.2, 1.0], [scipy_newton.newton, "BFGS"])
    >>> ax = scipy_newton.plot(table, against="calls", lowest=0)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['newton', 'BFGS']
    """
    if level is not None and not isinstance(results, CurveFit):
        raise ValueError("`level` is that of the band of a `CurveFit`. Leave it out.")
    others = (lowest, fun, args, bounds, constraints, window)
    more_given = against != "iterations" or any(other is not None for other in others)
    if isinstance(results, BatchResult):
        if more_given:
            raise ValueError("With a `BatchResult`, give `plot` only `kind` and `ax`.")
        return draw_batch(results, None if kind == "convergence" else kind, ax)
    contours: Any = results if isinstance(results, list | tuple) and results else [results]
    if isinstance(results, CurveFit | Profile) or all(isinstance(c, Contour) for c in contours):
        if more_given or kind not in ("convergence", "profile"):
            raise ValueError(
                "A `CurveFit`, a `Profile` or a `Contour` is drawn in one way, so give `plot` only "
                "it and `ax`."
            )
        if isinstance(results, CurveFit):
            return draw_fit(results, ax, read_level(0.95 if level is None else level))
        return (
            draw_profiles(results, ax)
            if isinstance(results, Profile)
            else draw_contours(contours, ax)
        )
    _require_choice("kind", kind, ("convergence", "path"))
    _require_choice("against", against, ("iterations", "calls"))
    labelled = _labelled(results)
    if kind == "convergence":
        return _convergence(labelled, ax, against, lowest)
    problem = dict(results._problem) if isinstance(results, Comparison) else {}
    given = {"fun": fun, "args": args, "bounds": bounds, "constraints": constraints}
    problem.update({name: value for name, value in given.items() if value is not None})
    if isinstance(results, Comparison) and "fun" not in problem:
        raise ValueError("This comparison lost its functions when it was pickled: pass `fun`.")
    return _paths(labelled, ax, problem, window)


def _require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but is {value!r:.80}.")


def _labelled(results: Any) -> Mapping[str, OptimizeResult]:
    if isinstance(results, OptimizeResult):
        return {str(results.get("method", "result")).split(" (")[0]: results}
    if not (isinstance(results, Mapping) and results):
        raise TypeError(
            "`results` must be a result, a `Comparison`, a `CurveFit`, a `Profile` or contours: "
            f"{results!r:.80}."
        )
    return results


def _field(results: Mapping[str, OptimizeResult], name: str, advice: str) -> dict[str, Any]:
    """Each result's field of this name, under its label."""
    if lacking := [label for label, result in results.items() if name not in result]:
        raise ValueError(f"The result {lacking[0]!r} has no `{name}`: {advice}.")
    return {label: result[name] for label, result in results.items()}


def _convergence(
    results: Mapping[str, OptimizeResult], ax: Any, against: str, lowest: float | None
) -> Any:
    histories = _field(results, "history", "run scipy's methods through `compare`")
    if lowest is None:
        # A failed run may be lower only because it is infeasible.
        finals = [r.fun for r in results.values() if r.success] or [r.fun for r in results.values()]
        lowest = min((value for value in finals if np.isfinite(value)), default=0.0)
    (ax,), curves = panels(ax, 1, "plot"), {}
    for label, history in histories.items():
        gaps = np.abs(history["fun"] - lowest)
        across = _calls(history) if against == "calls" else history["nit"]
        curves[label] = across, np.where(gaps > 0, gaps, np.nan)
    draw_labelled(ax, curves)
    ax.set(yscale="log", xlabel=against, ylabel="|f − lowest f|")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    return ax


def _calls(history: Mapping[str, Array]) -> Array:
    own = "ncalls" not in history  # which only `compare` adds
    return history["nfev"] + history["njev"] + history["nhev"] if own else history["ncalls"]


def _paths(
    results: Mapping[str, OptimizeResult], ax: Any, problem: dict[str, Any], window: Any
) -> Any:
    paths = _field(results, "allvecs", "run it with the option `return_all`")
    points = np.concatenate(list(paths.values()))
    if points.shape[1] != 2:
        raise ValueError(f"A path plot needs 2 variables, but there are {points.shape[1]}.")
    window = _window_around(points) if window is None else np.asarray(window, dtype=float)
    if window.shape != (2, 2) or not (window[:, 0] < window[:, 1]).all():
        raise ValueError(f"`window` must be ((left, right), (bottom, top)), but is {window}.")
    (ax,) = panels(ax, 1, "plot")
    draw_landscape(ax, window, **problem)
    for line in draw_labelled(ax, {label: np.transpose(path) for label, path in paths.items()}):
        ax.plot(*line.get_xydata()[-1], marker="*", markersize=11, color=line.get_color())
    ax.set(xlim=window[0], ylim=window[1])
    name_axes(ax, next(iter(results.values())).get("names", ["x[0]", "x[1]"]))
    return ax


def _window_around(points: Array) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    spans = np.where(high > low, high - low, np.maximum(np.abs(high), (high - low).max() or 1.0))
    return np.column_stack([low - MINOR * spans, high + MINOR * spans])
