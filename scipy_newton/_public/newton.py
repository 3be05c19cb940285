"""The default method."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._globalisation.trust_region import TrustRegion
from scipy_newton._interface.options import Options, Settings
from scipy_newton._interface.solve import Recipe, Request, solve
from scipy_newton._problem.problem import Problem
from scipy_newton._public.signature import shows_options
from scipy_newton._steps.bounded import bounded_step

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _trust_region(problem: Problem, settings: Settings) -> TrustRegion:
    limits = settings.radius("initial_trust_radius"), settings.radius("max_trust_radius")
    return TrustRegion(problem, bounded_step, *limits)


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
    """Minimise a smooth function by a scaled trust-region Newton method.

    Pass it to `scipy.optimize.minimize` as ``method=``, or call it directly with the options
    as keywords. Derivatives that are not given are found by differences.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, callback
        As for `scipy.optimize.minimize`. ``hess`` may also be ``"numdifftools"``. No function
        is called outside the bounds, and a start outside them is clipped.
    constraints
        Must be empty.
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
    return solve(Recipe("trust region", _trust_region), request)
