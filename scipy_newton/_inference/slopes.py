"""Differences a function of the parameters, with steps that are fractions of their errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import TINY, Array, Mask
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions
from scipy_newton._core.levels import MINOR, ROOT_EPSILON
from scipy_newton._core.returns import as_numbers
from scipy_newton._core.variables import Variables, typical_size
from scipy_newton._derivatives.single_point import Outputs, with_many_outputs
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import column_lengths, scaled


class ParameterFunction:
    """A user's function about the estimates x. It is never called outside the box."""

    def __init__(self, function: Callable[..., Any], name: str, x: Array, box: Box) -> None:
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of x, but is {function!r:.80}.")
        self._function, self._name, self.x, self._box = function, name, x, box
        self.values: Array = as_numbers(function(x.copy()), name).ravel()
        if not (self.values.size and np.isfinite(self.values).all()):
            raise ValueError(
                f"`{name}` must return finite numbers at the estimates, but gives {self.values}."
            )

    def along(self, directions: Any) -> tuple[Array, Mask]:
        """Each output's derivative along each column, and whether it is clearly not zero.

        No step is longer than the fraction MINOR of a column, unless rounding would swallow that.
        """
        count = directions.shape[1]
        moves = column_lengths(scaled(directions, rows=1 / typical_size(self.x)))
        stretch, zeros = np.maximum(ROOT_EPSILON / (moves + TINY), 1.0), np.zeros(count)
        if not count:
            return np.zeros((self.values.size, 0)), np.zeros((self.values.size, 0), dtype=bool)
        context = CallContext(Variables(zeros, Box(zeros - MINOR, zeros + MINOR)), Budget())
        calls = Calls(Functions(lambda u: self._at(self.x + directions @ (u * stretch))), context)
        with context:
            outputs = Outputs(calls, with_many_outputs, self._name)
            _, slopes, clear = outputs.compare(np.zeros((self.values.size, count)))
        return slopes / stretch, clear

    def along_axes(self, scales: Array) -> tuple[Array, Mask]:
        """The same for the Jacobian. A variable whose scale is zero is not moved."""
        slopes, clear = self.along(sparse.diags(scales, format="csr"))
        return slopes / np.where(scales > 0, scales, 1.0), clear

    def _at(self, point: Array) -> Array:
        if (self._box.clip(point) != point).any():
            return self.values * np.nan
        return as_numbers(self._function(point), self._name).ravel()
