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
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch
from scipy_newton._unconstrained.plans import dense_problem
from scipy_newton._unconstrained.trust_region import StepRule, TrustRegion

# Every iterate is the method's own, so it reports a saddle instead of leaving it.
LITERAL = TerminationOptions(plain_gtol=True, own_steps_only=True)
# The method leaves a saddle, by a step to the lower point that the convergence test finds.
SAFEGUARDED = TerminationOptions(plain_gtol=True)
# The default `maxiter` of a method that uses no curvature, and so converges only linearly.
FIRST_ORDER_MAXITER = 100_000

MakeStepper: TypeAlias = Callable[[Problem, StepLimits], Stepper]


class Hessians(Enum):
    """What a method's steps need of the Hessian."""

    FRESH = auto()
    PRODUCTS = auto()
    UNUSED = auto()


def _plan(stepper: MakeStepper, hessians: Hessians, setup: Setup) -> Plan:
    calls, schemes, by_products = setup.calls, setup.schemes, hessians is not Hessians.FRESH
    large = by_products and is_large(setup)
    hessian_free = large or _does_without_matrix(hessians, setup)
    problem = (
        LargeProblem(calls, schemes, Sources(calls, schemes, updates=False), hessian_free)
        if large
        else dense_problem(setup, False, by_products, hessian_free)
    )
    test = ConvergenceTest(problem, setup.tolerances)
    steps = stepper(problem, setup.limits)
    return problem, [Stage(setup.method, steps, test, leaves_start=hessian_free)]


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

    def stepper(problem: Problem, limits: StepLimits) -> Stepper:
        return LineSearch(problem, direction, rule, limits)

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

    def stepper(problem: Problem, limits: StepLimits) -> Stepper:
        return kind(problem, rule, limits)

    return Recipe(name, partial(_plan, stepper, hessians), takes_bounds, termination=SAFEGUARDED)
