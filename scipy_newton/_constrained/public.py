"""The public methods for general constraints."""

from __future__ import annotations

from scipy_newton._constrained.methods import interior_point_plan, sqp_plan
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe


@method
def sqp() -> Recipe:
    """Minimise under constraints by trust-region sequential quadratic programming.

    Each step solves a quadratic program on the Hessian of the Lagrangian, and a filter accepts
    it. It needs the fewest calls, and suits up to a few hundred variables and constraints.

    {shared}

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    >>> minimize(sum, [1.0, 0.0], method=scipy_newton.sqp, constraints=circle).x.round(6).tolist()
    [-1.0, -1.0]
    """
    return Recipe("sqp", sqp_plan, takes_constraints=True)


@method
def interior_point() -> Recipe:
    """Minimise under constraints by a primal-dual interior-point method.

    Its iterations hardly grow with the number of inequalities. The last steps are those of
    `sqp`, so active bounds hold exactly. Past 500 variables, sparse derivatives stay sparse.

    {shared}

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint, minimize
    >>> import scipy_newton
    >>> result = minimize(
    ...     lambda x: -x[0] - 2 * x[1],
    ...     [0.0, 0.0],
    ...     method=scipy_newton.interior_point,
    ...     bounds=(0, 3),
    ...     constraints=LinearConstraint([1, 1], ub=4),
    ... )
    >>> result.x.round(9).tolist()
    [1.0, 3.0]
    """
    return Recipe("interior_point", interior_point_plan, takes_constraints=True)
