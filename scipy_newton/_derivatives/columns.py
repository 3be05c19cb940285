"""The Jacobian of a vector of residuals, each column with a step that suits it as a whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._linalg.matrices import Matrix, column_lengths, scaled, terms

# A step raises the residuals by at least this many times their noise, if its variable allows.
_SIGNAL = 1e5
# A step is taken again if it proves this many times too short or too long.
_TOO_SHORT, _TOO_LONG = 100.0, 1000.0
_GROWTH, _RETREAT = 1000.0, 30.0  # after no response, and after NaN on both sides
_ROUNDS = 8
# Truncation matters above this fraction of a column, and this many times the error from noise.
_HARMLESS, _DOMINANT = 1e-9, 100.0


@dataclass
class Columns:
    """A Jacobian, and the error of each column as a fraction of its length."""

    matrix: Matrix
    errors: Array
    steps: Array  # zero where it was not differenced
    shortened: bool = False  # by curvature, or by noise that passed for curvature

    @classmethod
    def exact(cls, matrix: Matrix) -> Columns:
        """One that is right to rounding."""
        return cls(matrix, np.full(matrix.shape[1], EPSILON), np.zeros(matrix.shape[1]))


class ColumnDifferences:
    """`noise` is what was measured in each residual, beyond the rounding of its terms."""

    def __init__(self, evaluate: Batch, colouring: Colouring, first_steps: Array | None) -> None:
        self._evaluate, self.colouring, self._first_steps = evaluate, colouring, first_steps
        self.noise: Array | float = 0.0
        self._bends_within: Array | float = np.inf  # the distance over which a column changes

    def forward(self, base: DifferencingPoint, centre: Array, known: Matrix | None) -> Columns:
        """One call for each colour. `known` is a Jacobian from nearby."""
        if known is not None:
            lengths = self._ideal(base, centre, known, 2)[0]
        else:
            given = self._first_steps
            lengths = np.sqrt(EPSILON) * base.size if given is None else given
        signs, ceiling = np.ones(base.x.size), LONGEST * base.reach
        for attempt in range(_ROUNDS):
            steps = base.box.turned_inward(base.x, signs * lengths)
            (matrix,) = self._quotients(base, centre, steps)
            sizes = column_lengths(matrix)
            failed = ~np.isfinite(sizes)
            if failed.any():
                lengths = np.where(failed & (signs < 0), lengths / _RETREAT, lengths)
                signs, ceiling = np.where(failed, -signs, signs), np.where(failed, lengths, ceiling)
                continue
            ideal, resolution, extent = self._ideal(base, centre, matrix, 2)
            ideal = np.minimum(
                np.where(sizes > 0, ideal, _GROWTH ** (1 + attempt) * lengths), ceiling
            )
            amiss = (ideal > _TOO_SHORT * lengths) | (_TOO_LONG * ideal < lengths)
            if not amiss.any():
                errors = resolution / np.abs(steps) + np.abs(steps) / extent
                return Columns(matrix, np.where(sizes > 0, errors, 0.0), np.abs(steps))
            ceiling = np.where(amiss & (ideal < lengths), lengths / _TOO_SHORT, ceiling)
            lengths = np.where(amiss, ideal, lengths)
        return Columns(matrix, np.full(base.x.size, 1 / _SIGNAL), np.abs(steps))

    def central(self, base: DifferencingPoint, centre: Array, known: Matrix) -> Columns:
        """Two calls for each colour, and two more where the second difference shows curvature."""
        lengths, resolution, extent = self._ideal(base, centre, known, 3)
        matrix, curvatures, steps = self._three_points(base, centre, lengths)
        sizes = column_lengths(matrix)
        visible = curvatures * steps**2 > _DOMINANT * resolution * sizes
        # Where a slope passes through zero, its curvature is no sign of a short scale.
        within = np.where(visible, np.maximum(sizes / curvatures, 10 * steps), np.inf)
        truncation = (steps / within) ** 2 / 6
        long = (truncation > _HARMLESS) & (truncation > _DOMINANT * resolution / steps)
        if long.any():
            self._bends_within = np.where(long, within, self._bends_within)
            lengths = np.where(long, self._ideal(base, centre, known, 3)[0], lengths)
            matrix, _, steps = self._three_points(base, centre, lengths)
        errors = resolution / steps + (steps / np.minimum(within, extent)) ** 2 / 6
        return Columns(matrix, np.where(sizes > 0, errors, 0.0), steps, bool(long.any()))

    def record_noise(self, noise: Array) -> None:
        """Take note of a measurement, which may explain what passed for curvature."""
        self.noise, self._bends_within = noise, np.inf

    def _ideal(
        self, base: DifferencingPoint, centre: Array, matrix: Matrix, order: int
    ) -> tuple[Array, Array, Array]:
        """Each variable's step, its change that is lost in noise, and its change that is large."""
        sizes, magnitudes = column_lengths(matrix), abs(matrix).T
        rows = magnitudes.T @ np.abs(base.x) + np.abs(centre)
        squares = np.maximum(sizes * sizes, TINY)
        natural = np.where(sizes > 0, terms(magnitudes, rows) / squares, 0.0)
        resolution = magnitudes @ (EPSILON * rows + self.noise) / squares
        extent = np.where(natural > 0, np.minimum(natural, base.size), base.size)
        extent = np.maximum(np.minimum(extent, self._bends_within), 1e3 * resolution)
        resolution = np.maximum(resolution, EPSILON * np.where(natural > 0, 0.0, base.size))
        balanced = extent * (resolution / extent) ** (1 / order)
        clear = np.minimum(_SIGNAL * resolution, 1e-2 * extent)
        lengths = np.where(sizes > 0, np.maximum(balanced, clear), 1e-4 * base.reach)
        lengths = np.clip(lengths, 1e3 * EPSILON * np.abs(base.x), LONGEST * base.reach)
        return lengths, resolution, extent

    def _three_points(
        self, base: DifferencingPoint, centre: Array, lengths: Array
    ) -> tuple[Matrix, Array, Array]:
        """The slopes, the length of each column of second derivatives, and the steps taken."""
        inward = base.box.turned_inward(base.x, 2 * lengths) / 2
        roomy = base.box.clearance(base.x) >= lengths
        near = (base.x + np.where(roomy, lengths, inward)) - base.x
        far = (base.x + np.where(roomy, -lengths, 2 * inward)) - base.x
        first, second = self._quotients(base, centre, near, far)
        gap = first - second
        matrix = first - scaled(gap, columns=near / (near - far))
        return matrix, 2 * column_lengths(gap) / np.abs(near - far), np.abs(near)

    def _quotients(self, base: DifferencingPoint, centre: Array, *offsets: Array) -> list[Matrix]:
        """Points that were sampled before cost nothing, because `evaluate` remembers them."""
        exact = [(base.x + offset) - base.x for offset in offsets]
        steps = np.concatenate([self.colouring.steps(offset) for offset in exact])
        changes = np.split(self._evaluate(base.x + steps) - centre, len(exact))
        return [self.colouring.quotients(*pair) for pair in zip(changes, exact, strict=True)]
