"""The textbook methods. For each, `gtol` is the plain test on the gradient's norm."""

from __future__ import annotations

from collections.abc import Callable

from scipy_newton._base import Array
from scipy_newton._core.loop import Stage
from scipy_newton._core.options import read_backtracking
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import StepLimits, Stepper
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._unconstrained import directions
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.cubic import cubic_step
from scipy_newton._unconstrained.dogleg import dogleg_step
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch
from scipy_newton._unconstrained.objective import BoundedProblem, Hessians
from scipy_newton._unconstrained.regularisation import CubicRegularisation
from scipy_newton._unconstrained.steihaug import conjugate_gradients
from scipy_newton._unconstrained.trust_region import StepRule, TrustRegion

# Every iterate is the method's own, so it reports a saddle instead of leaving it.
_LITERAL = TerminationOptions(plain_gtol=True, own_steps_only=True)
_SAFEGUARDED = TerminationOptions(plain_gtol=True)


def _recipe(
    name: str,
    stepper: Callable[[BoundedProblem, StepLimits], Stepper],
    termination: TerminationOptions,
    hessians: Hessians,
    takes_bounds: bool = False,
) -> Recipe:
    def stages(problem: BoundedProblem, limits: StepLimits) -> list[Stage]:
        return [Stage(name, stepper(problem, limits), leaves_start=problem.hessian_free)]

    defaults = {"maxiter": 100_000} if hessians is Hessians.UNUSED else {}
    large = None if hessians is Hessians.FRESH else stages
    return Recipe(name, stages, None, takes_bounds, termination, hessians, defaults, large=large)


def _line_search(
    name: str,
    direction: Callable[[QuadraticModel], Array],
    rule: Backtracking,
    termination: TerminationOptions = _LITERAL,
    hessians: Hessians = Hessians.FRESH,
) -> Recipe:
    return _recipe(
        name,
        lambda problem, limits: LineSearch(problem, direction, rule, limits),
        termination,
        hessians,
    )


def _region(
    name: str,
    rule: StepRule,
    kind: type[TrustRegion] = TrustRegion,
    hessians: Hessians = Hessians.FRESH,
    takes_bounds: bool = False,
) -> Recipe:
    return _recipe(
        name,
        lambda problem, limits: kind(problem, rule, limits),
        _SAFEGUARDED,
        hessians,
        takes_bounds,
    )


@method
def pure_newton(*, step_size: float = 1.0) -> Recipe:
    """Newton's method with no safeguard: x ← x - ``step_size``·H⁻¹g.

    The pseudo-inverse serves where H is singular. It can diverge, or land on a saddle or a
    maximum, and the result then says so.

    {shared}
    """
    return _line_search("pure_newton", directions.newton_direction, read_backtracking(step_size))


@method
def damped_newton(*, step_size: float = 1.0, armijo: float = 1e-4, shrink: float = 0.5) -> Recipe:
    """The Newton direction d, with backtracking.

    Start at t = ``step_size``, and multiply by ``shrink`` while
    f(x) - f(x + td) < -``armijo``·t·gᵀd. It is meant for convex functions.

    {shared}
    """
    rule = read_backtracking(step_size, armijo, shrink)
    return _line_search("damped_newton", directions.newton_direction, rule)


@method
def hybrid_newton(*, step_size: float = 1.0, armijo: float = 1e-4, shrink: float = 0.5) -> Recipe:
    """`damped_newton`, with the direction -g wherever Cholesky finds H not positive definite.

    ``step_size``, ``armijo`` and ``shrink`` are as for `damped_newton`.

    {shared}
    """
    rule = read_backtracking(step_size, armijo, shrink)
    return _line_search("hybrid_newton", directions.hybrid_direction, rule)


@method
def modified_newton(*, step_size: float = 1.0, armijo: float = 1e-4, shrink: float = 0.5) -> Recipe:
    """`damped_newton` on H + λI, with λ raised until Cholesky succeeds. It leaves saddles.

    ``step_size``, ``armijo`` and ``shrink`` are as for `damped_newton`.

    {shared}
    """
    rule = read_backtracking(step_size, armijo, shrink)
    return _line_search("modified_newton", directions.modified_direction, rule, _SAFEGUARDED)


@method
def gradient_descent(
    *,
    step_size: float = 1.0,
    armijo: float = 1e-4,
    shrink: float = 0.5,
    line_search: str | None = "backtracking",
) -> Recipe:
    """The baseline: steps along -g. The Hessian serves only to judge the answer.

    ``step_size``, ``armijo`` and ``shrink`` are as for `damped_newton`. With
    ``line_search=None`` every step is ``step_size`` times the gradient. ``maxiter`` is 100,000
    by default.

    {shared}
    """
    rule = read_backtracking(step_size, armijo, shrink, line_search)
    return _line_search(
        "gradient_descent", directions.steepest_direction, rule, _LITERAL, Hessians.UNUSED
    )


@method
def newton_cg(*, step_size: float = 1.0, armijo: float = 1e-4, shrink: float = 0.5) -> Recipe:
    """Hessian-free Newton: truncated conjugate gradients for the direction, then backtracking.

    Its steps need only ``hessp``, or differences of ``jac``. ``step_size``, ``armijo`` and
    ``shrink`` are as for `damped_newton`.

    {shared}
    """
    rule = read_backtracking(step_size, armijo, shrink)
    return _line_search(
        "newton_cg", directions.truncated_direction, rule, _SAFEGUARDED, Hessians.PRODUCTS
    )


@method
def trust_exact() -> Recipe:
    """A trust region whose subproblem is solved exactly, hard case included. It takes bounds.

    {shared}
    """
    return _region("trust_exact", bounded_step, takes_bounds=True)


@method
def trust_dogleg() -> Recipe:
    """A trust region with Powell's dogleg step, which here survives an indefinite Hessian.

    {shared}
    """
    return _region("trust_dogleg", dogleg_step)


@method
def trust_steihaug() -> Recipe:
    """A trust region with Steihaug's truncated conjugate gradients.

    Its steps need only ``hessp``, or differences of ``jac``.

    {shared}
    """
    return _region("trust_steihaug", conjugate_gradients, hessians=Hessians.PRODUCTS)


@method
def cubic_newton() -> Recipe:
    """Adaptive cubic regularisation: each step exactly minimises the model plus σ‖s‖³/3.

    {shared}
    """
    return _region("cubic_newton", cubic_step, CubicRegularisation)
