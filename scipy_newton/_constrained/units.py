"""Natural units for the variables and the rows of a constrained problem.

A linear objective has no curvature to take a scale from. Instead the units are fitted, on a
logarithmic scale, so that a unit of any variable changes each row that it enters by about a unit
of that row (Curtis and Reid). Rescaling the problem rescales the fit exactly.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import EPSILON, Array
from scipy_newton._levels import (
    CLEAR,
    FARTHEST,
    LAST_BITS,
    MARGINAL,
    NEAR_FLOOR,
    PRECISE,
    ROOT_EPSILON,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import all_of, row_lengths
from scipy_newton._linalg.matrices import Matrix, as_csr, row_maxima

# In the fit a variable's size has the weight 1, and so have a row's entries together. This is the
# weight of the distance between a variable's bounds, and of a row's distance from its limit.
_LIMIT_WEIGHT = 0.3
# The fit is repeated this often, with less weight on each observation that it misses.
_REWEIGHTINGS = 3
# A miss of this many e-foldings halves an observation's weight.
_OUTLIER = 2.0
# An entry is remembered at this fraction for each step, so that it can pass through zero.
_MEMORY = 0.5
# The units are fitted at these iterates.
_EARLY_FITS = (1, 4, 16)
# In a sparse problem, the units are fitted at these iterates.
_SPARSE_FITS = (1, 2, 4, 8, 16)
# Later on, the units are fitted at every multiple of this iterate.
_FIT_PERIOD = 32


class Units:
    """`variables` holds a typical step in each variable, and `rows` what that does to each row."""

    def __init__(self, box: Box, count: int) -> None:
        self._ranges, self._count = box.upper - box.lower, count
        self.reset()

    def reset(self) -> None:
        """Forget every point, for a run that starts again."""
        self._magnitudes: Matrix = 0.0
        self._offsets: Array = np.zeros(self._count)
        self._seen, self._curvature = 0, 0.0
        self.variables: Array = np.ones(self._ranges.size)
        self.rows: Array = np.ones(self._count)
        self._first = self._outgrown = self.variables
        # Beyond these units a row is nearing a pole, and may excuse no more violation.
        self.credible_rows: Array = np.full(self._count, np.inf)

    def observe(self, extent: Array, jacobian: Matrix, offsets: Array) -> None:
        """Note a new point. The fit is redone ever more rarely, so that the units settle."""
        self._magnitudes = np.maximum(_MEMORY * self._magnitudes, np.abs(jacobian))
        self._offsets = np.maximum(_MEMORY * self._offsets, np.abs(offsets))
        self._seen += 1
        due = self._seen in _EARLY_FITS or not self._seen % _FIT_PERIOD
        if not (extent.size and (due or (extent > self._outgrown).any())):
            return
        # An entry that no step of its variable could show in its row's value is rounding.
        felt = self._magnitudes * np.maximum(extent, 1.0) > 4 * EPSILON * self._offsets[:, None]
        self._magnitudes = self._magnitudes * felt
        fitted = np.minimum(self._fit(extent), self._ranges)
        if self._seen == 1:
            # A tiny entry, as at a stationary start, must not outweigh a size that is known.
            farthest = np.where(extent > 0, FARTHEST * np.maximum(extent, 1.0), np.inf)
            fitted = self._first = np.minimum(fitted, farthest)
        # A variable that vanishes would otherwise shrink its own unit without end.
        fitted = np.maximum(
            fitted, ROOT_EPSILON * np.minimum(self._first, np.where(extent > 0, extent, np.inf))
        )
        self.variables = np.minimum(fitted, FARTHEST * np.maximum(self._first, extent))
        # A variable that far outgrows both its size and its unit calls for a new fit.
        self._outgrown = PRECISE * np.maximum(self.variables, extent)
        self._set_rows(self._magnitudes)

    def _set_rows(self, magnitudes: Matrix) -> None:
        rows = self.row_units(magnitudes)
        rows[0] = max(rows[0], self._curvature)
        self.rows = np.where(rows > 0, rows, np.where(self._offsets > 0, self._offsets, 1.0))
        if self._seen == 1:
            self.credible_rows = NEAR_FLOOR * self.rows

    def credible(self, multipliers: Array) -> Array:
        """The sizes of the multipliers, as far as they may excuse noise.

        Huge ones come from rows that vanish, or that are all but dependent.
        """
        return np.asarray(
            np.minimum(np.abs(multipliers), NEAR_FLOOR * float(self.rows[0]) / self.rows[1:])
        )

    def are_modest(self, multipliers: Array) -> bool:
        """Whether a Hessian with these multipliers may set units, and so what counts as noise."""
        return all_of(np.abs(multipliers) * self.rows[1:] <= CLEAR * self.rows[0])

    def extended(self, extent: Array, x: Array) -> Array:
        """The largest |x| so far. To have left zero only by rounding does not count."""
        return np.where(
            np.abs(x) > SINGLE_PRECISION * self.variables, np.maximum(extent, np.abs(x)), extent
        )

    def observe_curvature(self, diagonal: Array) -> None:
        """Near a free minimum f has no gradient, and its unit has to come from its curvature."""
        curvatures = np.abs(diagonal) * self.variables**2
        self._curvature = MARGINAL * float(np.sort(curvatures)[curvatures.size // 2])

    def row_units(self, jacobian: Matrix) -> Array:
        """Each row's unit at a point with this Jacobian, which does not remember a steep start."""
        return row_lengths(jacobian * self.variables)

    def _fit(self, extent: Array) -> Array:
        sizes, magnitudes, distances = _without_rounding(extent, self._magnitudes, self._offsets)
        entries, present = _logarithms(magnitudes)
        entry_weights = present / np.sqrt(np.maximum(present.sum(axis=1, keepdims=True), 1))
        direct, known = _logarithms(np.array([sizes, self._ranges]))
        direct_weights = known * np.array([[1.0], [_LIMIT_WEIGHT]])
        offsets, known = _logarithms(distances)
        offset_weights = known * _LIMIT_WEIGHT
        entry, own, offset = entry_weights, direct_weights, offset_weights
        for remaining in reversed(range(_REWEIGHTINGS)):
            # The normal equations, with each row's unit eliminated.
            totals = entry.sum(axis=1) + offset + 1e-12
            means = ((entry * entries).sum(axis=1) + offset * offsets) / totals
            shares = entry / totals[:, None]
            # A unit of 1 has a tiny weight, and so settles only what nothing else does.
            matrix = (
                np.diag(entry.sum(axis=0) + own.sum(axis=0) + SINGLE_PRECISION) - entry.T @ shares
            )
            right = (own * direct).sum(axis=0) + (entry * (means[:, None] - entries)).sum(axis=0)
            units = lapack.dgesv(matrix, right)[2]
            if not remaining:
                break
            rows = means + shares @ units
            entry = entry_weights * _trust(entries + units - rows[:, None])
            own = direct_weights * _trust(direct - units)
            offset = offset_weights * _trust(offsets - rows)
        return np.asarray(np.exp(np.clip(units, -300, 300)))


class SparseUnits(Units):
    """A unit is its variable's size. Among thousands some are small by accident, as where a
    trajectory crosses zero, so they take the usual size unless their derivatives say otherwise.
    """

    def observe(self, extent: Array, jacobian: Matrix, offsets: Array) -> None:
        """Note a new point."""
        self._seen += 1
        if self._seen not in _SPARSE_FITS and self._seen % _FIT_PERIOD:
            return
        magnitudes, self._offsets = abs(jacobian), np.abs(offsets)
        usual = self._first
        if (moved := extent > 0).any():
            steepness = row_maxima(magnitudes[1:].T.tocsr())
            term = np.median((extent * steepness)[moved]) or np.nan
            usual = np.fmin(min(float(np.median(extent[moved])), 1.0), term / steepness)
        self.variables = np.minimum(np.maximum(extent, usual), self._ranges)
        self._set_rows(magnitudes)

    def row_units(self, jacobian: Matrix) -> Array:
        lengths: Array = np.sqrt(as_csr(jacobian).power(2) @ self.variables**2)
        lengths[0] /= np.sqrt(self.variables.size)  # f's unit is one variable's share
        return lengths


def _without_rounding(
    extent: Array, magnitudes: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """The sizes, the Jacobian's magnitudes and the rows' offsets, less what only stands for zero.

    sin(π) in a start is 1e-16, and so is the derivative of its square. Neither is a unit.
    """
    terms = magnitudes * extent
    levels = np.maximum(offsets, terms.max(axis=1))
    present = magnitudes > 0
    # The step in each variable that would change a row by as much as the row amounts to.
    linear = np.where(present, levels[:, None] / magnitudes, 0.0)
    felt_by_f = (linear * magnitudes[0]).max(axis=1)
    # A row is mere rounding if both its own size and its effect on f are.
    void = (linear.max(axis=1) < LAST_BITS) & (felt_by_f > 0) & (felt_by_f < LAST_BITS * levels[0])
    noticed = (terms > SINGLE_PRECISION * levels[:, None])[~void].any(axis=0) | ~present.any(axis=0)
    # An entry may be tiny only because its variable is. The unit then lies between those that a
    # parabola and a line would have, and the nearer to 1 the likelier.
    likeliest = np.minimum(linear, np.maximum(np.sqrt(linear * extent), 1.0))
    magnitudes = np.where(~noticed & (terms > 0), levels[:, None] / likeliest, magnitudes)
    return np.where(noticed, extent, 0.0), magnitudes, np.where(void, 0.0, offsets)


def _logarithms(sizes: Array) -> tuple[Array, Array]:
    known = (sizes > 0) & np.isfinite(sizes)
    return np.log(np.where(known, sizes, 1.0)), known * 1.0


def _trust(misfits: Array) -> Array:
    return np.asarray(1 / (1 + (misfits / _OUTLIER) ** 2))
