"""Calls a user's function on many rows at once, for as long as single calls agree with that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.counted import ErrorClasses
from scipy_newton._core.returns import BadReturn, as_numbers
from scipy_newton._levels import HARMLESS, ROUNDING

# A function is first called for this many rows, which shows most faults before they take memory.
_SAMPLE = 5


class NotVectorized(Exception):
    """A call for many rows did not give what single calls give."""


@dataclass
class Function:
    """A function of the parameters and of the rows' data, whose value for one row has `shape`."""

    name: str
    function: Callable[..., Any]
    shape: tuple[int, ...]
    domain_errors: ErrorClasses
    hint: str = ""  # for a value of the wrong shape
    row_axis: int = 0  # of a value for many rows
    vectorized: bool = True
    checks: int = 0
    magnitude: float = 0.0  # of the first values, beside which later ones may be rounding

    def __call__(self, points: Array, rows: Any, data: Any, probing: bool = False) -> Array:
        """The values, of shape (s, k, *shape), at s points for each of k rows: (n, s, k)."""
        x, each = points.reshape(len(points), -1), np.tile(rows, points.shape[1])
        if self.vectorized and not self.checks:
            sample = np.linspace(0, len(each) - 1, _SAMPLE).astype(int)
            self._together(x[:, sample], each[sample], data, probing, range(_SAMPLE))
        if self.vectorized:
            checked = [hash((self.checks,)) % len(each)]  # scattered, but the same in every run
            values = self._together(x, each, data, probing, checked)
        else:
            values = self._apart(x, each, data, probing)
        return values.reshape(*points.shape[1:], *self.shape)

    def single(self, x: Array, row: int, data: Any, probing: bool = False) -> Array:
        """The value from a call as scipy would make it. At a probe, any exception means NaN."""
        try:
            returned = self.function(x.copy(), *(part[[row]][0] for part in data))
        except Exception if probing else self.domain_errors:  # noqa: B030
            return np.full(self.shape, np.nan)
        value = as_numbers(returned, self.name)
        if value.squeeze().shape != tuple(length for length in self.shape if length != 1):
            raise BadReturn(
                f"`{self.name}` must return shape {self.shape} for one row, but returned shape "
                f"{value.shape}.{self.hint}"
            )
        return value.reshape(self.shape)

    def _apart(self, x: Array, rows: Any, data: Any, probing: bool) -> Array:
        return np.array([self.single(*at, data, probing) for at in zip(x.T, rows, strict=True)])

    def _together(self, x: Array, rows: Any, data: Any, probing: bool, checked: Any) -> Array:
        """The values from one call, once those in the `checked` places match single calls."""
        columns = [part[rows] if part.ndim > 1 else part[rows, None] for part in data]
        try:
            values = as_numbers(self.function(x[..., None].copy(), *columns), self.name)
            values = values.swapaxes(0, self.row_axis).reshape(len(rows), *self.shape)
        except Exception as error:
            values = self._apart(x, rows, data, probing)  # which raises, if one row is the cause
            if self.checks and np.isnan(values).reshape(len(rows), -1).all(axis=1).any():
                return values
            raise NotVectorized(f"`{self.name}` failed with {error!r:.120}") from None
        singles = self._apart(x[:, checked], rows[checked], data, probing)
        if not self.checks:
            self.magnitude = float(np.abs(singles[np.isfinite(singles)]).max(initial=0))
        self.checks += 1
        if not (singles == values[checked]).all() and not np.allclose(
            values[checked], singles, HARMLESS, ROUNDING * self.magnitude, equal_nan=True
        ):
            raise NotVectorized(f"`{self.name}` gave other values than single calls do")
        return values
