"""The point of a polyhedron nearest the origin, by the dual method of Goldfarb and Idnani.

It needs no feasible start, and is not troubled by many rows that meet at the answer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, qr, qr_delete, qr_insert

from scipy_newton._base import Array
from scipy_newton._levels import LAST_BITS, ROUNDING
from scipy_newton._linalg.dense import length, row_lengths

# The search is given up after this many additions to the active set for each unknown.
_MOST_ADDITIONS = 20


def nearest_point(
    matrix: Array, limits: Array, slack: Array, guess: Sequence[int] = ()
) -> tuple[Array, Array] | None:
    """The shortest z with `matrix @ z <= limits`, and y >= 0 with z = -yᵀ·matrix.

    A row is ignored while it is violated by less than its `slack`. `guess` lists rows that may be
    active. The result is None if the rows conflict.
    """
    norms = row_lengths(matrix)
    if not (np.isfinite(norms).all() and np.isfinite(limits).all()):
        return None
    norms[norms == 0] = 1.0
    matrix, limits, slack = matrix / norms[:, None], limits / norms, slack / norms
    active = _ActiveRows(matrix, limits, guess)
    for _ in range(_MOST_ADDITIONS * (matrix.shape[1] + 5)):
        # A unit row holds if it is violated by no more than rounding.
        violations = matrix @ active.point - limits - slack - LAST_BITS * length(active.point)
        violations[active.rows] = 0.0
        if not (violations > 0).any():
            multipliers = np.zeros(limits.size)
            multipliers[active.rows] = np.maximum(active.multipliers, 0.0)
            return active.point, multipliers / norms
        if not active.add(int(np.argmax(violations))):
            break
    return None


class _ActiveRows:
    """Independent rows, and the nearest point on them all, whose multipliers are not negative."""

    def __init__(self, matrix: Array, limits: Array, guess: Sequence[int]) -> None:
        self._matrix, self._limits, size = matrix, limits, matrix.shape[1]
        self.rows = list(guess)[:size]
        if self.rows:
            self._basis, self._triangle = qr(matrix[self.rows].T, check_finite=False)
        # A unit row depends on the active ones if only rounding lies outside their span.
        if not self.rows or np.abs(self._triangle.diagonal()).min() < ROUNDING:
            self.rows, self._basis, self._triangle = [], np.eye(size), np.zeros((size, 0))
        self._solve()
        while (self.multipliers < 0).any():
            self._drop(int(np.argmin(self.multipliers)))
            self._solve()

    def add(self, row: int) -> bool:
        """Move onto a violated row, dropping those that cease to press. False if none can go."""
        normal, point, multipliers = self._matrix[row], self.point, self.multipliers
        while True:
            count, parts = len(self.rows), normal @ self._basis
            rates, outside = self._substituted(parts[:count]), length(parts[count:])
            violation = float(normal @ point - self._limits[row])
            whole = violation / outside**2 if outside > ROUNDING else math.inf
            ratios = np.where(rates > 0, np.maximum(multipliers, 0.0) / rates, math.inf)
            partial = float(ratios.min(initial=math.inf))
            if whole <= partial:
                break
            leaving = int(np.argmin(ratios))
            point = point - partial * (self._basis[:, count:] @ parts[count:])
            multipliers = np.delete(multipliers - partial * rates, leaving)
            self._drop(leaving)
        if whole == math.inf:
            return False
        self._basis, self._triangle = qr_insert(
            self._basis, self._triangle, normal, count, "col", check_finite=False
        )
        self.rows.append(row)
        self._solve()
        return True

    def _drop(self, position: int) -> None:
        self._basis, self._triangle = qr_delete(
            self._basis, self._triangle, position, which="col", check_finite=False
        )
        del self.rows[position]

    def _solve(self) -> None:
        coordinates = self._substituted(self._limits[self.rows], transposed=True)
        self.point: Array = self._basis[:, : len(self.rows)] @ coordinates
        self.multipliers: Array = -self._substituted(coordinates)

    def _substituted(self, vector: Array, transposed: bool = False) -> Array:
        if not vector.size:
            return vector
        return np.asarray(lapack.dtrtrs(self._triangle[: vector.size], vector, trans=transposed)[0])
