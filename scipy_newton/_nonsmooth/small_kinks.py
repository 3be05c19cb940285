"""Tells one of many small kinks, as a table read by `np.interp` leaves, from a kink that matters.

From a little further off such a function is a parabola with some scatter, and the Hessian that
standard errors need is measured there.
"""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._levels import CLEAR, CORRECTIONS, MARGINAL, ROUNDS
from scipy_newton._linalg.dense import cholesky, symmetrised
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._nonsmooth.axes import Survey, axis_steps
from scipy_newton._nonsmooth.sampler import Sampler

# The step is found once its second difference is within this factor of the one sought.
_NEAR_ENOUGH = 2.0
# f is a parabola if over 4 times the step its second difference grows by between these factors.
_PARABOLIC = (10.0, 26.0)


def wide_hessian(sampler: Sampler, survey: Survey, wanted: float) -> Array | None:
    """f's Hessian above its kinks, if they are many and it is a parabola over the `wanted` rise."""
    box, x, value = sampler.box, survey.x, float(survey.values[0, 0])

    def rises(steps: Array) -> Array:
        if (np.abs(steps) > box.clearance(x)).any():
            return np.full(len(steps), math.nan)
        return sampler.values(x + steps)[:, 0] - value

    def second_differences(steps: Array) -> Array:
        return np.asarray(rises(np.vstack([steps, -steps])).reshape(2, -1).sum(axis=0))

    first = survey.steps * (survey.kinked if survey.kinked.any() else 1.0) * generic_weights(x.size)
    near = rise = float(second_differences(first[None])[0])
    multiple = 1.0
    for _ in range(ROUNDS):
        if not rise > 0 or 1 / _NEAR_ENOUGH < rise / wanted < _NEAR_ENOUGH:
            break
        # The growth is limited, as f may be straight up to the next kink.
        multiple *= min(math.sqrt(wanted / rise), CLEAR)
        rise = float(second_differences(multiple * first[None])[0])
    step = multiple * first
    depth = (near * multiple) ** 2 / rise if rise > 0 and survey.kinked.any() else 0.0
    # A kink is small if its depth, slope² / curvature, is below 1% of the rise sought.
    if not (rise > 0 and depth < MARGINAL * wanted):
        return None
    longer, shorter = second_differences(np.outer([2.0, 0.5], step))
    if not _PARABOLIC[0] < longer / shorter < _PARABOLIC[1]:
        return None
    for side in (1, -1):
        line = rises(np.outer(side * np.linspace(0.25, 1.0, 9), step))
        # There are other kinks if f's sixth differences reach 1% of the depth of the one at x.
        if not np.abs(np.diff(line, 6)).max() > MARGINAL * depth + survey.response:
            return None

    def response(steps: Array, chosen: Mask) -> Array:
        return np.abs(second_differences(np.diag(steps)[chosen])) / rise

    guess = np.where(survey.kinked, np.abs(step), survey.steps * math.sqrt(rise / survey.response))
    lengths, _ = axis_steps(
        sampler, response, guess, np.maximum(np.abs(x), 10 * guess), box.clearance(x)
    )
    return _central_hessian(second_differences, np.diag(lengths), rise)


def _central_hessian(second_differences: Batch, basis: Array, rise: float) -> Array | None:
    """Over steps with this second difference, from a first guess at them. None unless definite."""
    rows, columns = np.triu_indices(len(basis), 1)
    # Each measurement is in a basis that suits the last.
    for _ in range(CORRECTIONS):
        own = second_differences(basis)
        matrix = np.diag(own)
        if rows.size:
            pairs = second_differences(basis[rows] + basis[columns])
            matrix[rows, columns] = pairs - own[rows] - own[columns]
        factor = cholesky(symmetrised(matrix)) if np.isfinite(matrix).all() else None
        if factor is None:
            return None
        basis = math.sqrt(rise) * np.linalg.solve(factor.T, basis)
    inverse = np.linalg.inv(basis)
    return symmetrised(rise * inverse @ inverse.T)
