"""`curve_fit`, with the signature and the results of scipy's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._automatic.backend import backend_for
from scipy_newton._base import Array, Mask
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._least_squares import arguments as fit_arguments
from scipy_newton._least_squares.curve_data import Curve, read_data
from scipy_newton._least_squares.curve_result import CurveFit, Source, positional_names
from scipy_newton._least_squares.least_squares import least_squares
from scipy_newton._least_squares.results import pivoted_factors
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.jacobian_inverse import gram_inverse
from scipy_newton._linalg.matrices import DENSE_LIMIT, dense
from scipy_newton._linalg.variances import Inverse, assembled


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
) -> CurveFit:
    """Fit ``f(xdata, *parameters)`` to `ydata`, as `scipy.optimize.curve_fit` does.

    It returns scipy's tuple, as a `CurveFit`, which `summary`, `plot`, `profile` and the other
    functions of a fit take whole.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *parameters)``.
    xdata : array_like or object
        The independent variable. A list, tuple or array becomes an array of floats, and anything
        else is passed to `f` as it is.
    ydata : array_like, shape (m,)
        The data. A datum that is masked in `ydata`, `xdata` or `sigma` is left out.
    p0 : array_like, optional
        The starting values. By default each is 1, or lies inside its bounds.
    sigma : float or array_like, optional
        The standard deviation of each datum, or their m × m covariance matrix.
    absolute_sigma : bool
        If False, only the relative sizes in `sigma` matter, and `pcov` is scaled to match the
        scatter of the residuals.
    check_finite : bool, optional
        Whether to refuse NaN and infinity in the data. It is True unless `nan_policy` is given.
    bounds : (lower, upper) or Bounds
        Limits on the parameters. `f` is never called outside them.
    method : {"lm", "trf", "dogbox"}, optional
        Checked as scipy checks it. The algorithm is always that of `least_squares`.
    jac : callable or {"2-point", "3-point", "cs", "jax", "torch"}, optional
        ``jac(xdata, *parameters)`` returns the model's m × n Jacobian.
    full_output : bool
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {None, "raise", "omit"}
        What to do with data that are NaN.
    **kwargs
        Passed to `least_squares`: ``loss``, ``f_scale``, ``derivatives``, ``checkpoint`` and so on.
        The keywords of `scipy.optimize.leastsq` are taken too.

    Returns
    -------
    popt : ndarray, shape (n,)
        The parameters.
    pcov : ndarray, shape (n, n)
        Their covariance, by scipy's formula. If the data do not determine them all, it is
        infinite, with an `OptimizeWarning`. With a robust loss, trust `covariance` instead.
    infodict : dict
        With `full_output`: scipy's entries, ``ncalls``, and ``smooth``, which is False if the
        minimum lies on a kink.
    mesg : str
        With `full_output`: why the fit ended.
    ier : int
        With `full_output`: the status of `least_squares`.

    Raises
    ------
    ValueError
        If an argument is invalid, or there are more than 10,000 parameters.
    RuntimeError
        If no minimum was found. The exception's attribute ``result`` holds the last fit.
    KeyboardInterrupt
        On Ctrl-C, with the same attribute.

    See Also
    --------
    least_squares : The same fit from residuals, with a fuller result.
    summary, plot, propagate : The fit as a table, as a figure, and the errors of derived values.

    Examples
    --------
    >>> import scipy_newton
    >>> popt, pcov = scipy_newton.curve_fit(lambda x, a, b: a * x**b, [1, 2, 3], [2, 16, 54])
    >>> popt.round(9).tolist()
    [2.0, 3.0]
    """
    size = _parameter_count(f) if p0 is None else np.size(p0)
    if size > DENSE_LIMIT:
        raise ValueError(
            f"`curve_fit` returns a dense covariance, which limits it to {DENSE_LIMIT} parameters, "
            f"but `p0` has {size}. Use `least_squares`, and then `standard_errors`."
        )
    box = fit_arguments.limits(fit_arguments.sides_by_label(bounds, p0), size)
    start = _inside(box) if p0 is None else p0 if np.ndim(p0) == 1 else np.ravel(p0)
    method = method or ("trf" if box.bounded else "lm")
    keywords, by_columns = _least_squares_keywords(kwargs, method)
    backend = backend_for(jac) or backend_for(keywords.get("derivatives"))
    model = f if backend is None else backend.model(f)
    curve = Curve(model, jac, by_columns, read_data(xdata, ydata, sigma, check_finite, nan_policy))
    if method == "lm" and box.bounded:
        raise ValueError("method='lm' cannot take `bounds`. Leave `method` out.")
    if method == "lm" and 1 < curve.data.y.size < size:
        raise TypeError(
            f"The number of func parameters={size} is above that of the data, {curve.data.y.size}."
        )
    fit = least_squares(
        curve.residuals,
        start,
        curve.jacobian if callable(jac) else jac or "2-point",
        (box.lower, box.upper) if box.bounded else (-np.inf, np.inf),
        "trf" if method == "lm" else method,
        **keywords,
    )
    if not fit.success:
        error = RuntimeError(f"Optimal parameters not found: {fit.message}")
        vars(error)["result"] = fit
        raise error
    covariance = _covariance(fit, box.lower < box.upper, absolute_sigma)
    items: tuple[Any, ...] = (fit.x.copy(), covariance)  # people change `popt` in place
    if full_output:
        details = {"nfev": fit.nfev, "fvec": fit.fun.copy(), "ncalls": fit.ncalls}
        if method == "lm":
            details.update(pivoted_factors(dense(fit.jac), fit.fun), nfev=fit.ncalls)
        items += ({**details, "smooth": fit.smooth}, fit.message, fit.status)
    fit.update(absolute_sigma=bool(absolute_sigma), kept=curve.data.kept)
    curve.data.detach()
    returned = CurveFit(items)
    returned._result, returned._bounds = fit, np.array([box.lower, box.upper])
    returned._source = Source(curve, keywords.get("domain_errors"))
    return returned


def _parameter_count(function: Callable[..., Any]) -> int:
    count = len(positional_names(function)[0]) - 1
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
    keywords = fit_arguments.from_minpack(keywords)
    return keywords, bool(keywords.pop("col_deriv", False))


def _covariance(fit: OptimizeResult, moving: Mask, absolute: bool) -> Array:
    size, count = moving.size, int(moving.sum())
    if not count:
        return np.zeros((size, size))
    with np.errstate(all="ignore"):
        inverse = None if fit.singular else _normal_inverse(fit, moving)
    spare = fit.fun.size - count
    if inverse is None or (spare <= 0 and not absolute):
        cause = "the data do not determine them all" if inverse is None else "no data are to spare"
        warn_user(f"Covariance of the parameters could not be estimated: {cause}.")
        return np.full((size, size), np.inf)
    inverse *= 1.0 if absolute else 2 * fit.cost / spare
    if count == size:
        return inverse
    covariance = np.zeros((size, size))
    covariance[np.ix_(moving, moving)] = inverse
    return covariance


def _normal_inverse(fit: OptimizeResult, moving: Mask) -> Array | None:
    """(JᵀJ)⁻¹, or None if J has not full rank. As in scipy, a parameter on a bound counts."""
    jacobian, errors = fit.jac, fit.jac_error
    if not moving.all():
        jacobian, errors = jacobian[:, moving], errors[..., moving]
    rows, size = jacobian.shape
    inverse = None if rows < size else gram_inverse(jacobian, errors)
    if inverse is None or inverse.rank < size:
        return None
    return inverse.matrix if isinstance(inverse, Inverse) else assembled(inverse.times, size)
