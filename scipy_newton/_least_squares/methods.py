"""`SumOfSquares`, and the two methods made for it."""

from __future__ import annotations

from scipy_newton._core.loop import Stage
from scipy_newton._core.stepper import StepLimits
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Plan, Recipe
from scipy_newton._least_squares.backtracking import FullStepFirst
from scipy_newton._least_squares.marquardt import Marquardt
from scipy_newton._least_squares.objective import ResidualProblem
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.sum_of_squares import SumOfSquares


def marquardt_plan(calls: ResidualCalls, schemes: Schemes, limits: StepLimits) -> Plan:
    """The problem and the stage that every least-squares fit uses by default."""
    problem = ResidualProblem(calls, schemes, second_order=True)
    return problem, [Stage("levenberg_marquardt", Marquardt(problem, limits))]


def _gauss_newton_plan(calls: ResidualCalls, schemes: Schemes, limits: StepLimits) -> Plan:
    problem = ResidualProblem(calls, schemes, second_order=False)
    return problem, [Stage("gauss_newton", FullStepFirst(problem, limits))]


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
    return Recipe(
        "levenberg_marquardt", None, None, objective=SumOfSquares, residual=marquardt_plan
    )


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
    return Recipe("gauss_newton", None, None, objective=SumOfSquares, residual=_gauss_newton_plan)
