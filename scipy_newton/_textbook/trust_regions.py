"""The textbook methods that limit or penalise the length of the step."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from scipy_newton._core.options import Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.method import Function, method, run_method
from scipy_newton._driver.solve import Request
from scipy_newton._textbook.plans import Hessians, trust_region_recipe
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.cubic import CubicRegularisation, cubic_step
from scipy_newton._unconstrained.dogleg import dogleg_step
from scipy_newton._unconstrained.steihaug import TruncatedNewton

if TYPE_CHECKING:
    from typing_extensions import Unpack


@method
def trust_exact(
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
    """Minimise by a trust-region method whose subproblem is solved exactly.

    Each step is the global minimum of the quadratic model within the radius, even where the Hessian
    is indefinite. The Hessian is measured afresh at each iterate. It is the most reliable of the
    textbook methods, and the only one that takes bounds.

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
        ``disp`` and ``return_all``. Here ``gtol`` is the plain test on the gradient's norm.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives.

    See Also
    --------
    newton : Adds secant updates between Hessians, and so takes fewer calls.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 4.3.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> import scipy_newton
    >>> bounds = [(None, 0.5), (None, None)]
    >>> result = minimize(rosen, [-1.2, 1.0], method=scipy_newton.trust_exact, bounds=bounds)
    >>> result.x.round(6).tolist()
    [0.5, 0.25]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = trust_region_recipe("trust_exact", bounded_step, takes_bounds=True)
    return run_method(recipe, request)


@method
def trust_dogleg(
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
    """Minimise by a trust-region method with Powell's dogleg step.

    The step follows the gradient to the Cauchy point, turns towards the Newton point, and stops at
    the radius. If the Hessian is indefinite, its eigenvalues are first made positive.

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
    trust_exact : Solves the subproblem exactly.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 4.1.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> import scipy_newton
    >>> method = scipy_newton.trust_dogleg
    >>> minimize(rosen, [-1.2, 1.0], method=method, jac=rosen_der).x.round(6).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = trust_region_recipe("trust_dogleg", dogleg_step)
    return run_method(recipe, request)


@method
def trust_steihaug(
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
    """Minimise by a trust-region method with Steihaug's truncated conjugate gradients.

    Conjugate gradients run until they converge, reach the radius or meet negative curvature. They
    need only products with the Hessian, which come from ``hessp`` or from differences of ``jac``.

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
    newton_cg : The same inner iteration, with a line search.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       section 7.1.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> import scipy_newton
    >>> method = scipy_newton.trust_steihaug
    >>> minimize(rosen, [-1.2, 1.0], method=method, jac=rosen_der).x.round(6).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = trust_region_recipe(
        "trust_steihaug", TruncatedNewton().step, hessians=Hessians.PRODUCTS
    )
    return run_method(recipe, request)


@method
def cubic_newton(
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
    """Minimise by adaptive cubic regularisation.

    Each step s is the global minimum of the quadratic model plus σ‖s‖³/3. The weight σ grows after
    a poor step and shrinks after a good one, so it acts as the inverse of a trust radius.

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
    trust_exact : Limits the step's length instead of penalising it.

    References
    ----------
    .. [1] C. Cartis, N. I. M. Gould and Ph. L. Toint, "Adaptive cubic regularisation methods for
       unconstrained optimization. Part I", *Mathematical Programming* 127, 245-295, 2011.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> import scipy_newton
    >>> method = scipy_newton.cubic_newton
    >>> minimize(rosen, [-1.2, 1.0], method=method, jac=rosen_der).x.round(6).tolist()
    [1.0, 1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = trust_region_recipe("cubic_newton", cubic_step, CubicRegularisation)
    return run_method(recipe, request)
