"""The public methods for a `SumOfSquares`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from scipy_newton._core.options import Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.method import Function, method, run_method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.solve import Request
from scipy_newton._least_squares.methods import gauss_newton_plan, marquardt_plan
from scipy_newton._least_squares.sum_of_squares import SumOfSquares

if TYPE_CHECKING:
    from typing_extensions import Unpack


@method
def levenberg_marquardt(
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
    """Minimise a `SumOfSquares` by Gauss-Newton steps in a trust region.

    A poor step gets a second-order correction, which follows the residuals' curvature. Where the
    residuals stay large, a secant estimate of the rest of the Hessian keeps convergence fast.

    Parameters
    ----------
    fun : SumOfSquares
        The residuals, with their Jacobian if you have it.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple
        Extra arguments for the residuals and their Jacobian.
    jac, hess, hessp : None
        Leave these out: a `SumOfSquares` brings its own derivatives.
    bounds : Bounds or sequence of (min, max), optional
        Limits on the variables. No function is called outside them.
    constraints : tuple
        Must be empty. `newton` takes constraints.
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
        An `OptimizeResult`, with the fields that `newton` gives. It also has ``residuals`` and
        ``residual_jac``.

    See Also
    --------
    least_squares, curve_fit : The same algorithm, with the interface of scipy's functions.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 10.3.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> valley = scipy_newton.SumOfSquares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> minimize(valley, [-1.2, 1.0], method=scipy_newton.levenberg_marquardt).x.round(9).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = Recipe("levenberg_marquardt", marquardt_plan, objective=SumOfSquares)
    return run_method(recipe, request)


@method
def gauss_newton(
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
    """Minimise a `SumOfSquares` by Gauss-Newton steps, with a backtracking line search.

    Each step s is the least-squares solution of Js = -r. Convergence is quadratic where the
    residuals r vanish at the answer, and linear where they do not.

    Parameters
    ----------
    fun : SumOfSquares
        The residuals, with their Jacobian if you have it.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple
        Extra arguments for the residuals and their Jacobian.
    jac, hess, hessp : None
        Leave these out: a `SumOfSquares` brings its own derivatives.
    bounds : Bounds or sequence of (min, max), optional
        Limits on the variables. No function is called outside them.
    constraints : tuple
        Must be empty. `newton` takes constraints.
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
        An `OptimizeResult`, with the fields that `newton` gives. It also has ``residuals`` and
        ``residual_jac``.

    See Also
    --------
    levenberg_marquardt : More reliable from a poor start, and with large residuals.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 10.3.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> line = scipy_newton.SumOfSquares(lambda p: [p[0] - 1, p[0] + p[1] - 3, p[0] + 2 * p[1] - 5])
    >>> minimize(line, [0.0, 0.0], method=scipy_newton.gauss_newton).x.round(9).tolist()
    [1.0, 2.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = Recipe("gauss_newton", gauss_newton_plan, objective=SumOfSquares)
    return run_method(recipe, request)
