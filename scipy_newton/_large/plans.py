"""Decides whether a problem does without a dense Hessian, and puts it together if so."""

from __future__ import annotations

import contextlib
import math

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.loop import Plan
from scipy_newton._core.transitions import Stage
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.band_sparsity import looks_sparse
from scipy_newton._derivatives.sources import Sources
from scipy_newton._driver.recipe import Setup
from scipy_newton._large.objective import LargeProblem
from scipy_newton._large.trust_region import LargeTrustRegion
from scipy_newton._linalg.matrices import ALWAYS_DENSE, DENSE_LIMIT, SMALL
from scipy_newton._termination.convergence import ConvergenceTest

# From this many variables on, a step with a sparse Hessian is quicker than one with a dense one.
_SPARSE_FROM = 80


def is_large(setup: Setup) -> bool:
    """Whether to do without a dense Hessian. It may take two calls, to look at a column."""
    calls, schemes = setup.calls, setup.schemes
    functions, variables = calls.functions, calls.variables
    if not (functions.has_gradient and variables.count):
        plain = setup.method == "newton" and schemes.gradient == schemes.hessian == "auto"
        plain &= schemes.strategy is None and functions.hess is None
        return plain and variables.count > ALWAYS_DENSE and variables.total <= DENSE_LIMIT
    if variables.total > DENSE_LIMIT or schemes.preconditioner is not None:
        return True
    chosen = schemes.strategy is not None or schemes.hessian in ("complex", "numdifftools")
    if chosen or variables.count < _SPARSE_FROM:
        return False
    # The textbook methods keep their own iterates, and a warm start has no Hessian to save.
    if variables.count <= SMALL and (setup.method != "newton" or schemes.first_hessian is not None):
        return False
    if functions.hess is not None:
        return not calls.second.is_array()
    return variables.count > SMALL or schemes.pattern is not None or _has_sparse_column(calls)


def _has_sparse_column(calls: Calls) -> bool:
    variables, start = calls.variables, calls.variables.start
    base = DifferencingPoint(start, math.nan, variables.box, typical_size(start))
    with contextlib.suppress(BudgetSpent):  # the run will meet the limit again, and report it
        # The run begins with these two calls in any case. It knows what to do on a plateau.
        if math.isfinite(calls.value(start)) and calls.gradients(start[None]).any():
            return looks_sparse(calls.gradients, base)
    return False


def large_plan(setup: Setup) -> Plan:
    """What `newton` does with such a problem."""
    problem = LargeProblem(
        setup.calls, setup.schemes, Sources(setup.calls, setup.schemes, True, large=True)
    )
    name = (
        "large trust region"
        if problem.variables.count > SMALL or setup.schemes.preconditioner
        else "trust region"
    )
    stepper = LargeTrustRegion(problem, setup.limits)
    return problem, [Stage(name, stepper, ConvergenceTest(problem, setup.tolerances))]
