"""The public methods for general constraints."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from scipy_newton._constrained.methods import interior_point_plan, sqp_plan
from scipy_newton._core.options import Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.method import Function, method, run_method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.solve import Request

if TYPE_CHECKING:
    from typing_extensions import Unpack


@method
def sqp(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise under constraints by trust-region sequential quadratic programming.

    Each step solves a quadratic program with the Hessian of the Lagrangian. It is accepted if it
    lowers either f or the violation, as judged by a filter. It usually needs fewer calls than
    `interior_point`, and suits up to a few hundred variables and constraints.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args) -> float``.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple
        Extra arguments for ``fun`` and its derivatives.
    jac, hess, hessp : callable, optional
        The gradient, the Hessian and its product with a vector, in any form that `newton` takes.
        Those that are missing are found by differences.
    bounds : Bounds or sequence of (min, max), optional
        Limits on the variables. No function is called outside them.
    constraints : dict, LinearConstraint, NonlinearConstraint or a list of them
        Equalities and inequalities, as SLSQP and trust-constr take them.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    newton : Chooses between this method and `interior_point`, and tries the other on a failure.

    References
    ----------
    .. [1] R. Fletcher and S. Leyffer, "Nonlinear programming without a penalty function",
       *Mathematical Programming* 91, 239-269, 2002.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    >>> minimize(sum, [1.0, 0.0], method=scipy_newton.sqp, constraints=circle).x.round(6).tolist()
    [-1.0, -1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = Recipe("sqp", sqp_plan, takes_constraints=True)
    return run_method(recipe, request)


@method
def interior_point(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise under constraints by a primal-dual interior-point method.

    Its iterations hardly grow with the number of inequalities. It finishes on the active set, so
    active bounds hold exactly. In a large problem, sparse derivatives stay sparse.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args) -> float``.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple
        Extra arguments for ``fun`` and its derivatives.
    jac, hess, hessp : callable, optional
        The gradient, the Hessian and its product with a vector, in any form that `newton` takes.
        Those that are missing are found by differences.
    bounds : Bounds or sequence of (min, max), optional
        Limits on the variables. No function is called outside them.
    constraints : dict, LinearConstraint, NonlinearConstraint or a list of them
        Equalities and inequalities, as SLSQP and trust-constr take them.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    newton : Chooses between this method and `sqp`, and tries the other on a failure.

    References
    ----------
    .. [1] A. Wächter and L. T. Biegler, "On the implementation of an interior-point filter
       line-search algorithm for large-scale nonlinear programming", *Mathematical Programming* 106,
       25-57, 2006.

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
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = Recipe("interior_point", interior_point_plan, takes_constraints=True)
    return run_method(recipe, request)
