"""Puts together the problem and the stages for a dense Hessian."""

from __future__ import annotations

from scipy_newton._core.loop import Plan
from scipy_newton._core.transitions import Stage
from scipy_newton._driver.recipe import Setup
from scipy_newton._termination.convergence import ConvergenceTest
from scipy_newton._unconstrained.objective import DenseProblem
from scipy_newton._unconstrained.trust_region import CorrectedTrustRegion


def dense_problem(
    setup: Setup, updates: bool, has_large_path: bool, hessian_free: bool = False
) -> DenseProblem:
    """The problem, once the size and the options have been found to suit it."""
    setup.refuse_unused("preconditioner")
    setup.refuse_size(has_large_path)
    if not setup.calls.functions.has_gradient:
        setup.refuse_unused("hess_sparsity")
    return DenseProblem(setup.calls, setup.schemes, updates, hessian_free)


def trust_region_plan(setup: Setup) -> Plan:
    """What `newton` does with bounds at most."""
    problem = dense_problem(setup, True, True)
    stepper = CorrectedTrustRegion(problem, setup.limits)
    test = ConvergenceTest(problem, setup.tolerances, problem.verified)
    return problem, [Stage("trust region", stepper, test)]
