"""Our function for each of scipy's, and the means to hear how its run ended."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from scipy.optimize import OptimizeResult, minimize, minimize_scalar, show_options

from scipy_newton import legacy
from scipy_newton._core.progress import wants_result
from scipy_newton._driver.recipe import Setup
from scipy_newton._driver.solve import LISTENER
from scipy_newton._least_squares.curve_fit import curve_fit
from scipy_newton._least_squares.least_squares import least_squares
from scipy_newton._namesakes.conventions import status_code
from scipy_newton._namesakes.minpack import fsolve, leastsq
from scipy_newton._newton import newton
from scipy_newton._roots.root import root


def _minimize(method: Any = None, callback: Any = None, **arguments: Any) -> Any:
    """The library reads the status, and wrote its callback, for the method that it names."""
    if callable(method):
        return minimize(method=method, callback=callback, **arguments)
    if method is None:
        method = "slsqp" if arguments.get("constraints") else "bfgs"
    show_options("minimize", method, disp=False)  # raises at an unknown name
    method, observer = method.lower(), callback
    if method == "trust-constr" and callback is not None and not wants_result(callback):
        observer = lambda x, state: callback(x, state)  # noqa: E731
    result = minimize(method=newton, callback=observer, **arguments)
    result["status"] = status_code(result.status, method)
    return result


def _minimize_scalar(method: Any = None, **arguments: Any) -> Any:
    if isinstance(method, str):
        show_options("minimize_scalar", method, disp=False)  # raises at an unknown name
    return minimize_scalar(method=method if callable(method) else newton, **arguments)


# Each is called with keywords alone, since the order of scipy's arguments varies with its version.
REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "minimize": _minimize,
    "minimize_scalar": _minimize_scalar,
    "curve_fit": curve_fit,
    "least_squares": least_squares,
    "root": root,
    "fsolve": fsolve,
    "leastsq": leastsq,
    **{name: getattr(legacy, name) for name in legacy.__all__},
}


@contextmanager
def last_run() -> Iterator[deque[tuple[Setup, OptimizeResult]]]:
    """Holds the last run that has ended, which is the outermost."""
    runs: deque[tuple[Setup, OptimizeResult]] = deque(maxlen=1)
    token = LISTENER.set(runs.append)
    try:
        yield runs
    finally:
        LISTENER.reset(token)
