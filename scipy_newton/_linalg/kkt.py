"""Factorises [[W, Aᵀ], [A, -D]], shifting W until the matrix has the inertia of a minimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from scipy_newton._base import Array

Solver = Callable[[Array], Array]

# A matrix of at least this order, with at most this fraction of entries, is factorised sparsely.
_SPARSE_ORDER, _SPARSE_FILL = 300, 0.05
# Keeps dependent rows from making the matrix singular. Without 2×2 pivots it has to be larger.
_DUAL_SHIFT, _SPARSE_SHIFT = 1e-12, 1e-9
# The schedule of Wächter and Biegler: the first shift, its growth then and later, and its limit.
_FIRST_SHIFT, _FIRST_GROWTH, _GROWTH, _LARGEST_SHIFT = 1e-4, 100.0, 8.0, 1e30
_REFINEMENTS = 2


class KktSystem:
    """Remembers the last shift, which is a good guess at the next."""

    def __init__(self) -> None:
        self._last_shift = 0.0

    def factorise(
        self, block: Array, matrix: Array, dual: Array, least: float = 0.0
    ) -> Solver | None:
        """A solver for W = `block`, A = `matrix` and D = diag(`dual`); None if no shift helps.

        Once any matrix has needed a shift, each gets at least `least`.
        """
        size, order = len(block), len(block) + len(matrix)
        entries = np.count_nonzero(block) + 2 * np.count_nonzero(matrix)
        assemble = (
            _Sparse if order >= _SPARSE_ORDER and entries <= _SPARSE_FILL * order**2 else _Dense
        )
        system, shift = (
            assemble(block + least * bool(self._last_shift) * np.eye(size), matrix, dual),
            0.0,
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
    def __init__(self, block: Array, matrix: Array, dual: Array) -> None:
        rows = sparse.csc_matrix(matrix)
        blocks = [[sparse.csc_matrix(block), rows.T], [rows, sparse.diags(-dual)]]
        self._matrix = sparse.bmat(blocks, format="csc") if len(matrix) else blocks[0][0]

    def factorised(self, shifts: Array, positive: int) -> Solver | None:
        matrix = self._matrix + sparse.diags(shifts)
        signs = np.where(np.arange(shifts.size) < positive, 1.0, -1.0)
        try:
            factors = splu(
                (matrix + sparse.diags(_SPARSE_SHIFT * signs)).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # exactly singular
            return None
        # At a zero pivot rows are swapped regardless, and the diagonal no longer gives the inertia.
        symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        if not symmetric or (factors.U.diagonal() > 0).sum() != positive:
            return None
        return _refined(matrix, factors.solve)


def _refined(matrix: Any, solve: Solver) -> Solver:
    def refined(right: Array) -> Array:
        solution = solve(right)
        for _ in range(_REFINEMENTS):
            solution = solution + solve(right - matrix @ solution)
        return solution

    return refined
