"""The default method: the only place that picks a kind of problem and an algorithm for it."""

from __future__ import annotations

from scipy_newton._constrained.methods import constrained_plan
from scipy_newton._core.loop import Plan
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._large.plans import is_large, large_plan
from scipy_newton._least_squares.methods import marquardt_plan
from scipy_newton._unconstrained.plans import trust_region_plan


def _plan(setup: Setup) -> Plan:
    if setup.constraints:
        return constrained_plan(setup)
    if setup.calls.functions.residuals:
        return marquardt_plan(setup)
    return large_plan(setup) if is_large(setup) else trust_region_plan(setup)


@method
def newton() -> Recipe:
    """Minimise a smooth function by the Newton method that suits it.

    With bounds at most, that is a scaled trust region, which past 500 variables is sparse or
    matrix-free; for a `SumOfSquares` it is `levenberg_marquardt`. With constraints it is `sqp`,
    or `interior_point` for a large problem, and the other if the first fails. The result's
    ``method`` says what was done.

    Pass it to `scipy.optimize.minimize` as ``method=``, or call it directly with the options
    as keywords. Derivatives that are not given are found by differences.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`. ``hess`` may also be ``"numdifftools"``. No function
        is called outside the bounds, and a start outside them is clipped.
    derivatives : {"auto", "forward", "central", "complex", "numdifftools", "jax"}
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
    hess_sparsity : array_like or sparse matrix, optional
        Non-zero where the Hessian may be, so that a few calls of ``jac`` measure all of it.
    preconditioner : matrix, LinearOperator or callable, optional
        Positive definite and near the Hessian's inverse. A function is called as
        ``preconditioner(x, vector, *args)``.
    workers : int, map-like callable, executor or Dask client, optional
        Spreads the points of a difference stencil over processes or machines.
    vectorized : bool
        ``fun`` takes an array with a point in each column, so a stencil is one call.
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
    return Recipe("newton", _plan, takes_constraints=True)
