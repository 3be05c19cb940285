"""Inverts a curvature into a covariance, and tells apart the variables that it leaves open."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.dense import eigen, row_lengths, symmetrised

# Past this many variables, a dense decomposition of a sparse problem takes many seconds.
DECOMPOSED_LIMIT = 2000
# A variable with this share in a flat direction moves along it, however blurred that direction is.
_PLAIN_SHARE = 1e-2
# A block of products holds about this many numbers, or 16 MB.
_BLOCK_ENTRIES = 2_000_000
# A sparse LU of the augmented matrix resolves singular values down to this fraction.
_SPARSE_PRECISION = 1e-10


@dataclass
class Inverse:
    """A generalised inverse. It is the covariance of the variables that are not `undetermined`."""

    matrix: Array
    undetermined: Mask
    rank: int
    condition: float = math.nan  # of the curvature scaled to a unit diagonal

    def expanded(self, kept: Mask) -> Inverse:
        """With zeros for the variables that were left out."""
        matrix, undetermined = np.zeros((kept.size, kept.size)), np.zeros(kept.size, dtype=bool)
        matrix[np.ix_(kept, kept)], undetermined[kept] = self.matrix, self.undetermined
        return Inverse(matrix, undetermined, self.rank, self.condition)


@dataclass
class Spectrum:
    """The curvature is DVS²VᵀD, where D is `scale`, V is `vectors` and S is `roots`."""

    scale: Array
    roots: Array
    vectors: Array

    @classmethod
    def of_root(cls, root: Array) -> Spectrum:
        """That of RᵀR, which is never formed. R is square."""
        peaks = _or_one(np.abs(root).max(axis=0, initial=0.0))  # so that no square overflows
        scale = peaks * _or_one(row_lengths((root / peaks).T))
        if not root.size:
            return cls(scale, scale, root)
        _, roots, right = linalg.svd(root / scale)
        return cls(scale, roots, right.T)

    @classmethod
    def of_curvature(cls, matrix: Array) -> Spectrum:
        """That of a symmetric matrix, with negative curvature taken as none."""
        scale = _or_one(np.sqrt(np.abs(matrix.diagonal())))
        values, vectors = eigen(matrix / scale[:, None] / scale)
        return cls(scale, np.sqrt(np.maximum(values, 0.0)), vectors)

    def flat(self, precision: float) -> Mask:
        """Which roots are below this fraction of the largest."""
        return self.roots <= precision * float(self.roots.max(initial=0.0))

    def inverse(self, precision: float) -> Inverse:
        """The inverse over the directions that are not flat at this precision."""
        flat = self.flat(precision)
        half = self.vectors[:, ~flat] / self.roots[~flat]
        # An error of the size of the cut turns a flat direction towards each variable by this much.
        blur = precision * self.roots.max(initial=0.0) * row_lengths(half)
        undetermined = row_lengths(self.vectors[:, flat]) > np.minimum(blur, _PLAIN_SHARE)
        half = half / self.scale[:, None]
        return Inverse(half @ half.T, undetermined, int((~flat).sum()), self.condition)

    @property
    def condition(self) -> float:
        """The largest scaled curvature over the smallest."""
        if not self.roots.size:
            return math.nan
        ratio = float(self.roots.max()) / float(self.roots.min()) if self.roots.all() else math.inf
        return ratio * ratio


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def holding(covariance: Array, index: int) -> Array:
    """The covariance once one variable is fixed where it is."""
    column = covariance[:, index]
    if not column[index]:
        return covariance
    fixed = covariance - np.outer(column, column / column[index])
    fixed[index] = fixed[:, index] = 0.0
    return symmetrised(fixed)


def column_blocks(product: Callable[[Array], Array], size: int) -> Iterator[tuple[int, Array]]:
    """An operator's columns, a block at a time, each with the index of its first."""
    width = max(_BLOCK_ENTRIES // size, 1)
    for first in range(0, size, width):
        yield first, np.asarray(product(np.eye(size, min(width, size - first), -first)))


def assembled(times: Callable[[Array], Array], size: int) -> Array:
    """An operator as an array."""
    matrix = np.empty((size, size))
    for first, block in column_blocks(times, size):
        matrix[:, first : first + block.shape[1]] = block
    return matrix


def sparse_normal_inverse(jacobian: Any, errors: Array) -> Callable[[Array], Array] | None:
    """Products with (JᵀJ)⁻¹, or None if J's least singular value is lost in its errors.

    `errors` are those of J with its columns scaled to length 1. JᵀJ itself would lose digits.
    """
    precision = max(float(errors.max()), _SPARSE_PRECISION)
    rows, columns = jacobian.shape
    scale = _or_one(np.sqrt(np.asarray(jacobian.multiply(jacobian).sum(axis=0)).ravel()))
    scaled = jacobian @ sparse.diags(1 / scale)
    # The augmented matrix is best conditioned with a shift near J's least singular value (Björck),
    # which lies between `precision` and 1.
    shift = math.sqrt(precision)
    try:
        factor = splu(
            sparse.bmat([[shift * sparse.identity(rows), scaled], [scaled.T, None]], "csc")
        )
    except RuntimeError:
        return None

    def solve(vector: Array) -> Array:
        return np.asarray(-factor.solve(np.append(np.zeros(rows), vector))[rows:] / shift)

    probe = solve(np.random.default_rng(0).standard_normal(columns))
    # One step of inverse iteration is enough to find a gap as wide as a lost rank leaves.
    if not np.linalg.norm(solve(probe)) * precision**2 < np.linalg.norm(probe):
        return None
    return lambda block: np.column_stack([solve(column / scale) / scale for column in block.T])
