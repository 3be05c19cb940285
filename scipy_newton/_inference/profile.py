"""Profile-likelihood intervals: traces each side, and gathers the results."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._inference.fit_arguments import read_level
from scipy_newton._inference.objective_kinds import Kind
from scipy_newton._inference.profile_refits import Trace
from scipy_newton._inference.profile_result import Profile
from scipy_newton._inference.profile_search import Search, end_values
from scipy_newton._inference.profiler import Profiler, read_fit
from scipy_newton._least_squares.curve_result import CurveFit


def profile(
    fun: Callable[..., Any] | CurveFit,
    res: OptimizeResult | CurveFit | None = None,
    *,
    kind: Kind | None = None,
    nobs: float | None = None,
    level: float = 0.95,
    parameters: int | str | Iterable[int | str] | None = None,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    workers: Any = None,
    names: Iterable[object] | None = None,
    domain_errors: type[Exception] | tuple[type[Exception], ...] | None = None,
    derivatives: str = "auto",
    disp: bool = False,
) -> Profile:
    """Find confidence intervals from the profile likelihood, as Minuit's MINOS does.

    Each parameter in turn is moved away from its estimate, and the others are fitted again. The
    interval ends where twice the drop in log-likelihood reaches a threshold. Unlike an interval
    from a standard error, it need not be symmetric, it respects bounds, and it does not depend on
    how the parameter is transformed.

    Parameters
    ----------
    fun : callable, SumOfSquares, GLM or CurveFit
        The objective that was minimised. For a result of `least_squares`, it may also be the
        function that gives the residuals. What `curve_fit` returns needs nothing else: it knows its
        model, its result and its bounds.
    res : OptimizeResult
        The successful fit. If it holds no measured Hessian, as after one of scipy's methods or
        ``final_hessian=False``, `newton` first continues from ``res.x``.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. A plain objective needs it.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    level : float
        The confidence level, between 0 and 1. For the one-sigma errors of MINOS, pass 0.6827.
    parameters : int, str or a sequence of them, optional
        The parameters to profile, by index or by name. The default is all of them.
    args : tuple
        Extra arguments for ``fun`` and ``jac``, as in the fit.
    jac : callable or bool, optional
        The gradient, as in the fit. It is not required, but it saves calls.
    bounds, constraints : optional
        Those of the fit, which a result does not record. No function is called outside the bounds.
    workers : int, map-like callable, executor or Dask client, optional
        Traces the sides of the intervals in parallel, of which each parameter has two.
    names : sequence, optional
        A label for each entry of ``res.x``. The default is ``res.names``, if there is one.
    domain_errors : exception class or tuple of them, optional
        Exceptions that mean that a point is outside the domain, as for `newton`.
    derivatives : str
        How the refits find their derivatives, as for `newton`. A function that takes tensors
        needs ``"torch"``.
    disp : bool
        Print a line as each refit ends.

    Returns
    -------
    Profile
        The ends ``lower`` and ``upper``, how each arose, and the curves. `plot` draws it.

    Raises
    ------
    ValueError
        If the fit failed, or if ``fun``, ``args``, ``bounds`` or ``constraints`` do not match it.

    Warns
    -----
    OptimizeWarning
        If a refit finds a lower minimum than ``res``, or an end could not be found.

    See Also
    --------
    contour : The joint region of two parameters.
    standard_errors : Errors from the curvature at the minimum, at no further cost.

    Notes
    -----
    The threshold is the ``level`` quantile of χ² with one degree of freedom. If the variance is
    estimated from the residuals, it is the square of Student's t instead, which makes the
    interval exact for a linear model. That is so for ``kind="squares"``, and for a gamma or
    Gaussian `GLM`.

    References
    ----------
    .. [1] D. J. Venzon and S. H. Moolgavkar, "A method for computing profile-likelihood-based
           confidence intervals", *Applied Statistics* 37, 87-94, 1988.

    Examples
    --------
    The rate of a Poisson process, from a count of 3:

    >>> import numpy as np
    >>> import scipy_newton
    >>> def nll(rate):
    ...     return rate[0] - 3 * np.log(rate[0])
    >>> result = scipy_newton.newton(nll, [1.0], bounds=(1e-9, None))
    >>> interval = scipy_newton.profile(nll, result, kind="nll", bounds=(1e-9, None))
    >>> interval.lower.round(2).tolist(), interval.upper.round(2).tolist()
    ([0.75], [7.78])
    """
    level = read_level(level)
    problem, res = read_fit(fun, res, args, jac, bounds, constraints, domain_errors, derivatives)
    profiler = Profiler(problem, res, kind, nobs, names, parameters)
    indices, threshold = profiler.indices, profiler.uncertainty.threshold(level)
    sides = profiler.sides(threshold, disp)
    traces = profiler.spread(Search, sides, workers)
    ends, below, above = end_values(sides, traces), traces[::2], traces[1::2]
    found = Profile(
        errors=np.sqrt(profiler.columns[:, indices].diagonal()),
        lower=ends[0],
        upper=ends[1],
        lower_status=[side.edge[0].status for side in below],
        upper_status=[side.edge[0].status for side in above],
        curves=[_curve(*parts, threshold) for parts in zip(indices, below, above, strict=True)],
        level=level,
        threshold=threshold,
        **profiler.shared_fields(traces),
    )
    if "failed" in found.lower_status + found.upper_status:
        warn_user(
            "An end of an interval is NaN, because the refits near it did not converge. Check "
            "`jac`, and pass the edges of the domain of f as `bounds`."
        )
    return found


def _curve(index: int, below: Trace, above: Trace, threshold: float) -> dict[str, Array]:
    """The refits that converged, or that are inside the interval even so."""
    refits = below.points + above.points
    points = [point for point in refits if point.status == "closed" or point.deviance < threshold]
    x = np.array([point.x for point in points])
    values, order = np.unique(x[:, index], return_index=True)
    deviances = np.array([point.deviance for point in points])
    return {"value": values, "deviance": deviances[order], "x": x[order]}
