"""Hessians in fewer than n differences of a gradient, where they are constant or sparse.

One difference along a generic direction checks every row of a guess at once. The first guess is
the last Hessian, and the second comes from coloured differences. Each row that fails both is then
measured along its own axis, so a wrong guess costs calls but no accuracy.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import EPSILON, Array, Batch, Mask
from scipy_newton._derivatives.colouring import greedy_colours
from scipy_newton._levels import SLIGHT
from scipy_newton._linalg.generic import generic_weights

# A miss below this fraction of the gradient is a few roundings.
_ROUNDINGS = 4 * EPSILON
_FEWEST_VARIABLES = 4
_WORTHWHILE = 0.7  # colours are given up if they take a greater share


class GradientSparsity:
    """Remembers the last Hessians, one for each row of a Jacobian, and where they had entries."""

    def __init__(self, pattern: Mask | None = None) -> None:
        self.abandoned = False
        self.cost = 0  # the calls that the next Hessian is likely to take
        self._last: Array | None = None
        self._pattern = pattern

    def serves(self, size: int) -> bool:
        """Whether it is worth trying with this many variables."""
        return not self.abandoned and size >= _FEWEST_VARIABLES

    def measure(
        self, jacobians: Batch, x: Array, centre: Array, steps: Array
    ) -> tuple[Array, Array] | None:
        """The Hessians, a column from each variable's step, and what the check left unexplained.

        None if there is nothing to save. Where the Jacobian is not finite, nor is the result.
        """
        calls = 1  # the check

        def changes(moves: Array) -> Array:
            nonlocal calls
            calls += len(moves)
            return jacobians(x + moves).reshape(len(moves), *centre.shape) - centre

        check = _Check(jacobians, x, centre, steps)
        hessians = np.zeros((*centre.shape, x.size)) if self._last is None else self._last.copy()
        failed = check.failures(hessians)
        known = np.eye(x.size, dtype=bool) if self._pattern is None else self._pattern
        colours = greedy_colours(pattern := known[np.ix_(failed, failed)])
        count = int(colours.max(initial=-1)) + 1
        if count > _WORTHWHILE * x.size:
            self.abandoned = True
            return None
        if count < failed.size:
            moves = np.zeros((count, x.size))
            moves[colours, failed] = steps[failed]
            found = changes(moves)[colours][:, :, failed].transpose(1, 2, 0) / steps[failed]
            # The other rows are right, so by symmetry only this block can be wrong.
            hessians[:, failed[:, None], failed] = np.where(pattern, found, 0.0)
            failed = check.failures(hessians)
        # A row can pass by an error that a newly measured column exposes.
        measured = failed[:0]
        while failed.size:
            columns = changes(np.diag(steps)[failed]) / steps[failed, None, None]
            hessians[:, failed, :] = columns.transpose(1, 0, 2)
            hessians[:, :, failed] = columns.transpose(1, 2, 0)
            measured = np.append(measured, failed)
            failed = np.setdiff1d(check.failures(hessians), measured)
        if self._pattern is not None:
            self.abandoned = calls > x.size
        self.cost = min(calls, 1 + self._remember(hessians, centre, steps))
        return hessians, check.misses(hessians)

    def _remember(self, hessians: Array, centre: Array, steps: Array) -> int:
        """Keep these Hessians and their pattern, whose fullest row has this many entries."""
        seen = (np.abs(hessians * steps) > _ROUNDINGS * np.abs(centre)[:, :, None]).any(axis=0)
        seen |= seen.T | np.eye(steps.size, dtype=bool)
        if self._pattern is not None:
            seen |= self._pattern
        self._last, self._pattern = np.nan_to_num(hessians), seen
        return int(seen.sum(axis=1).max())


class _Check:
    """The change in the Jacobian over one step in all the variables."""

    def __init__(self, jacobians: Batch, x: Array, centre: Array, steps: Array) -> None:
        step = self._step = (x + np.abs(generic_weights(x.size)) * steps) - x
        self._change = jacobians((x + step)[None]).reshape(centre.shape) - centre
        self._rounding = _ROUNDINGS * np.abs(centre)
        # A row passes if it predicts the check to five digits of its terms.
        self._weights = SLIGHT * np.abs(step) + _ROUNDINGS * np.abs(x)

    def misses(self, hessians: Array) -> Array:
        """By how much these Hessians fail to predict each entry."""
        return np.abs(self._change - hessians @ self._step)

    def failures(self, hessians: Array) -> NDArray[Any]:
        """The variables whose entries they miss."""
        allowed = np.abs(hessians) @ self._weights + self._rounding
        return np.flatnonzero(~(self.misses(hessians) <= allowed).all(axis=0))
