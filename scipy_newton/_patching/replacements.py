"""Our function for each of scipy's, and the means to hear how its run ended."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize, minimize_scalar, show_options

from scipy_newton import legacy
from scipy_newton._base import EPSILON, Array
from scipy_newton._core.inputs import read_point
from scipy_newton._core.progress import wants_result
from scipy_newton._driver.recipe import Setup
from scipy_newton._driver.solve import LISTENER
from scipy_newton._least_squares.arguments import limits
from scipy_newton._least_squares.curve_fit import curve_fit
from scipy_newton._least_squares.least_squares import least_squares
from scipy_newton._levels import HARMLESS
from scipy_newton._linalg.box import Box
from scipy_newton._namesakes.conventions import status_code
from scipy_newton._namesakes.minpack import fsolve, leastsq
from scipy_newton._newton import newton
from scipy_newton._roots.root import root

# How far to stay from a bound of zero: no unit is so small, yet its low powers do not underflow.
_NEAR_ZERO = 1e-60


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
    if method == "cobyla":  # its `maxiter` counts calls
        options = dict(arguments.get("options") or {})
        arguments["options"] = {"maxfev": options.pop("maxiter", None), **options}
    result = minimize(method=newton, callback=observer, **arguments)
    result["status"] = status_code(result.status, method)
    return result


def _minimize_scalar(method: Any = None, **arguments: Any) -> Any:
    if isinstance(method, str):
        show_options("minimize_scalar", method, disp=False)  # raises at an unknown name
    return minimize_scalar(method=method if callable(method) else newton, **arguments)


def _strictly_inside(fit: Callable[..., Any], start_name: str, /, **arguments: Any) -> Any:
    """scipy's "trf" never calls a function on a bound, and a library's model may not survive it."""
    if "bounds" not in arguments or arguments.get("method") not in (None, "trf"):
        return fit(**arguments)
    start, bounds = arguments.get(start_name), arguments["bounds"]
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    box = limits(bounds, max(map(np.size, sides)) if start is None else np.size(start))
    arguments["bounds"] = tuple(np.squeeze(side) for side in _narrowed(box, EPSILON, _NEAR_ZERO))
    if (
        start is not None
        and box.bounded
        and (box.clip(x := read_point(start, start_name)) == x).all()
    ):
        arguments[start_name] = np.clip(
            x, *_narrowed(box, HARMLESS, HARMLESS * (x == 0) + _NEAR_ZERO)
        )
    return fit(**arguments)


def _narrowed(box: Box, fraction: float, least: Array | float) -> tuple[Array, Array]:
    """Each finite bound, moved inward by this fraction of itself, and by at least this much."""
    lower, upper = (
        np.minimum(
            np.maximum(fraction * np.abs(np.nan_to_num(side)), least), box.upper / 4 - box.lower / 4
        )
        for side in (box.lower, box.upper)
    )
    return box.lower + lower, box.upper - upper


# Each is called with keywords alone, since the order of scipy's arguments varies with its version.
REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "minimize": _minimize,
    "minimize_scalar": _minimize_scalar,
    "curve_fit": partial(_strictly_inside, curve_fit, "p0"),
    "least_squares": partial(_strictly_inside, least_squares, "x0"),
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
