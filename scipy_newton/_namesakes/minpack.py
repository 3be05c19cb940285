"""`fsolve` and `leastsq`, with the signatures and the results of scipy's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scipy_newton._base import Array
from scipy_newton._core.returns import BadReturn, joined
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._least_squares.arguments import from_minpack
from scipy_newton._least_squares.least_squares import NotFiniteStart, least_squares
from scipy_newton._least_squares.results import pivoted_factors
from scipy_newton._linalg.gram import normal_inverse
from scipy_newton._linalg.matrices import dense
from scipy_newton._namesakes.conventions import chosen
from scipy_newton._roots.root import root

# The default of scipy's `xtol` and `ftol`.
_TOLERANCE = 1.49012e-08
# MINPACK's flag for a status of `least_squares`. Its 4 would say that a variable has no effect.
_FIT_FLAGS = {0: 5, 1: 1, 2: 1, 3: 2}


def fsolve(
    func: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    fprime: Callable[..., Any] | None = None,
    full_output: int = 0,
    col_deriv: int = 0,
    xtol: float = _TOLERANCE,
    maxfev: int = 0,
    band: tuple[int, int] | None = None,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: ArrayLike | None = None,
) -> Any:
    """Solve ``func(x) = 0`` by `root`, as `scipy.optimize.fsolve` is called.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns as many values as there are unknowns.
    x0 : array_like
        The starting point, which is flattened.
    args : tuple
        Extra arguments for `func` and `fprime`.
    fprime : callable, optional
        The Jacobian, ``fprime(x, *args)``.
    full_output : bool
        Whether to return `infodict`, `ier` and `mesg` too. Without it, a failure gets a
        `RuntimeWarning`.
    col_deriv : bool
        Whether `fprime` returns the transpose of the Jacobian.
    xtol : float
        As the ``tol`` of `root`. At its default, the run goes on to full precision.
    maxfev : int
        The most calls of `func`. Zero is no limit.
    band : (int, int), optional
        How many diagonals below and above the main one the Jacobian has.
    epsfcn : float, optional
        The relative noise in `func`, which gives a first guess at the difference steps.
    factor : float
        MINPACK's first radius. It has no effect.
    diag : array_like, optional
        A first guess at the inverse of each variable's scale.

    Returns
    -------
    x : ndarray
        The root, or the last point of a search that failed.
    infodict : dict
        With `full_output`: ``nfev``, ``fvec``, and ``njev`` if there is an `fprime`. For the last
        Jacobian J = QR, ``fjac`` is Qᵀ, ``r`` is the upper triangle of R by rows, and ``qtf`` is
        Qᵀ times ``fvec``; they are NaN if there was none.
    ier : int
        With `full_output`: 1 at a root, 2 if `maxfev` was reached, and 5 for any other failure.
    mesg : str
        With `full_output`: why the search ended.

    See Also
    --------
    root : The same search, with a fuller result.

    Examples
    --------
    >>> import scipy_newton
    >>> scipy_newton.fsolve(lambda x: x**3 - 8, 1.0).round(9).tolist()
    [2.0]
    """
    options = {"col_deriv": col_deriv, "maxfev": maxfev, "band": band, "eps": epsfcn, "diag": diag}
    found = root(func, x0, args, jac=fprime, tol=chosen(xtol, _TOLERANCE), options=options)
    message = {
        1: "The solution converged.",
        2: f"The number of calls to function has reached its limit. {found.message}",
    }.get(found.status, f"The iteration is not making good progress. {found.message}")
    if not full_output:
        if not found.success:
            warn_user(message, RuntimeWarning)
        return found.x
    size = found.x.size
    shapes = {"fjac": (size, size), "r": (size * (size + 1) // 2,), "qtf": (size,)}
    details = {name: found.get(name, np.broadcast_to(np.nan, to)) for name, to in shapes.items()}
    counts = {"nfev": found.nfev} | ({} if fprime is None else {"njev": found.njev})
    return found.x, {**counts, **details, "fvec": found.fun}, found.status, message


def leastsq(
    func: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: int = False,
    col_deriv: int = False,
    ftol: float = _TOLERANCE,
    xtol: float = _TOLERANCE,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: ArrayLike | None = None,
) -> tuple[Any, ...]:
    """Minimise a sum of squares by `least_squares`, as `scipy.optimize.leastsq` is called.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns the m residuals, which are at least as many as the n variables.
    x0 : array_like
        The starting point, which is flattened.
    args : tuple
        Extra arguments for `func` and `Dfun`.
    Dfun : callable, optional
        The m × n Jacobian, ``Dfun(x, *args)``.
    full_output : bool
        Whether to return `cov_x`, `infodict` and `mesg` too. Without it, a failure gets a
        `RuntimeWarning`.
    col_deriv : bool
        Whether `Dfun` returns the transpose of the Jacobian.
    ftol, xtol, gtol : float
        As for `least_squares`. At their defaults, the run goes on to full precision.
    maxfev : int
        The most calls of `func` that are not for differencing. Zero is no limit.
    epsfcn : float, optional
        The relative noise in `func`, which gives a first guess at the difference steps.
    factor : float
        MINPACK's first radius. It has no effect.
    diag : array_like, optional
        A first guess at the inverse of each variable's scale.

    Returns
    -------
    x : ndarray
        The minimum, or the last point of a fit that failed.
    cov_x : ndarray or None
        With `full_output`: (JᵀJ)⁻¹, which times the variance of the residuals is the covariance of
        x. It is None after a failure, or if the residuals do not determine every variable.
    infodict : dict
        With `full_output`: ``nfev``, which counts every call, ``fvec``, and ``njev`` if there is a
        `Dfun`. For JP = QR, ``fjac`` holds Rᵀ, ``ipvt`` gives the permutation P, and ``qtf`` is Qᵀ
        times ``fvec``. As in scipy, ``ipvt`` counts from 0, or from 1 before scipy 1.15.
    mesg : str
        With `full_output`: why the fit ended.
    ier : int
        1 or 2 at a minimum, 5 if `maxfev` was reached, and 6 for any other failure. With
        `full_output`, an empty `x0` gives 0.

    See Also
    --------
    least_squares : The same fit, with bounds and a fuller result.

    Examples
    --------
    >>> import scipy_newton
    >>> x, flag = scipy_newton.leastsq(lambda x: [x[0] - 1, x[0] - 2], [0.0])
    >>> x.round(9).tolist(), flag
    ([1.5], 1)
    """
    args = args if isinstance(args, tuple) else (args,)
    if full_output and not np.size(x0):  # as when a caller has fixed every parameter
        empty = {"fvec": np.atleast_1d(func(np.zeros(0), *args)), "nfev": 1}
        return np.zeros(0), None, empty, "Improper input parameters: `x0` is empty.", 0
    tolerances = {"ftol": chosen(ftol, _TOLERANCE), "xtol": chosen(xtol, _TOLERANCE), "gtol": gtol}
    keywords = from_minpack({**tolerances, "epsfcn": epsfcn, "diag": diag})
    keywords.update(args=args, max_nfev=maxfev or None)
    if Dfun is not None:
        keywords["jac"] = (lambda *given: np.transpose(Dfun(*given))) if col_deriv else Dfun

    def residuals(x: Array, *given: Any) -> Any:
        values = joined(func(x, *given))
        if np.size(values) < x.size:
            raise BadReturn(
                f"Improper input: func input vector length N={x.size}, but `func` returned only "
                f"{np.size(values)} residuals. `least_squares` takes any number."
            )
        return values

    try:
        fit = least_squares(residuals, np.ravel(x0), method="lm", **keywords)
    except NotFiniteStart as error:
        if error.function_id != id(residuals):  # it comes from a fit inside `func`
            raise
        fit = error.result
    flag, message = _FIT_FLAGS.get(fit.status, 6), fit.message
    if flag == 5:
        message = f"Number of calls to function has reached maxfev = {maxfev}. {message}"
    if not full_output:
        if not fit.success:
            warn_user(message, RuntimeWarning)
        return fit.x, flag
    jacobian, covariance = dense(fit.jac), None
    if fit.success:
        inverse = normal_inverse(jacobian, fit.jac_error)
        covariance = inverse.matrix if inverse.rank == fit.x.size else None
    counts = {"nfev": fit.ncalls} | ({} if Dfun is None else {"njev": fit.njev})
    details = {"fvec": fit.fun, **counts, **pivoted_factors(jacobian, fit.fun)}
    return fit.x, covariance, details, message, flag
