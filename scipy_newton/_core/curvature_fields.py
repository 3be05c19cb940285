"""The result's `hess` and `hess_inv`: arrays for a small problem, operators for a large one."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._constrained.active_set_model import ActiveSetModel
from scipy_newton._constrained.lagrangian import ConstrainedProblem
from scipy_newton._constrained.sparse_model import SparseActiveSetModel
from scipy_newton._core.inverse_hessian import InverseHessian, invert, invert_on_active_set
from scipy_newton._core.problem import Iterate, Problem
from scipy_newton._large.large_matrix import LargeMatrix
from scipy_newton._large.restricted import Restricted
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL, Matrix


def curvature_fields(problem: Problem, point: Iterate) -> dict[str, Any]:
    """Both are NaN if the run ended without a Hessian."""
    variables = problem.variables
    if point.curvature is not None:
        hessian = point.curvature.matrix
    elif variables.total > SMALL:
        hessian = sparse.identity(variables.count, format="csr") * np.nan
    else:
        hessian = np.full((variables.count,) * 2, np.nan)
    if isinstance(hessian, np.ndarray) and variables.total <= DENSE_LIMIT:
        return _dense_fields(problem, point, hessian)
    return _large_fields(problem, point, hessian)


def _dense_fields(problem: Problem, point: Iterate, hessian: Matrix) -> dict[str, Any]:
    variables = problem.variables
    full, inverse = problem.calls.known_hessian(point.x), None
    if isinstance(problem, ConstrainedProblem) and problem.stack.kept.size:
        full = None  # it is the Hessian of f alone
        if isinstance(point.model, ActiveSetModel) and point.model.active_set.rows.any():
            inverse = invert_on_active_set(point.model)
    inverse = invert(hessian, problem.box.clearance(point.x) == 0) if inverse is None else inverse
    return {
        "hess": variables.expand_matrix(hessian, np.nan) if full is None else full,
        "hess_inv": variables.expand_matrix(inverse, 0.0).view(InverseHessian),
    }


def _large_fields(problem: Problem, point: Iterate, hessian: Matrix) -> dict[str, Any]:
    variables, total = problem.variables, problem.variables.total
    hessian = sparse.csr_matrix(hessian) if isinstance(hessian, np.ndarray) else hessian
    scale = np.ones(point.x.size) if point.model is None else point.model.scale
    held = problem.box.clearance(point.x) == 0
    rows = None
    if isinstance(point.model, SparseActiveSetModel) and point.expansion is not None:
        held, active = ~point.model.free, point.model.active_set.rows != 0
        rows = point.expansion.slopes[active] if active.any() else None
    source = Restricted(total, variables.indices, hessian, False, scale, held, rows)
    # Up to the dense limit it has to pass for an array, which a sparse matrix cannot.
    if not sparse.issparse(hessian) or total <= DENSE_LIMIT:
        hessian = LargeMatrix(total, source)
    elif variables.count < total:
        hessian = variables.embedding() @ hessian @ variables.embedding().T
    inverse = LargeMatrix(total, dataclasses.replace(source, inverse=True))
    return {"hess": hessian, "hess_inv": inverse}
