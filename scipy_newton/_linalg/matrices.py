"""The few operations that have to work on dense arrays, sparse matrices and operators alike."""

from __future__ import annotations

import copy
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_newton._base import Array
from scipy_newton._linalg.generic import generic_weights

# An array, a CSR matrix or a `LinearOperator`.
Matrix: TypeAlias = Any

# Up to this many variables dense factorisations are quick, so sparse input is made dense.
SMALL = 500
# Up to this many, n × n matrices are formed wherever they save calls.
ALWAYS_DENSE = 1000
# A dense run holds about ten n×n matrices, which at this size take 8 GB.
DENSE_LIMIT = 10_000
# An operator's entries are out of reach, so its sizes are estimated from this many products.
_SAMPLES = 4
# AᵀA is formed if that takes at most this many multiplications for each entry of A.
_MOST_FILL = 100


def is_operator(matrix: Any) -> bool:
    """Whether it is known only through products."""
    return hasattr(matrix, "matvec") and not isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    """The entries, as an array."""
    if is_operator(matrix):
        matrix = np.column_stack([matrix.matvec(axis) for axis in np.eye(matrix.shape[1])])
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def is_finite(matrix: Matrix) -> bool:
    """Whether no entry is known to be NaN or infinite."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    return is_operator(matrix) or bool(np.isfinite(entries).all())


def with_entries(matrix: Matrix, entries: Array) -> Matrix:
    """A CSR or CSC matrix with the same pattern, whose index arrays it shares."""
    result = copy.copy(matrix)  # the constructor's checks would take ten times as long
    result.data = entries
    return result


def absolute(matrix: Matrix) -> Matrix:
    """The magnitudes of the entries of an array or a CSR matrix."""
    return with_entries(matrix, np.abs(matrix.data)) if sparse.issparse(matrix) else np.abs(matrix)


def entry_rows(matrix: Matrix) -> Any:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) · matrix · diag(columns)."""
    if is_operator(matrix):
        matrix = matrix if rows is None else aslinearoperator(sparse.diags(rows)) @ matrix
        return matrix if columns is None else matrix @ aslinearoperator(sparse.diags(columns))
    if not sparse.issparse(matrix):
        matrix = matrix if rows is None else matrix * rows[:, None]
        return matrix if columns is None else matrix * columns
    matrix.sum_duplicates()  # the result shares its indices, which must never be sorted again
    if rows is None:
        entries = matrix.data if columns is None else matrix.data * columns.take(matrix.indices)
        return with_entries(matrix, entries)
    entries = np.repeat(np.asarray(rows, dtype=float), matrix.indptr[1:] - matrix.indptr[:-1])
    entries *= matrix.data
    if columns is not None:
        entries *= columns.take(matrix.indices)
    return with_entries(matrix, entries)


def column_lengths(matrix: Matrix) -> Array:
    """The Euclidean norm of each column. An operator gets one estimate for them all."""
    if is_operator(matrix):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SAMPLES, matrix.shape[1]))
        total = sum(float(np.sum(matrix.matvec(row) ** 2)) for row in signs)
        return np.full(matrix.shape[1], np.sqrt(total / signs.size))
    if sparse.issparse(matrix):
        squares = np.bincount(matrix.indices, matrix.data**2, minlength=matrix.shape[1])
    else:
        squares = np.einsum("ij,ij->j", matrix, matrix)
    return np.sqrt(squares)


def row_maxima(matrix: Matrix) -> Array:
    """The largest entry in each row of an array or a CSR matrix that has no negative one."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix.max(axis=1, initial=0.0))
    largest, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    if filled.any():
        largest[filled] = np.maximum.reduceat(matrix.data, matrix.indptr[:-1][filled])
    return largest


def with_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    """The matrix plus this diagonal."""
    if is_operator(matrix):
        return matrix + aslinearoperator(sparse.diags(diagonal))
    if sparse.issparse(matrix):
        return matrix + sparse.diags(diagonal, format="csr")
    return matrix + np.diag(diagonal)


def terms(matrix: Matrix, sizes: Array) -> Array:
    """|matrix| · sizes: how large the terms of each row are."""
    if is_operator(matrix):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SAMPLES, sizes.size))
        return np.asarray(np.abs([matrix.matvec(row * sizes) for row in signs]).max(axis=0))
    return np.asarray(absolute(matrix.tocsr() if sparse.issparse(matrix) else matrix) @ sizes)


def gram(matrix: Matrix) -> Matrix:
    """AᵀA: sparse if A is sparse and has no full row, and else an operator."""
    if sparse.issparse(matrix):
        work = float((np.diff(matrix.indptr).astype(float) ** 2).sum())
        if work <= _MOST_FILL * matrix.nnz:
            return (matrix.T @ matrix).tocsr().sorted_indices()
    return symmetric_operator(matrix.shape[1], lambda vector: matrix.T @ (matrix @ vector))


def as_csr(matrix: Matrix) -> Matrix:
    """An array or a sparse matrix, in CSR format."""
    return matrix.tocsr() if sparse.issparse(matrix) else sparse.csr_matrix(matrix)


def symmetric_sparse(matrix: Any) -> Matrix:
    """The nearest symmetric matrix to one in any sparse format, as a CSR copy.

    A sparse array stays an array, since `*` means something else for a sparse matrix.
    """
    own = matrix.tocsr().astype(float, copy=True)
    own.sum_duplicates()
    # Two products cost far less than a transpose, and agree only if it is symmetric.
    probe = generic_weights(own.shape[0])
    symmetric = np.array_equal(own @ probe, probe @ own)
    return own if symmetric else ((own + own.T) / 2).tocsr()


def symmetric_operator(size: int, product: Any) -> Matrix:
    """The operator with this product."""

    def flat(vector: Array) -> Any:
        return product(np.ravel(vector))

    return LinearOperator((size, size), matvec=flat, rmatvec=flat, dtype=float)
