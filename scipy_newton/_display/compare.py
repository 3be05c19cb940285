"""Runs several methods on one problem, and tabulates what each really costs."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, minimize

from scipy_newton._core.inputs import read_bounds, read_point
from scipy_newton._core.returns import as_value
from scipy_newton._core.text import html_table, text_table

_HEADINGS = ("method", "value", "success", "iterations", "calls", "time (s)", "")
_LONGEST_NOTE = 60


class Comparison(Mapping[str, OptimizeResult]):
    """Each method's result under its label. It prints as a table, in a notebook too.

    Each result also has ``ncalls``, the real calls of ``fun`` and its derivatives together, and
    ``execution_time``, ``allvecs`` and ``history``.
    """

    def __init__(self, results: dict[str, OptimizeResult], problem: dict[str, Any]) -> None:
        self._results, self._problem = results, problem

    def __getitem__(self, label: str) -> OptimizeResult:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's functions are left out, as they may not pickle."""
        return Comparison, (self._results, {})

    def __repr__(self) -> str:
        return text_table([_HEADINGS, *self._rows()])

    def _repr_html_(self) -> str:
        return html_table(self._rows(), _HEADINGS)

    def _rows(self) -> Iterator[tuple[str, ...]]:
        for label, result in self.items():
            note = "" if result.success else " ".join(str(result.message).split())
            yield (
                label,
                f"{float(result.fun):.10g}",
                str(bool(result.success)),
                str(result.nit),
                str(result.ncalls),
                f"{result.execution_time:.3f}",
                note if len(note) <= _LONGEST_NOTE else f"{note[: _LONGEST_NOTE - 3]}...",
            )


# Pickles record this path, so they survive any move of the private module.
Comparison.__module__ = "scipy_newton"


def problem_of(comparison: Comparison) -> dict[str, Any]:
    """`fun`, `args`, `bounds` and `constraints`; empty if the comparison has been pickled."""
    return comparison._problem


def compare(
    fun: Callable[..., Any],
    x0: ArrayLike,
    methods: Iterable[Any] | Mapping[str, Any],
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run our methods and scipy's on one problem, side by side.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, options
        As for `scipy.optimize.minimize`, and the same for every method.
    methods : iterable or dict
        Each is one of our methods, the name of one of scipy's, or a pair of either and its own
        options. A dict gives them labels.

    Returns
    -------
    Comparison
        A mapping from label to result that prints as a table, and that `plot` takes. A method
        that cannot take the problem gets a row that says why.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> import scipy_newton
    >>> table = scipy_newton.compare(rosen, [-1.2, 1.0], [scipy_newton.newton, "BFGS"])
    >>> list(table), table["newton"].success
    (['newton', 'BFGS'], True)
    """
    start = read_point(x0, "x0")
    problem = {"fun": fun, "args": args if isinstance(args, tuple) else (args,), "bounds": bounds}
    problem["constraints"] = constraints
    given = {**problem, "jac": jac, "hess": hess, "hessp": hessp, "tol": tol}
    first = read_bounds(bounds, start.size).clip(start)
    results = {
        label: _Trial(given).run(method, start, first, {**(options or {}), **own})
        for label, (method, own) in _labelled(methods).items()
    }
    return Comparison(results, problem)


def _labelled(methods: Any) -> dict[str, tuple[Any, Mapping[str, Any]]]:
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    named = methods.items() if isinstance(methods, Mapping) else ((None, item) for item in methods)
    found: dict[str, tuple[Any, Mapping[str, Any]]] = {}
    for label, item in named:
        method, own = item if isinstance(item, tuple) and len(item) == 2 else (item, {})
        if not ((isinstance(method, str) or callable(method)) and isinstance(own, Mapping)):
            raise TypeError(
                f"`methods` must hold methods, names or (method, options): {item!r:.80}."
            )
        label = str(getattr(method, "__name__", method) if label is None else label)
        if label in found:
            raise ValueError(f"`methods` has {label!r} twice; pass a dict to label them apart.")
        found[label] = method, own
    if not found:
        raise ValueError("`methods` is empty.")
    return found


class _Trial:
    """One method's run, with the user's functions counted from outside it."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._given, self._calls, self._user_failed = given, 0, False
        self._points: list[Any] = []
        self._calls_so_far = [0]

    def run(self, method: Any, start: Any, first: Any, options: dict[str, Any]) -> OptimizeResult:
        names = ("fun", "jac", "hess", "hessp")
        keywords = {**self._given, **{name: self._counted(self._given[name]) for name in names}}
        began = time.perf_counter()
        with warnings.catch_warnings():
            # Unused derivatives are expected, but dropped bounds would change the problem.
            warnings.filterwarnings("ignore", "Method .* does not use")
            warnings.filterwarnings("error", "Method .* cannot handle")
            try:
                result = minimize(
                    x0=start.copy(), method=method, callback=self._note, options=options, **keywords
                )
            except (ValueError, RuntimeWarning) as refusal:
                if self._user_failed or str(refusal).startswith("Unknown solver"):
                    raise
                result = OptimizeResult(
                    x=first, fun=np.nan, success=False, nit=0, message=str(refusal)
                )
        result.update(ncalls=self._calls, execution_time=time.perf_counter() - began)
        self._attach_path(result, first)
        return result

    def _counted(self, function: Any) -> Any:
        def counted(*arguments: Any) -> Any:
            self._calls += 1
            try:
                return function(*arguments)
            except Exception:
                self._user_failed = True
                raise

        return counted if callable(function) else function

    def _note(self, x: Any, *_: Any) -> None:
        self._points.append(np.array(x, dtype=float))
        self._calls_so_far.append(self._calls)

    def _attach_path(self, result: OptimizeResult, first: Any) -> None:
        """scipy's methods keep no values, so those are found afterwards, off the count."""
        result["allvecs"] = [first, *self._points]
        history = dict(result.get("history", {}))
        if len(history.get("fun", ())) != len(result.allvecs):
            fun, args = self._given["fun"], self._given["args"]
            returned = (fun(x.copy(), *args) for x in result.allvecs)
            paired = self._given["jac"] is True
            values = [as_value(each[0] if paired else each) for each in returned]
            history = {"nit": np.arange(len(values)), "fun": np.array(values)}
        result["history"] = {**history, "ncalls": np.array(self._calls_so_far)}
        result.setdefault("nit", len(self._points))
