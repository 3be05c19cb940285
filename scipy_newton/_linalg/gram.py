"""AᵀA, factorised through A, so that it keeps the digits that forming it would lose."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import EPSILON, Array, Mask, cached
from scipy_newton._linalg.ball import diagonal_step
from scipy_newton._linalg.dense import Symmetric


def triangular(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """R and Qᵀ·vector, where QR is the matrix. R is square, with zeros for any missing rows."""
    size = matrix.shape[1]
    joined = np.zeros((max(len(matrix), size), size + 1), order="F")
    joined[: len(matrix), :size], joined[: len(matrix), size] = matrix, vector
    packed = lapack.dgeqrf(joined, lwork=32 * (size + 1), overwrite_a=1)[0]
    return np.triu(packed[:size, :size]), packed[:size, size].copy()


class Gram(Symmetric):
    """`root` has at least as many rows as columns, and columns no longer than about 1."""

    def __init__(self, root: Array, errors: Array) -> None:
        """`errors` is the length of the error in each column."""
        super().__init__(root.T @ root)
        self._root, self._errors = root, errors

    @cached
    def cholesky(self) -> None:
        """It is never formed."""

    @property
    def definite(self) -> bool:
        """Whether `root` has full rank."""
        return not self.null.any()

    @cached
    def _singular(self) -> tuple[Array, Array, Array]:
        if not self._root.size:
            return np.zeros((len(self._root), 0)), np.zeros(0), self.matrix
        left, values, right, failed = lapack.dgesdd(self._root, full_matrices=0)
        if failed:
            left, values, right, _ = lapack.dgesvd(self._root, full_matrices=0)
        return left[:, ::-1], values[::-1], right[::-1].T

    @cached
    def _decomposition(self) -> tuple[Array, Array, Mask]:
        _, values, vectors = self._singular
        rounding = 8 * EPSILON * float(values.max(initial=EPSILON))
        blurs = np.maximum(np.sqrt(self._errors**2 @ vectors**2), rounding)
        return np.maximum(values, blurs) ** 2, vectors, values <= blurs

    def least_squares(self, offset: Array, radius: float = np.inf) -> Array:
        """The shortest s that minimises ‖root·s + offset‖ within the radius."""
        left, values, vectors = self._singular
        slopes = np.where(self.null, 0.0, values * (offset @ left))
        step: Array = -slopes / self.eigenvalues
        if step @ step > radius * radius:
            step = radius * diagonal_step(slopes / radius, self.eigenvalues)
        return vectors @ step
