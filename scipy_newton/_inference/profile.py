"""Profile-likelihood intervals: reads the arguments, traces each side, and gathers the results."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.constraints import read_constraints
from scipy_newton._core.inputs import read_bounds
from scipy_newton._core.options import read_domain_errors
from scipy_newton._core.structured import Structured
from scipy_newton._core.text import printable
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._core.variables import typical_size
from scipy_newton._inference.estimate import NoErrors, Uncertainty
from scipy_newton._inference.from_hessian import lacks_final_hessian
from scipy_newton._inference.objective_kinds import Kind, check_result, read_uncertainty
from scipy_newton._inference.profile_problem import FitProblem, Refitter
from scipy_newton._inference.profile_refits import Optimum, ProfilePoint
from scipy_newton._inference.profile_result import Profile
from scipy_newton._inference.profile_search import Side, Trace, trace
from scipy_newton._inference.summary import read_names
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._linalg.matrices import SMALL
from scipy_newton._linalg.variances import Inverse

# A difference in deviance below this moves an end by about 1e-4 of its distance, and is ignored.
_NEGLIGIBLE = 1e-3
# Two values of f are the same if they differ by less than this multiple of its noise.
_WITHIN_NOISE = 20.0
# With no standard error to go by, the first guess at an end is this fraction of the estimate.
_BLIND_GUESS = 0.2


def profile(
    fun: Callable[..., Any],
    res: OptimizeResult,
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
    disp: bool = False,
) -> Profile:
    """Find confidence intervals from the profile likelihood, as Minuit's MINOS does.

    Each parameter in turn is moved away from its estimate, and the others are fitted again. The
    interval ends where twice the drop in log-likelihood reaches a threshold. Unlike an interval
    from a standard error, it need not be symmetric, it respects bounds, and it does not depend on
    how the parameter is transformed.

    Parameters
    ----------
    fun : callable, SumOfSquares or GLM
        The objective that was minimised. For a result of `least_squares`, it may also be the
        function that gives the residuals.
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
    check_result(res)
    if isinstance(level, bool) or not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does, but is {level!r:.80}.")
    estimate = np.array(res.x, dtype=float).ravel()
    labels = read_names(res.get("names") if names is None else names, estimate.size)
    indices = _read_parameters(parameters, labels)
    if "cost" in res and not isinstance(fun, Structured):
        fun, jac = SumOfSquares(fun, jac if callable(jac) else None), None
        bounds = _least_squares_bounds(bounds, res)
    if not isinstance(constraints, dict) and np.iterable(constraints):
        constraints = list(constraints)  # every refit reads them again
    listed = constraints if isinstance(constraints, list) else [constraints]
    box, errors = read_bounds(bounds, estimate.size), read_domain_errors(domain_errors)
    problem = FitProblem(
        fun, args, jac, box, listed if read_constraints(constraints) else [], errors
    )
    _check_fit(res, problem, estimate, labels)
    refitter = Refitter(problem, estimate)
    optimum, uncertainty = _optimum(refitter, res, kind, nobs)
    threshold = _threshold(level, uncertainty.degrees_of_freedom)
    columns = [uncertainty.column(index) for index in indices]
    sides = [
        _side(optimum, index, sign, threshold, column, printable(labels[index]) if disp else None)
        for index, column in zip(indices, columns, strict=True)
        for sign in (-1, 1)
    ]
    traces = _traces(problem, optimum, sides, workers)
    below, above = traces[::2], traces[1::2]
    found = Profile(
        names=[labels[index] for index in indices],
        indices=indices,
        estimates=optimum.x[indices],
        errors=np.sqrt([column[index] for index, column in zip(indices, columns, strict=True)]),
        lower=np.array([side.end for side in below]),
        upper=np.array([side.end for side in above]),
        lower_status=[side.status for side in below],
        upper_status=[side.status for side in above],
        curves=[_curve(optimum, *parts) for parts in zip(indices, below, above, strict=True)],
        level=float(level),
        threshold=threshold,
        lower_minimum=_lower_minimum(refitter, optimum, traces),
        ncalls=refitter.count + sum(side.calls for side in traces),
    )
    _warn_of_doubts(found)
    return found


def _read_parameters(parameters: Any, labels: list[str]) -> list[int]:
    if parameters is None:
        return list(range(len(labels)))
    several = np.iterable(parameters) and not isinstance(parameters, str)
    indices = []
    for item in parameters if several else [parameters]:
        is_index = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if is_index and -len(labels) <= item < len(labels):
            indices.append(int(item) % len(labels))
        elif isinstance(item, str) and labels.count(item) == 1:
            indices.append(labels.index(item))
        else:
            raise ValueError(
                f"`parameters` must hold indices below {len(labels)}, or names that each belong to "
                f"one parameter, but holds {item!r:.80}."
            )
    if not indices:
        raise ValueError("`parameters` is empty. Leave it out to profile them all.")
    return indices


def _least_squares_bounds(bounds: Any, result: OptimizeResult) -> Any:
    """With the arguments of `least_squares`, bounds are (lower, upper) as they are there."""
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    try:
        lower, upper = (np.broadcast_to(side, np.shape(result.x)) for side in bounds)
    except (TypeError, ValueError):
        raise ValueError(
            "With the residuals of a `least_squares` fit, `bounds` must be a `Bounds` or (lower, "
            f"upper), as it was there, but is {bounds!r:.80}."
        ) from None
    return np.column_stack([lower, upper])


def _check_fit(result: OptimizeResult, problem: FitProblem, x: Array, labels: list[str]) -> None:
    """Raise if the result cannot be profiled, or came from other bounds or constraints."""
    if "cost" not in result and np.ndim(result.get("fun")):
        raise ValueError("`res` solves equations, so it has no profile. Fit with `least_squares`.")
    if not result.get("success"):
        raise ValueError(f"The fit failed, so it has no profile. {result.get('message', '')}")
    if "loss_derivatives" in result:
        raise ValueError(
            "A robust `loss` is not a log-likelihood, so its profile has no known threshold. Use "
            "`standard_errors`, or minimise a likelihood with heavy tails."
        )
    box, pressed = problem.box, np.asarray(result.get("active_mask", 0)) != 0
    ours = "flat" in result  # scipy's `least_squares` also flags a variable that is near a bound
    wrong = (box.clip(x) != x) | (pressed & ours & (box.clearance(x) > 16 * np.spacing(np.abs(x))))
    if wrong.any():
        index = int(np.argmax(wrong))
        raise ValueError(
            f"`bounds` must be those of the fit, but give {printable(labels[index])} the range "
            f"({box.lower[index]}, {box.upper[index]}). The fit ended at {x[index]:.7g}, "
            + ("on a bound." if box.lower[index] < x[index] < box.upper[index] else "outside it.")
        )
    if np.size(result.get("multipliers", ())) and not problem.constraints:
        raise ValueError("The fit had constraints, so pass the same `constraints` to `profile`.")


def _optimum(
    refitter: Refitter, result: OptimizeResult, kind: Any, nobs: Any
) -> tuple[Optimum, Uncertainty]:
    """The fit as the profiles need it, once `fun` is seen to give the value that it reports."""
    x = np.array(result.x, dtype=float).ravel()
    with refitter.context:
        value, reported = refitter.value(x), float(result.get("cost", result.fun))
    if "flat" not in result or lacks_final_hessian(result):
        result = refitter.minimise(x)
    uncertainty = read_uncertainty(result, kind, nobs)
    unit, noise = uncertainty.factor, result.get("noise", EPSILON * abs(value))
    if not abs(value - reported) <= max(_NEGLIGIBLE * unit, _WITHIN_NOISE * noise):
        raise ValueError(
            f"`fun` gives {value:.10g} at `res.x`, but the fit ended with {reported:.10g}. Pass "
            "the same `fun` and `args`, with the same data."
        )
    if not unit > _WITHIN_NOISE * noise:
        raise NoErrors(
            f"The noise in f ({noise:.1e}) hides the rise that would end an interval ({unit:.1e}). "
            "Either the model fits the data exactly, or `fun` must be computed more precisely."
        )
    inverse, covariance = uncertainty.inverse, None
    regular = result.get("smooth", True) and not inverse.undetermined.any()
    if regular and isinstance(inverse, Inverse) and x.size <= SMALL:
        covariance = unit * inverse.matrix
    x, value = np.array(result.x, dtype=float).ravel(), float(result.get("cost", result.fun))
    return Optimum(x, value, noise, unit, covariance), uncertainty


def _threshold(level: float, degrees_of_freedom: float) -> float:
    tail = (1 - level) / 2
    if math.isinf(degrees_of_freedom):
        return float(special.ndtri(tail) ** 2)
    return float(special.stdtrit(degrees_of_freedom, tail) ** 2)


def _side(
    optimum: Optimum, index: int, sign: int, threshold: float, column: Array, label: str | None
) -> Side:
    """The first step follows the parameter's column of the covariance, if it has one."""
    if math.isfinite(variance := column[index]):
        return Side(
            index, sign, threshold, math.sqrt(threshold * variance), column / variance, label
        )
    guess = _BLIND_GUESS * float(typical_size(optimum.x)[index])
    return Side(index, sign, threshold, guess, None, label)


def _traces(problem: FitProblem, optimum: Optimum, sides: list[Side], workers: Any) -> list[Trace]:
    if workers is None:
        return [trace(side, problem, optimum) for side in sides]
    from scipy_newton._parallel.remote_errors import Failure
    from scipy_newton._parallel.remote_function import RemoteFunction
    from scipy_newton._parallel.workers import worker_map  # multiprocessing is slow to import

    with worker_map(workers) as spread:
        outcomes = list((spread or map)(RemoteFunction(trace, (problem, optimum)), sides))
    for outcome in outcomes:
        if isinstance(outcome, Failure):
            raise outcome.error
    return outcomes


def _curve(optimum: Optimum, index: int, below: Trace, above: Trace) -> dict[str, Array]:
    points = [*below.points, ProfilePoint(optimum.x, 0.0), *above.points]
    x = np.array([point.x for point in points])
    values, order = np.unique(x[:, index], return_index=True)
    deviances = np.array([point.deviance for point in points])
    return {"value": values, "deviance": deviances[order], "x": x[order]}


def _lower_minimum(
    refitter: Refitter, optimum: Optimum, traces: list[Trace]
) -> OptimizeResult | None:
    """The fit from the lowest refit, if that is clearly below the optimum."""
    points = [point for side in traces for point in side.points]
    lowest = min(points, key=lambda point: point.deviance, default=None)
    margin = max(_NEGLIGIBLE, _WITHIN_NOISE * optimum.noise / optimum.unit)
    return refitter.minimise(lowest.x) if lowest and lowest.deviance < -margin else None


def _warn_of_doubts(found: Profile) -> None:
    if found.lower_minimum is not None:
        text = (
            f"A refit found a lower minimum, with f = {found.lower_minimum.fun:.10g}, so these "
            "intervals are not valid. Profile the attribute `lower_minimum` instead."
        )
        warn_user(text)
    if "failed" in found.lower_status + found.upper_status:
        text = (
            "An end of an interval is NaN, because the refits near it did not converge. Check "
            "`jac`, and pass the edges of the domain of f as `bounds`."
        )
        warn_user(text)
