"""Natural units for the variables and the rows of a constrained problem.

A linear objective has no curvature to take a scale from. Instead the units are fitted, on a
logarithmic scale, so that a unit of any variable changes each row that it enters by about a unit
of that row (Curtis and Reid). Rescaling the problem rescales the fit exactly.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import Array
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import row_lengths
from scipy_newton._linalg.matrices import Matrix, row_maxima, with_entries

# How much the fit heeds a variable's size, its range, and a row's distance from its limit,
# beside the 1 that a row's slopes share between them. The last only settles what nothing else does.
_SIZE_WEIGHT, _RANGE_WEIGHT, _OFFSET_WEIGHT, _LAST_RESORT = 1.0, 0.3, 0.3, 1e-6
_REWEIGHTINGS = 3
_OUTLIER = 2.0  # a misfit of this many e-foldings halves an observation's weight
# A slope is remembered at this fraction for each step, so that it can pass through zero.
_MEMORY = 0.5
_EARLY_FITS, _FIT_PERIOD = (1, 4, 16), 32  # which points the fit is made at
# A slope that fades away would stretch its variable's unit without end; this many sizes is enough.
_FARTHEST = 100.0
_STILL = 1e-6  # a variable within this many units of zero says nothing about its size
_STEEPENING = 1e4  # a row that grows steeper than this many times its first slope is nearing a pole
_CURVATURE_SHARE = 0.01
_SPARSE_FITS = (1, 2, 4, 8, 16)


class Units:
    """`variables` holds a typical step in each variable, and `rows` what that does to each row."""

    def __init__(self, box: Box, count: int) -> None:
        self._ranges, self._count = box.upper - box.lower, count
        self.steepest: Array | None = (
            None  # the largest that each entry of a dense Jacobian has been
        )
        self.reset()

    def reset(self) -> None:
        """Forget every point, for a run that starts again."""
        count = self._count
        self._slopes: Matrix = 0.0
        self._offsets: Array = np.zeros(count)
        self._seen, self._bend = 0, 0.0
        self.variables: Array = np.ones(self._ranges.size)
        self.rows: Array = np.ones(count)
        self._first = self.variables
        self._steepest_credible: Array = np.full(count, np.inf)

    def observe(self, extent: Array, jacobian: Matrix, offsets: Array) -> None:
        """Note a new point. The fit is redone ever more rarely, so that the units settle."""
        self.steepest = jacobian if self.steepest is None else np.maximum(self.steepest, jacobian)
        self._slopes = np.maximum(_MEMORY * self._slopes, np.abs(jacobian))
        self._offsets = np.maximum(_MEMORY * self._offsets, np.abs(offsets))
        self._seen += 1
        if not extent.size or (self._seen not in _EARLY_FITS and self._seen % _FIT_PERIOD):
            return
        fitted = np.minimum(self._fit(extent), self._ranges)
        if self._seen == 1:
            self._first = fitted
        self.variables = np.minimum(fitted, _FARTHEST * np.maximum(self._first, extent))
        self._set_rows(self._slopes)

    def _set_rows(self, slopes: Matrix) -> None:
        rows = self._row_lengths(slopes)
        rows[0] = max(rows[0], self._bend)
        self.rows = np.where(rows > 0, rows, np.where(self._offsets > 0, self._offsets, 1.0))
        if self._seen == 1:
            self._steepest_credible = _STEEPENING * self.rows

    def present_slopes(self, jacobian: Matrix) -> Array:
        """Each row's unit here, which neither remembers a steep start nor follows it to a pole."""
        slopes: Array = np.minimum(self._row_lengths(jacobian), self._steepest_credible)
        return slopes

    def extended(self, extent: Array, x: Array) -> Array:
        """The largest |x| so far. To have left zero only by rounding does not count."""
        return np.where(np.abs(x) > _STILL * self.variables, np.maximum(extent, np.abs(x)), extent)

    def observe_curvature(self, hessian: Matrix) -> None:
        """Near a free minimum f has no slope, and its unit has to come from its curvature."""
        curvatures = np.abs(hessian.diagonal()) * self.variables**2
        self._bend = _CURVATURE_SHARE * float(np.sort(curvatures)[curvatures.size // 2])

    def _row_lengths(self, jacobian: Matrix) -> Array:
        return row_lengths(jacobian * self.variables)

    def _fit(self, extent: Array) -> Array:
        slopes, present = _logarithms(self._slopes)
        entry_weights = present / np.sqrt(np.maximum(present.sum(axis=1, keepdims=True), 1))
        # A start of 1e-12 stands for zero if no row would notice the difference.
        noticed = (self._slopes * extent > _STILL * self._offsets[:, None]).any(axis=0)
        sizes = np.where(noticed | ~self._slopes.any(axis=0), extent, 0.0)
        direct, known = _logarithms(np.array([sizes, self._ranges]))
        direct_weights = known * np.array([[_SIZE_WEIGHT], [_RANGE_WEIGHT]])
        offsets, known = _logarithms(self._offsets)
        offset_weights = known * _OFFSET_WEIGHT
        entry, own, offset = entry_weights, direct_weights, offset_weights
        for remaining in reversed(range(_REWEIGHTINGS)):
            # The normal equations, with each row's unit eliminated.
            totals = entry.sum(axis=1) + offset + 1e-12
            means = ((entry * slopes).sum(axis=1) + offset * offsets) / totals
            shares = entry / totals[:, None]
            matrix = np.diag(entry.sum(axis=0) + own.sum(axis=0) + _LAST_RESORT) - entry.T @ shares
            right = (own * direct).sum(axis=0) + (entry * (means[:, None] - slopes)).sum(axis=0)
            units = lapack.dgesv(matrix, right)[2]
            if not remaining:
                break
            rows = means + shares @ units
            entry = entry_weights * _trust(slopes + units - rows[:, None])
            own = direct_weights * _trust(direct - units)
            offset = offset_weights * _trust(offsets - rows)
        fitted: Array = np.exp(np.clip(units, -300, 300))
        return fitted


class SparseUnits(Units):
    """A unit is its variable's size. Among thousands some are small by accident, as where a
    trajectory crosses zero, so they take the usual size unless their slopes say otherwise.
    """

    def observe(self, extent: Array, jacobian: Matrix, offsets: Array) -> None:
        """Note a new point."""
        self._seen += 1
        if self._seen not in _SPARSE_FITS and self._seen % _FIT_PERIOD:
            return
        slopes, self._offsets = abs(jacobian), np.abs(offsets)
        usual = self._first
        if (moved := extent > 0).any():
            steepness = row_maxima(slopes[1:].T.tocsr())
            term = np.median((extent * steepness)[moved]) or np.nan
            usual = np.fmin(min(float(np.median(extent[moved])), 1.0), term / steepness)
        self.variables = np.minimum(np.maximum(extent, usual), self._ranges)
        self._set_rows(slopes)

    def _row_lengths(self, jacobian: Matrix) -> Array:
        lengths: Array = np.sqrt(with_entries(jacobian, jacobian.data**2) @ self.variables**2)
        lengths[0] /= np.sqrt(self.variables.size)  # f's unit is one variable's share
        return lengths


def _logarithms(sizes: Array) -> tuple[Array, Array]:
    known = (sizes > 0) & np.isfinite(sizes)
    return np.log(np.where(known, sizes, 1.0)), known * 1.0


def _trust(misfits: Array) -> Array:
    trust: Array = 1 / (1 + (misfits / _OUTLIER) ** 2)
    return trust
