"""The Hessian at a kink, over the variables that do not cross it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import null_space

from scipy_newton._base import Array, Mask
from scipy_newton._core.inverse_hessian import dense_fields, invert
from scipy_newton._core.variables import Variables
from scipy_newton._levels import MARGINAL, SINGLE_PRECISION
from scipy_newton._linalg.dense import row_lengths, symmetrised
from scipy_newton._nonsmooth.axes import Survey, along_axes
from scipy_newton._nonsmooth.sampler import Sample, Sampler


def smooth_hessian(sampler: Sampler, centre: Sample, weights: Array, survey: Survey) -> Array:
    """The Lagrangian's Hessian with NaN for the variables that a kink or a bound holds."""
    x, smooth, box = centre.x, ~(survey.kinked | survey.pressed), sampler.box
    steps = box.turned_inward(x, survey.steps / 2) / 2
    hessian, block = np.full((x.size,) * 2, np.nan), np.ix_(smooth, smooth)
    if not smooth.any():
        return hessian
    if sampler.guarded:
        beyond = np.isnan(sampler.values(box.clip(x + np.diag(steps)))).any(axis=1)
        steps = np.where(beyond, box.turned_inward(x, -2 * steps) / 2, steps)
    if not sampler.differences:
        # Gradients need shorter steps than values do.
        points = along_axes(box, x, MARGINAL * steps, smooth)
        changes = weights @ (sampler.jacobians(points) - centre.jacobian)
        hessian[block] = symmetrised(changes[:, smooth] / (points - x).sum(axis=1)[:, None])
        return hessian
    points = along_axes(box, x, steps, smooth)
    lengths, rises = (points - x).sum(axis=1), (sampler.values(points) - centre.values) @ weights
    lower = np.zeros((lengths.size,) * 2)
    for row, point in enumerate(points):
        pairs = (sampler.values(points[: row + 1] + (point - x)) - centre.values) @ weights
        lower[row, : row + 1] = pairs - rises[row] - rises[: row + 1]
    hessian[block] = (lower + np.tril(lower, -1).T) / np.outer(lengths, lengths)
    return hessian


def hessian_fields(
    variables: Variables, survey: Survey, hessian: Array, normals: Array
) -> dict[str, Any]:
    """The result's `hess` and `hess_inv`. The inverse keeps the constraints with these normals."""
    x, smooth = survey.x, ~(survey.kinked | survey.pressed)
    active: Mask = variables.box.clearance(x) == 0
    inverse, block = np.zeros(hessian.shape), np.ix_(smooth, smooth)
    inverse[survey.kinked] = inverse[:, survey.kinked] = np.nan
    if not normals.size:
        inverse[block] = invert(hessian[block], active[smooth])
    elif smooth.any():
        rows = np.vstack([normals, np.eye(x.size)[active]]) * survey.steps
        rows = rows / np.fmax(row_lengths(rows), np.finfo(float).tiny)[:, None]
        # Normals that are dependent but for their error count as dependent.
        basis = null_space(rows[:, smooth], SINGLE_PRECISION) * survey.steps[smooth, None]
        reduced = invert(basis.T @ hessian[block] @ basis, np.zeros(basis.shape[1], dtype=bool))
        inverse[block] = symmetrised(basis @ reduced @ basis.T)
    return dense_fields(variables, x, hessian, inverse)
