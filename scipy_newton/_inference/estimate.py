"""A covariance, with the variables that have none flagged."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.variances import (
    DECOMPOSED_LIMIT,
    Inverse,
    assembled,
    column_blocks,
)


class NoErrors(ValueError):
    """The arguments are sound, but this result has no errors to give."""


@dataclass
class Products:
    """A covariance that is too large to hold, or known only by its products."""

    times: Callable[[Array], Array]
    undetermined: Mask
    rank: int
    condition: float = math.nan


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
        if isinstance(self.inverse, Inverse):
            diagonal = self.inverse.matrix.diagonal()
        else:
            blocks = column_blocks(self.inverse.times, self.fixed.size)
            diagonal = np.concatenate([block.diagonal(-first).copy() for first, block in blocks])
        return self._flagged(diagonal)

    def covariance(self) -> Array:
        """The matrix, with NaN for each covariance of a flagged variable."""
        if isinstance(self.inverse, Inverse):
            matrix = self.inverse.matrix.copy()
        else:
            matrix = assembled(self.inverse.times, self.fixed.size)
        variances = self._flagged(matrix.diagonal())
        matrix *= self.factor
        matrix[~np.isfinite(variances)] = matrix[:, ~np.isfinite(variances)] = np.nan
        np.fill_diagonal(matrix, variances)
        return matrix

    def column(self, index: int) -> Array:
        """One variable's covariances, with its own variance flagged as in `variances`."""
        if isinstance(self.inverse, Inverse):
            column = self.inverse.matrix[index]
        else:
            column = np.ravel(self.inverse.times(np.eye(self.fixed.size, 1, -index)))
        covariances = np.where(self.fixed | self.inverse.undetermined, 0.0, column * self.factor)
        covariances[index] = self._flagged(column)[index]
        return covariances

    def _flagged(self, diagonal: Array) -> Array:
        variances = np.where(self.fixed | (diagonal <= 0), np.nan, diagonal) * self.factor
        return np.where(self.inverse.undetermined, np.inf, variances)


def too_large_to_name() -> NoErrors:
    """The error for a singular problem that is too large to decompose."""
    return NoErrors(
        f"Some parameters are not identified, and with more than {DECOMPOSED_LIMIT} they cannot "
        "be told from the others. Fix the redundant ones with `bounds`, or add a penalty."
    )
