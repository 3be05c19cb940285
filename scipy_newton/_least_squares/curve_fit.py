"""`curve_fit`, with the signature and the results of scipy's."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from scipy_newton._base import Array
from scipy_newton._least_squares import arguments as fit_arguments
from scipy_newton._least_squares.curve_data import Curve, read_data
from scipy_newton._least_squares.least_squares import least_squares
from scipy_newton._least_squares.results import normal_inverse, pivoted_factors
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import dense


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *parameters)`` to `ydata`, as `scipy.optimize.curve_fit` does.

    Parameters
    ----------
    f, xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, full_output, nan_policy
        As in scipy.
    method, jac, **kwargs
        As for `least_squares`. The keywords of `scipy.optimize.leastsq` are taken too.

    Returns
    -------
    popt, pcov : ndarray
        The parameters and their covariance. If the data do not determine them all, `pcov` is
        infinite, with an `OptimizeWarning`.
    infodict, mesg, ier
        With `full_output`.

    Raises
    ------
    RuntimeError
        If no minimum was found. The exception's attribute ``result`` holds the last fit.

    Examples
    --------
    >>> import scipy_newton
    >>> popt, pcov = scipy_newton.curve_fit(lambda x, a, b: a * x**b, [1, 2, 3], [2, 16, 54])
    >>> popt.round(9).tolist()
    [2.0, 3.0]
    """
    size = _parameter_count(f) if p0 is None else np.size(p0)
    box = fit_arguments.limits(bounds, size)
    start = _inside(box) if p0 is None else np.ravel(p0)
    method = method or ("trf" if box.bounded else "lm")
    keywords, by_columns = _least_squares_keywords(kwargs, method)
    curve = Curve(f, jac, by_columns, *read_data(xdata, ydata, sigma, check_finite, nan_policy))
    if method == "lm" and box.bounded:
        raise ValueError("method='lm' cannot take `bounds`. Leave `method` out.")
    if method == "lm" and 1 < curve.ydata.size < size:
        raise TypeError(
            f"The number of func parameters={size} is above that of the data, {curve.ydata.size}."
        )
    fit = least_squares(
        curve.residuals,
        start,
        curve.jacobian if callable(jac) else jac or "2-point",
        (box.lower, box.upper),
        "trf" if method == "lm" else method,
        **keywords,
    )
    if not fit.success:
        error = RuntimeError(f"Optimal parameters not found: {fit.message}")
        vars(error)["result"] = fit
        raise error
    covariance = _covariance(fit, box.lower < box.upper, absolute_sigma)
    if not full_output:
        return fit.x, covariance
    details = {"nfev": fit.nfev, "fvec": fit.fun, "ncalls": fit.ncalls}
    if method == "lm":
        details.update(pivoted_factors(dense(fit.jac), fit.fun), nfev=fit.ncalls)
    return fit.x, covariance, details, fit.message, fit.status


def _parameter_count(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("The signature of `f` does not show its parameters, so pass `p0`.")
    return count


def _inside(box: Box) -> Array:
    """Midway between two bounds, 1 inside a lone one, and else 1."""
    lower, upper = np.isfinite(box.lower), np.isfinite(box.upper)
    low, high = np.where(lower, box.lower, 0.0), np.where(upper, box.upper, 0.0)
    return np.where(upper, np.where(lower, (low + high) / 2, high - 1), low + 1)


def _least_squares_keywords(given: dict[str, Any], method: str) -> tuple[dict[str, Any], bool]:
    """The keywords under `least_squares`'s names, and whether `jac` returns its transpose."""
    if "args" in given:
        raise ValueError(
            "`curve_fit` takes no `args`. Close `f` over them, or put them in `xdata`."
        )
    keywords = dict(given)
    keywords.setdefault("max_nfev", keywords.pop("maxfev", None) or None)
    if method != "lm":
        return keywords, False
    keywords.pop("factor", None)  # MINPACK's first radius
    if noise := keywords.pop("epsfcn", None):
        keywords["diff_step"] = np.sqrt(max(noise, np.finfo(float).eps))
    if (diagonal := keywords.pop("diag", None)) is not None:
        keywords["x_scale"] = 1 / np.asarray(diagonal, dtype=float)
    keywords = {k: v for k, v in keywords.items() if k not in ("ftol", "xtol", "gtol") or v}
    return keywords, bool(keywords.pop("col_deriv", False))


def _covariance(fit: OptimizeResult, moving: Any, absolute: bool) -> Array:
    with np.errstate(all="ignore"):
        inverse = normal_inverse(dense(fit.jac)[:, moving]) if moving.any() else np.zeros((0, 0))
    spare = fit.fun.size - int(moving.sum())
    if inverse is None or (spare <= 0 and not absolute):
        cause = "the data do not determine them all" if inverse is None else "no data are to spare"
        warnings.warn(
            f"Covariance of the parameters could not be estimated: {cause}.",
            OptimizeWarning,
            stacklevel=3,
        )
        return np.full((moving.size,) * 2, np.inf)
    covariance = np.zeros((moving.size,) * 2)
    covariance[np.ix_(moving, moving)] = inverse * (1.0 if absolute else 2 * fit.cost / spare)
    return covariance
