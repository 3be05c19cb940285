"""A preconditioner by smoothed aggregation (Vaněk, Mandel and Brezina).

On the matrix of a grid or a mesh it costs a fraction of a factorisation, and scales with n.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._linalg.matrices import Matrix, entry_rows, row_maxima, scaled, with_entries
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors

# A matrix with at most this many rows is quicker to factorise than to coarsen.
_COARSEST = 3000
# A coupling is strong if it is at least this fraction of the strongest in its row.
_STRONG = 0.25
# The cycle's Jacobi weight, over each row's absolute sum. Below 2 the cycle is positive definite.
_RELAXATION = 1.6
# The Jacobi weight that smooths the prolongation.
_SMOOTHING = 4 / 3
# Jacobi sweeps that bring a vector near the matrix's null space.
_SWEEPS = 3
# Rounds of choosing the roots of the aggregates.
_ROUNDS = 3
# A matrix with more entries than this in its average row comes from no mesh.
_MOST_FILL = 30


def multigrid(matrix: Matrix, smooth: Array | None = None) -> Solver | None:
    """One V-cycle; None if the matrix does not coarsen, or shows itself to be indefinite.

    `smooth` is a vector that the matrix nearly annihilates.
    """
    size, diagonal = matrix.shape[0], matrix.diagonal()
    if size <= _COARSEST:
        return SparseFactors(matrix).definite(matrix, 1e-12 * diagonal)
    if not (diagonal > 0).all() or (smooth is None and matrix.nnz > _MOST_FILL * size):
        return None
    sizes = with_entries(matrix, np.abs(matrix.data))
    weights = 1 / (sizes @ np.ones(size))
    smooth = np.ones(size) if smooth is None else smooth
    for _ in range(_SWEEPS):
        smooth = smooth - weights * (matrix @ smooth)
    groups = _aggregates(sizes, diagonal)
    lengths = np.sqrt(np.bincount(groups, smooth * smooth))
    if lengths.size > size / 2 or not lengths.all():
        return None
    pieces = sparse.csr_matrix((smooth / lengths[groups], groups, np.arange(size + 1)))
    spread = pieces - scaled(matrix @ pieces, _SMOOTHING * weights)
    gather = spread.T.tocsr()
    coarse = multigrid((gather @ (matrix @ spread)).sorted_indices(), lengths)
    return coarse and partial(_cycle, matrix, _RELAXATION * weights, (gather, spread), coarse)


def _cycle(
    matrix: Matrix, weights: Array, transfers: tuple[Matrix, Matrix], coarse: Solver, right: Array
) -> Array:
    gather, spread = transfers
    solution = weights * right
    solution += spread @ coarse(gather @ (right - matrix @ solution))
    solution += weights * (right - matrix @ solution)
    return solution


def _aggregates(sizes: Matrix, diagonal: Array) -> NDArray[Any]:
    """Each variable's group: roots that are over two strong couplings apart gather the rest."""
    rows, columns, roots = entry_rows(sizes), sizes.indices, 1 / np.sqrt(diagonal)
    own = rows == columns
    couplings = scaled(sizes, roots, roots).data * ~own
    least = _STRONG * row_maxima(with_entries(sizes, couplings))
    graph = with_entries(sizes, (own | (couplings >= least[rows])).astype(np.float32)).copy()
    graph.eliminate_zeros()

    def highest(marks: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.maximum.reduceat(marks.take(graph.indices), graph.indptr[:-1]))

    ranks = np.random.default_rng(0).permutation(diagonal.size).astype(np.int32) + 1
    chosen, left = np.zeros(ranks.size, dtype=bool), np.ones(ranks.size, dtype=bool)
    for _ in range(_ROUNDS):
        chosen |= highest(highest(ranks * left)) == ranks
        left = graph @ (graph @ chosen.astype(np.float32)) == 0
    chosen |= left
    groups = np.cumsum(chosen, dtype=np.int32) * chosen
    for _ in range(2):
        groups = np.where(groups > 0, groups, highest(groups))
    return np.asarray(groups - 1)
