"""The plans of the two methods that are made for a `SumOfSquares`."""

from __future__ import annotations

from typing import cast

from scipy_newton._core.loop import Plan
from scipy_newton._core.problem import Problem
from scipy_newton._core.transitions import Stage
from scipy_newton._driver.recipe import Setup
from scipy_newton._least_squares.derivatives import ResidualProblem
from scipy_newton._least_squares.kinks import ResidualKinks
from scipy_newton._least_squares.models import ResidualModels
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.steps import FullStepFirst, Marquardt
from scipy_newton._least_squares.termination import ResidualTest


def marquardt_plan(setup: Setup) -> Plan:
    """The problem and the stage that every least-squares fit uses by default."""
    calls, problem, test = _parts(setup, learns_second=True)
    plain = Stage("levenberg_marquardt", Marquardt(problem, calls, setup.limits), test)
    return problem, [ResidualKinks(problem, plain, setup).stage()]


def gauss_newton_plan(setup: Setup) -> Plan:
    """Full Gauss-Newton steps, shortened by a line search."""
    _, problem, test = _parts(setup, learns_second=False)
    return problem, [Stage("gauss_newton", FullStepFirst(problem, setup.limits), test)]


def _parts(setup: Setup, learns_second: bool) -> tuple[ResidualCalls, Problem, ResidualTest]:
    setup.refuse_unused("hess_sparsity", "preconditioner")
    calls = cast(ResidualCalls, setup.calls)
    problem = ResidualProblem(calls, ResidualModels(calls, setup.schemes), learns_second)
    return calls, problem, ResidualTest(problem, setup.tolerances)
