"""The two methods that are made for a `SumOfSquares`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

from scipy_newton._core.loop import Plan, Stage
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import StepLimits, Stepper
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._least_squares.derivatives import residual_problem
from scipy_newton._least_squares.models import ResidualModels
from scipy_newton._least_squares.objective import ResidualObjective
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.steps import FullStepFirst, Marquardt
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._least_squares.zero_residual import ZeroResidualTest
from scipy_newton._termination.convergence import ConvergenceTest


def marquardt_plan(setup: Setup) -> Plan:
    """The problem and the stage that every least-squares fit uses by default."""
    return _plan("levenberg_marquardt", Marquardt, setup, learns_second=True)


def _plan(
    name: str, stepper: Callable[[Problem, StepLimits], Stepper], setup: Setup, learns_second: bool
) -> Plan:
    setup.refuse_unused("hess_sparsity", "preconditioner")
    calls = cast(ResidualCalls, setup.calls)
    objective = ResidualObjective(calls, ResidualModels(calls, setup.schemes), learns_second)
    problem = residual_problem(calls, objective)
    test = ZeroResidualTest(problem, ConvergenceTest(problem, setup.tolerances))
    return problem, [Stage(name, stepper(problem, setup.limits), test)]


@method
def levenberg_marquardt() -> Recipe:
    """Minimise a `SumOfSquares` by Gauss-Newton steps in a trust region.

    A poor step is bent to follow the residuals' curvature. Where the residuals stay large, a
    secant estimate of the rest of the Hessian keeps the convergence fast. It takes bounds.

    {shared}

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> valley = scipy_newton.SumOfSquares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> minimize(valley, [-1.2, 1.0], method=scipy_newton.levenberg_marquardt).x.round(9).tolist()
    [1.0, 1.0]
    """
    return Recipe("levenberg_marquardt", marquardt_plan, objective=SumOfSquares)


@method
def gauss_newton() -> Recipe:
    """Minimise a `SumOfSquares` by solving Js = -r, with a backtracking line search.

    It converges quadratically where the residuals vanish, and linearly where they do not. It
    takes bounds.

    {shared}

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> line = scipy_newton.SumOfSquares(lambda p: [p[0] - 1, p[0] + p[1] - 3, p[0] + 2 * p[1] - 5])
    >>> minimize(line, [0.0, 0.0], method=scipy_newton.gauss_newton).x.round(9).tolist()
    [1.0, 2.0]
    """
    plan = partial(_plan, "gauss_newton", FullStepFirst, learns_second=False)
    return Recipe("gauss_newton", plan, objective=SumOfSquares)
