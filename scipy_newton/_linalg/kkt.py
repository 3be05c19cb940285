"""Factorises [[W, Aᵀ], [A, -D]], shifting W until the matrix has the inertia of a minimum."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from scipy_newton._base import Array
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, with_diagonal
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors

# A matrix of at least this order, with at most this fraction of entries, is factorised sparsely.
_SPARSE_ORDER, _SPARSE_FILL = 300, 0.05
# Keeps dependent rows from making the matrix singular. A long chain of rows needs it smaller.
_DUAL_SHIFT, _SPARSE_DUAL_SHIFT = 1e-12, 1e-18
_SPARSE_SHIFT = 1e-11  # stands in for 2×2 pivots, and is undone in each solve
# The schedule of Wächter and Biegler: the first shift, its growth then and later, and its limit.
_FIRST_SHIFT, _FIRST_GROWTH, _GROWTH, _LARGEST_SHIFT = 1e-4, 100.0, 8.0, 1e30
_REFINEMENTS = 2
_MOST_CORRECTIONS, _ACCURACY = 12, 1e-12
_GROWN = 1.02  # a start often hides entries, and an ordering made without them may fill in


class KktSystem:
    """Remembers the last shift, which is a good guess at the next."""

    def __init__(self) -> None:
        self._last_shift = 0.0
        self._plan: tuple[int, SparseFactors] | None = None  # with the entries that it was made for

    @property
    def shifted(self) -> bool:
        """Whether any matrix has needed a shift."""
        return bool(self._last_shift)

    def factorise(
        self, block: Matrix, matrix: Matrix, dual: Array, least: float = 0.0
    ) -> Solver | None:
        """A solver for W = `block`, A = `matrix` and D = diag(`dual`); None if no shift helps.

        Once any matrix has needed a shift, each gets at least `least`.
        """
        size, order, shift = block.shape[0], block.shape[0] + dual.size, 0.0
        system = self._assembled(
            with_diagonal(block, np.full(size, least * self.shifted)), matrix, dual
        )
        while shift <= _LARGEST_SHIFT:
            solver = system.factorised(np.where(np.arange(order) < size, shift, 0.0), size)
            if solver is not None:
                self._last_shift = shift or self._last_shift
                return solver
            if self._last_shift:
                shift = shift * _GROWTH or max(self._last_shift / 3, 1e-20)
            else:
                shift = shift * _FIRST_GROWTH or _FIRST_SHIFT
        return None

    def _assembled(self, block: Matrix, matrix: Matrix, dual: Array) -> _Dense | _Sparse:
        if not sparse.issparse(block):
            order = len(block) + dual.size
            entries = np.count_nonzero(block) + 2 * np.count_nonzero(matrix)
            if order < _SPARSE_ORDER or entries > _SPARSE_FILL * order**2:
                return _Dense(block, matrix, dual)
        whole, rows = sparse.csr_matrix(block), sparse.csr_matrix(matrix)
        if dual.size:
            corner = sparse.diags(-dual - _SPARSE_DUAL_SHIFT, format="csr")
            whole = sparse.bmat([[whole, rows.T.tocsr()], [rows, corner]], format="csr")
        if self._plan is None or whole.nnz > _GROWN * self._plan[0]:
            self._plan = whole.nnz, SparseFactors(whole)
        return _Sparse(whole, self._plan[1])


class _Dense:
    def __init__(self, block: Array, matrix: Array, dual: Array) -> None:
        self._matrix = np.block([[block, matrix.T], [matrix, -np.diag(dual + _DUAL_SHIFT)]])

    def factorised(self, shifts: Array, positive: int) -> Solver | None:
        matrix = self._matrix + np.diag(shifts)
        packed, pivots, singular = lapack.dsytrf(matrix, lower=1, lwork=32 * len(matrix))
        # Each 2×2 pivot has one eigenvalue of either sign.
        found = (packed.diagonal()[pivots > 0] > 0).sum() + (pivots < 0).sum() // 2
        if singular or found != positive:
            return None
        factors, order, singular = lapack.dgetrf(matrix)  # older scipy cannot solve with `packed`
        return None if singular else _refined(matrix, lambda b: lapack.dgetrs(factors, order, b)[0])


class _Sparse:
    def __init__(self, matrix: Matrix, factors: SparseFactors) -> None:
        self._matrix, self._factors = matrix, factors

    def factorised(self, shifts: Array, positive: int) -> Solver | None:
        matrix = with_diagonal(self._matrix, shifts) if shifts.any() else self._matrix
        signs = np.where(np.arange(shifts.size) < positive, 1.0, -1.0)
        solve = self._factors.with_inertia(matrix, _SPARSE_SHIFT * signs, positive)
        return None if solve is None else partial(_least_residual, matrix, solve)


def _least_residual(matrix: Matrix, solve: Solver, right: Array) -> Array:
    """Conjugate residuals, which undo the shift even where plain refinement would crawl."""
    solution, residual = np.zeros(right.size), right
    found: list[tuple[Array, Array]] = []
    while len(found) < _MOST_CORRECTIONS and not length(residual) <= _ACCURACY * length(right):
        direction = solve(residual)
        image = matrix @ direction
        for earlier, earlier_image in found:
            share = float(earlier_image @ image)
            direction, image = direction - share * earlier, image - share * earlier_image
        size = length(image)
        if not size > 0:
            break
        found.append((direction / size, image / size))
        share = float(image @ residual) / size / size
        solution, residual = solution + share * direction, residual - share * image
    return solution


def _refined(matrix: Array, solve: Solver) -> Solver:
    def refined(right: Array) -> Array:
        solution = solve(right)
        for _ in range(_REFINEMENTS):
            solution = solution + solve(right - matrix @ solution)
        return solution

    return refined
