"""The sparse Hessian of one part of a large constrained problem, from whatever it offers."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.parts import Part
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.sparse_hessian import SparseHessian
from scipy_newton._linalg.matrices import (
    DENSE_LIMIT,
    Matrix,
    gram,
    is_finite,
    is_operator,
    with_entries,
)

# Of a unit. A weighted sum of rows cancels so much that its gradient says little of its rounding.
_STEP = 1e-6


class PartCurvature:
    """Takes a sparse Hessian as it comes, and measures any other by coloured differences."""

    def __init__(self, part: Part, pattern: Matrix | None) -> None:
        self._part, self._pattern = part, pattern
        self._weights: Array = np.zeros(part.count)
        self._operator: Matrix | None = None
        self._measurer: SparseHessian | None = None
        self.misfit: int | None = None  # a row that the user's pattern does not explain

    def at(self, base: DifferencingPoint, weights: Array) -> Matrix:
        """The Hessian of the rows' weighted sum. The point's sizes are the natural units."""
        hessian = self._part.large_hessian
        given = None if hessian is None else hessian(base.x, weights)
        if sparse.issparse(given) and is_finite(given):
            return given
        self._weights, self._operator = weights, given if is_operator(given) else None
        base = dataclasses.replace(base, gradient=self._gradients(base.x[None])[0])
        for measurer in self._measurers(base):
            self._measurer, matrix = measurer, measurer.measure(base, _STEP * base.size)
            if matrix is not None:
                return matrix
            if self._pattern is not None:
                self._pattern, self.misfit = None, measurer.misfit
        if base.x.size > DENSE_LIMIT:
            raise ValueError(
                f"The Hessian of {self._part.name} has no sparse pattern that could be found, and "
                f"a dense one is limited to {DENSE_LIMIT} variables. Pass a `hess` that returns a "
                "sparse matrix, or the option `hess_sparsity`."
            )
        return sparse.csr_matrix((base.x.size,) * 2)  # it is lost in the noise, or not finite

    def _measurers(self, base: DifferencingPoint) -> Iterator[SparseHessian]:
        """From the cheapest pattern to the surest."""
        product = None if self._operator is None else self._product
        if self._measurer is not None:
            yield self._measurer
        if self._pattern is not None:
            yield SparseHessian(self._gradients, product, self._pattern)
        # Two variables can meet in a row's Hessian only if the row depends on both.
        slopes = self._part.sparse_jacobian(base.x)
        shared = gram(with_entries(slopes, np.ones(slopes.nnz))) if slopes.shape[0] > 1 else None
        if sparse.issparse(shared):
            yield SparseHessian(self._gradients, product, shared)
        yield (guess := SparseHessian(self._gradients, product, None))
        if (surveyed := guess.surveyed(base)) is not None:
            yield SparseHessian(self._gradients, product, surveyed)

    def _gradients(self, points: Array) -> Array:
        if self._part.large_jacobian is None:
            return np.asarray(self._weights @ self._part.jacobian_at(points))
        return np.array([self._weights @ self._part.large_jacobian(x) for x in points])

    def _product(self, x: Array, vector: Array) -> Array:
        assert self._operator is not None
        return np.asarray(self._operator @ vector)
