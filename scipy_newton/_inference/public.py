"""What the answer means: its covariance, its standard errors, and a table of both."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._inference.objective_kinds import Kind, check_result, usable_uncertainty
from scipy_newton._inference.summary import Summary, summarise

# A covariance of this order takes 800 MB.
_MOST_VARIABLES = 10_000


def covariance(
    res: OptimizeResult, *, kind: Kind | None = None, nobs: float | None = None
) -> Array:
    """Give the covariance matrix of the estimates ``res.x``.

    Parameters
    ----------
    res : OptimizeResult
        A successful result of any scipy_newton method, or of `least_squares`.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is: a negative log-likelihood; its mean; a sum of squared residuals,
        each divided by its known error; or any multiple of a sum of squared residuals of unknown
        variance. A plain objective needs it. A `GLM` knows its own, and a least-squares fit takes
        ``"squares"`` unless told ``"chi2"``.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.

    Returns
    -------
    ndarray
        The variance is infinite for a parameter that is not identified, and NaN for one that is
        on a bound, on a kink, or fixed by the constraints. The covariances of both are NaN, and the
        other parameters' are those with the second kind taken as constants.

    Raises
    ------
    ValueError
        If the result has more than 10,000 variables, or no errors to give: after a failure, for
        instance, or after ``final_hessian=False``. The message says why.

    See Also
    --------
    standard_errors : The square roots of the diagonal.
    profile : Intervals that stay right where the likelihood is far from a parabola.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: ((x[0] - 3) / 0.5) ** 2, [0.0])
    >>> scipy_newton.covariance(result, kind="chi2").round(4).tolist()
    [[0.25]]
    """
    check_result(res)
    if (size := np.size(res.x)) > _MOST_VARIABLES:
        raise ValueError(
            f"`res` has {size} variables, whose covariance would take {8e-9 * size**2:.1f} GB; the "
            f"limit is {_MOST_VARIABLES}. Use `standard_errors`, or products with `res.hess_inv`."
        )
    return usable_uncertainty(res, kind, nobs).covariance()


def standard_errors(
    res: OptimizeResult, *, kind: Kind | None = None, nobs: float | None = None
) -> Array:
    """Give the standard errors of the estimates ``res.x``.

    They are the square roots of the diagonal of `covariance`. A large problem's covariance is
    never stored whole, so there is no limit on size.

    Parameters
    ----------
    res : OptimizeResult
        A successful result of any scipy_newton method, or of `least_squares`.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. A plain objective needs it.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.

    Returns
    -------
    ndarray
        An error is infinite for a parameter that is not identified, and NaN for one that is on a
        bound, on a kink, or fixed by the constraints.

    Raises
    ------
    ValueError
        If the result has no errors to give: after a failure, for instance, or after
        ``final_hessian=False``. The message says why.

    See Also
    --------
    summary : A table of the estimates and their errors.
    profile : Intervals that stay right where the likelihood is far from a parabola.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: (x[0] - 3) ** 2 + (x[1] + x[2]) ** 2, [0, 1, 2])
    >>> scipy_newton.standard_errors(result, kind="chi2").round(4).tolist()
    [1.0, inf, inf]
    """
    check_result(res)
    return np.sqrt(usable_uncertainty(res, kind, nobs).variances())


def summary(
    res: OptimizeResult,
    *,
    kind: Kind | None = None,
    nobs: float | None = None,
    names: Iterable[object] | None = None,
) -> Summary:
    """Tabulate the estimates and their errors, under the verdict and the condition number.

    Parameters
    ----------
    res : OptimizeResult
        Any result. If it has no errors to give, the table says why.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. Without it, a plain objective gets no errors.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    names : sequence, optional
        A label for each parameter. The default is ``res.names``, which pandas inputs supply.

    Returns
    -------
    Summary
        It prints as a table, in a notebook too.

    See Also
    --------
    standard_errors : The errors alone.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: ((x[0] - 3) / 0.5) ** 2, [0.0])
    >>> print(scipy_newton.summary(result, kind="chi2", names=["mass"]))  # doctest: +ELLIPSIS
    verdict    Success. ...
    parameter  estimate  std. error
    mass              3         0.5
    """
    check_result(res)
    return summarise(res, kind, nobs, names)
