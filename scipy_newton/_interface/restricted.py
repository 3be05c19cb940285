"""A large Hessian over the variables that move, and its inverse, in the user's variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._interface.inverse import invert
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.conjugate import BoxQuadratic, Descent, conjugate_descent
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.matrices import Matrix, dense, scaled, symmetric_operator
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors

# Conjugate gradients cut the residual by this factor, in at most this many sweeps.
_TOLERANCE, _SWEEPS = 1e-10, 10


@dataclass
class Restricted:
    """Its fields are what a pickle of a `LargeMatrix` stores, so they may only be added to."""

    total: int
    indices: NDArray[Any]  # of the variables that move
    matrix: Matrix
    inverse: bool
    scale: Array  # about √|diag H|
    held: Mask  # by a bound; these count as constants in the inverse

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
        entries = symmetrised(dense(self.matrix))
        full = np.full((self.total,) * 2, 0.0 if self.inverse else np.nan)
        own = np.ix_(self.indices, self.indices)
        full[own] = invert(entries, self.held, always_hold=True) if self.inverse else entries
        return full

    @cached_property
    def _solve(self) -> Solver:
        weights = ~self.held / self.scale
        block = scaled(self.matrix, weights, weights)
        if not sparse.issparse(block):
            return lambda vector: _iterated(symmetric_operator(vector.size, block.matvec), vector)
        factors = SparseFactors(block)
        # A direction with no curvature gets a huge variance, as in a dense inverse.
        for shift in (0.0, 16 * EPSILON, 1e-12, 1e-8):
            if solve := factors.definite(block, shift + self.held):
                return solve
        raise ValueError("The Hessian at x is not positive definite, so `hess_inv` is not defined.")


def _iterated(operator: Matrix, vector: Array) -> Array:
    least = _TOLERANCE**2 * float(vector @ vector)
    found = conjugate_descent(
        BoxQuadratic(-vector, operator, Box(np.array([-np.inf]), np.array([np.inf]))),
        Descent(np.zeros(vector.size), -vector),
        None,
        lambda size, residual, fall: size <= least,
        _SWEEPS * vector.size,
    )
    if not found.converged:
        raise ValueError(
            "The Hessian at x is singular or not positive definite, so conjugate gradients cannot "
            "apply `hess_inv`."
        )
    return found.step
