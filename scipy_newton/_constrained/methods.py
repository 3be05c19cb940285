"""The methods for general constraints, and their choice between dense and sparse matrices."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.dense import DenseConstrainedProblem
from scipy_newton._constrained.interior_point import InteriorPoint, SparseInteriorPoint
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.parts import Part
from scipy_newton._constrained.sparse import SparseConstrainedProblem
from scipy_newton._constrained.sqp import Sqp
from scipy_newton._constrained.stack import Stack
from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.loop import Plan
from scipy_newton._core.stepper import StepLimits, Stepper
from scipy_newton._core.transitions import Stage
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.band_sparsity import looks_sparse
from scipy_newton._driver.recipe import Setup
from scipy_newton._levels import MINOR
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import DENSE_LIMIT
from scipy_newton._termination.convergence import ConvergenceTest

# An active-set method changes one limit at a time, so past this many variables and inequalities
# the interior-point method goes first, with sparse matrices if the problem has them.
_MANY = 300
# Nearly every run that succeeds does so well within this many iterations.
_PATIENCE = 200
_STEPPERS: dict[str, Callable[[ConstrainedProblem, StepLimits], Stepper]] = {
    "sqp": Sqp,
    "interior_point": InteriorPoint,
}


def constrained_plan(setup: Setup) -> Plan:
    """What `newton` does: the likelier method first, and the other if that fails."""
    stack = _stack(setup)
    if _is_sparse(setup, stack):
        return _sparse_plan(setup, stack)
    return _dense_plan(setup, stack, sorted(_STEPPERS, reverse=not _is_large(setup, stack)), True)


def sqp_plan(setup: Setup) -> Plan:
    """SQP alone, which is always dense."""
    setup.refuse_size(has_large_path=False)
    return _dense_plan(setup, _stack(setup), ["sqp"], False)


def interior_point_plan(setup: Setup) -> Plan:
    """The interior-point method alone."""
    stack = _stack(setup)
    if _is_sparse(setup, stack):
        return _sparse_plan(setup, stack)
    return _dense_plan(setup, stack, ["interior_point"], True)


def _stack(setup: Setup) -> Stack:
    setup.refuse_unused("preconditioner")
    return Stack(setup.calls, setup.constraints, setup.schemes.gradient == "complex")


def _dense_plan(setup: Setup, stack: Stack, names: list[str], has_large_path: bool) -> Plan:
    setup.refuse_size(has_large_path)
    setup.refuse_unused("hess_sparsity")
    problem = DenseConstrainedProblem(setup.calls, setup.schemes, stack, setup.feasibility_tol)
    return problem, [
        Stage(
            name,
            _STEPPERS[name](problem, setup.limits),
            ConvergenceTest(problem, setup.tolerances, problem.verified),
            _PATIENCE,
            leaves_start=True,
        )
        for name in names
    ]


def _sparse_plan(setup: Setup, stack: Stack) -> Plan:
    problem = SparseConstrainedProblem(setup.calls, setup.schemes, stack, setup.feasibility_tol)
    stepper = SparseInteriorPoint(problem, setup.limits, problem.assembly)
    test = ConvergenceTest(problem, setup.tolerances)
    return problem, [Stage("interior_point", stepper, test, leaves_start=True)]


def _is_large(setup: Setup, stack: Stack) -> bool:
    return setup.calls.variables.count + int((~stack.equal).sum()) > _MANY


def _is_sparse(setup: Setup, stack: Stack) -> bool:
    """Whether to do without dense matrices."""
    functions, variables = setup.calls.functions, setup.calls.variables
    parts = [part for part, _ in stack.constraints.members]
    given = functions.has_gradient and all(part.large_jacobian for part in parts)
    if not (given and variables.count):
        return False
    if variables.total > DENSE_LIMIT or setup.schemes.pattern is not None:
        return True
    if not _is_large(setup, stack) or (
        functions.hess is not None and setup.calls.second.is_array()
    ):
        return False
    jacobians = [part.large_jacobian(variables.start) for part in parts if part.large_jacobian]
    if functions.hess is not None or any(map(sparse.issparse, jacobians)):
        return True
    # An array is no obstacle if it is mostly zeros, or has only a few rows.
    if sum(map(np.count_nonzero, jacobians)) > MINOR * variables.count**2:
        return False
    start = variables.start
    base = DifferencingPoint(start, math.nan, variables.box, typical_size(start))
    with contextlib.suppress(BudgetSpent):  # the run will meet the limit again, and report it
        return bool(np.isfinite(stack.curved.values(start[None])).all()) and all(
            looks_sparse(partial(_summed_gradients, part), base) for part, _ in stack.curved.members
        )
    return False


def _summed_gradients(part: Part, points: Array) -> Array:
    """The gradient of a generic sum of the part's rows, at each point."""
    return np.asarray(generic_weights(part.count) @ part.jacobian_at(points))
