"""What the textbook methods share: their plan, and their two kinds of recipe."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import TypeAlias

from scipy_newton._base import Array
from scipy_newton._core.loop import Plan
from scipy_newton._core.problem import Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import StepLimits, Stepper
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._core.transitions import Stage
from scipy_newton._derivatives.sources import Sources
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._large.objective import LargeProblem
from scipy_newton._large.plans import is_large
from scipy_newton._termination.convergence import ConvergenceTest
from scipy_newton._unconstrained.hessian_free import ProductModels
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch, read_backtracking
from scipy_newton._unconstrained.plans import dense_problem
from scipy_newton._unconstrained.trust_region import StepModels, StepRule, TrustRegion

# Every iterate is the method's own, so it reports a saddle instead of leaving it.
LITERAL = TerminationOptions(plain_gtol=True, own_steps_only=True)
# The method leaves a saddle, by a step to the lower point that the convergence test finds.
SAFEGUARDED = TerminationOptions(plain_gtol=True)
# The default `maxiter` of a method that uses no curvature, and so converges only linearly.
FIRST_ORDER_MAXITER = 100_000

MakeStepper: TypeAlias = Callable[[Problem, StepLimits, StepModels | None], Stepper]


class Hessians(Enum):
    """What a method's steps need of the Hessian."""

    FRESH = auto()
    PRODUCTS = auto()
    UNUSED = auto()


def _plan(stepper: MakeStepper, hessians: Hessians, setup: Setup) -> Plan:
    calls, schemes, by_products = setup.calls, setup.schemes, hessians is not Hessians.FRESH
    large = by_products and is_large(setup)
    hessian_free, models = large or _does_without_matrix(hessians, setup), None
    problem = (
        LargeProblem(calls, schemes, Sources(calls, schemes, updates=False), hessian_free)
        if large
        else dense_problem(setup, False, by_products, hessian_free)
    )
    if hessian_free:
        whole = large and (calls.functions.hess is not None or schemes.pattern is not None)
        preconditioner = schemes.preconditioner and partial(schemes.preconditioner, calls)
        models = ProductModels(problem, whole, preconditioner)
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


def line_search_recipe(
    name: str,
    direction: Callable[[QuadraticModel], Array],
    rule: Backtracking,
    termination: TerminationOptions = LITERAL,
    hessians: Hessians = Hessians.FRESH,
) -> Recipe:
    """A method that searches along `direction`."""

    def stepper(problem: Problem, limits: StepLimits, models: StepModels | None) -> Stepper:
        return LineSearch(problem, direction, rule, limits, models)

    defaults = {"maxiter": FIRST_ORDER_MAXITER} if hessians is Hessians.UNUSED else {}
    plan = partial(_plan, stepper, hessians)
    return Recipe(name, plan, takes_bounds=False, termination=termination, defaults=defaults)


def trust_region_recipe(
    name: str,
    rule: StepRule,
    kind: type[TrustRegion] = TrustRegion,
    hessians: Hessians = Hessians.FRESH,
    takes_bounds: bool = False,
) -> Recipe:
    """A method whose step for each radius is given by `rule`."""

    def stepper(problem: Problem, limits: StepLimits, models: StepModels | None) -> Stepper:
        return kind(problem, rule, limits, models)

    return Recipe(name, partial(_plan, stepper, hessians), takes_bounds, termination=SAFEGUARDED)


def backtracking(
    step_size: float | None,
    armijo: float | None,
    shrink: float | None,
    line_search: str | None = "backtracking",
) -> Backtracking:
    """The line search's options, checked. None for a number means its default."""
    return read_backtracking(
        1.0 if step_size is None else step_size,
        1e-4 if armijo is None else armijo,
        0.5 if shrink is None else shrink,
        line_search,
    )
