"""The sparse Hessian of one part of a large constrained problem, from whatever it offers."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._constrained.parts import Part
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.levels import MINOR, SLIGHT
from scipy_newton._derivatives.band_sparsity import PatternSearch
from scipy_newton._derivatives.batches import MOST_KEPT
from scipy_newton._derivatives.sparse_hessian import SparseHessian
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import (
    DENSE_LIMIT,
    Matrix,
    gram,
    is_finite,
    is_operator,
    with_entries,
)

# The difference step, as a fraction of a unit. It is fixed, since a weighted sum of rows cancels
# so much that its gradient says little of its rounding.
_STEP = 1e-6


@dataclass
class _Measurement:
    base: DifferencingPoint
    jacobian: Matrix  # at the base point
    weights: Array
    matrix: Matrix


@dataclass
class _WeightedSum:
    """The derivatives of a weighted sum of one part's rows."""

    part: Part
    weights: Array
    operator: Matrix = None  # its Hessian, if the user gives that as an operator
    stencil: dict[bytes, Matrix] | None = None  # the Jacobians of the last measurement

    def __call__(self, points: Array) -> Array:
        """The weighted sum's gradient at each row, from the last stencil where that has it."""
        known, keys = dict(self.stencil or {}), [x.tobytes() for x in points]
        new = [x for x, key in zip(points, keys, strict=True) if key not in known]
        if self.part.large_jacobian is None:
            jacobians = iter(self.part.jacobian_at(np.array(new)) if new else ())
        else:
            jacobians = map(self.part.large_jacobian, new)
        gradients = []
        for key in keys:
            jacobian = known[key] if key in known else next(jacobians)
            gradients.append(self.weights @ jacobian)
            if self.stencil is not None:
                self.stencil[key] = jacobian
                if len(self.stencil) * (jacobian.size + points.shape[1]) > MOST_KEPT:
                    self.stencil = None
        return np.array(gradients)

    def product(self, x: Array, vector: Array) -> Array:
        """The operator's product with the vector."""
        return np.asarray(self.operator @ vector)


class PartCurvature:
    """Takes a sparse Hessian as it comes, and measures any other by coloured differences.

    The differences of a Jacobian hold the Hessian of every row, so they serve for any weights.
    They are used again at later points for as long as they predict how the gradient changes.
    """

    def __init__(self, calls: Calls, part: Part, pattern: Matrix | None) -> None:
        self._calls, self._part, self._sum = calls, part, _WeightedSum(part, np.zeros(part.count))
        hints = (lambda x: sparse.identity(x.size, format="csr"), partial(_shared_rows, part))
        self._search = PatternSearch(pattern, hints, thorough=True)
        self._last: _Measurement | None = None
        self._previous: tuple[Array, Matrix] | None = None  # the last x, and its Jacobian

    @cached
    def _measurer(self) -> SparseHessian:
        product = None if self._sum.operator is None else self._sum.product
        return SparseHessian(self._calls, self._sum, product, self._search)

    def at(self, base: DifferencingPoint, weights: Array, fresh: bool) -> tuple[Matrix, bool]:
        """The Hessian of the rows' weighted sum, and whether it is fresh, as it is if so asked.

        The point's sizes are the natural units.
        """
        hessian = self._part.large_hessian
        given = None if hessian is None else hessian(base.x, weights)
        if sparse.issparse(given) and is_finite(given):
            return given, True
        self._sum.weights, self._sum.operator = weights, given if is_operator(given) else None
        jacobian = (self._part.large_jacobian or self._part.jacobian_at)(base.x)
        base = dataclasses.replace(base, gradient=weights @ jacobian)
        previous, self._previous = self._previous, (base.x, jacobian)
        last, measurer = self._last, self._measurer
        if last and previous and (old := self._reweighted(last)) is not None:
            if (np.abs(base.x - last.base.x) <= _STEP * base.size).all():
                return old, True
            # A Hessian is kept while it predicts the gradient's change over each step to the
            # relative error MINOR.
            # An old Hessian counts as measured if it predicts a product along a new direction to
            # the relative error SLIGHT.
            if _predicts(
                old,
                base,
                previous[0],
                weights @ previous[1],
                SLIGHT if fresh else MINOR,
            ):
                if not fresh:
                    return old, False
                if measurer.misfits(base, old, _STEP * base.size).max() <= SLIGHT:
                    return old, True
        self._sum.stencil, self._last = {}, None
        if (
            matrix := measurer.measure(base, _STEP * base.size)
        ) is None and base.x.size > DENSE_LIMIT:
            raise ValueError(
                f"The Hessian of {self._part.name} has no sparse pattern that could be found, and "
                f"a dense one is limited to {DENSE_LIMIT} variables. Pass a `hess` that returns a "
                "sparse matrix, or the option `hess_sparsity`."
            )
        if matrix is None or not is_finite(matrix):  # it may be lost in the noise
            return sparse.csr_matrix((base.x.size,) * 2), True
        if self._sum.operator is None:
            self._last = _Measurement(base, jacobian, weights, matrix)
        return matrix, True

    def _reweighted(self, last: _Measurement) -> Matrix | None:
        """The last Hessian for the present weights, if that takes no call."""
        if np.array_equal(last.weights, self._sum.weights):
            return last.matrix
        if self._sum.stencil is None:
            return None
        base = dataclasses.replace(last.base, gradient=self._sum.weights @ last.jacobian)
        return self._measurer.coloured(base, _STEP * base.size)


def _shared_rows(part: Part, x: Array) -> Matrix | None:
    """Two variables can meet in a row's Hessian only if the row depends on both."""
    jacobian = part.sparse_jacobian(x)
    shared = jacobian.shape[0] > 1 and gram(with_entries(jacobian, np.ones(jacobian.nnz)))
    return shared if sparse.issparse(shared) else None


def _predicts(
    hessian: Matrix, base: DifferencingPoint, x: Array, gradient: Array, error: float
) -> bool:
    """Whether the Hessian gives the gradient's change since x, to this relative error."""
    change = base.gradient - gradient
    miss = length((change - hessian @ (base.x - x)) * base.size)
    return miss <= error * length(change * base.size) + 100 * EPSILON * length(gradient * base.size)
