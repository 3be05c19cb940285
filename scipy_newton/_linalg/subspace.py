"""A large symmetric matrix, seen through a few vectors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scipy_newton._base import Array
from scipy_newton._levels import SLIGHT
from scipy_newton._linalg.dense import Symmetric, length, symmetrised


class Subspace(NamedTuple):
    """An orthonormal basis, as rows, and the matrix in that basis."""

    basis: Array
    factor: Symmetric


def spanned(pairs: list[tuple[Array, Array]], size: int, blur: float = 0.0) -> Subspace:
    """The span of some vectors. Each pair is a vector and the matrix times it."""
    basis, images = np.zeros((2, 0, size))
    for vector, image in pairs:
        shares = basis @ vector
        rest = vector - shares @ basis
        # A vector that lies all but in the span adds only rounding.
        if (left := length(rest)) > SLIGHT * length(vector) and np.isfinite(image).all():
            basis, images = (
                np.vstack([basis, rest / left]),
                np.vstack([images, (image - shares @ images) / left]),
            )
    return Subspace(basis, Symmetric(symmetrised(basis @ images.T), blur))
