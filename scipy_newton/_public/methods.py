"""The methods for `scipy.optimize.minimize`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._interface.options import Options
from scipy_newton._interface.solve import Request, solve
from scipy_newton._public import recipes
from scipy_newton._public.signature import shows_options

if TYPE_CHECKING:
    from typing_extensions import Unpack


@shows_options
def newton(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> OptimizeResult:
    """Minimise a smooth function by the Newton method that suits it.

    With bounds at most, that is a scaled trust region. With constraints it is `sqp`, or
    `interior_point` for a large problem, and the other if the first fails. The result's
    ``method`` says what was done.

    Pass it to `scipy.optimize.minimize` as ``method=``, or call it directly with the options
    as keywords. Derivatives that are not given are found by differences.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`. ``hess`` may also be ``"numdifftools"``. No function
        is called outside the bounds, and a start outside them is clipped.
    derivatives : {"auto", "forward", "central", "complex", "numdifftools"}
        How missing derivatives are found.
    maxiter, maxfev, maxfun, maxtime : float, optional
        Limits on iterations (10,000 by default), on all calls of ``fun``, on those calls that
        are not for differencing, and on seconds.
    tol, gtol, ftol, fatol, xtol, xrtol : float, optional
        Reasons to stop before the noise in f is reached: a small gradient (``gtol``, for which
        ``tol`` is the default), predicted decrease (``ftol`` relative, ``fatol`` absolute) or
        Newton step (``xtol`` absolute, ``xrtol`` relative). Each counts only if the predicted
        decrease is also below that fraction of the decrease so far.
    norm : float
        The order of the norm for ``gtol``.
    feasibility_tol : float, optional
        The violation allowed in each constraint, in its own units. The default is 1e-9 of the
        constraint's largest term.
    eps, finite_diff_rel_step : float or array_like, optional
        A first guess at the difference step, absolute or relative to x.
    initial_trust_radius, max_trust_radius : float, optional
        Limits on the length of the first step and of every step, in the units of x.
    workers : int or map-like callable, optional
        Spreads the points of a difference stencil over processes.
    disp : bool
        Print a line for each iteration as it ends.
    return_all : bool
        Keep every iterate in the result's ``allvecs``.

    Returns
    -------
    OptimizeResult
        ``success`` is True only at a local minimum, as far as the precision of ``fun`` can
        show. ``status`` is a `Status`, and ``message`` gives the cause. ``hess_inv`` is the
        inverse of a Hessian measured at the answer.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the best result so far as its attribute ``result``.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> import scipy_newton
    >>> result = minimize(rosen, [-1.2, 1.0], method=scipy_newton.newton)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    return solve(recipes.NEWTON, request)


@shows_options
def sqp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> OptimizeResult:
    """Minimise under constraints by trust-region sequential quadratic programming.

    Each step solves a quadratic program on the Hessian of the Lagrangian, and a filter accepts
    it. It needs the fewest calls, and suits up to a few hundred variables and constraints.

    The parameters and the result are those of `newton`, and so are the options: derivatives,
    maxiter, maxfev, maxfun, maxtime, tol, gtol, norm, ftol, fatol, xtol, xrtol, feasibility_tol,
    eps, finite_diff_rel_step, initial_trust_radius, max_trust_radius, workers, disp, return_all.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    >>> minimize(sum, [1.0, 0.0], method=scipy_newton.sqp, constraints=circle).x.round(6).tolist()
    [-1.0, -1.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    return solve(recipes.SQP, request)


@shows_options
def interior_point(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> OptimizeResult:
    """Minimise under constraints by a primal-dual interior-point method.

    Its iterations hardly grow with the number of inequalities. The last steps are those of
    `sqp`, so active bounds hold exactly.

    The parameters and the result are those of `newton`, and so are the options: derivatives,
    maxiter, maxfev, maxfun, maxtime, tol, gtol, norm, ftol, fatol, xtol, xrtol, feasibility_tol,
    eps, finite_diff_rel_step, initial_trust_radius, max_trust_radius, workers, disp, return_all.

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
    return solve(recipes.INTERIOR_POINT, request)
