"""The textbook methods that choose a direction, and then a length along it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from scipy_newton._core.options import Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.method import Function, method, run_method, show_options
from scipy_newton._driver.solve import Request
from scipy_newton._textbook.plans import (
    FIRST_ORDER_MAXITER,
    LITERAL,
    SAFEGUARDED,
    Hessians,
    line_search_recipe,
)
from scipy_newton._unconstrained import directions
from scipy_newton._unconstrained.line_search import backtracking
from scipy_newton._unconstrained.steihaug import TruncatedNewton

if TYPE_CHECKING:
    from typing_extensions import Unpack


@method
def pure_newton(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    step_size: float = 1.0,
    **options: Unpack[Options],
) -> Result:
    """Minimise by Newton's method with no safeguard: x ← x - t·H⁻¹g.

    It converges quadratically near a minimum. From further away it can diverge, or land on a saddle
    or a maximum, and the result then says so. Where the Hessian H is singular, its pseudo-inverse
    is used.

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
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    step_size : float
        The fixed step length t.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    damped_newton : The same direction, with a line search.

    References
    ----------
    .. [1] A. Beck, *Introduction to Nonlinear Optimization*, SIAM, 2014, chapter 5.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> def f(x):
    ...     return (1 + x[0] ** 2) ** 0.5
    >>> [minimize(f, [start], method=scipy_newton.pure_newton).success for start in (0.5, 2.0)]
    [True, False]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    rule = backtracking(step_size, None, None, line_search=None)
    return run_method(line_search_recipe("pure_newton", directions.newton_direction, rule), request)


@method
def damped_newton(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    step_size: float = 1.0,
    armijo: float = 1e-4,
    shrink: float = 0.5,
    **options: Unpack[Options],
) -> Result:
    """Minimise a convex function by Newton's direction, with a backtracking line search.

    The direction is d = -H⁻¹g. The step length t is reduced until f(x) - f(x + td) ≥ -c·t·gᵀd,
    where c is ``armijo``. Where H is not positive definite, d may point uphill, and the run then
    fails.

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
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    step_size : float
        The first step length t that is tried, as a multiple of the direction.
    armijo : float
        The fraction of the predicted decrease that a step must achieve, between 0 and 1.
    shrink : float
        The factor by which a rejected step is shortened, between 0 and 1.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    hybrid_newton, modified_newton : The same, for functions that are not convex.

    References
    ----------
    .. [1] A. Beck, *Introduction to Nonlinear Optimization*, SIAM, 2014, chapter 5.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> def f(x):
    ...     return (1 + (x[0] - 3) ** 2) ** 0.5
    >>> minimize(f, [10.0], method=scipy_newton.damped_newton).x.round(6).tolist()
    [3.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    rule = backtracking(step_size, armijo, shrink)
    recipe = line_search_recipe("damped_newton", directions.newton_direction, rule)
    return run_method(recipe, request)


@method
def hybrid_newton(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    step_size: float = 1.0,
    armijo: float = 1e-4,
    shrink: float = 0.5,
    **options: Unpack[Options],
) -> Result:
    """Minimise by damped Newton steps, and by gradient steps where f is not convex.

    The direction d is -H⁻¹g where a Cholesky factorisation shows H to be positive definite, and -g
    elsewhere. The step length t is reduced until f(x) - f(x + td) ≥ -c·t·gᵀd, where c is
    ``armijo``.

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
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    step_size : float
        The first step length t that is tried, as a multiple of the direction.
    armijo : float
        The fraction of the predicted decrease that a step must achieve, between 0 and 1.
    shrink : float
        The factor by which a rejected step is shortened, between 0 and 1.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    modified_newton : Keeps some curvature where H is indefinite, and leaves saddles.

    References
    ----------
    .. [1] A. Beck, *Introduction to Nonlinear Optimization*, SIAM, 2014, chapter 5.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> import scipy_newton
    >>> method = scipy_newton.hybrid_newton
    >>> minimize(rosen, [-1.2, 1.0], method=method, jac=rosen_der).x.round(6).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    rule = backtracking(step_size, armijo, shrink)
    recipe = line_search_recipe("hybrid_newton", directions.hybrid_direction, rule)
    return run_method(recipe, request)


@method
def modified_newton(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    step_size: float = 1.0,
    armijo: float = 1e-4,
    shrink: float = 0.5,
    **options: Unpack[Options],
) -> Result:
    """Minimise by damped Newton steps on a Hessian that is made positive definite.

    The direction is d = -(H + λI)⁻¹g, with λ raised from zero until a Cholesky factorisation
    succeeds. The step length t is reduced until f(x) - f(x + td) ≥ -c·t·gᵀd, where c is ``armijo``.
    It does not stop at a saddle.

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
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    step_size : float
        The first step length t that is tried, as a multiple of the direction.
    armijo : float
        The fraction of the predicted decrease that a step must achieve, between 0 and 1.
    shrink : float
        The factor by which a rejected step is shortened, between 0 and 1.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    trust_exact : Chooses λ by the length of the step.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 3.4.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> import scipy_newton
    >>> method = scipy_newton.modified_newton
    >>> minimize(rosen, [-1.2, 1.0], method=method, jac=rosen_der).x.round(6).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    rule = backtracking(step_size, armijo, shrink)
    recipe = line_search_recipe("modified_newton", directions.modified_direction, rule, SAFEGUARDED)
    return run_method(recipe, request)


@method
def gradient_descent(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    step_size: float = 1.0,
    armijo: float = 1e-4,
    shrink: float = 0.5,
    line_search: str | None = "backtracking",
    **options: Unpack[Options],
) -> Result:
    """Minimise by steps down the gradient, as a baseline for the other methods.

    The direction is d = -g. The step length t is reduced until f(x) - f(x + td) ≥ -c·t·gᵀd, where c
    is ``armijo``. Convergence is linear, and slow if f is badly scaled. The Hessian is used only to
    check the answer.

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
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    step_size : float
        The first step length t that is tried, as a multiple of the direction.
    armijo : float
        The fraction of the predicted decrease that a step must achieve, between 0 and 1.
    shrink : float
        The factor by which a rejected step is shortened, between 0 and 1.
    line_search : {"backtracking", None}
        With None, every step is ``step_size`` times the gradient.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm. The
        default ``maxiter`` is 100,000.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    compare : Runs several methods on one problem.

    References
    ----------
    .. [1] A. Beck, *Introduction to Nonlinear Optimization*, SIAM, 2014, chapter 4.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> def f(x):
    ...     return (x[0] - 1) ** 2 + 5 * (x[1] - 2) ** 2
    >>> minimize(f, [0.0, 0.0], method=scipy_newton.gradient_descent).x.round(5).tolist()
    [1.0, 2.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    rule = backtracking(step_size, armijo, shrink, line_search)
    recipe = line_search_recipe(
        "gradient_descent", directions.steepest_direction, rule, LITERAL, Hessians.UNUSED
    )
    return run_method(recipe, request)


show_options(gradient_descent, maxiter=FIRST_ORDER_MAXITER)


@method
def newton_cg(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    *,
    step_size: float = 1.0,
    armijo: float = 1e-4,
    shrink: float = 0.5,
    **options: Unpack[Options],
) -> Result:
    """Minimise by truncated Newton steps, which need only products with the Hessian.

    Conjugate gradients solve Hd = -g approximately, and stop early at negative curvature. The step
    length t is reduced until f(x) - f(x + td) ≥ -c·t·gᵀd, where c is ``armijo``. The products come
    from ``hessp``, or from differences of ``jac``.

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
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    step_size : float
        The first step length t that is tried, as a multiple of the direction.
    armijo : float
        The fraction of the predicted decrease that a step must achieve, between 0 and 1.
    shrink : float
        The factor by which a rejected step is shortened, between 0 and 1.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    trust_steihaug : The same inner iteration, in a trust region.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 7.1.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> import scipy_newton
    >>> method = scipy_newton.newton_cg
    >>> minimize(rosen, [-1.2, 1.0], method=method, jac=rosen_der).x.round(6).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    rule = backtracking(step_size, armijo, shrink)
    recipe = line_search_recipe(
        "newton_cg", TruncatedNewton().direction, rule, SAFEGUARDED, Hessians.PRODUCTS
    )
    return run_method(recipe, request)
