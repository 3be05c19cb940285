"""Builds the `OptimizeResult`, from what is already known: it never calls the user's functions."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._constrained.result_fields import constraint_fields
from scipy_newton._core.curvature_fields import curvature_fields
from scipy_newton._core.loop import Run
from scipy_newton._core.problem import Iterate, Problem
from scipy_newton._core.status import Status
from scipy_newton._core.termination_reason import TerminationReason
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._linalg.matrices import Matrix
from scipy_newton._linalg.polytope import sides


def current_state(run: Run) -> OptimizeResult:
    """The fields that a callback sees, under the names of each scipy method that has them."""
    problem, point, variables = run.problem, run.point, run.problem.variables
    x, gradient = variables.expand(point.x), _full_gradient(run)
    nfev, njev, nhev = problem.counts
    return OptimizeResult(
        x=x,
        fun=point.value,
        jac=gradient,
        grad=gradient.copy(),
        nit=problem.budget.iterations,
        niter=problem.budget.iterations,
        nfev=nfev,
        njev=njev,
        nhev=nhev,
        **constraint_fields(problem, point, gradient),
        **_residual_field(problem, point),
        tr_radius=float(run.stage.stepper.radius),
        execution_time=problem.budget.elapsed,
    )


def final_result(run: Run, ending: TerminationReason) -> OptimizeResult:
    """The state, with the verdict and the curvature."""
    problem, point, variables = run.problem, run.point, run.problem.variables
    result = current_state(run)
    success = ending.status is Status.CONVERGED
    result.update(
        success=success,
        status=ending.status,
        message=" ".join([ending.message, *problem.calls.remarks.values()]),
        method=run.method,
        **curvature_fields(problem, point),
        **_jacobian_field(problem, point),
        singular=bool(ending.flat),
        flat=variables.expand(np.isin(np.arange(variables.count), ending.flat), False),
        curvature_check=problem.curvature_check(point) if success else "none",
        decrement=math.nan if point.model is None else point.model.decrement,
        noise=problem.noise.level(point.value) if point.model is None else point.model.noise,
        active_mask=sides(result.x, variables.bounds),
    )
    return result


def _full_gradient(run: Run) -> Array:
    """The gradient in all the user's variables; differences cannot reach the fixed ones."""
    problem, point = run.problem, run.point
    given = problem.calls.known_gradient(point.x)
    if given is not None:
        return given.copy()
    gradient = np.full(point.x.size, np.nan) if point.gradient is None else point.gradient
    return problem.variables.expand(gradient, np.nan)


def _residual_field(problem: Problem, point: Iterate) -> dict[str, Array]:
    if not isinstance(problem.calls, ResidualCalls):
        return {}
    known = problem.calls.fun.recall(point.x) if point.tangent is None else point.tangent.raw
    return {
        "residuals": np.full(problem.calls.size or 0, np.nan) if known is None else known.copy()
    }


def _jacobian_field(problem: Problem, point: Iterate) -> dict[str, Matrix]:
    if not isinstance(problem.calls, ResidualCalls):
        return {}
    measured = None if point.tangent is None else point.tangent.columns.matrix
    return {"residual_jac": problem.calls.known_jacobian(point.x, measured)}
