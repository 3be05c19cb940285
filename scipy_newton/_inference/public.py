"""What the answer means: its covariance, its errors, their table, and those of derived values."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._inference.delta_method import propagated
from scipy_newton._inference.estimate import check_order
from scipy_newton._inference.fit_arguments import (
    estimates,
    fit_box,
    read_level,
    read_names,
    read_result,
)
from scipy_newton._inference.objective_kinds import Kind, usable_uncertainty
from scipy_newton._inference.slopes import ParameterFunction
from scipy_newton._inference.summary import Summary, summarise, summarise_derived
from scipy_newton._least_squares.curve_result import CurveFit


def covariance(
    res: OptimizeResult | CurveFit,
    *,
    kind: Kind | None = None,
    nobs: float | None = None,
    sandwich: Any = None,
    clusters: ArrayLike | None = None,
) -> Array:
    """Give the covariance matrix of the estimates ``res.x``.

    Parameters
    ----------
    res : OptimizeResult or CurveFit
        A successful result of any scipy_newton method, of `least_squares`, or of `curve_fit`.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is: a negative log-likelihood; its mean; a sum of squared residuals,
        each divided by its known error; or any multiple of a sum of squared residuals of unknown
        variance. A plain objective needs it. A `GLM` knows its own, and a least-squares fit takes
        ``"squares"`` unless told ``"chi2"``, as `curve_fit` is by ``absolute_sigma``.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    sandwich : callable, GLM or True, optional
        Gives the sandwich covariance, which stays right if the model's variances are wrong. For a
        plain objective, pass a function of x that returns each observation's term of f. For a
        `GLM` pass the model, and for a least-squares fit pass True. It does not depend on the
        scale of f, so ``kind`` is not needed.
    clusters : array_like, optional
        A label for each observation. With ``sandwich``, those that share a label may be
        correlated. For G clusters, N observations and K parameters, the covariance is multiplied
        by G/(G − 1) · (N − 1)/(N − K).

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
        instance, or after ``final_hessian=False`` unless it is of a least-squares fit, a
        `GLM` or a large problem. The message says why.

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
    res = read_result(res)
    check_order(np.size(res.x), "Use `standard_errors`, or products with `res.hess_inv`.")
    return usable_uncertainty(res, kind, nobs, sandwich, clusters).covariance()


def standard_errors(
    res: OptimizeResult | CurveFit,
    *,
    kind: Kind | None = None,
    nobs: float | None = None,
    sandwich: Any = None,
    clusters: ArrayLike | None = None,
) -> Array:
    """Give the standard errors of the estimates ``res.x``.

    They are the square roots of the diagonal of `covariance`. A large problem's covariance is
    never stored whole, so there is no limit on size.

    Parameters
    ----------
    res : OptimizeResult or CurveFit
        A successful result of any scipy_newton method, of `least_squares`, or of `curve_fit`.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. A plain objective needs it.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    sandwich : callable, GLM or True, optional
        Gives errors that survive a wrong model, as for `covariance`.
    clusters : array_like, optional
        A label for each observation, as for `covariance`.

    Returns
    -------
    ndarray
        An error is infinite for a parameter that is not identified, and NaN for one that is on a
        bound, on a kink, or fixed by the constraints.

    Raises
    ------
    ValueError
        If the result has no errors to give: after a failure, for instance, or after
        ``final_hessian=False`` unless it is of a least-squares fit, a
        `GLM` or a large problem. The message says why.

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
    return np.sqrt(usable_uncertainty(read_result(res), kind, nobs, sandwich, clusters).variances())


def summary(
    res: OptimizeResult | CurveFit,
    *,
    kind: Kind | None = None,
    nobs: float | None = None,
    sandwich: Any = None,
    clusters: ArrayLike | None = None,
    names: Iterable[object] | None = None,
) -> Summary:
    """Tabulate the estimates and their errors, under the verdict and the condition number.

    Parameters
    ----------
    res : OptimizeResult or CurveFit
        Any result. If it has no errors to give, the table says why.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. Without it, a plain objective gets no errors.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    sandwich : callable, GLM or True, optional
        Gives errors that survive a wrong model, as for `covariance`.
    clusters : array_like, optional
        A label for each observation, as for `covariance`.
    names : sequence, optional
        A label for each parameter. The default comes from pandas inputs, or from the signature of
        the model that `curve_fit` was given.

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
    return summarise(read_result(res), names, kind, nobs, sandwich, clusters)


def propagate(
    function: Callable[[Array], ArrayLike],
    result: OptimizeResult | CurveFit,
    *,
    level: float = 0.95,
    kind: Kind | None = None,
    nobs: float | None = None,
    sandwich: Any = None,
    clusters: ArrayLike | None = None,
    names: Iterable[object] | None = None,
    bounds: Any = None,
    derivatives: str = "auto",
) -> Summary:
    """Give the errors of any function of the parameters, by the delta method.

    The function may be a half-life, a ratio, or a whole curve on a grid. It is differenced, and
    taken as linear over the parameters' errors.

    Parameters
    ----------
    function : callable
        ``function(x)`` takes the vector of parameters, and returns a number or an array. An array
        with several axes is flattened.
    result : OptimizeResult or CurveFit
        A successful result of any scipy_newton method, of `least_squares`, or of `curve_fit`.
    level : float
        The confidence level of the intervals. They use Student's t if the variance is estimated
        from the data, and otherwise the normal distribution.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. A plain objective needs it.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    sandwich : callable, GLM or True, optional
        Gives errors that survive a wrong model, as for `covariance`.
    clusters : array_like, optional
        A label for each observation, as for `covariance`.
    names : sequence, optional
        A label for each output.
    bounds : optional
        Those of the fit, if ``function`` must not be called outside them. A `CurveFit` knows its
        own. Parameters that ended on a bound are never moved.
    derivatives : str
        How to differentiate `function`, as for `jacobian`. The default takes steps that are
        fractions of the standard errors.

    Returns
    -------
    Summary
        Its ``estimates``, ``errors``, ``lower`` and ``upper`` have an entry for each output, and
        ``covariance`` is formed only if it is read. Fixed parameters add nothing to an error. An
        error is infinite if its output changes along a direction that the fit left undetermined.

    Raises
    ------
    ValueError
        If the result has no errors to give, or ``function`` is not finite at the estimates.

    See Also
    --------
    covariance : That of the parameters themselves.
    profile : Intervals that stay right where the likelihood is far from a parabola.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: ((x[0] - 3) / 0.5) ** 2, [0.0])
    >>> area = scipy_newton.propagate(lambda x: x[0] ** 2, result, kind="chi2")
    >>> area.errors.round(4).tolist(), area.lower.round(2).tolist(), area.upper.round(2).tolist()
    ([3.0], [3.12], [14.88])
    """
    fit, level = read_result(result, "result"), read_level(level)
    uncertainty = usable_uncertainty(fit, kind, nobs, sandwich, clusters)
    x, box = estimates(fit), fit_box(result, bounds, "cost" in fit)
    if (box.clip(x) != x).any():
        raise ValueError(f"`bounds` must be those of the fit, but leave out its estimates {x}.")
    derived = ParameterFunction(function, "function", x, box, derivatives)
    labels = read_names(names, derived.values.size, "value")
    return summarise_derived(
        labels, derived.values, *propagated(derived, uncertainty), uncertainty, level
    )
