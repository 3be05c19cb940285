"""Calls a user's function on many rows at once, for as long as single calls agree with that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.levels import HARMLESS
from scipy_newton._core.returns import BadReturn, as_numbers

_ADVICE = (
    "`{name}` is called row by row, which is slow, because a call for many rows at once {fault}. "
    "Each parameter arrives as a column of shape (k, 1). Use numpy's functions in place of those "
    "of `math`, `np.where` in place of `if`, `axis=-1, keepdims=True` in sums and other "
    "reductions, and `np.stack(np.broadcast_arrays(...), axis=-1)` for a Jacobian. If that cannot "
    "be done, as with an ODE solver, pass vectorized=False."
)


@dataclass
class Function:
    """A function of the parameters and of the rows' data, whose value for one row has `shape`."""

    name: str
    function: Callable[..., Any]
    shape: tuple[int, ...]
    vectorized: bool
    row_axis: int = 0  # of a value for many rows
    warning: str = ""
    checks: int = 0
    magnitude: float = 0.0  # of the first values, beside which later ones may be rounding

    def __call__(self, points: Array, rows: Any, data: Sequence[Any]) -> Array:
        """The values, of shape (s, k, *shape), at s points for each of k rows: (n, s, k)."""
        x, each = points.reshape(len(points), -1), np.tile(rows, points.shape[1])
        values = self._together(x, each, data) if self.vectorized else None
        if values is None:
            values = np.array([self.single(*pair, data) for pair in zip(x.T, each, strict=True)])
        return values.reshape(*points.shape[1:], *self.shape)

    def single(self, x: Array, row: int, data: Sequence[Any]) -> Array:
        """The value from a call as scipy would make it. Its exceptions reach the user."""
        value = as_numbers(self.function(x.copy(), *(part[row] for part in data)), self.name)
        if value.squeeze().shape != tuple(length for length in self.shape if length != 1):
            raise BadReturn(
                f"`{self.name}` must return shape {self.shape} for one row, but returned shape "
                f"{value.shape}."
            )
        return value.reshape(self.shape)

    def _together(self, x: Array, rows: Any, data: Sequence[Any]) -> Array | None:
        """The values from one call, or None if from now on it has to be one call for each row."""
        columns = [part[rows] if part.ndim > 1 else part[rows, None] for part in data]
        try:
            values = as_numbers(self.function(x[..., None].copy(), *columns), self.name)
            values = values.swapaxes(0, self.row_axis).reshape(len(rows), *self.shape)
        except Exception as error:
            fault = f"failed with {error!r:.120}"
        else:
            if self._agrees(values, x, rows, data):
                return values
            fault = "gave other values than single calls"
        self.vectorized, self.warning = False, _ADVICE.format(name=self.name, fault=fault)
        return None

    def _agrees(self, values: Array, x: Array, rows: Any, data: Sequence[Any]) -> bool:
        """Every value of the first call is checked, and then one of each call, in turn."""
        if not self.checks:
            self.magnitude = float(np.median(np.abs(np.nan_to_num(values, posinf=0, neginf=0))))
        for place in [self.checks**2 % len(rows)] if self.checks else range(len(rows)):
            self.checks += 1
            single = self.single(x[:, place], rows[place], data)
            if not (single == values[place]).all() and not np.allclose(
                values[place], single, HARMLESS, HARMLESS * self.magnitude, equal_nan=True
            ):
                return False
        return True
