"""Differences a function of the parameters, with steps that are fractions of their errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.derivative import Automatic, Source
from scipy_newton._automatic.rules import value
from scipy_newton._base import TINY, Array, Mask
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions
from scipy_newton._core.returns import as_numbers
from scipy_newton._core.variables import Variables, typical_size
from scipy_newton._derivatives.public import jacobian
from scipy_newton._derivatives.single_point import Outputs, with_many_outputs
from scipy_newton._levels import MINOR, ROOT_EPSILON
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import column_lengths, scaled


class ParameterFunction:
    """A user's function about the estimates x. It is never called outside the box."""

    def __init__(
        self, function: Callable[..., Any], name: str, x: Array, box: Box, derivatives: str = "auto"
    ) -> None:
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of x, but is {function!r:.80}.")
        self._jacobian, backend = None, backend_for(derivatives)
        if derivatives != "auto":
            limits = np.column_stack([box.lower, box.upper])
            found = jacobian(function, x, bounds=limits, derivatives=derivatives)
            self._jacobian = np.where(box.lower < box.upper, found.reshape(-1, x.size), 0.0)
        if backend is not None:
            function = Automatic(Source(backend, function, (), name), value)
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
        if self._jacobian is not None:
            slopes = self._jacobian @ directions
            return slopes, slopes != 0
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
