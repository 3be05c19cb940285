"""The textbook methods. For each, `gtol` is the plain test on the gradient's norm."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import TypeAlias

from scipy_newton._base import Array
from scipy_newton._core.loop import Plan, Stage
from scipy_newton._core.problem import Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import StepLimits, Stepper
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._large.objective import LargeObjective
from scipy_newton._large.plans import is_large
from scipy_newton._termination.convergence import ConvergenceTest
from scipy_newton._unconstrained import directions
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.cubic import CubicRegularisation, cubic_step
from scipy_newton._unconstrained.derivatives import ScalarObjective, scalar_problem
from scipy_newton._unconstrained.dogleg import dogleg_step
from scipy_newton._unconstrained.hessian_free import HessianFreeObjective, ProductModels
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch, read_backtracking
from scipy_newton._unconstrained.plans import dense_objective
from scipy_newton._unconstrained.steihaug import TruncatedNewton
from scipy_newton._unconstrained.trust_region import StepModels, StepRule, TrustRegion

# Every iterate is the method's own, so it reports a saddle instead of leaving it.
_LITERAL = TerminationOptions(plain_gtol=True, own_steps_only=True)
_SAFEGUARDED = TerminationOptions(plain_gtol=True)


MakeStepper: TypeAlias = Callable[[Problem, StepLimits, StepModels | None], Stepper]


class Hessians(Enum):
    """What a method's steps need of the Hessian."""

    FRESH = auto()
    PRODUCTS = auto()
    UNUSED = auto()


def _plan(stepper: MakeStepper, hessians: Hessians, setup: Setup) -> Plan:
    calls, schemes, by_products = setup.calls, setup.schemes, hessians is not Hessians.FRESH
    large = by_products and is_large(setup)
    objective: ScalarObjective = (
        LargeObjective(calls, schemes, updates=False)
        if large
        else dense_objective(setup, updates=False, has_large_path=by_products)
    )
    problem, models = scalar_problem(calls, objective), None
    if large or _does_without_matrix(hessians, setup):
        problem = dataclasses.replace(problem, objective=HessianFreeObjective(objective))
        whole = large and (calls.functions.hess is not None or schemes.pattern is not None)
        preconditioner = schemes.preconditioner and partial(schemes.preconditioner, calls)
        models = ProductModels(problem, objective, whole, preconditioner)
    test = ConvergenceTest(problem, setup.tolerances)
    steps = stepper(problem, setup.limits, models)
    return problem, [Stage(setup.method, steps, test, leaves_start=models is not None)]


def _does_without_matrix(hessians: Hessians, setup: Setup) -> bool:
    """Products are no saving where the matrix costs one call, or comes with the gradient."""
    functions, schemes = setup.calls.functions, setup.schemes
    expensive = functions.hess is None and schemes.strategy is None
    available = bool(functions.has_gradient or functions.hessp or schemes.gradient == "complex")
    return hessians is Hessians.UNUSED or (
        hessians is Hessians.PRODUCTS and expensive and available
    )


def _line_search(
    name: str,
    direction: Callable[[QuadraticModel], Array],
    rule: Backtracking,
    termination: TerminationOptions = _LITERAL,
    hessians: Hessians = Hessians.FRESH,
) -> Recipe:
    def stepper(problem: Problem, limits: StepLimits, models: StepModels | None) -> Stepper:
        return LineSearch(problem, direction, rule, limits, models)

    defaults = {"maxiter": 100_000} if hessians is Hessians.UNUSED else {}
    plan = partial(_plan, stepper, hessians)
    return Recipe(name, plan, takes_bounds=False, termination=termination, defaults=defaults)


def _region(
    name: str,
    rule: StepRule,
    kind: type[TrustRegion] = TrustRegion,
    hessians: Hessians = Hessians.FRESH,
    takes_bounds: bool = False,
) -> Recipe:
    def stepper(problem: Problem, limits: StepLimits, models: StepModels | None) -> Stepper:
        return kind(problem, rule, limits, models)

    return Recipe(name, partial(_plan, stepper, hessians), takes_bounds, termination=_SAFEGUARDED)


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
        "newton_cg", TruncatedNewton().direction, rule, _SAFEGUARDED, Hessians.PRODUCTS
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
    return _region("trust_steihaug", TruncatedNewton().step, hessians=Hessians.PRODUCTS)


@method
def cubic_newton() -> Recipe:
    """Adaptive cubic regularisation: each step exactly minimises the model plus σ‖s‖³/3.

    {shared}
    """
    return _region("cubic_newton", cubic_step, CubicRegularisation)
