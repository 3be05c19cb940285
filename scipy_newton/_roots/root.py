"""`root`, with the signature and the result of scipy's."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._core.loop import Stage
from scipy_newton._core.stepper import StepLimits
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._driver.recipe import Plan, Recipe
from scipy_newton._driver.solve import Request, solve
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.results import root_result
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._roots.arguments import Equations, RootSettings
from scipy_newton._roots.objective import RootOptions, RootProblem
from scipy_newton._roots.search import RootSearch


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
    fun, x0, args
        As in scipy.
    method : str
        Any of scipy's names. ``"krylov"`` asks for Newton-Krylov, which never forms the Jacobian,
        and ``"lm"`` allows more equations than variables. Otherwise the name sets only the shape
        of x and the result's extra fields.
    jac : callable or bool, optional
        The Jacobian as an array, a sparse matrix or an operator; or True if ``fun`` returns both.
    tol : float, optional
        Stop once ‖F‖ has fallen by this factor, and Newton's step is this fraction of x. The
        default is to go on to a step of 1e-10 of x, or to the noise in F.
    callback : callable, optional
        Called as ``callback(x, F)`` after each iteration.
    options : dict, optional
        Those of scipy's methods; ``jac_sparsity``; and ``derivatives``, ``maxtime``,
        ``vectorized`` and ``workers`` as for `newton`.

    Returns
    -------
    OptimizeResult
        With scipy's fields and status codes. ``success`` is True only at a root, never at a
        local minimum of ‖F‖.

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
    objective._form = dataclasses.replace(objective._form, name="fun", units=settings.units())

    def observe(intermediate_result: OptimizeResult) -> None:
        assert callback is not None
        callback(*map(equations.shaped, (intermediate_result.x, intermediate_result.residuals)))

    plan = partial(_plan, settings.root_options(equations.has_jacobian))
    observer = None if callback is None else observe
    request = Request(
        objective, equations.start, args, None, None, None, None, (), observer, settings.common()
    )
    run, result = solve(Recipe("root", None, None, residual=plan), request)
    with np.errstate(all="ignore"):
        found = root_result(run, result, settings.method)
    found.update(x=equations.shaped(found.x), fun=equations.shaped(found.fun))
    return found


def _plan(options: RootOptions, calls: ResidualCalls, schemes: Schemes, limits: StepLimits) -> Plan:
    problem = RootProblem(calls, schemes, options)
    return problem, [Stage("newton", RootSearch(problem, limits), leaves_start=True)]
