"""A large Hessian over the variables that move, and its inverse, in the user's variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask, cached
from scipy_newton._core.inverse_hessian import invert
from scipy_newton._levels import HARMLESS
from scipy_newton._linalg.conjugate import BoxQuadratic, Descent, conjugate_descent
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.kkt import KktSystem
from scipy_newton._linalg.matrices import (
    Matrix,
    dense,
    row_maxima,
    scaled,
    symmetric_operator,
    with_diagonal,
)
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors
from scipy_newton._unconstrained.steihaug import SWEEPS


@dataclass
class Restricted:
    """Its fields are what a pickle of a `LargeMatrix` stores, so they may only be added to."""

    total: int
    indices: NDArray[Any]  # of the variables that move
    matrix: Matrix
    inverse: bool
    scale: Array  # about √|diag H|
    held: Mask  # the variables on active bounds, which count as constants in the inverse
    rows: Matrix | None = None  # of the active constraints, which the inverse keeps to

    def apply(self, vector: Array) -> Array:
        """The product with a vector, in which fixed variables play no part."""
        own, image = vector[self.indices], np.zeros(self.total)
        if self.inverse:
            image[self.indices] = self._solve(own * ~self.held / self.scale) / self.scale
        else:
            image[self.indices] = self.matrix @ own
        return image

    def dense(self) -> Array:
        """The whole matrix, as a small problem's result would have it."""
        if self.inverse and self.rows is not None:
            return symmetrised(np.array([self.apply(axis) for axis in np.eye(self.total)]))
        entries = symmetrised(dense(self.matrix))
        full = np.full((self.total,) * 2, 0.0 if self.inverse else np.nan)
        own = np.ix_(self.indices, self.indices)
        full[own] = invert(entries, self.held, always_fix=True) if self.inverse else entries
        return full

    @cached
    def _solve(self) -> Solver:
        weights = ~self.held / self.scale
        block = scaled(self.matrix, weights, weights)
        if not sparse.issparse(block):
            return lambda vector: _iterated(symmetric_operator(vector.size, block.matvec), vector)
        if self.rows is not None:
            return _on_active_set(
                with_diagonal(block, self.held * 1.0), scaled(self.rows, None, weights)
            )
        factors = SparseFactors(block)
        # A direction with no curvature gets a huge variance, as in a dense inverse.
        for shift in (0.0, 16 * EPSILON, 1e-12, 1e-8):
            if solve := factors.definite(block, shift + self.held):
                return solve
        raise ValueError("The Hessian at x is not positive definite, so `hess_inv` is not defined.")


def _on_active_set(block: Matrix, rows: Matrix) -> Solver:
    sizes, none = row_maxima(abs(rows)), np.zeros(rows.shape[0])
    system = KktSystem()
    solve = system.factorise(block, scaled(rows, 1 / np.where(sizes > 0, sizes, 1.0)), none)
    if solve is None or system.shifted:
        raise ValueError(
            "The Hessian at x is not positive definite along the constraints, so `hess_inv` is "
            "not defined."
        )
    return lambda vector: solve(np.append(vector, none))[: vector.size]


def _iterated(operator: Matrix, vector: Array) -> Array:
    least = HARMLESS**2 * float(vector @ vector)
    found = conjugate_descent(
        BoxQuadratic(-vector, operator),
        Descent(np.zeros(vector.size), -vector),
        None,
        lambda size, residual, fall: size <= least,
        2 * SWEEPS * vector.size,
    )
    if not found.converged:
        raise ValueError(
            "The Hessian at x is singular or not positive definite, so conjugate gradients cannot "
            "apply `hess_inv`."
        )
    return found.step
