"""The Jacobian of a vector of residuals, each column with a step that suits it as a whole."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Batch, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.batches import batches
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._derivatives.residual_expansion import ResidualExpansion
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._levels import (
    AMPLE,
    CERTAIN,
    CLEAR,
    FASTEST_GROWTH,
    FLOOR,
    MINOR,
    MINUTE,
    PRECISE,
    ROUNDS,
)
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, column_lengths, scaled

# The relative error of a Jacobian that is given, or comes from the complex step.
EXACT_ERROR = 50 * EPSILON
# No step is shorter than this fraction of its variable, which is a few units in the last place.
_SHORTEST = 16 * EPSILON
# A truncation error below this fraction of a column is harmless.
_HARMLESS = 3e-9
# A variable's length scale is guessed to be at least this fraction of its size.
_LEAST_SCALE = 0.05


class Sensitivity(NamedTuple):
    """What a Jacobian says about the difference steps that suit each variable."""

    lengths: Array  # of the columns
    noise: Array  # in each residual
    resolution: Array  # the change in each variable that is lost in that noise
    natural: Array  # the change that moves the residuals by the size of their terms
    scale: Array  # the change over which its column is expected to change


@dataclass
class Columns:
    """A Jacobian, with its error and the means by which it was measured."""

    matrix: Matrix
    errors: Array  # as `Gram` takes them, for the matrix with its columns scaled to length 1
    steps: Array  # zero where it was not differenced
    sensitivity: Sensitivity | None = None
    shortened: bool = False  # by curvature, or by noise that passed for curvature
    expansion: ResidualExpansion | None = None  # if the second derivatives were measured too
    ill_conditioned: bool = False  # whether differences along the axes would miss a direction

    @classmethod
    def exact(cls, matrix: Matrix) -> Columns:
        """One that is right to rounding."""
        size = matrix.shape[1]
        return cls(matrix, np.full(size, EXACT_ERROR), np.zeros(size))


class ColumnDifferences:
    """`noise` is what was measured in each residual, beyond the rounding of its terms."""

    def __init__(self, evaluate: Batch, colouring: Colouring, first_steps: Array | None) -> None:
        self.evaluate, self.colouring, self._first_steps = evaluate, colouring, first_steps
        self.noise: Array | float = 0.0
        self.measured_scales: Array | float = np.inf  # where a second difference showed one
        self.coarse = False  # whether a step that doubles would resolve has changed nothing

    def sensitivity(self, base: DifferencingPoint, centre: Array, matrix: Matrix) -> Sensitivity:
        """What this Jacobian says at the base point."""
        lengths, magnitudes, sizes = column_lengths(matrix), abs(matrix), np.abs(base.x)
        terms, squares = magnitudes.dot(sizes) + np.abs(centre), lengths * lengths + TINY
        noise = EPSILON * terms + self.noise
        if isinstance(self.measured_scales, np.ndarray):  # the rest is distance from the origin
            sizes = np.minimum(sizes, self.measured_scales / _LEAST_SCALE)
            terms = magnitudes @ sizes + np.abs(centre)
        natural, resolution = magnitudes.T.dot(terms) / squares, magnitudes.T.dot(noise) / squares
        # A variable's own term is left out, since it may only be the distance from the origin.
        guess = np.minimum(np.maximum(natural - sizes, _LEAST_SCALE * natural), base.size)
        # A variable whose term is tiny beside the others is taken to be small by accident.
        guess = np.maximum(guess, np.minimum(MINUTE * natural, base.reach))
        if np.count_nonzero(natural) < natural.size:
            guess = np.where(natural > 0, guess, base.size)
            resolution = np.where(natural > 0, resolution, resolution + EPSILON * base.size)
        scale = np.maximum(np.minimum(guess, self.measured_scales), 1e3 * resolution)
        return Sensitivity(lengths, noise, resolution, natural, scale)

    def ideal_steps(self, base: DifferencingPoint, known: Sensitivity, order: int) -> Array:
        """The steps that balance noise and truncation: `order` is 2 for forward, 3 for central."""
        share = known.resolution / known.scale
        steps = known.scale * np.maximum(share ** (1 / order), np.minimum(AMPLE * share, 1e-2))
        if np.count_nonzero(known.lengths) < steps.size:
            steps = np.where(known.lengths > 0, steps, 1e-4 * base.reach)
        limited: Array = np.minimum(steps, LONGEST * base.reach)
        return np.maximum(limited, _SHORTEST * np.abs(base.x))

    def forward(self, base: DifferencingPoint, centre: Array, known: Sensitivity | None) -> Columns:
        """One call for each colour. `known` comes from a Jacobian nearby."""
        if known is not None:
            return self._forward(base, centre, self.ideal_steps(base, known, 2))
        given = self._first_steps
        columns = self._forward(base, centre, EPSILON**0.5 * base.size if given is None else given)
        if (known := columns.sensitivity) is None:
            return columns
        typical = np.sort(known.lengths * base.size)[(base.x.size - 1) // 2] or np.inf
        # A first step that changes the residuals visibly may be wider than a feature of the model.
        wide = known.lengths * columns.steps > MINUTE * min(length(centre), typical)
        if wide.any() and self._narrowed(base, centre, columns.steps, known):
            return self.forward(base, centre, self.sensitivity(base, centre, columns.matrix))
        return columns

    def central(self, base: DifferencingPoint, centre: Array, known: Sensitivity) -> Columns:
        """Two calls for each colour, and more where the second difference shows curvature."""
        steps = self.ideal_steps(base, known, 3)
        matrix, curvatures, steps = self.three_points(base, centre, steps)
        found = self.sensitivity(base, centre, matrix)
        if shortened := self.shorten(base, centre, found, curvatures, steps):
            shorter = known._replace(scale=np.minimum(known.scale, self.measured_scales))
            steps = self.ideal_steps(base, shorter, 3)
            matrix, _, steps = self.three_points(base, centre, steps)
            found = self.sensitivity(base, centre, matrix)
        errors = found.resolution / steps + (steps / found.scale) ** 2 / 6
        return Columns(matrix, errors * (found.lengths > 0), steps, found, shortened)

    def lengthened(self, base: DifferencingPoint, centre: Array, columns: Columns) -> Columns:
        """A dense Jacobian, with each column in which the residuals are linear from a long step."""
        known = self.sensitivity(base, centre, columns.matrix)
        matrix, curvatures, steps = self.three_points(base, centre, LONGEST * known.scale)
        rounding = FLOOR * known.resolution / steps
        linear = (curvatures * steps < rounding * known.lengths) & (steps > columns.steps)
        errors = np.diag(columns.errors) if columns.errors.ndim == 1 else columns.errors
        errors = np.vstack([errors * ~linear, np.diag(rounding)[linear]])
        matrix = np.where(linear, matrix, columns.matrix)
        return dataclasses.replace(columns, matrix=matrix, errors=errors)

    def across_kink(self, base: DifferencingPoint, centre: Array, near: Matrix) -> Columns:
        """Central differences whose steps are not shortened, so that they span a kink at x."""
        self.measured_scales = np.inf
        known = self.sensitivity(base, centre, near)
        matrix, _, steps = self.three_points(base, centre, self.ideal_steps(base, known, 3))
        return Columns(matrix, known.resolution / steps + (steps / known.scale) ** 2 / 6, steps)

    def shorten(
        self,
        base: DifferencingPoint,
        centre: Array,
        known: Sensitivity,
        curvatures: Array,
        steps: Array,
    ) -> bool:
        """Whether these second derivatives show that some central step is too long.

        If so, later steps are shorter.
        """
        if not np.count_nonzero((curvatures * steps) ** 2 > 6 * _HARMLESS * known.lengths**2):
            return False
        visible = curvatures * steps**2 > CLEAR * known.resolution * known.lengths
        # Where a derivative passes through zero, its curvature is no sign of a short scale.
        scales = np.maximum(known.lengths / curvatures, steps / MINOR)
        truncation = (steps / scales) ** 2 / 6
        long = visible & (truncation > np.maximum(_HARMLESS, CLEAR * known.resolution / steps))
        if not long.any():
            return False
        self.measured_scales = np.where(long, scales, self.measured_scales)
        if (long & (curvatures * steps > MINOR * known.lengths)).any():
            self._narrowed(base, centre, steps, known)
        return True

    def _forward(self, base: DifferencingPoint, centre: Array, lengths: Array) -> Columns:
        """Starts with steps of these lengths, and takes again those that prove unsuitable."""
        signs: Array | float = 1.0
        floor: Array | float = 0.0
        ceiling: Array | float = np.inf
        for attempt in range(ROUNDS):
            steps = signs * lengths
            steps = base.box.turned_inward(base.x, steps) if base.box.bounded else steps
            (matrix,), steps = self.quotients(base, centre, steps), np.abs(steps)
            found = self.sensitivity(base, centre, matrix)
            if not math.isfinite(found.lengths.dot(responds := found.lengths > 0)):
                failed = ~np.isfinite(found.lengths)
                # After NaN a step turns round, and after NaN on both sides it shrinks.
                lengths = np.where(failed & (signs < 0), lengths / CERTAIN, lengths)
                signs, ceiling = np.where(failed, -signs, signs), np.where(failed, lengths, ceiling)
                continue
            ideal = self.ideal_steps(base, found, 2)
            if attempt or np.count_nonzero(responds) < ideal.size:
                longer = np.minimum(FASTEST_GROWTH ** (1 + attempt) * lengths, LONGEST * base.reach)
                # Coarse rounding hides a short step, though the ideal one allows only for doubles.
                self.coarse |= bool((responds & (PRECISE * ideal < floor)).any())
                floor = np.where(responds, floor, longer)
                ideal = np.minimum(np.where(responds, np.maximum(ideal, floor), longer), ceiling)
            # A step is taken again only if it is far from the ideal one.
            amiss = (ideal > CLEAR * lengths) | (PRECISE * ideal < lengths)
            if not np.count_nonzero(amiss):
                errors = found.resolution / steps + steps / found.scale
                return Columns(matrix, errors * responds, steps, found)
            ceiling = np.where(amiss & (ideal < lengths), lengths / CLEAR, ceiling)
            lengths = np.where(amiss, ideal, lengths)
        return Columns(matrix, np.full(base.x.size, 1 / AMPLE), steps)

    def _narrowed(
        self, base: DifferencingPoint, centre: Array, steps: Array, known: Sensitivity
    ) -> bool:
        """Whether some step spans a whole feature, such as a peak far from the origin.

        Such a step shrinks until the residuals are a line or a parabola over it, which sets the
        variable's scale. With noise or at a kink they never are, and nothing is learnt.
        """
        searching: Mask = np.ones(steps.size, dtype=bool)
        before: Array = np.zeros(steps.size)
        scales = np.full(steps.size, np.inf)
        for attempt in range(ROUNDS):
            matrix, curvatures, taken = self.three_points(base, centre, steps)
            lengths = column_lengths(matrix)
            gross = curvatures * taken > MINOR * lengths
            gross &= curvatures * taken**2 > CLEAR * known.resolution * known.lengths
            parabola = np.abs(curvatures - before) < MINOR * before
            found = searching & np.where(parabola, attempt > 1, ~gross & (attempt > 0))
            found &= lengths > 0
            scales[found] = np.clip(lengths / curvatures, taken, CERTAIN**2 * taken)[found]
            searching &= gross & ~parabola & (taken > CERTAIN * _SHORTEST * np.abs(base.x))
            if not searching.any():
                break
            before, steps = curvatures, np.where(searching, steps / CERTAIN, steps)
        if narrowed := bool(np.isfinite(scales).any()):
            self.measured_scales = np.minimum(self.measured_scales, scales)
        return narrowed

    def three_points(
        self, base: DifferencingPoint, centre: Array, lengths: Array
    ) -> tuple[Matrix, Array, Array]:
        """The Jacobian, the length of each column of second derivatives, and the steps taken."""
        inward = base.box.turned_inward(base.x, 2 * lengths) / 2
        roomy = base.box.clearance(base.x) >= lengths
        near = (base.x + np.where(roomy, lengths, inward)) - base.x
        far = (base.x + np.where(roomy, -lengths, 2 * inward)) - base.x
        first, second = self.quotients(base, centre, near, far)
        gap = first - second
        matrix = first - scaled(gap, columns=near / (near - far))
        return matrix, 2 * column_lengths(gap) / np.abs(near - far), np.abs(near)

    def quotients(self, base: DifferencingPoint, centre: Array, *offsets: Array) -> list[Matrix]:
        """Points that were sampled before cost nothing, because `evaluate` remembers them."""
        x, colouring = base.x, self.colouring
        moved = x + np.array(offsets)[:, None]
        parts = [
            self.evaluate(np.where(chosen, moved, x).reshape(-1, x.size)).reshape(
                len(offsets), -1, centre.size
            )
            for chosen in self.colour_masks(len(offsets))
        ]
        changes = (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)) - centre
        return [colouring.quotients(changes[at], moved[at, 0] - x) for at in range(len(offsets))]

    def colour_masks(self, copies: int) -> Iterator[Mask]:
        """A row for each colour that marks its variables, in batches that fit in memory."""
        colours = self.colouring.colours
        for batch in batches(self.colouring.count, copies * colours.size):
            yield colours == np.arange(batch.start, batch.stop)[:, None]
