"""The active rows and bounds of a problem too large for a basis of the free directions."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.kkt import KktAssembly, KktSystem
from scipy_newton._linalg.matrices import Matrix, scaled
from scipy_newton._linalg.polytope import Sides

# Factors without pivoting cannot tell a scaled curvature below this from zero.
LEAST_CURVATURE = 1e-8


class SparseActiveSet:
    """Solves the Newton equations of a quadratic on the active set, by one factorisation.

    The other rows and the variables on bounds stay in the matrix as rows of the identity, so that
    it keeps the pattern for which `assembly` has found an ordering.
    """

    def __init__(
        self, hessian: Matrix, matrix: Matrix, rows: Sides, bounds: Sides, assembly: KktAssembly
    ) -> None:
        self._hessian, self._matrix, self._assembly = hessian, matrix, assembly
        self.rows, self.bounds = rows, bounds
        self.free, self._active = bounds == 0, rows != 0
        weights, system = self.free * 1.0, KktSystem(assembly)
        self._solve = system.factorise(
            scaled(hessian, weights, weights),
            scaled(matrix, self._active * 1.0, weights),
            ~self._active * 1.0,
            ~self.free + LEAST_CURVATURE,
        )
        self.convex = self._solve is not None and not system.shifted

    def solve(self, gradient: Array, gaps: Array | float = 0.0) -> tuple[Array, Array]:
        """The step that cancels the gradient and closes the rows' gaps, and their multipliers."""
        size = gradient.size
        if self._solve is None:
            return np.full(size, np.nan), np.zeros(self.rows.size)
        solution = self._solve(np.append(-gradient * self.free, np.where(self._active, gaps, 0.0)))
        return solution[:size] * self.free, solution[size:] * self._active

    def reach(self, gaps: Array) -> Array:
        """A short step of the free variables that changes the active rows by these amounts."""
        return self.solve(np.zeros(self.free.size), gaps)[0]

    def including(self, rows: Mask) -> SparseActiveSet:
        """The active set with these rows too, if a way down might lie along it."""
        return self if self.convex else self.with_sides(self.rows + rows, self.bounds)

    def with_sides(self, rows: Sides, bounds: Sides) -> SparseActiveSet:
        """Another active set of the same quadratic."""
        return SparseActiveSet(self._hessian, self._matrix, rows, bounds, self._assembly)
