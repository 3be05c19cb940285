"""A covariance, with the variables that have none flagged."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.matrices import DENSE_LIMIT
from scipy_newton._linalg.variances import (
    DECOMPOSED_LIMIT,
    Inverse,
    Products,
    assembled,
    column_blocks,
)

TOO_LARGE_TO_NAME = (
    f"Some parameters are not identified, and with more than {DECOMPOSED_LIMIT} they cannot "
    "be told from the others. Fix the redundant ones with `bounds`, or add a penalty."
)


class NoErrors(ValueError):
    """The arguments are sound, but this result has no errors to give."""


@dataclass
class Uncertainty:
    """The covariance is `factor` times the inverse, for the variables that are not flagged."""

    inverse: Inverse | Products
    factor: float
    fixed: Mask  # on a bound or on a kink, and so taken as constants
    basis: str  # in words
    degrees_of_freedom: float = math.inf  # of `factor`, if that was estimated from the data

    def variances(self) -> Array:
        """The diagonal: NaN for a fixed variable, and infinite for an undetermined one."""
        return self._flagged(self._diagonal())

    def scales(self) -> Array:
        """The standard errors that the generalised inverse gives, and zero for a fixed variable."""
        return np.sqrt(np.where(self.fixed, 0.0, self._diagonal().clip(0.0)) * self.factor)

    def covariance(self) -> Array:
        """The matrix, with NaN for each covariance of a flagged variable."""
        inverse, size = self.inverse, self.fixed.size
        matrix = inverse.matrix if isinstance(inverse, Inverse) else assembled(inverse.times, size)
        return with_variances(matrix * self.factor, self._flagged(matrix.diagonal()))

    def threshold(self, level: float, count: int = 1) -> float:
        """The deviance at the edge of the confidence region of `count` quantities."""
        if math.isinf(self.degrees_of_freedom):
            return float(special.chdtri(count, 1 - level))
        return count * float(special.fdtri(count, self.degrees_of_freedom, level))

    def column(self, index: int) -> Array:
        """One variable's covariances, with its own variance flagged as in `variances`."""
        inverse, axis = self.inverse, np.eye(self.fixed.size, 1, -index)
        column = (
            inverse.matrix[index] if isinstance(inverse, Inverse) else np.ravel(inverse.times(axis))
        )
        covariances = np.where(self.fixed | self.inverse.undetermined, 0.0, column * self.factor)
        covariances[index] = self._flagged(column)[index]
        return covariances

    def _diagonal(self) -> Array:
        if isinstance(self.inverse, Inverse):
            return self.inverse.matrix.diagonal()
        blocks = column_blocks(self.inverse.times, self.fixed.size)
        return np.concatenate([block.diagonal(-first).copy() for first, block in blocks])

    def _flagged(self, diagonal: Array) -> Array:
        variances = np.where(self.fixed | (diagonal <= 0), np.nan, diagonal) * self.factor
        return np.where(self.inverse.undetermined, np.inf, variances)


def with_variances(matrix: Array, variances: Array) -> Array:
    """The matrix, changed in place to have this diagonal, and NaN beside what is not finite."""
    matrix[~np.isfinite(variances)] = matrix[:, ~np.isfinite(variances)] = np.nan
    np.fill_diagonal(matrix, variances)
    return matrix


def check_order(size: int, advice: str) -> None:
    """Raise if a covariance of this order is too large to form."""
    if size > DENSE_LIMIT:
        raise ValueError(
            f"The covariance of {size} variables would take {8e-9 * size**2:.1f} GB; the limit is "
            f"{DENSE_LIMIT}. {advice}"
        )
