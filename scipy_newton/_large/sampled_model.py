"""A model too large to decompose, which the stopping test sees through a few vectors."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.dense import Symmetric
from scipy_newton._linalg.subspace import Subspace


class SampledModel(QuadraticModel):
    """Its free directions are those whose curvature is most in doubt."""

    @property
    @abstractmethod
    def _doubts(self) -> Subspace:
        """The span of those directions."""

    @property
    def factor(self) -> Symmetric:  # type: ignore[override]
        """The Hessian over the doubtful directions."""
        return self._doubts.factor

    def expanded(self, reduced: Array) -> Array:
        """Scaled steps from coordinates over the doubtful directions."""
        return self._doubts.basis.T @ reduced

    def reduced(self, vectors: Array) -> Array:
        """The coordinates over the doubtful directions."""
        return vectors @ self._doubts.basis.T

    @property
    def freedom(self) -> int:
        """How many variables are free."""
        return int(self.free.sum())

    @property
    def stiffest(self) -> float:
        """The scaling makes it about 1."""
        return 1.0

    def held_directions(self) -> Array:
        """One step that leaves all the bounds that hold the point."""
        away: Array = -np.sign(self.gradient) * ~self.free
        return away[None][: int(away.any())]
