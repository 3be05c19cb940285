"""The sparse Hessian of one part of a large constrained problem, from whatever it offers."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.parts import Part
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.levels import MINOR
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
# An old Hessian counts as measured if it predicts a product along a new direction to this error.
_UNCHANGED = 1e-5


@dataclass
class _Measurement:
    base: DifferencingPoint
    jacobian: Matrix  # at the base point
    weights: Array
    matrix: Matrix
    checked: bool  # whether its pattern was


class PartCurvature:
    """Takes a sparse Hessian as it comes, and measures any other by coloured differences.

    The differences of a Jacobian hold the Hessian of every row, so they serve for any weights.
    They are used again at later points for as long as they predict how the gradient changes.
    """

    def __init__(self, part: Part, pattern: Matrix | None) -> None:
        self._part, self._pattern = part, pattern
        self._weights: Array = np.zeros(part.count)
        self._operator: Matrix | None = None
        self._measurer: SparseHessian | None = None
        self._tried = 0  # how many of the ways to a pattern have failed
        self._last: _Measurement | None = None
        self._stencil: dict[bytes, Matrix] | None = None  # the Jacobians of that measurement
        self._previous: tuple[Array, Matrix] | None = None  # the last x, and its Jacobian
        self.misfit: int | None = None  # a row that the user's pattern does not explain

    def at(self, base: DifferencingPoint, weights: Array, fresh: bool) -> tuple[Matrix, bool]:
        """The Hessian of the rows' weighted sum, and whether it is fresh, as it is if so asked.

        The point's sizes are the natural units.
        """
        hessian = self._part.large_hessian
        given = None if hessian is None else hessian(base.x, weights)
        if sparse.issparse(given) and is_finite(given):
            return given, True
        self._weights, self._operator = weights, given if is_operator(given) else None
        jacobian = self._jacobian(base.x)
        base = dataclasses.replace(base, gradient=weights @ jacobian)
        previous, self._previous = self._previous, (base.x, jacobian)
        last, measurer = self._last, self._measurer
        if last and measurer and previous and (old := self._reweighted(last, measurer)) is not None:
            if last.checked and (np.abs(base.x - last.base.x) <= _STEP * base.size).all():
                return old, True
            # A Hessian is kept while it predicts the gradient's change over each step to the
            # relative error MINOR.
            if _predicts(
                old,
                base,
                previous[0],
                weights @ previous[1],
                _UNCHANGED if fresh else MINOR,
            ):
                if not fresh:
                    return old, False
                if measurer.misfits(base, old, _STEP * base.size).max() <= _UNCHANGED:
                    return old, True
        matrix = self._measured(base, fresh)
        reusable = matrix is not None and self._operator is None
        checked = self._measurer is None or matrix is not self._measurer.unchecked
        self._last = _Measurement(base, jacobian, weights, matrix, checked) if reusable else None
        # With none, it is lost in the noise or not finite.
        return sparse.csr_matrix((base.x.size,) * 2) if matrix is None else matrix, checked

    def _reweighted(self, last: _Measurement, measurer: SparseHessian) -> Matrix | None:
        """The last Hessian for the present weights, if that takes no call."""
        if np.array_equal(last.weights, self._weights):
            return last.matrix
        if self._stencil is None:
            return None
        base = dataclasses.replace(last.base, gradient=self._weights @ last.jacobian)
        return measurer.coloured(base, _STEP * base.size)

    def _measured(self, base: DifferencingPoint, fresh: bool) -> Matrix | None:
        for measurer in self._measurers(base):
            self._measurer, self._stencil, measurer.insist = measurer, {}, fresh
            if (matrix := measurer.measure(base, _STEP * base.size)) is not None:
                return matrix if is_finite(matrix) else None
            if self._pattern is not None:
                self._pattern, self.misfit = None, measurer.misfit
            self._measurer = None
        if base.x.size > DENSE_LIMIT:
            raise ValueError(
                f"The Hessian of {self._part.name} has no sparse pattern that could be found, and "
                f"a dense one is limited to {DENSE_LIMIT} variables. Pass a `hess` that returns a "
                "sparse matrix, or the option `hess_sparsity`."
            )
        return None

    def _measurers(self, base: DifferencingPoint) -> Iterator[SparseHessian]:
        """The one in use, then the untried ways to a pattern, from cheapest to surest."""
        if self._measurer is not None:
            yield self._measurer
        ways = (
            lambda: self._pattern,
            lambda: sparse.identity(base.x.size, format="csr"),
            lambda: _shared_rows(self._part.sparse_jacobian(base.x)),
            None,  # a guess from a few columns
            lambda: self._with_pattern(None).surveyed(base),
        )
        for way in ways[min(self._tried, len(ways) - 1) :]:
            self._tried, self._stencil = self._tried + 1, None
            if (pattern := way and way()) is not None or way is None:
                yield self._with_pattern(pattern)

    def _with_pattern(self, pattern: Matrix | None) -> SparseHessian:
        product = None if self._operator is None else self._product
        measurer = SparseHessian(self._gradients, product, pattern)
        measurer.lazy = True
        return measurer

    def _jacobian(self, x: Array) -> Matrix:
        return (self._part.large_jacobian or self._part.jacobian_at)(x)

    def _gradients(self, points: Array) -> Array:
        """The weighted sum's gradient at each row, from the last stencil where that has it."""
        known, keys = dict(self._stencil or {}), [x.tobytes() for x in points]
        new = [x for x, key in zip(points, keys, strict=True) if key not in known]
        if self._part.large_jacobian is None:
            jacobians = iter(self._part.jacobian_at(np.array(new)) if new else ())
        else:
            jacobians = map(self._part.large_jacobian, new)
        gradients = []
        for key in keys:
            jacobian = known[key] if key in known else next(jacobians)
            gradients.append(self._weights @ jacobian)
            if self._stencil is not None:
                self._stencil[key] = jacobian
                if len(self._stencil) * (jacobian.size + points.shape[1]) > MOST_KEPT:
                    self._stencil = None
        return np.array(gradients)

    def _product(self, x: Array, vector: Array) -> Array:
        operator: Matrix = self._operator
        return np.asarray(operator @ vector)


def _shared_rows(jacobian: Matrix) -> Matrix | None:
    """Two variables can meet in a row's Hessian only if the row depends on both."""
    shared = jacobian.shape[0] > 1 and gram(with_entries(jacobian, np.ones(jacobian.nnz)))
    return shared if sparse.issparse(shared) else None


def _predicts(
    hessian: Matrix, base: DifferencingPoint, x: Array, gradient: Array, error: float
) -> bool:
    """Whether the Hessian gives the gradient's change since x, to this relative error."""
    change = base.gradient - gradient
    miss = length((change - hessian @ (base.x - x)) * base.size)
    return miss <= error * length(change * base.size) + 100 * EPSILON * length(gradient * base.size)
