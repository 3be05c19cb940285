"""The sparse Hessian of one part of a large constrained problem, from whatever it offers."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.parts import Part
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.band_sparsity import PatternSearch
from scipy_newton._derivatives.sparse_hessian import SparseHessian
from scipy_newton._levels import SINGLE_PRECISION, SLIGHT
from scipy_newton._linalg.matrices import (
    DENSE_LIMIT,
    Matrix,
    gram,
    is_finite,
    is_operator,
    with_entries,
)


class PartCurvature:
    """Takes a sparse Hessian as it comes, and measures any other by coloured differences.

    One difference first shows whether the last Hessian still holds, as a quadratic's does.
    """

    def __init__(self, calls: Calls, part: Part, pattern: Matrix | None) -> None:
        hints = (lambda x: sparse.identity(x.size, format="csr"), partial(_shared_rows, part))
        self._calls, self._part = calls, part
        self._search = PatternSearch(pattern, hints, thorough=True)
        self._last: Matrix | None = None

    def at(self, base: DifferencingPoint, weights: Array) -> Matrix:
        """The Hessian of the rows' weighted sum. The point's sizes are the natural units."""
        # The steps are fixed, since a weighted sum of rows cancels so much that its gradient says
        # little of its rounding.
        part, steps = self._part, SINGLE_PRECISION * base.size
        given = part.large_hessian and part.large_hessian(base.x, weights)
        if sparse.issparse(given) and is_finite(given):
            return given

        def gradients(points: Array) -> Array:
            if part.large_jacobian is None:
                return np.asarray(weights @ part.jacobian_at(points))
            return np.array([weights @ part.large_jacobian(x) for x in points])

        product = (lambda _, vector: cast(Matrix, given) @ vector) if is_operator(given) else None
        measurer = SparseHessian(self._calls, gradients, product, self._search)
        base = dataclasses.replace(base, gradient=gradients(base.x[None])[0])
        if self._last is None or measurer.misfits(base, self._last, steps).max() > SLIGHT:
            self._last = measurer.measure(base, steps)
        if self._last is None and base.x.size > DENSE_LIMIT:
            raise ValueError(
                f"The Hessian of {part.name} has no sparse pattern that could be found, and "
                f"a dense one is limited to {DENSE_LIMIT} variables. Pass a `hess` that returns a "
                "sparse matrix, or the option `hess_sparsity`."
            )
        if self._last is None or not is_finite(self._last):  # it may be lost in the noise
            self._last = sparse.csr_matrix((base.x.size,) * 2)
        return self._last


def _shared_rows(part: Part, x: Array) -> Matrix | None:
    """Two variables can meet in a row's Hessian only if the row depends on both."""
    jacobian = part.sparse_jacobian(x)
    shared = jacobian.shape[0] > 1 and gram(with_entries(jacobian, np.ones(jacobian.nnz)))
    return shared if sparse.issparse(shared) else None
