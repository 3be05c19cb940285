"""How exactly each constraint is known at a point, and how exactly it has to hold."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array
from scipy_newton._constrained.stack import Stack
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix, row_maxima

# The default tolerance on a constraint, as a fraction of its largest term.
_FEASIBLE = 1e-9
# Rows with `keep_feasible` are aimed this far inside: clear of rounding, or of a difference step.
_MARGIN, _DIFFERENCING_MARGIN = 1e-14, 1e-8


class Feasibility:
    """`terms` is the Jacobian times x, entry by entry, and `slopes` its rows' natural lengths."""

    def __init__(
        self,
        stack: Stack,
        values: Array,
        terms: Matrix,
        slopes: Array,
        noise: Array,
        tolerance: float | None,
    ) -> None:
        self._stack, terms = stack, abs(terms)
        total = np.asarray(terms.sum(axis=1)).reshape(-1)
        self.noise: Array = noise + EPSILON * (np.abs(values) + total) + TINY
        largest = np.fmax(row_maxima(terms), np.abs(values))
        self._sizes = np.fmax(largest, slopes / 100)
        self.tolerances: Array = np.fmax(tolerance or _FEASIBLE * self._sizes, 10 * self.noise)
        self.excess = stack.excess(values)
        self.worst = float((np.abs(self.excess) / self.tolerances).max(initial=0.0))

    @property
    def margins(self) -> Array:
        """How far inside each row is kept."""
        stack = self._stack
        fraction = _DIFFERENCING_MARGIN if 0 in stack.inexact.rows else _MARGIN
        widths = stack.limits.upper - stack.limits.lower
        return np.where(stack.kept, np.minimum(fraction * self._sizes, widths / 4), 0.0)

    @property
    def aims(self) -> Box:
        """The limits that steps aim for: a little inside those that must never be crossed."""
        limits = self._stack.limits
        if not self._stack.kept.any():
            return limits
        return Box(limits.lower + self.margins, limits.upper - self.margins)
