"""The inverse Hessian that the last few steps imply (L-BFGS), over a diagonal that it learns."""

from __future__ import annotations

from collections import deque

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.sparse_factors import Solver

# As many pairs are kept as fit in this many numbers, within the limits.
_NUMBERS, _FEWEST, _MOST = 1_000_000, 6, 40
# A step whose curvature is below this fraction of its factors' lengths teaches nothing.
_LEAST_COSINE = 1e-10


class LimitedMemory:
    """`diagonal` estimates the Hessian's diagonal, and so the variables' units."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        count = min(max(_NUMBERS // (2 * diagonal.size), _FEWEST), _MOST)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=count)

    def learn(self, step: Array, change: Array) -> None:
        """Take note of the gradient's change over a step."""
        bend, weighted = float(step @ change), float(change @ (change / self.diagonal))
        expected = float(step @ (step * self.diagonal))
        if not bend > _LEAST_COSINE * np.sqrt(weighted * expected):
            return
        self._pairs.append((step, change, bend))
        # The diagonal of the BFGS update of the rescaled diagonal (Gilbert and Lemaréchal).
        rescaled = self.diagonal * (weighted / bend)
        kept = np.maximum(1 - self.diagonal * step * step / expected, 1e-3)
        self.diagonal = rescaled * kept + change * change / bend

    def solve(self, vector: Array, free: Mask | None, first: Solver | None = None) -> Array:
        """The inverse over the free variables, times the vector. `first` replaces the diagonal."""
        pairs = list(self._pairs)
        if free is not None and not free.all():
            masked = ((step * free, change * free, bend) for step, change, bend in pairs)
            pairs = [(s, y, own) for s, y, bend in masked if (own := float(s @ y)) > 1e-3 * bend]
        vector, shares = vector.copy(), []
        for step, change, bend in reversed(pairs):
            shares.append(float(step @ vector) / bend)
            vector -= shares[-1] * change
        vector = vector / self.diagonal if first is None else first(vector)
        if first is not None and pairs:
            vector *= pairs[-1][2] / float(pairs[-1][1] @ first(pairs[-1][1]))
        for (step, change, bend), share in zip(pairs, reversed(shares), strict=True):
            vector += (share - float(change @ vector) / bend) * step
        return vector if free is None else vector * free
