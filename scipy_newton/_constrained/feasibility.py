"""How exactly each constraint is known at a point, and how exactly it has to hold."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, cached
from scipy_newton._constrained.stack import Stack
from scipy_newton._levels import LAST_BITS, MARGINAL, ROOT_EPSILON, SIGNIFICANT
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix, row_maxima

# The default tolerance on a constraint, as a fraction of its largest term.
_FEASIBLE = 1e-9


class Feasibility:
    """`terms` holds the sizes of the Jacobian's entries times x, and `units` those of its rows."""

    def __init__(
        self,
        stack: Stack,
        values: Array,
        terms: Matrix,
        units: Array,
        noise: Array,
        tolerance: float | None,
    ) -> None:
        self._stack, magnitudes = stack, np.abs(values)
        total = terms.dot(np.ones(terms.shape[1]))
        self.noise: Array = noise + EPSILON * (magnitudes + total) + TINY
        # A row whose terms all vanish takes its size from its natural unit.
        self._sizes = np.fmax(np.fmax(row_maxima(terms), magnitudes), MARGINAL * units)
        self.tolerances: Array = np.fmax(
            tolerance or _FEASIBLE * self._sizes, SIGNIFICANT * self.noise
        )
        self.excess = stack.excess(values)
        self.worst = float((np.abs(self.excess) / self.tolerances).max(initial=0.0))

    @cached
    def margins(self) -> Array:
        """How far inside each row is kept."""
        stack = self._stack
        # Rows with `keep_feasible` are aimed inside, clear of rounding. Where f is differenced, its
        # steps need room too.
        fraction = ROOT_EPSILON if 0 in stack.inexact.rows else LAST_BITS
        widths = stack.limits.upper - stack.limits.lower
        return np.where(stack.kept, np.minimum(fraction * self._sizes, widths / 4), 0.0)

    @property
    def aims(self) -> Box:
        """The limits that steps aim for: a little inside those that must never be crossed."""
        limits = self._stack.limits
        if not self._stack.guarded:
            return limits
        return Box(limits.lower + self.margins, limits.upper - self.margins)
