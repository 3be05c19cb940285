"""Factorises a sequence of sparse symmetric matrices that share a pattern."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from scipy_newton._base import Array, cached
from scipy_newton._levels import SIGNIFICANT
from scipy_newton._linalg.matrices import Matrix, entry_rows, with_entries

Solver: TypeAlias = Callable[[Array], Array]

# Up to this half-width, LAPACK's banded Cholesky beats SuperLU.
_NARROW = 40
# SuperLU takes at least as long as this many products with the matrix.
_OVERHEAD = 150.0
# It also takes this many operations times the cube of the bandwidth, the size of its largest block.
_PER_BLOCK = 10.0


class SparseFactors:
    """Plans on the first matrix, and reuses its ordering for the rest."""

    def __init__(self, matrix: Matrix) -> None:
        counts = np.diff(matrix.indptr)
        self._first = with_entries(matrix, np.ones(matrix.nnz, dtype=bool))
        # The minimum-degree ordering takes quadratic time over a row with more than 10√n entries.
        self._dense = counts > SIGNIFICANT * np.sqrt(counts.size)
        self._order: NDArray[Any] | None = None

    @cached
    def _band(self) -> tuple[int, NDArray[Any] | None]:
        """The least half-width that was found, and the order that gives it."""
        matrix, dense = self._first, self._dense
        width = _bandwidth(matrix)
        if width <= _NARROW:
            return width, None
        core = matrix[~dense][:, ~dense] if dense.any() else matrix
        order = _narrowing_order(core) if core.nnz else None
        return min(width, _bandwidth(core, order)) + int(dense.sum()), order

    @property
    def narrow(self) -> bool:
        """Whether the matrix is a narrow band, once reordered, apart from a few dense rows."""
        return self._band[0] <= _NARROW

    @property
    def cost(self) -> float:
        """The time for a factorisation by SuperLU, in products with the matrix."""
        work = self._first.nnz + 5 * self._dense.size
        return float(_OVERHEAD + _PER_BLOCK * float(self._band[0]) ** 3 / work)

    def definite(self, matrix: Matrix, shift: Array | float = 0.0) -> Solver | None:
        """A solver for the matrix plus this diagonal; None unless that is positive definite."""
        if self.narrow and not self._dense.any():
            rows, columns = _positions(matrix, order := self._band[1])
            if (depths := rows - columns).max(
                initial=0
            ) <= 2 * _NARROW:  # the pattern may have grown
                band, lower = (
                    np.zeros((depths.max(initial=0) + 1, matrix.shape[0]), order="F"),
                    depths >= 0,
                )
                band[depths[lower], columns[lower]] = matrix.data[lower]
                band[0] += shift if order is None else np.broadcast_to(shift, order.size)[order]
                factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
                return (
                    None
                    if failed
                    else _permuted(lambda b: lapack.dpbtrs(factor, b, lower=1)[0], order)
                )
        return self.with_inertia(matrix, shift, matrix.shape[0])

    def with_inertia(
        self, matrix: Matrix, shift: Array | float, positive: int | None
    ) -> Solver | None:
        """The same, or None unless the sum has this many positive eigenvalues and no zero one.

        With None for their number, only a singular sum gives None.
        """
        shifts = np.broadcast_to(shift, matrix.shape[0])
        try:
            if self._order is None and self._dense.any():
                self._order = self._dense_rows_last(matrix)
            order = self._order
            if order is None:
                natural = np.arange(shifts.size)
                factors = _superlu(self._reordered(matrix, shifts, natural), True)
                self._order = np.argsort(factors.perm_c)
            else:
                factors = _superlu(self._reordered(matrix, shifts, order), False)
        except RuntimeError:  # exactly singular
            return None
        # At a zero pivot rows are swapped regardless, and the diagonal no longer gives the inertia.
        symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        if positive is not None and not (
            symmetric and np.count_nonzero(factors.U.diagonal() > 0) == positive
        ):
            return None
        return _permuted(factors.solve, order)

    def _reordered(self, matrix: Matrix, shifts: Array, order: NDArray[Any]) -> Matrix:
        """The matrix plus the diagonal, in this order and in CSC format."""
        return (matrix + sparse.diags(shifts, format="csr"))[order].tocsc()[:, order]

    def _dense_rows_last(self, matrix: Matrix) -> NDArray[Any]:
        rest = np.flatnonzero(~self._dense)
        if rest.size:
            core = with_entries(matrix, np.ones(matrix.nnz))[rest][:, rest]
            dominant = core + sparse.identity(rest.size) * rest.size
            rest = rest[np.argsort(_superlu(dominant.tocsc(), True).perm_c)]
        return np.concatenate([rest, np.flatnonzero(self._dense)])


def _superlu(matrix: Matrix, reorder: bool) -> Any:
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A" if reorder else "NATURAL",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=2,
        options={"SymmetricMode": True},
    )


def _positions(matrix: Matrix, order: NDArray[Any] | None) -> tuple[NDArray[Any], NDArray[Any]]:
    rows, columns = entry_rows(matrix), matrix.indices
    if order is None:
        return rows, columns
    places = np.empty_like(order)
    places[order] = np.arange(order.size)
    return places[rows], places[columns]


def _bandwidth(matrix: Matrix, order: NDArray[Any] | None = None) -> int:
    rows, columns = _positions(matrix, order)
    return int(np.abs(rows - columns).max(initial=0))


def _permuted(solve: Solver, order: NDArray[Any] | None) -> Solver:
    if order is None:
        return solve

    def permuted(right: Array) -> Array:
        solution = np.empty_like(right)
        solution[order] = solve(right[order])
        return solution

    return permuted


def _narrowing_order(matrix: Matrix) -> Any:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and seldom needed

    return reverse_cuthill_mckee(matrix, symmetric_mode=True)
