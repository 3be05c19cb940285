"""Pictures of how a minimum was reached."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._display.compare import Comparison, problem_of
from scipy_newton._display.landscape import draw_landscape

_MARKED = 60  # a longer run is drawn without markers
_MARGIN = 0.15


def plot(
    results: OptimizeResult | Mapping[str, OptimizeResult],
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
) -> Any:
    """Draw convergence on a log scale, or paths over contours. It needs the extra ``plot``.

    Parameters
    ----------
    results
        One result, a `Comparison`, or a dict from label to result.
    kind : {"convergence", "path"}
        A path needs two variables, and a result made with ``return_all`` or by `compare`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, a new figure.
    against : {"iterations", "calls"}
        The horizontal axis of a convergence plot.
    lowest : float, optional
        The minimum of f, from which convergence is measured; by default, the best final value.
    fun, args, bounds, constraints : optional
        What to draw beneath a path. A `Comparison` remembers its own. ``fun`` is not called
        outside the bounds.
    window : ((left, right), (bottom, top)), optional
        The region of a path plot; by default, one that holds every path.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_choice("kind", kind, ("convergence", "path"))
    _require_choice("against", against, ("iterations", "calls"))
    labelled = _labelled(results)
    if kind == "convergence":
        return _convergence(labelled, ax, against, lowest)
    problem = dict(problem_of(results)) if isinstance(results, Comparison) else {}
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
        raise TypeError(f"`results` must be a result or a comparison, but is {results!r:.80}.")
    return results


def _field(label: str, result: OptimizeResult, name: str, advice: str) -> Any:
    if name not in result:
        raise ValueError(f"The result {label!r} has no `{name}`: {advice}.")
    return result[name]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`plot` needs matplotlib: install the extra `plot`.") from error
    return pyplot.subplots(layout="constrained")[1]


def _style(count: int) -> dict[str, Any]:
    return {"marker": "o" if count <= _MARKED else None, "markersize": 3.5, "linewidth": 1.4}


def _convergence(
    results: Mapping[str, OptimizeResult], ax: Any, against: str, lowest: float | None
) -> Any:
    histories = {
        label: _field(label, result, "history", "run scipy's methods through `compare`")
        for label, result in results.items()
    }
    if lowest is None:
        # A failed run may be lower only because it is infeasible.
        finals = [r.fun for r in results.values() if r.success] or [r.fun for r in results.values()]
        lowest = min((value for value in finals if np.isfinite(value)), default=0.0)
    ax = _axes(ax)
    for label, history in histories.items():
        gaps, across = np.abs(history["fun"] - lowest), history["nit"]
        if against == "calls":
            across = history.get("ncalls")
            across = (
                history["nfev"] + history["njev"] + history["nhev"] if across is None else across
            )
        ax.plot(across, np.where(gaps > 0, gaps, np.nan), label=label, **_style(gaps.size))
    ax.set(yscale="log", xlabel=against, ylabel="|f − lowest f|")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _paths(
    results: Mapping[str, OptimizeResult], ax: Any, problem: dict[str, Any], window: Any
) -> Any:
    paths = {
        label: np.array(_field(label, result, "allvecs", "run it with the option `return_all`"))
        for label, result in results.items()
    }
    points = np.concatenate(list(paths.values()))
    if points.shape[1] != 2:
        raise ValueError(f"A path plot needs 2 variables, but there are {points.shape[1]}.")
    window = _window_around(points) if window is None else np.asarray(window, dtype=float)
    if window.shape != (2, 2) or not (window[:, 0] < window[:, 1]).all():
        raise ValueError(f"`window` must be ((left, right), (bottom, top)), but is {window}.")
    ax = _axes(ax)
    draw_landscape(ax, window, **problem)
    for label, path in paths.items():
        (line,) = ax.plot(*path.T, label=label, **_style(len(path)))
        ax.plot(*path[-1], marker="*", markersize=11, color=line.get_color())
    ax.set(xlim=window[0], ylim=window[1], xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax


def _window_around(points: Array) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    spans = np.where(high > low, high - low, np.maximum(np.abs(high), (high - low).max() or 1.0))
    return np.column_stack([low - _MARGIN * spans, high + _MARGIN * spans])
