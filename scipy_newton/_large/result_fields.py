"""The `hess` and `hess_inv` of a large problem's result, which are sparse matrices or operators."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Mask
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.variables import Variables
from scipy_newton._large.large_matrix import LargeMatrix
from scipy_newton._large.restricted import Restricted
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL, Matrix


def hessian_fields(variables: Variables, point: Iterate, hessian: Matrix | None) -> dict[str, Any]:
    """Arrays if the Hessian is one, and else as `large_fields`. A missing Hessian is NaN."""
    if hessian is None and variables.total <= SMALL:
        hessian = np.full((variables.count,) * 2, np.nan)
    if isinstance(hessian, np.ndarray) and variables.total <= DENSE_LIMIT:
        return dense_fields(variables, point.x, hessian)
    return large_fields(variables, point, hessian)


def large_fields(
    variables: Variables,
    point: Iterate,
    hessian: Matrix | None,
    active: Mask | None = None,
    rows: Matrix | None = None,
) -> dict[str, Any]:
    """The inverse keeps the `active` bounds, and these `rows` of the constraints, as they are."""
    total, model = variables.total, point.known_model
    if hessian is None:
        hessian = sparse.identity(variables.count, format="csr") * np.nan
    hessian = sparse.csr_matrix(hessian) if isinstance(hessian, np.ndarray) else hessian
    scale = np.ones(point.x.size) if model is None else model.scale
    active = variables.box.clearance(point.x) == 0 if active is None else active
    source = Restricted(total, variables.indices, hessian, False, scale, active, rows)
    # Up to the dense limit it has to pass for an array, which a sparse matrix cannot.
    if not sparse.issparse(hessian) or total <= DENSE_LIMIT:
        hessian = LargeMatrix(total, source)
    elif variables.count < total:
        hessian = variables.embedding() @ hessian @ variables.embedding().T
    inverse = LargeMatrix(total, dataclasses.replace(source, inverse=True))
    return {"hess": hessian, "hess_inv": inverse}
