"""The default method: the only place that picks a kind of problem and an algorithm for it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from scipy_newton._core.loop import Plan
from scipy_newton._core.options import Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.method import Function, method, run_method
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._driver.solve import Request
from scipy_newton._large.plans import is_large, large_plan
from scipy_newton._nonsmooth.handover import with_kinks
from scipy_newton._unconstrained.plans import trust_region_plan

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _plan(setup: Setup) -> Plan:
    # These plans are imported only when needed, which shortens the first call of `newton`.
    if setup.constraints:
        from scipy_newton._constrained.methods import constrained_plan

        return with_kinks(constrained_plan(setup), setup)
    if setup.calls.functions.residuals:
        from scipy_newton._least_squares.methods import marquardt_plan

        return marquardt_plan(setup)
    return with_kinks(large_plan(setup) if is_large(setup) else trust_region_plan(setup), setup)


@method
def newton(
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
    """Minimise a function by the Newton method that suits it.

    Pass it to `scipy.optimize.minimize` as ``method=``, or call it directly with the options as
    keywords. Derivatives that you do not give are found by differences.

    With bounds at most it uses a scaled trust region, which for a large problem is sparse or
    matrix-free. For a `SumOfSquares` it uses `levenberg_marquardt`. With constraints it uses `sqp`
    or `interior_point`, and the other if the first fails. At a kink, such as ``abs`` or ``max``
    makes, it finishes with a bundle method, up to 500 variables. The result's ``method`` says what
    ran.

    Parameters
    ----------
    fun : callable, SumOfSquares or GLM
        The objective, ``fun(x, *args) -> float``. It may return NaN or infinity outside its domain.
    x0 : array_like, shape (n,)
        The starting point, which is clipped into the bounds. The labels of a pandas Series become
        the variables' names.
    args : tuple
        Extra arguments for ``fun``, ``jac``, ``hess`` and ``hessp``.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        The gradient, ``jac(x, *args)``, or how to difference it. True means that ``fun`` returns
        the value and the gradient.
    hess : callable, str or HessianUpdateStrategy, optional
        The Hessian, ``hess(x, *args)``, as an array, a sparse matrix or an operator. A string says
        how to difference it: one of those for ``jac``, or ``"numdifftools"``.
    hessp : callable, optional
        The Hessian's product with a vector, ``hessp(x, p, *args)``. It is used if ``hess`` is not
        given.
    bounds : Bounds or sequence of (min, max), optional
        Limits on the variables. No function is called outside them, even for differences.
    constraints : dict, LinearConstraint, NonlinearConstraint or a list of them
        Equalities and inequalities, as SLSQP and trust-constr take them.
    callback : callable, optional
        Called after each iteration, as ``callback(x)``, ``callback(intermediate_result)`` or
        ``callback(x, state)``. It can end the run by raising `StopIteration`.
    **options
        Those under Other Parameters, for which None means the default. The options of scipy's own
        methods are accepted too.

    Returns
    -------
    Result
        An `OptimizeResult`. ``success`` is True only at a local minimum, as far as the precision of
        ``fun`` can show. ``status`` is a `Status`, and ``message`` gives the cause. ``x`` and
        ``fun`` are the last accepted point and its value, and ``hess_inv`` is the inverse of a
        Hessian measured there. The manual's page on results lists the other fields.

    Other Parameters
    ----------------
    derivatives : {"auto", "forward", "central", "complex", "numdifftools", "jax", "torch"}
        How missing derivatives are found.
    maxiter : float
        The most iterations; 10,000 by default.
    maxfev, maxfun : float, optional
        The most calls of ``fun``. ``maxfev`` counts them all, and ``maxfun`` leaves out those for
        differences.
    maxtime : float, optional
        The most seconds.
    tol, gtol : float, optional
        Stop early when the projected gradient is this small; ``tol`` is the default for ``gtol``.
        Like the next four, it ends the run only if the decrease still to be had is also below that
        fraction of the decrease so far. With no tolerance, the run goes on until the noise in f
        hides any gain.
    ftol, fatol : float, optional
        Stop early when the predicted decrease is this small: relative to f, or absolute.
    xtol, xrtol : float, optional
        Stop early when the Newton step is this small: absolute, or relative to x.
    norm : float
        The order of the norm for ``gtol``; infinity by default.
    feasibility_tol : float, optional
        The violation allowed in each constraint, in its own units. The default is 1e-9 of the
        constraint's largest term, or its noise if that is more.
    eps, finite_diff_rel_step : float or array_like, optional
        A first guess at the difference step: absolute, or relative to x.
    initial_trust_radius, max_trust_radius : float, optional
        Limits on the length of the first step and of every step, in the units of x.
    hess_sparsity : array_like or sparse matrix, optional
        Non-zero where the Hessian may be, so that a few calls of ``jac`` measure all of it.
    preconditioner : matrix, LinearOperator or callable, optional
        Positive definite and near the Hessian's inverse. A function is called as
        ``preconditioner(x, vector, *args)``.
    hess_inv0 : array_like, optional
        An estimate of the inverse Hessian at ``x0``, such as the ``hess_inv`` of a similar fit. The
        run starts from it, and need not measure a first Hessian.
    final_hessian : bool
        True by default. False skips the Hessian at the answer, and checks the curvature there by a
        few Lanczos steps. With constraints it is skipped only at a vertex. `standard_errors` then
        refuses the result, unless it is of a least-squares fit, a `GLM` or a large problem.
    domain_errors : exception class or tuple of them, optional
        Exceptions by which your functions say that x is outside their domain. They are treated as
        NaN is, so the method steps back. By default an exception reaches you.
    workers : int, map-like callable, executor or Dask client, optional
        Spreads the points of a difference stencil over processes or machines.
    vectorized : bool
        True if ``fun`` takes an array with a point in each column, so that a stencil is one call.
    checkpoint : path, optional
        A file that stores each evaluation. The same call then resumes where the last one ended,
        and ``maxfev``, ``maxfun`` and ``maxtime`` count only its new work.
    disp : bool
        Print a line as each iteration ends.
    return_all : bool
        Keep every iterate in the result's ``allvecs``.

    Raises
    ------
    ValueError or TypeError
        If an argument is not valid. The message names it.
    KeyboardInterrupt
        On Ctrl-C. Like any exception that ends a run, it has the best ``result`` so far.

    See Also
    --------
    summary : The estimates with their standard errors.
    least_squares, curve_fit, root : Replacements for scipy's functions of these names.

    References
    ----------
    .. [1] J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd edition, Springer, 2006,
       chapters 4, 7, 18 and 19.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> import scipy_newton
    >>> result = minimize(rosen, [-1.2, 1.0], method=scipy_newton.newton)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])

    Called directly, with bounds and an option:

    >>> scipy_newton.newton(rosen, [0.0, 0.0], bounds=(0, 0.5), maxiter=50).x.round(6).tolist()
    [0.5, 0.25]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    return run_method(Recipe("newton", _plan, takes_constraints=True), request)
