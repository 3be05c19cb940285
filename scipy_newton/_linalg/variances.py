"""Inverts a curvature into a covariance, and tells apart the variables that it leaves open."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.dense import eigen, row_lengths, symmetrised

# Past this many variables, a dense decomposition of a sparse problem takes many seconds.
DECOMPOSED_LIMIT = 2000
# Columns that agree to this many digits make their curvature singular to rounding.
COLLINEAR = 1e-7
# A variable with this share in a flat direction moves along it, however blurred that direction is.
PLAIN_SHARE = 1e-2
# A block of products holds about this many numbers, or 16 MB.
_BLOCK_ENTRIES = 2_000_000


@dataclass
class Inverse:
    """A generalised inverse. It is the covariance of the variables that are not `undetermined`."""

    matrix: Array
    undetermined: Mask
    rank: int
    # That of the curvature scaled to a unit diagonal; a function, if it is slow to find.
    condition: float | Callable[[], float] = math.nan
    root: Array | None = None  # root·rootᵀ is the matrix, and has lost only half as many digits
    null: Array | None = None  # its columns are the directions that were found to be flat
    null_error: Array | float = 0.0  # how far rounding may have turned them towards each variable

    def expanded(self, kept: Mask) -> Inverse:
        """With zeros for the variables that were left out."""
        if kept.all():
            return self

        def padded(rows: Any) -> Any:
            if not np.ndim(rows):
                return rows
            full = np.zeros((kept.size, *rows.shape[1:]), rows.dtype)
            full[kept] = rows
            return full

        whole = Inverse(**{name: padded(value) for name, value in vars(self).items()})
        whole.matrix = padded(whole.matrix.T)
        return whole

    def square_root(self) -> Array:
        """`root`, which is found from the matrix if it is not known."""
        if self.root is not None:
            return self.root
        spectrum, varies = Spectrum.of_curvature(self.matrix), self.matrix.diagonal() > 0
        root = (spectrum.scale * varies)[:, None] * spectrum.vectors * spectrum.roots
        return root[:, varies.size - self.rank :]


@dataclass
class Products:
    """A covariance that is too large to hold, or known only by its products."""

    times: Callable[[Array], Array]
    undetermined: Mask
    rank: int
    condition: float = math.nan

    def expanded(self, kept: Mask) -> Products:
        """With zeros for the variables that were left out."""

        def times(block: Array) -> Array:
            product = np.zeros(block.shape)
            product[kept] = self.times(block[kept])
            return product

        return Products(times, np.zeros(kept.size, dtype=bool), self.rank)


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
        blur, null = np.minimum(blur, PLAIN_SHARE), self.vectors[:, flat]
        undetermined = row_lengths(null) > blur
        half, null = half / self.scale[:, None], null / self.scale[:, None]
        return Inverse(half @ half.T, undetermined, half.shape[1], self.condition, half, null, blur)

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
