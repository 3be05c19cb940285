"""Factorises [[W, Aᵀ], [A, -D]], shifting W until the matrix has the inertia of a minimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from scipy_newton._base import Array
from scipy_newton._levels import CLEAR, HARDLY, ROUNDING
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, as_csr
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors

# A dense matrix is factorised sparsely if it has at least this order, and is sparse enough.
_SPARSE_ORDER = 300
# A dense matrix is sparse enough if at most this fraction of its entries are not zero.
_SPARSE_FILL = 0.05
# The same for a sparse one, in which a long chain of rows is nearly dependent without being so.
_SPARSE_DUAL_SHIFT = 1e-18
# Added to both W and D in sparse factors, which have no 2×2 pivots. Each solve undoes it. Any
# smaller, and rounding in the factors would hide the sign of a modest curvature.
_PIVOT = 1e-11
# A long chain of rows is so nearly dependent that solves need factors with this added to D.
_FINE_PIVOT = 1e-13
# Factors with the finer pivot take over once a solve has taken this many corrections.
_SLOW_CORRECTIONS = 4
# Later shifts start from a third of the last, and grow by this factor.
_GROWTH = 8.0
# A matrix that needs a larger shift than this is given up.
_LARGEST_SHIFT = 1e30
# A sparse solve is corrected until ‖residual‖ ≤ this · ‖right-hand side‖.
_ACCURACY = 1e-9
# A residual in the rows of this many natural units is rounding.
_ROW_ROUNDING = 1e-13
# A sparse solve takes at most this many corrections.
_MOST_CORRECTIONS = 12
# The ordering is made again when the entries grow by this factor, since a start often hides some.
_GROWN = 1.02


# Takes the shifts of the diagonal and the order of W. None means that the inertia is wrong.
_Factoriser: TypeAlias = Callable[[Array, int], Solver | None]


class KktAssembly:
    """Puts sparse KKT matrices together, and keeps their ordering while it fits."""

    def __init__(self) -> None:
        self._factors: tuple[int, SparseFactors] | None = None  # with the entries it was made for

    def assembled(self, block: Matrix, matrix: Matrix, dual: Array, primal: Array) -> _Factoriser:
        """For the whole matrix, from W less diag(`primal`) and from A."""
        rows, corner = as_csr(matrix), sparse.csr_matrix((dual.size,) * 2)
        whole = sparse.bmat([[as_csr(block), rows.T.tocsr()], [rows, corner]], format="csr")
        whole = whole + sparse.diags(np.append(primal, -dual - _SPARSE_DUAL_SHIFT), format="csr")
        if self._factors is None or whole.nnz > _GROWN * self._factors[0]:
            self._factors = whole.nnz, SparseFactors(whole)
        return partial(_sparse_solver, whole, self._factors[1])


class KktSystem:
    """Remembers the last shift, which is a good guess at the next.

    Systems of one shape save time by sharing an `assembly`.
    """

    def __init__(self, assembly: KktAssembly | None = None) -> None:
        self._last_shift, self._assembly = 0.0, assembly or KktAssembly()
        self.shift = 0.0  # of the last matrix

    @property
    def shifted(self) -> bool:
        """Whether any matrix has needed a shift."""
        return bool(self._last_shift)

    def factorise(
        self,
        block: Matrix,
        matrix: Matrix,
        dual: Array,
        primal: Array | float = 0.0,
        shares: Callable[[], Array | float] = lambda: 1.0,
    ) -> Solver | None:
        """A solver for W = `block` + diag(`primal`), A = `matrix` and D = diag(`dual`).

        `shares` says how much of a shift each variable gets. None if no shift helps.
        """
        size, shifts, shift = block.shape[0], np.zeros(block.shape[0] + dual.size), 0.0
        assemble = self._assembly.assembled if _is_sparse(block, matrix) else _dense_assembled
        factorised = assemble(block, matrix, dual, np.broadcast_to(primal, size))
        while shift <= _LARGEST_SHIFT:
            if shift:
                shifts[:size] = shift * shares()
            solver = factorised(shifts, size)
            if solver is not None:
                self.shift, self._last_shift = shift, shift or self._last_shift
                return solver
            if self._last_shift:
                shift = shift * _GROWTH or max(self._last_shift / 3, 1e-20)
            else:
                # The first shift is 1e-4, and grows a hundredfold (Wächter and Biegler, algorithm
                # IC).
                shift = shift * CLEAR or HARDLY
        return None


def _is_sparse(block: Matrix, matrix: Matrix) -> bool:
    order = sum(matrix.shape)
    return bool(sparse.issparse(block)) or bool(
        order >= _SPARSE_ORDER
        and np.count_nonzero(block) + 2 * np.count_nonzero(matrix) <= _SPARSE_FILL * order**2
    )


def _dense_assembled(block: Array, matrix: Array, dual: Array, primal: Array) -> _Factoriser:
    # D is raised slightly, so that dependent rows do not make the matrix singular.
    corner = -np.diag(dual + ROUNDING)
    return partial(_dense_solver, np.block([[block + np.diag(primal), matrix.T], [matrix, corner]]))


def _dense_solver(matrix: Array, shifts: Array, positive: int) -> Solver | None:
    shifted = matrix + np.diag(shifts)
    packed, pivots, singular = lapack.dsytrf(shifted, lower=1, lwork=32 * len(matrix))
    # Each 2×2 pivot has one eigenvalue of either sign.
    found = (packed.diagonal()[pivots > 0] > 0).sum() + (pivots < 0).sum() // 2
    if singular or found != positive:
        return None
    factors = lapack.dgetrf(shifted)[:2]  # older scipy cannot solve with `packed`
    return _CorrectedSolver(
        matrix, shifts, positive, lambda right: lapack.dgetrs(*factors, right)[0], None
    )


def _sparse_solver(
    matrix: Matrix, factors: SparseFactors, shifts: Array, positive: int
) -> Solver | None:
    def factorised(dual_pivot: float, inertia: int | None) -> Solver | None:
        pivots = np.where(np.arange(shifts.size) < positive, _PIVOT, -dual_pivot)
        return factors.with_inertia(matrix, shifts + pivots, inertia)

    solve, finer = factorised(_PIVOT, positive), partial(factorised, _FINE_PIVOT, None)
    return solve and _CorrectedSolver(matrix, shifts, positive, solve, finer)


class _CorrectedSolver:
    """Conjugate residuals, which undo the pivots even where plain refinement would crawl.

    If they too are slow, `finer` gives factors whose solves are better but whose inertia is not.
    """

    def __init__(
        self,
        matrix: Matrix,
        shifts: Array,
        size: int,
        solve: Solver,
        finer: Callable[[], Solver | None] | None,
    ) -> None:
        self._matrix, self._shifts, self._solve = matrix, shifts, solve
        self._rows, self._finer = slice(size, None), finer

    def __call__(self, right: Array) -> Array:
        solution, residual, idle = np.zeros(right.size), right, 0
        allowed = _ACCURACY * length(right)
        # The rows' part of the residual is tested alone too, since large multipliers would hide it.
        allowed_in_rows = HARDLY * length(right[self._rows]) + _ROW_ROUNDING
        found: list[tuple[Array, Array]] = []
        while len(found) < _MOST_CORRECTIONS:
            if length(residual) <= allowed and length(residual[self._rows]) <= allowed_in_rows:
                break
            if len(found) == _SLOW_CORRECTIONS and self._finer is not None:
                self._solve, self._finer = self._finer() or self._solve, None
                idle = 0
            # Dependent rows that disagree leave a residual which no correction can remove.
            if self._finer is None and idle >= 2:
                break
            direction = self._solve(residual)
            image = self._matrix @ direction + self._shifts * direction
            for earlier, earlier_image in found:
                share = float(earlier_image @ image)
                direction, image = direction - share * earlier, image - share * earlier_image
            size = length(image)
            if not size > 0:
                break
            found.append((direction / size, image / size))
            share = float(image @ residual) / size / size
            solution, before = solution + share * direction, length(residual)
            # Beside huge multipliers, an updated residual would fall though the true one does not.
            residual = right - self._matrix @ solution - self._shifts * solution
            idle = (idle + 1) * (length(residual) > before / 2)
        return solution
