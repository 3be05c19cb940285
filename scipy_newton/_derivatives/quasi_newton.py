"""Quasi-Newton updates: BFGS and SR1, limited-memory BFGS, and a user's update strategy."""

from __future__ import annotations

import copy
from collections import deque
from typing import Any

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import Array, Mask
from scipy_newton._core.returns import as_square
from scipy_newton._core.variables import Variables
from scipy_newton._levels import HARDLY, HARMLESS, ROOT_EPSILON, SIGNIFICANT, SINGLE_PRECISION
from scipy_newton._linalg.dense import all_of, cholesky, length, row_lengths
from scipy_newton._linalg.sparse_factors import Solver

# Limited-memory BFGS keeps as many pairs as fit in this many numbers.
NUMBERS = 1_000_000
# Limited-memory BFGS keeps at least this many pairs.
_FEWEST = 6
# Limited-memory BFGS keeps at most this many pairs.
_MOST = 40


def secant_update(hessian: Array, step: Array, change: Array, scale: Array) -> Array:
    """An updated Hessian, for which `hessian @ step` is the gradient's `change`.

    BFGS serves while all the curvature seen is positive, since SR1 would then make up negative
    curvature of its own. Otherwise SR1 does, which can keep what is real.
    """
    if change.dot(step) > 0 and cholesky(hessian) is not None:
        return bfgs_update(hessian, step, change)
    # SR1 is skipped when |sᵀ(y − Bs)| < ROOT_EPSILON · ‖s‖‖y − Bs‖ (Nocedal and Wright, 6.26).
    updated: Array = _sr1_updates(hessian[None], step, change[None], 1 / scale, ROOT_EPSILON, 0.0)[
        0
    ]
    return updated if all_of(np.isfinite(updated)) else hessian


def row_updates(
    hessians: Array, step: Array, changes: Array, units: Array, errors: Array, objective: bool
) -> Array:
    """SR1 for each row whose gradient changes by more than predicted, beyond its `errors`.

    If the first row is the `objective`, it is updated as a function of its own would be.
    """
    # A miss within the error of a differenced Hessian would only fill in its zeros.
    errors = row_lengths((SIGNIFICANT * errors + SINGLE_PRECISION * np.abs(changes)) * units)
    # A row is skipped more readily than a whole function, since most rows curve in few directions,
    # which most steps miss.
    updated = _sr1_updates(hessians, step, changes, units, HARDLY, errors)
    if objective and length((changes[0] - hessians[0] @ step) * units) > errors[0]:
        updated[0] = secant_update(hessians[0], step, changes[0], 1 / units)
    return updated


def bfgs_update(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update, unless it is not finite."""
    image = hessian @ step
    removed, added = image / image.dot(step), change / change.dot(step)
    updated: Array = hessian - removed[:, None] * image + added[:, None] * change
    return updated if all_of(np.isfinite(updated)) else hessian


def _sr1_updates(
    hessians: Array,
    step: Array,
    changes: Array,
    units: Array,
    skip: float,
    errors: Array | float,
) -> Array:
    """SR1 for each Hessian of a stack whose gradient changes by more than predicted.

    `units` holds a typical step in each variable, and `errors` the error in each change's length.
    """
    misses = changes - hessians @ step
    denominators, sizes = misses @ step, row_lengths(misses * units)
    rows = (np.abs(denominators) > skip * sizes * length(step / units)) & (sizes > errors)
    updated = hessians.copy()
    updated[rows] += misses[rows, :, None] * (misses[rows] / denominators[rows, None])[:, None, :]
    return updated


class LimitedMemory:
    """`diagonal` estimates the Hessian's diagonal, and so the variables' units."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        count = min(max(NUMBERS // (2 * diagonal.size), _FEWEST), _MOST)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=count)

    def learn(self, step: Array, change: Array) -> None:
        """Take note of the gradient's change over a step."""
        curvature, weighted = float(step @ change), float(change @ (change / self.diagonal))
        expected = float(step @ (step * self.diagonal))
        # A step with no curvature to speak of teaches nothing.
        if not curvature > HARMLESS * np.sqrt(weighted * expected):
            return
        self._pairs.append((step, change, curvature))
        # The diagonal of the BFGS update of the rescaled diagonal (Gilbert and Lemaréchal).
        rescaled = self.diagonal * (weighted / curvature)
        kept = np.maximum(1 - self.diagonal * step * step / expected, 1e-3)
        self.diagonal = rescaled * kept + change * change / curvature

    def matrix(self) -> Array:
        """The dense approximation, in the compact form (Nocedal and Wright, 7.29) with sᵀy = 1."""
        pairs = [
            np.array([step, change]) / np.sqrt(product) for step, change, product in self._pairs
        ]
        steps, changes = np.reshape(pairs, (-1, 2, self.diagonal.size)).transpose(1, 0, 2)
        lower, images = np.tril(steps @ changes.T, -1), steps * self.diagonal
        if not pairs or (factor := cholesky(images @ steps.T + lower @ lower.T)) is None:
            return np.diag(self.diagonal)
        removed = lapack.dtrtrs(factor, images + lower @ changes, trans=1)[0]
        return np.asarray(np.diag(self.diagonal) + changes.T @ changes - removed.T @ removed)

    def solve(self, vector: Array, free: Mask | None, first: Solver | None = None) -> Array:
        """The inverse over the free variables, times the vector. `first` replaces the diagonal."""
        pairs = list(self._pairs)
        if free is not None and not free.all():
            masked = ((step * free, change * free, curvature) for step, change, curvature in pairs)
            pairs = [
                (s, y, own)
                for s, y, curvature in masked
                if (own := float(s @ y)) > 1e-3 * curvature
            ]
        vector, shares = vector.copy(), []
        for step, change, curvature in reversed(pairs):
            shares.append(float(step @ vector) / curvature)
            vector -= shares[-1] * change
        vector = vector / self.diagonal if first is None else first(vector)
        if first is not None and pairs:
            vector *= pairs[-1][2] / (pairs[-1][1] @ first(pairs[-1][1]))
        for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            vector += (share - float(change @ vector) / curvature) * step
        return vector if free is None else vector * free


class Strategy:
    """Drives a copy of the user's object, so that theirs is never changed."""

    def __init__(self, strategy: Any, variables: Variables) -> None:
        self._strategy, self._variables = copy.deepcopy(strategy), variables
        self._strategy.initialize(variables.total, "hess")
        # Enough steps for a quasi-Newton run that is going well.
        self.period = 50 + 10 * variables.count

    def matrix(self) -> Array:
        """The current approximation."""
        full = as_square(self._strategy.get_matrix(), self._variables.total)
        return self._variables.restrict_matrix(full)

    def updated(self, step: Array, change: Array) -> Array:
        """The approximation after one more step."""
        if change.any():  # scipy's strategies warn about a gradient that did not change
            expand = self._variables.expand
            self._strategy.update(expand(step, 0.0), expand(change, 0.0))
        return self.matrix()
