"""The rows and bounds that hold a point, when there are too many for a basis of the rest."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.kkt import KktSystem
from scipy_newton._linalg.matrices import Matrix, scaled, with_diagonal
from scipy_newton._linalg.polytope import Sides

# Factors without pivoting cannot tell a scaled curvature below this from zero.
LEAST_CURVATURE = 1e-8


class SparseActiveSet:
    """Solves the Newton equations of a quadratic over the face, by one factorisation."""

    def __init__(self, hessian: Matrix, matrix: Matrix, rows: Sides, bounds: Sides) -> None:
        self._hessian, self._matrix, self.rows, self.bounds = hessian, matrix, rows, bounds
        self.free, self._held = bounds == 0, rows != 0
        weights, system = self.free * 1.0, KktSystem()
        block = with_diagonal(scaled(hessian, weights, weights), ~self.free + LEAST_CURVATURE)
        held = scaled(matrix[self._held], columns=weights)
        self._solve = system.factorise(block, held, np.zeros(held.shape[0]))
        self.convex = self._solve is not None and not system.shifted

    def solve(self, slope: Array, gaps: Array | None = None) -> tuple[Array, Array]:
        """The step that removes the slope and closes the rows' gaps, and their multipliers."""
        size, multipliers = slope.size, np.zeros(self.rows.size)
        if self._solve is None:
            return np.full(size, np.nan), multipliers
        right = np.append(-slope * self.free, (multipliers if gaps is None else gaps)[self._held])
        solution = self._solve(right)
        multipliers[self._held] = solution[size:]
        return solution[:size] * self.free, multipliers

    def reach(self, gaps: Array) -> Array:
        """A short step of the free variables that changes the held rows by these amounts."""
        return self.solve(np.zeros(self.free.size), gaps)[0]

    def including(self, rows: Mask) -> SparseActiveSet:
        """The face that holds these rows too, if a way down might lie along it."""
        if self.convex:
            return self
        return SparseActiveSet(self._hessian, self._matrix, self.rows + rows, self.bounds)
