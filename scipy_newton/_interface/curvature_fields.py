"""The result's `hess` and `hess_inv`: arrays for a small problem, operators for a large one."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._interface.inverse import InverseHessian, invert, invert_on_face
from scipy_newton._interface.large_matrix import LargeMatrix
from scipy_newton._interface.restricted import Restricted
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL, Matrix
from scipy_newton._problem.constrained.face_model import FaceModel
from scipy_newton._problem.constrained.problem import ConstrainedProblem
from scipy_newton._problem.constrained.sparse_model import SparseFaceModel
from scipy_newton._problem.problem import Point, Problem


def curvature_fields(problem: Problem, point: Point) -> dict[str, Any]:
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


def _dense_fields(problem: Problem, point: Point, hessian: Matrix) -> dict[str, Any]:
    variables = problem.variables
    full, inverse = problem.calls.known_hessian(point.x), None
    if isinstance(problem, ConstrainedProblem) and problem.stack.kept.size:
        full = None  # it is the Hessian of f alone
        if isinstance(point.model, FaceModel) and point.model.face.rows.any():
            inverse = invert_on_face(point.model)
    inverse = invert(hessian, problem.box.clearance(point.x) == 0) if inverse is None else inverse
    return {
        "hess": variables.expand_matrix(hessian, np.nan) if full is None else full,
        "hess_inv": variables.expand_matrix(inverse, 0.0).view(InverseHessian),
    }


def _large_fields(problem: Problem, point: Point, hessian: Matrix) -> dict[str, Any]:
    variables, total = problem.variables, problem.variables.total
    hessian = sparse.csr_matrix(hessian) if isinstance(hessian, np.ndarray) else hessian
    scale = np.ones(point.x.size) if point.model is None else point.model.scale
    held = problem.box.clearance(point.x) == 0
    rows = None
    if isinstance(point.model, SparseFaceModel) and point.expansion is not None:
        held, active = ~point.model.free, point.model.face.rows != 0
        rows = point.expansion.slopes[active] if active.any() else None
    source = Restricted(total, variables.indices, hessian, False, scale, held, rows)
    # Up to the dense limit it has to pass for an array, which a sparse matrix cannot.
    if not sparse.issparse(hessian) or total <= DENSE_LIMIT:
        hessian = LargeMatrix(total, source)
    elif variables.count < total:
        hessian = variables.embedding() @ hessian @ variables.embedding().T
    inverse = LargeMatrix(total, dataclasses.replace(source, inverse=True))
    return {"hess": hessian, "hess_inv": inverse}
