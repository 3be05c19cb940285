"""The default method, and the two that it chooses between when there are constraints."""

from __future__ import annotations

from scipy_newton._constrained.dense import DenseConstrainedProblem
from scipy_newton._constrained.interior_point import InteriorPoint, SparseInteriorPoint
from scipy_newton._constrained.sparse import SparseConstrainedProblem
from scipy_newton._constrained.sqp import Sqp
from scipy_newton._core.loop import Stage
from scipy_newton._core.stepper import StepLimits
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._large.trust_region import LargeTrustRegion
from scipy_newton._least_squares.methods import marquardt_plan
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.objective import BoundedProblem
from scipy_newton._unconstrained.trust_region import CorrectedTrustRegion

# An active-set method changes one limit at a time, so past this many variables and inequalities
# the interior-point method goes first.
_MANY = 300
# Nearly every run that succeeds does so well within this many iterations.
_PATIENCE = 200


def _trust_region(problem: BoundedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("trust region", CorrectedTrustRegion(problem, bounded_step, limits))]


def _large_region(problem: BoundedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("large trust region", LargeTrustRegion(problem, limits))]


def _sqp(problem: DenseConstrainedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("sqp", Sqp(problem, limits), _PATIENCE, leaves_start=True)]


def _interior_point(problem: DenseConstrainedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("interior_point", InteriorPoint(problem, limits), _PATIENCE, leaves_start=True)]


def _sparse_interior(problem: SparseConstrainedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("interior_point", SparseInteriorPoint(problem, limits), leaves_start=True)]


def _both(problem: DenseConstrainedProblem, limits: StepLimits) -> list[Stage]:
    stages = _sqp(problem, limits) + _interior_point(problem, limits)
    large = problem.variables.count + int((~problem.stack.equal).sum()) > _MANY
    return stages[::-1] if large else stages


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
    return Recipe(
        "newton",
        _trust_region,
        _both,
        large=_large_region,
        large_constrained=_sparse_interior,
        residual=marquardt_plan,
    )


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
    return Recipe("sqp", None, _sqp)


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
    return Recipe("interior_point", None, _interior_point, large_constrained=_sparse_interior)
