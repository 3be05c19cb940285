"""Runs several methods on one problem, and tabulates what each really costs."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, minimize

from scipy_newton._core.inputs import read_bounds, read_names, read_point
from scipy_newton._core.returns import read_value
from scipy_newton._core.text import html_table, text_table
from scipy_newton._display.watched_problem import WatchedProblem
from scipy_newton._inference.fit_arguments import listed_constraints

_HEADINGS = ("method", "value", "success", "iterations", "calls", "time (s)", "")
# A failure's message is cut to this many characters in the table.
_LONGEST_NOTE = 60

# The scipy methods that would leave out each input, with a warning. A warning filter could catch
# that, but filters belong to the whole process, and other threads would feel it.
_FROM_VALUES = {"nelder-mead", "powell", "cobyla", "cobyqa"}
_FIRST_ORDER = _FROM_VALUES | {"cg", "bfgs", "l-bfgs-b", "tnc", "slsqp"}
_UNBOUNDED = {"cg", "bfgs", "newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact"}
_IGNORED_BY = {
    "jac": _FROM_VALUES,
    "hess": _FIRST_ORDER,
    "hessp": _FIRST_ORDER | {"dogleg", "trust-exact"},
    "bounds": _UNBOUNDED,
    "constraints": _UNBOUNDED | {"nelder-mead", "powell", "l-bfgs-b", "tnc"},
}


class Comparison(Mapping[str, OptimizeResult]):
    """Each method's result under its label. It prints as a table, in a notebook too.

    `compare` returns it. It is a read-only mapping, and pickles without your functions. Beside its
    method's own fields, each result has ``ncalls`` (the calls of ``fun`` and its derivatives
    together), ``execution_time``, ``allvecs`` and ``history``.

    Parameters
    ----------
    results : dict
        An `~scipy.optimize.OptimizeResult` for each label.
    problem : dict
        ``fun``, ``args``, ``bounds`` and ``constraints``, from which `plot` draws contours.

    See Also
    --------
    compare : Runs the methods.
    plot : Draws their convergence or their paths.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> import scipy_newton
    >>> table = scipy_newton.compare(rosen, [-1.2, 1.0], [scipy_newton.newton, "Nelder-Mead"])
    >>> min(table, key=lambda label: table[label].fun)
    'newton'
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

    Every method gets the same problem, through `scipy.optimize.minimize`. Calls are counted at
    your functions, since methods differ in what their ``nfev`` includes. Where that cannot be
    done (a `GLM`, JAX, PyTorch or our ``workers``), the count is the method's own.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, which returns a number. It may be a `SumOfSquares` or a `GLM`.
    x0 : array_like, shape (n,)
        The start.
    methods : iterable or dict
        Each is one of our methods, the name of one of scipy's, or a pair of either and its own
        options. A dict gives them labels.
    args : tuple, optional
        More arguments for ``fun`` and its derivatives.
    jac : callable, bool or str, optional
        The gradient, for the methods that use one.
    hess : callable, str or HessianUpdateStrategy, optional
        The Hessian, for the methods that use one.
    hessp : callable, optional
        The Hessian times a vector, for the methods that use it.
    bounds : Bounds or sequence of pairs, optional
        Limits on the variables.
    constraints : constraint or iterable of them, optional
        Dicts, `~scipy.optimize.LinearConstraint` and `~scipy.optimize.NonlinearConstraint`.
    tol : float, optional
        The tolerance, which each method reads in its own way.
    options : dict, optional
        Options for every method. A method's own options win over these.

    Returns
    -------
    Comparison
        A mapping from label to result that prints as a table, and that `plot` takes. A method
        that cannot take the problem, or would drop its bounds or constraints, gets a row that
        says why.

    Raises
    ------
    ValueError
        If ``methods`` is empty, has a label twice, or names a method that scipy does not know.
        An exception from one of your functions is raised unchanged.

    See Also
    --------
    plot : Draws a comparison.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> import scipy_newton
    >>> table = scipy_newton.compare(rosen, [-1.2, 1.0], [scipy_newton.newton, "BFGS"])
    >>> list(table), table["newton"].success
    (['newton', 'BFGS'], True)
    """
    start = read_point(x0, "x0")
    # Each method reads these afresh, so an iterator would serve only the first.
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    problem = {
        "fun": fun,
        "args": args if isinstance(args, tuple) else (args,),
        "bounds": bounds,
        "constraints": listed_constraints(constraints),
    }
    given = {**problem, "jac": jac, "hess": hess, "hessp": hessp, "tol": tol}
    first, results = read_bounds(bounds, start.size).clip(start), {}
    for label, (method, own) in _labelled(methods).items():
        results[label] = _run(method, given, start, first, {**(options or {}), **own})
        results[label].update(read_names(x0))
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


def _run(
    method: Any, given: dict[str, Any], start: Any, first: Any, options: dict[str, Any]
) -> OptimizeResult:
    """One method's result. `first` is the start, moved inside the bounds."""
    watched = WatchedProblem(given, options, by_name=isinstance(method, str))
    points, counts = [first], [0]

    def note(x: Any, *_: Any) -> None:
        points.append(np.array(x, dtype=float))
        counts.append(watched.calls)

    began = time.perf_counter()
    try:
        with ExitStack() as resources:
            keywords = _suited(method, watched.keywords(resources))
            result = minimize(x0=start.copy(), method=method, callback=note, **keywords)
    except (ValueError, TypeError) as error:
        if watched.raised(error) or str(error).startswith("Unknown solver"):
            raise
        result = OptimizeResult(x=first, fun=np.nan, success=False, nit=0, message=str(error))
    result.update(execution_time=time.perf_counter() - began, allvecs=points)
    result.setdefault("nit", len(points) - 1)
    history = dict(result.get("history", {}))
    if len(history.get("fun", ())) != len(points):
        history = {"nit": np.arange(len(points)), "fun": _values(given, points)}
    history["ncalls"] = watched.count(history, np.array(counts))
    result.update(history=history, ncalls=watched.count(result, watched.calls))
    return result


def _suited(method: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Without the derivatives that a scipy method has no use for. It must keep the limits."""
    name = method.lower() if isinstance(method, str) else None
    ignored = [key for key, methods in _IGNORED_BY.items() if name in methods]
    limits = {"constraints": keywords["constraints"] or None, "bounds": keywords["bounds"]}
    if dropped := [key for key, given in limits.items() if key in ignored and given is not None]:
        raise ValueError(f"Method {method} cannot handle {dropped[0]}.")
    suited = {key: value for key, value in keywords.items() if key not in ignored}
    if "jac" in ignored and keywords["jac"] is True:
        suited["fun"] = lambda *arguments: keywords["fun"](*arguments)[0]
    return suited


def _values(given: dict[str, Any], points: list[Any]) -> Any:
    """scipy's methods keep no values, so those are found afterwards, off the count."""
    returned = [given["fun"](x.copy(), *given["args"]) for x in points]
    return np.array([read_value(each[0] if given["jac"] is True else each) for each in returned])
