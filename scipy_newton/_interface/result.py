"""Builds the `OptimizeResult`, from what is already known: it never calls the user's functions."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._interface.constraint_fields import constraint_fields
from scipy_newton._interface.inverse import InverseHessian, invert, invert_on_face
from scipy_newton._linalg.polytope import sides
from scipy_newton._loop.ending import Ending
from scipy_newton._loop.iterate import Run
from scipy_newton._problem.constrained import ConstrainedProblem
from scipy_newton._problem.face_model import FaceModel
from scipy_newton._status import Status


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
        tr_radius=float(run.stage.stepper.radius),
        execution_time=problem.budget.elapsed,
    )


def final_result(run: Run, ending: Ending) -> OptimizeResult:
    """The state, with the verdict and the curvature."""
    problem, point, variables = run.problem, run.point, run.problem.variables
    result = current_state(run)
    unknown = np.full((variables.count,) * 2, np.nan)
    hessian = unknown if point.curvature is None else point.curvature.matrix
    held = problem.box.clearance(point.x) == 0
    full, inverse = problem.calls.known_hessian(point.x), None
    if isinstance(problem, ConstrainedProblem) and problem.stack.kept.size:
        full = None  # it is the Hessian of f alone
        if isinstance(point.model, FaceModel) and point.model.face.rows.any():
            inverse = invert_on_face(point.model)
    inverse = invert(hessian, held) if inverse is None else inverse
    success = ending.status is Status.CONVERGED
    result.update(
        success=success,
        status=ending.status,
        message=ending.message,
        method=run.method,
        hess=variables.expand_matrix(hessian, np.nan) if full is None else full,
        hess_inv=variables.expand_matrix(inverse, 0.0).view(InverseHessian),
        singular=ending.singular,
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
