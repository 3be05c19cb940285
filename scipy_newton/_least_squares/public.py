"""The public methods for a `SumOfSquares`."""

from __future__ import annotations

from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._least_squares.methods import gauss_newton_plan, marquardt_plan
from scipy_newton._least_squares.sum_of_squares import SumOfSquares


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
    return Recipe("gauss_newton", gauss_newton_plan, objective=SumOfSquares)
