"""The two methods that are made for a `SumOfSquares`."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from scipy_newton._core.loop import Plan, Stage
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import StepLimits, Stepper
from scipy_newton._driver.recipe import Setup
from scipy_newton._least_squares.derivatives import ResidualDerivatives
from scipy_newton._least_squares.models import ResidualModels
from scipy_newton._least_squares.objective import ResidualObjective
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.steps import FullStepFirst, Marquardt
from scipy_newton._least_squares.termination import ResidualTest


def marquardt_plan(setup: Setup) -> Plan:
    """The problem and the stage that every least-squares fit uses by default."""
    return _plan("levenberg_marquardt", Marquardt, setup, learns_second=True)


def gauss_newton_plan(setup: Setup) -> Plan:
    """Full Gauss-Newton steps, shortened by a line search."""
    return _plan("gauss_newton", FullStepFirst, setup, learns_second=False)


def _plan(
    name: str,
    stepper: Callable[[Problem, ResidualCalls, StepLimits], Stepper],
    setup: Setup,
    learns_second: bool,
) -> Plan:
    setup.refuse_unused("hess_sparsity", "preconditioner")
    calls = cast(ResidualCalls, setup.calls)
    objective = ResidualObjective(calls, ResidualModels(calls, setup.schemes), learns_second)
    derivatives = ResidualDerivatives(calls, objective)
    problem = derivatives.problem()
    test = ResidualTest(problem, calls, derivatives, setup.tolerances)
    return problem, [Stage(name, stepper(problem, calls, setup.limits), test)]
