"""Decides whether a problem does without a dense Hessian, and puts it together if so."""

from __future__ import annotations

from scipy_newton._core.loop import Plan, Stage
from scipy_newton._driver.recipe import Setup
from scipy_newton._large.objective import LargeObjective
from scipy_newton._large.trust_region import LargeTrustRegion
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL
from scipy_newton._termination.convergence import ConvergenceTest
from scipy_newton._unconstrained.derivatives import scalar_problem


def is_large(setup: Setup) -> bool:
    """Whether to do without a dense Hessian."""
    calls, schemes = setup.calls, setup.schemes
    functions, variables = calls.functions, calls.variables
    if not (functions.has_gradient and variables.count):
        return False
    if variables.total > DENSE_LIMIT or schemes.preconditioner is not None:
        return True
    chosen = schemes.strategy is not None or schemes.hessian in ("complex", "numdifftools")
    if variables.count <= SMALL or chosen:
        return False
    return functions.hess is None or not calls.second.is_array()


def large_plan(setup: Setup) -> Plan:
    """What `newton` does with such a problem."""
    problem = scalar_problem(setup.calls, LargeObjective(setup.calls, setup.schemes))
    stepper, test = (
        LargeTrustRegion(problem, setup.limits),
        ConvergenceTest(problem, setup.tolerances),
    )
    return problem, [Stage("large trust region", stepper, test)]
