"""A dense symmetric matrix that factorises itself as cheaply as it can, once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from scipy_newton._base import EPSILON, Array, Mask, cached
from scipy_newton._levels import ROUNDING


def length(vector: Array) -> float:
    """The Euclidean norm, without the overhead of `np.linalg.norm`."""
    return math.sqrt(vector.dot(vector))


def any_of(array: NDArray[Any]) -> bool:
    """`array.any()`, which on a few entries takes five times as long."""
    return 1 in array.astype(bool, copy=False).tobytes()


def all_of(array: NDArray[Any]) -> bool:
    """The same for `array.all()`."""
    return 0 not in array.astype(bool, copy=False).tobytes()


def symmetrised(matrix: Array) -> Array:
    """The nearest symmetric matrix."""
    half = matrix / 2
    return half + half.T


def row_lengths(matrix: Array) -> Array:
    """The Euclidean norm of each row."""
    return np.asarray(np.sqrt((matrix * matrix).sum(axis=1)))


def unit_rows(matrix: Array) -> Array:
    """Each row divided by its length."""
    return matrix / row_lengths(matrix)[:, None]


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and their vectors. Unlike numpy's, it does not raise on NaN."""
    return lapack.dsyevd(matrix)[:2] if matrix.size else (np.zeros(0), matrix)


def cholesky(matrix: Array) -> Array | None:
    """The upper triangular R with RᵀR = `matrix`, or None if it is not positive definite."""
    factor: Array
    factor, failed = lapack.dpotrf(matrix)
    return None if failed else factor


class Symmetric:
    """A symmetric matrix whose entries have been scaled to about 1 or less."""

    def __init__(self, matrix: Array, blur: float = 0.0) -> None:
        """An eigenvalue below `blur` is lost, however well it compares with the others."""
        self.matrix, self._blur = matrix, blur

    @cached
    def cholesky(self) -> Array | None:
        """The upper Cholesky factor, or None unless the matrix is safely positive definite."""
        if not self.matrix.size:
            return None
        factor = cholesky(self.matrix)
        # If the matrix is all but singular, only eigenvalues tell curvature from rounding.
        if factor is None or lapack.dpocon(factor, 1.0)[0] < max(ROUNDING, self._blur):
            return None
        return factor

    @cached
    def _decomposition(self) -> tuple[Array, Array, Mask]:
        values, vectors = eigen(self.matrix)
        sizes = np.abs(values)
        rounding = 2 * EPSILON * math.sqrt(values.size) * sizes.max(initial=EPSILON)
        rounding = max(rounding, self._blur)
        null = sizes <= rounding
        values[null] = rounding
        return values, vectors, null

    @property
    def eigenvalues(self) -> Array:
        """Ascending; those lost in rounding are replaced by the rounding level."""
        return self._decomposition[0]

    @property
    def eigenvectors(self) -> Array:
        """One in each column."""
        return self._decomposition[1]

    @property
    def null(self) -> Mask:
        """Which eigenvalues are lost in rounding."""
        return self._decomposition[2]

    @property
    def definite(self) -> bool:
        """Whether it is known, without its eigenvalues, to be safely positive definite."""
        return self.cholesky is not None

    @property
    def convex(self) -> bool:
        """Whether no eigenvalue is negative beyond rounding."""
        return self.definite or all_of(self.eigenvalues > 0)

    def whitening(self) -> Array:
        """As columns, conjugate steps of unit curvature, which leave out the null directions."""
        return (self.eigenvectors / np.sqrt(np.abs(self.eigenvalues)))[:, ~self.null]

    def components(self, vector: Array, noise: float) -> Array:
        """`vector` in the eigenbasis, less the noise that a null eigenvalue would blow up."""
        components: Array = vector @ self.eigenvectors
        if any_of(self.null):
            components[self.null & (np.abs(components) <= noise)] = 0.0
        return components

    def solve(self, vector: Array, noise: float = 0.0) -> Array:
        """|A|⁻¹ `vector`, where |A| is the matrix with its eigenvalues made positive."""
        if self.cholesky is not None:
            return np.asarray(lapack.dpotrs(self.cholesky, vector)[0])
        return self.eigenvectors @ (self.components(vector, noise) / np.abs(self.eigenvalues))

    def inverse(self) -> Array:
        """A⁻¹, with a null eigenvalue taken at the rounding level."""
        if self.cholesky is not None:
            return self.solve(np.eye(len(self.matrix)))
        return (self.eigenvectors / self.eigenvalues) @ self.eigenvectors.T


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """A scale d, and the matrix divided by d on both sides, with no entry much above 1."""
    scale = balanced(matrix, np.sqrt(np.abs(matrix.diagonal())), np.ones(len(matrix)))
    return scale, matrix / scale[:, None] / scale


def balanced(matrix: Array, scale: Array, fallback: Array) -> Array:
    """Raise `scale` until no scaled entry exceeds 1. `fallback` serves where nothing else does."""
    sizes = np.abs(matrix)
    if not all_of(scale):
        coupling = (sizes / np.where(scale > 0, scale, np.inf)).max(axis=1)
        scale = np.where(scale > 0, scale, np.where(coupling > 0, coupling, fallback))
    largest = (sizes / scale).max(axis=1, initial=0.0) / scale
    return np.asarray(scale * np.sqrt(np.maximum(largest, 1.0)))


def to_boundary(start: Array, direction: Array, radius: float) -> float:
    """The t >= 0 at which start + t * direction, from inside a ball, meets its boundary."""
    size = length(direction)
    along = float(start @ direction) / size / radius
    room = max(1 - (length(start) / radius) ** 2, 0.0)
    return (math.sqrt(along * along + room) - along) * radius / size
