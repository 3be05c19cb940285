"""A large symmetric matrix, seen through a few vectors."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._linalg.dense import Symmetric, length, symmetrised

# A vector with less than this fraction outside the others' span adds only rounding.
_INDEPENDENT = 1e-5


class Subspace:
    """An orthonormal `basis` (rows) for some vectors, and the matrix in that basis."""

    def __init__(self, pairs: list[tuple[Array, Array]], size: int, blur: float = 0.0) -> None:
        """Each pair is a vector and the matrix times it."""
        basis: list[Array] = []
        images: list[Array] = []
        for vector, image in pairs:
            whole = length(vector)
            for unit, unit_image in zip(basis, images, strict=True):
                share = float(unit @ vector)
                vector, image = vector - share * unit, image - share * unit_image
            left = length(vector)
            if left > _INDEPENDENT * whole and np.isfinite(image).all():
                basis.append(vector / left)
                images.append(image / left)
        self.basis: Array = np.reshape(basis, (len(basis), size))
        entries = [[float(unit @ image) for image in images] for unit in basis]
        self.factor = Symmetric(symmetrised(np.reshape(entries, (len(basis),) * 2)), blur)
