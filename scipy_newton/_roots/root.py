"""`root`, with the signature and the result of scipy's."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.causes import Cause
from scipy_newton._core.loop import Plan
from scipy_newton._core.printed_result import Result
from scipy_newton._core.status import Status
from scipy_newton._core.transitions import Stage
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._driver.solve import Request, continued, solve
from scipy_newton._least_squares.methods import marquardt_plan
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.results import converting_interrupts, pivoted_factors
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._linalg.gram import normal_inverse
from scipy_newton._roots.arguments import Equations, RootOptions, RootSettings
from scipy_newton._roots.objective import RootModels, RootProblem
from scipy_newton._roots.search import RootSearch
from scipy_newton._roots.termination import RootTest

_ROOT_CODES = {Status.CONVERGED: 1, Status.BUDGET: 2}


def root(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solve ``fun(x) = 0`` by Newton's method, as `scipy.optimize.root` is called.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns as many values as there are unknowns.
    x0 : array_like
        The starting point.
    args : tuple
        Extra arguments for `fun` and `jac`.
    method : str
        Any of scipy's names. ``"krylov"`` asks for Newton-Krylov, which never forms the Jacobian,
        and ``"lm"`` allows more equations than unknowns, which it solves by least squares.
        Otherwise the name sets only the shape of x and the result's extra fields.
    jac : callable or bool, optional
        The Jacobian as an array, a sparse matrix or an operator; or True if `fun` returns both.
    tol : float, optional
        Stop once ‖F‖ has fallen by this factor, and Newton's step is this fraction of x. The
        default is to go on to a step of 1e-10 of x, or to the noise in F.
    callback : callable, optional
        Called as ``callback(x, F)`` after each iteration.
    options : dict, optional
        Those of scipy's methods; ``jac_sparsity``; and ``derivatives``, ``domain_errors``,
        ``maxtime``, ``vectorized``, ``workers`` and ``checkpoint`` as for `newton`.

    Returns
    -------
    Result
        An `OptimizeResult` with scipy's fields and status codes. ``success`` is True only at a
        root, never at a local minimum of ‖F‖, unless there are more equations than unknowns.
        ``ncalls`` counts the calls of `fun`, and ``algorithm`` says what ran.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid, or `fun` returns the wrong number of values.
    KeyboardInterrupt
        On Ctrl-C. Like any exception that ends a run, it has the best ``result`` so far.

    See Also
    --------
    least_squares : For equations that need not have an exact solution, or that have bounds.

    References
    ----------
    .. [1] J. E. Dennis and R. B. Schnabel, *Numerical Methods for Unconstrained Optimization and
       Nonlinear Equations*, SIAM, 1996, chapters 6 and 8.

    Examples
    --------
    >>> import scipy_newton
    >>> found = scipy_newton.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[0] - x[1] + 1], [1, 1])
    >>> found.success, found.x.round(8).tolist()
    (True, [3.0, 4.0])
    """
    settings = RootSettings(method, tol, options or {})
    equations = Equations(fun, jac, x0, settings)
    objective = SumOfSquares(
        equations.residuals,
        equations.jacobian if equations.has_jacobian else None,
        jac_sparsity=settings.pattern(equations.start.size),
    )
    objective._form = dataclasses.replace(
        objective._form,
        name="fun",
        units=settings.units(equations.start.size),
        reports_hessian=False,
    )

    def observe(intermediate_result: OptimizeResult) -> None:
        if callback is not None:
            callback(*map(equations.shaped, (intermediate_result.x, intermediate_result.residuals)))

    plan = partial(_plan, settings.root_options(equations.has_jacobian), settings.method == "lm")
    observer = None if callback is None else observe
    request = Request(
        objective, equations.start, args, None, None, None, None, (), observer, settings.common()
    )

    def converted(result: OptimizeResult) -> OptimizeResult:
        with np.errstate(all="ignore"):
            found = _root_result(result, settings.method)
        found["x"] = equations.shaped(result.x)
        if result.residuals.size:  # Ctrl-C may have ended the first call
            found["fun"] = equations.shaped(result.residuals)
        return found

    with converting_interrupts(converted):
        finding, result = solve(Recipe("root", plan), request)
        if settings.method == "lm" and finding.cause is Cause.NO_ROOT:
            result = _least_squares_point(request, result)
        return converted(result)


def _least_squares_point(request: Request, failure: OptimizeResult) -> OptimizeResult:
    """The same failure at a minimum of ‖F‖ itself, since the search had weighted the equations."""
    fit = continued(Recipe("root", marquardt_plan), request, failure)
    message = f"{failure.message} A least-squares fit from there gave x."
    fit.update(success=False, status=failure.status, message=message, nit=fit.nit + failure.nit)
    return fit


def _plan(options: RootOptions, takes_more: bool, setup: Setup) -> Plan:
    calls = cast(ResidualCalls, setup.calls)
    if takes_more and calls.residuals_at(calls.variables.start).size > calls.variables.count:
        return marquardt_plan(setup)
    problem = RootProblem(calls, RootModels(calls, setup.schemes, options), learns_second=False)
    test = RootTest(problem, options)
    return problem, [Stage("newton", RootSearch(problem, test, setup.limits), test)]


def _root_result(result: OptimizeResult, method: str) -> OptimizeResult:
    """With the factors of the last Jacobian that scipy's two MINPACK methods return."""
    minpack = method in ("hybr", "lm")
    built = Result(
        x=result.x,
        fun=result.residuals,
        success=result.success,
        status=_ROOT_CODES.get(result.status, 5 if minpack else 2),
        message=result.message,
        method=method,
        algorithm=result.method,
        nfev=result.nfev,
        njev=result.njev,
        nit=result.nit,
        ncalls=result.nfev,
        **{name: result[name] for name in {"replayed"} & result.keys()},
    )
    jacobian = result.residual_jac
    if method == "lm" and result.status is Status.BUDGET:
        built.status = 5
    elif method == "lm" and not result.success:
        built.status = 6
    known = "jac_error" in result and isinstance(jacobian, np.ndarray)
    if minpack and known and np.isfinite(jacobian).all():
        factors = _hybrid_factors if method == "hybr" else pivoted_factors
        built.update(factors(jacobian, result.residuals))
        if method == "lm":
            inverse = normal_inverse(jacobian, result.jac_error)
            built.cov_x = inverse.matrix if inverse.rank == result.x.size else None
    return built


def _hybrid_factors(jacobian: Array, residuals: Array) -> dict[str, Any]:
    factors, reflections = lapack.dgeqrf(jacobian, lwork=32 * len(jacobian))[:2]
    orthogonal = lapack.dorgqr(factors, reflections, lwork=32 * len(jacobian))[0]
    order = np.arange(len(jacobian))
    packed = factors[order[:, None] <= order]
    return {"fjac": orthogonal.T, "r": packed, "qtf": residuals @ orthogonal}
