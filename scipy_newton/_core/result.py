"""Builds the `OptimizeResult`, from what is already known: it never calls the user's functions."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.finding import Finding
from scipy_newton._core.loop import Run
from scipy_newton._core.messages import message
from scipy_newton._core.printed_result import Result
from scipy_newton._core.status import Status
from scipy_newton._linalg.polytope import sides


def current_state(run: Run) -> OptimizeResult:
    """The fields that a callback sees, under the names of each scipy method that has them."""
    problem, point = run.problem, run.point
    gradient, violation = _full_gradient(run), np.float64(problem.feasible_set.violation(point))
    nfev, njev, nhev = problem.counts
    return Result(
        x=problem.variables.expand(point.x),
        fun=np.float64(point.value),
        jac=gradient,
        grad=gradient.copy(),
        nit=problem.budget.iterations,
        niter=problem.budget.iterations,
        nfev=nfev,
        njev=njev,
        nhev=nhev,
        optimality=np.float64(problem.optimality(point)),
        **problem.feasible_set.fields(point, gradient),
        constr_violation=violation,
        maxcv=violation,
        **problem.calls.fields(point.x),
        tr_radius=np.float64(run.radius),
        execution_time=problem.budget.elapsed,
    )


def final_result(run: Run, finding: Finding) -> OptimizeResult:
    """The state, with the verdict and the curvature."""
    problem, point, variables = run.problem, run.point, run.problem.variables
    result, model = current_state(run), point.known_model
    flat, kinked = np.zeros((2, variables.count), dtype=bool)
    flat[list(finding.flat)] = kinked[list(finding.kinked)] = True
    result.update(
        success=finding.status is Status.CONVERGED,
        status=finding.status,
        message=message(problem, point, finding),
        method=run.method,
        **{**problem.fields(point), **finding.fields},
        smooth=finding.smooth,
        singular=bool(finding.flat),
        flat=variables.expand(flat, False),
        kinked=variables.expand(kinked, False),
        decrement=math.nan if model is None else model.decrement,
        noise=problem.noise.level(point.value) if model is None else model.noise,
        active_mask=sides(result.x, variables.bounds),
    )
    if not result.success:
        result["curvature_check"] = "none"
    return result


def _full_gradient(run: Run) -> Array:
    """The gradient in all the user's variables; differences cannot reach the fixed ones."""
    given = run.problem.calls.known_gradient(run.point.x)
    return (
        run.problem.variables.expand(run.point.gradient, np.nan) if given is None else given.copy()
    )
