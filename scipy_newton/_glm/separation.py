"""Finds a direction along which a model fits some rows ever better, and no row worse."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._glm.likelihood import Fit, Likelihood
from scipy_newton._glm.regression import is_wide, solve_weighted
from scipy_newton._least_squares.least_squares import least_squares
from scipy_newton._levels import SINGLE_PRECISION
from scipy_newton._linalg.dense import eigen, row_lengths, unit_rows
from scipy_newton._linalg.variances import COLLINEAR, Spectrum


def separates_all(fit: Fit, free: Mask) -> bool:
    """Whether the free, unpenalised coefficients themselves put every row on its own side."""
    data, moving = fit.likelihood, free & (fit.likelihood.penalty == 0)
    change = fit.eta - data.offset if moving.all() else data.design.times(fit.x * moving)
    margins = (data.escapes * change)[data.present]
    return bool(margins.min() > SINGLE_PRECISION * np.abs(margins).max())


def find_separation(fit: Fit, suspects: Mask, free: Mask) -> tuple[Mask, Mask] | None:
    """The largest separation among the suspect rows by the free, unpenalised columns.

    It gives the rows whose fit becomes exact, and the columns whose coefficients run off.
    """
    data, moving = fit.likelihood, free & (fit.likelihood.penalty == 0)
    suspects = suspects & (data.escapes != 0) & data.present
    if not (suspects.any() and moving.any()):
        return None
    direction = fit.x * moving
    if not separates_all(fit, free):
        wide = is_wide(data.design)
        direction = _projected(fit, suspects, moving) if wide else _searched(data, suspects, moving)
    # The candidate counts only if it moves some rows their own way, and the others not at all.
    change = data.design.times(direction) * data.present
    shares = np.abs(direction) * np.sqrt(data.design.column_squares(1.0 * data.present))
    rows, margins = _is_clear(np.abs(change)), data.escapes * change
    certain = margins.max() > SINGLE_PRECISION * shares.max() / np.sqrt(margins.size)
    return (rows, _is_clear(shares)) if certain and (margins[rows] > 0).all() else None


def _is_clear(sizes: Array) -> Mask:
    """Which are more than the rounding of the largest."""
    return sizes > SINGLE_PRECISION * float(sizes.max())


def _searched(data: Likelihood, suspects: Mask, moving: Mask) -> Array:
    """Seek a margin of 1 for each suspect, in the directions that leave the other rows alone.

    At the least squared shortfall r, Aᵀr = 0 with r ≥ 0. So no direction can move a row that
    falls short without harming another (Stiemke's lemma), and that row is cleared. The answer is
    zero if every row is.
    """
    suspects = suspects.copy()
    while suspects.any():
        basis = _idle_directions(data, ~suspects, moving)
        margins = data.design.times(basis)[suspects] * data.escapes[suspects, None]
        movable = _is_clear(row_lengths(margins))
        if not movable.any():
            break
        margins = unit_rows(margins[movable])
        point = _least_shortfall(margins)
        short = 1 - margins @ point > SINGLE_PRECISION
        if not short.any():
            return basis @ point
        suspects[np.flatnonzero(suspects)[movable][short]] = False
    return np.zeros(moving.size)


def _idle_directions(data: Likelihood, rows: Mask, moving: Mask) -> Array:
    """As columns, the directions that leave η as it is in these rows, but not in all."""
    whole, own = (
        data.design.dense_gram(1.0 * chosen, np.zeros(moving.size))
        for chosen in (data.present, data.present & rows)
    )
    # Each column of this root changes η by a length of 1, so mere collinearity is left out.
    inverse = Spectrum.of_curvature(whole[np.ix_(moving, moving)]).inverse(COLLINEAR)
    root = inverse.expanded(moving).square_root()
    shares, vectors = eigen(root.T @ own @ root)
    rounding = COLLINEAR**2 * float(np.sum(whole.diagonal() @ root**2))
    return root @ vectors[:, shares <= rounding]


def _least_shortfall(margins: Array) -> Array:
    """The z that minimises ‖max(1 - Az, 0)‖."""
    found = least_squares(
        lambda z: np.maximum(1 - margins @ z, 0.0),
        np.zeros(margins.shape[1]),
        lambda z: -margins * (margins @ z < 1)[:, None],
    )
    return np.asarray(found.x)


def _projected(fit: Fit, suspects: Mask, moving: Mask) -> Array:
    """The part of x that the other rows do not determine: a candidate that needs no basis."""
    data, direction = fit.likelihood, fit.x * moving
    others = 1.0 * (~suspects & data.present)
    for _ in range(2):  # the second pass removes what the regression's ridge left
        right = data.design.transposed_times(others * data.design.times(direction))
        direction = direction - solve_weighted(data.design, others, 0 * fit.x, right, moving)
    return direction if (data.escapes * data.design.times(direction)).max() > 1 else 0 * direction
