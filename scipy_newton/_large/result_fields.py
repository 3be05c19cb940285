"""The `hess` and `hess_inv` of a large problem's result, which are sparse matrices or operators."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Mask
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.variables import Variables
from scipy_newton._large.large_matrix import LargeMatrix
from scipy_newton._large.restricted import Restricted
from scipy_newton._large.unchanged import RecordedCall, recorded_product
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL, Matrix, dense, is_operator


def hessian_fields(
    variables: Variables,
    point: Iterate,
    hessian: Matrix | None,
    records: list[RecordedCall] | None = None,
) -> dict[str, Any]:
    """Arrays if the Hessian is one, and else as `large_fields`. A missing Hessian is NaN.

    `records` are the calls that an operator repeats when it is used. The default is one product.
    """
    if hessian is None and variables.total <= SMALL:
        hessian = np.full((variables.count,) * 2, np.nan)
    if sparse.issparse(hessian) and variables.total <= SMALL:
        hessian = dense(hessian)
    if isinstance(hessian, np.ndarray) and variables.total <= DENSE_LIMIT:
        return dense_fields(variables, point.x, hessian)
    if records is None and is_operator(hessian):
        records = [recorded_product(hessian)]
    return large_fields(variables, point, hessian, records=records or ())


def large_fields(
    variables: Variables,
    point: Iterate,
    hessian: Matrix | None,
    active: Mask | None = None,
    rows: Matrix | None = None,
    records: Sequence[RecordedCall] = (),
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
        hessian = LargeMatrix(total, source, records)
    elif variables.count < total:
        hessian = type(hessian)(variables.embedding() @ hessian @ variables.embedding().T)
    inverse = LargeMatrix(total, dataclasses.replace(source, inverse=True), records)
    return {"hess": hessian, "hess_inv": inverse}
