"""Differences along the singular vectors of a dense Jacobian.

Along the axes, the error of each column swamps the small singular values. Along its own vector,
each of them is measured with a step as long as it needs.
"""

from __future__ import annotations

import dataclasses
import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import TINY, Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.columns import ColumnDifferences, Columns, Sensitivity
from scipy_newton._derivatives.residual_expansion import ResidualExpansion
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._derivatives.step_basis import dual
from scipy_newton._levels import CERTAIN, CLEAR, FLOOR, MARGINAL, MINUTE
from scipy_newton._linalg.dense import eigen, length, row_lengths
from scipy_newton._linalg.gram import Gram, column_errors

# An expansion gives the Jacobian within this fraction of each variable's scale from its origin.
EXPANSION_REACH = 5e-4
# A singular value is measured again unless it is this many times its error.
WELL_RESOLVED = 1e4
# Second derivatives are kept if their error in the Hessian is below this fraction of JᵀJ.
_HESSIAN_ERROR = 0.05
# Forward differences cannot follow a singular value below this.
_FORWARD_LIMIT = 1e-7


def expanded(
    differences: ColumnDifferences, base: DifferencingPoint, centre: Array, known: Columns
) -> Columns | None:
    """The Jacobian and the second derivatives, from 2n + n(n - 1)/2 calls.

    `known` is a Jacobian from nearby. None means that differences along the axes have to serve.
    """
    matrix = known.matrix
    for shortened in (False, True):
        expected = differences.sensitivity(base, centre, matrix)
        lengths = differences.ideal_steps(base, expected, 3)
        if not expected.lengths.all():
            break
        steps, far, noise = _conjugate_steps(base, matrix, expected, lengths)
        first, second = _differences(differences, base.x, centre, steps, far)
        inverse = dual(steps)
        if not math.isfinite(second.sum() + inverse.sum()):
            break
        matrix = (inverse @ first).T
        found = differences.sensitivity(base, centre, matrix)
        sizes = np.sqrt((second * second).sum(axis=2))
        second *= (sizes > FLOOR * np.maximum(noise, noise[:, None]))[:, :, None]
        curvatures = row_lengths(np.einsum("ji,ijm->jm", inverse, inverse @ second))
        if differences.shorten(base, centre, found, curvatures, lengths):
            continue
        truncation = sizes.diagonal() * (np.abs(steps) / found.scale).max(axis=1) / 6
        errors = (noise + truncation)[:, None] * inverse.T / (found.lengths + TINY)
        columns = Columns(matrix, errors, lengths, found, shortened)
        if FLOOR * length(centre * found.noise) < _HESSIAN_ERROR * (first * first).sum(1).min():
            reach = EXPANSION_REACH * found.scale
            columns.expansion = ResidualExpansion(base.x, inverse, first, second, reach)
        return columns
    return None


def _conjugate_steps(
    base: DifferencingPoint, matrix: Array, known: Sensitivity, lengths: Array
) -> tuple[Array, Array, Array]:
    """The steps as rows, the multiple of each for its second point, and the noise along each.

    That multiple is -1, or 2 beside a bound.
    """
    x, box, overall = base.x, base.box, length(known.noise)
    noise, far = known.resolution * known.lengths, np.full(x.size, -1.0)
    # A variable keeps to its axis if other residuals are far noisier than its own.
    mixed, steps = overall < CERTAIN * noise, np.diag(lengths)
    if box.bounded:
        clearance = box.clearance(x)
        far[clearance < lengths] = 2.0
        steps = np.diag(np.where(far > 0, box.turned_inward(x, 2 * lengths) / 2, lengths))
        mixed &= clearance > 2 * lengths
    changes = (matrix * lengths)[:, mixed]
    if changes.shape[1] > 1:
        normal = changes.T @ changes
        values, vectors = eigen(normal)
        # Noise and truncation balance at the cube root of the factor that cancellation costs.
        stretch = (normal.diagonal() @ vectors**2 / np.maximum(values, TINY)) ** (1 / 6)
        stretch = np.clip(stretch, 1.0, CLEAR)
        rotated = vectors.T @ steps[mixed]
        if box.bounded:
            stretch = np.fmin(stretch, np.fmin.reduce(clearance / np.abs(2 * rotated), axis=1))
        steps[mixed], noise[mixed] = rotated * stretch[:, None], overall
    return (x + steps) - x, far, noise


def _differences(
    differences: ColumnDifferences, x: Array, centre: Array, steps: Array, far: Array
) -> tuple[Array, Array]:
    """The first differences along each step, and the second ones along each pair of steps."""
    (rows, columns, diagonal), far = _pairs(x.size), far[:, None]
    moves = np.concatenate([steps, far * steps, steps[rows] + steps[columns]])
    near, other, mixed = np.split(differences.evaluate(x + moves) - centre, [x.size, 2 * x.size])
    half_second = (near - other / far) / (1 - far)
    second = np.empty((x.size, x.size, centre.size))
    second[diagonal, diagonal] = 2 * half_second
    second[rows, columns] = second[columns, rows] = mixed - near[rows] - near[columns]
    return near - half_second, second


@lru_cache(maxsize=16)
def _pairs(size: int) -> tuple[NDArray[np.intp], ...]:
    return *np.triu_indices(size, 1), np.arange(size)


def with_weak_directions(
    differences: ColumnDifferences, base: DifferencingPoint, centre: Array, columns: Columns
) -> Columns:
    """With each singular value that is near its error measured again, by longer steps.

    That tells a direction that the residuals hardly depend on, as with a line against Unix time,
    from one that they do not depend on at all.
    """
    matrix = columns.matrix
    known = differences.sensitivity(base, centre, matrix)
    roomy = base.box.clearance(base.x) > MINUTE * known.scale
    if not roomy.all():  # no step along a singular vector fits, but the covariance needs them all
        columns = differences.lengthened(base, centre, columns)
        matrix = columns.matrix
    # A column that is not known to two digits is too faint to be part of a weak direction.
    mixed = roomy & (known.lengths > 0) & (column_errors(columns.errors) < MARGINAL)
    if mixed.sum() < 2:
        return columns
    errors = np.diag(columns.errors) if columns.errors.ndim == 1 else columns.errors
    gram = Gram(matrix[:, mixed] / known.lengths[mixed], errors[:, mixed])
    left, values, vectors = gram.singular
    weak = values < WELL_RESOLVED * gram.uncertainties
    resolved = False
    for index in np.flatnonzero(weak).tolist():
        vector = np.zeros(base.x.size)
        vector[mixed] = vectors[:, index]
        direction = vector / (known.lengths + TINY)
        found = _along(differences, base, centre, known, direction, left[:, ~weak])
        if found is None or not found[1] < gram.uncertainties[index]:
            continue
        derivative, error, straight = found
        correction = derivative - matrix @ direction
        if not straight:  # the truncation error lies along the other columns
            correction -= left[:, ~weak] @ (correction @ left[:, ~weak])
        matrix = matrix + np.outer(correction, vector * known.lengths)
        errors = np.vstack([errors - np.outer(errors @ vector, vector), error * vector])
        resolved |= error < length(_beyond(derivative, left[:, ~weak])) < _FORWARD_LIMIT
    if matrix is columns.matrix:
        return columns
    return dataclasses.replace(
        columns, matrix=matrix, errors=errors, expansion=None, ill_conditioned=resolved
    )


def _along(
    differences: ColumnDifferences,
    base: DifferencingPoint,
    centre: Array,
    known: Sensitivity,
    direction: Array,
    others: Array,
) -> tuple[Array, float, bool] | None:
    """The derivative along a direction, its error beyond the span of `others`, and whether the
    residuals are linear along it.
    """
    x, box, noise = base.x, base.box, length(known.noise)
    unit = 1 / float((np.abs(direction) / known.scale).max())
    longest = LONGEST / float((np.abs(direction) / np.maximum(known.natural, known.scale)).max())
    longest = min(longest, float(box.room(x, np.array([direction, -direction])).min()))
    multiple, best = MINUTE * unit, None
    while True:
        multiple = min(multiple, longest)
        ahead, behind = differences.evaluate(x + np.outer([multiple, -multiple], direction))
        derivative, second = (ahead - behind) / (2 * multiple), ahead + behind - 2 * centre
        straight = length(second) < FLOOR * noise
        truncation = 0.0 if straight else length(_beyond(second, others)) * multiple / unit / 6
        error = FLOOR * (noise + truncation) / multiple
        if not error < (best[1] if best else np.inf):
            return best
        best = derivative, error, straight
        clear = length(_beyond(derivative, others)) > WELL_RESOLVED * error
        if clear or multiple >= longest or not straight:
            return best
        multiple *= CLEAR


def _beyond(vector: Array, basis: Array) -> Array:
    """The part of a vector that is orthogonal to these orthonormal columns."""
    return vector - basis @ (vector @ basis)
