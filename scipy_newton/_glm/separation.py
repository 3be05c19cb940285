"""Finds a direction along which a model fits some rows ever better, and no row worse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._glm.likelihood import Fit, Likelihood
from scipy_newton._glm.regression import is_wide, solve_weighted
from scipy_newton._linalg.dense import row_lengths
from scipy_newton._linalg.variances import Spectrum

# XᵀX resolves singular values of X down to about this fraction of the largest.
_RESOLVED = 1e-7
# A margin, or a column's share in it, below this fraction of the largest is rounding.
_NEGLIGIBLE = 1e-6
# The search for margins of 1 is a finite Newton method, which takes far fewer steps than this.
_STEPS = 100
# Each of its steps is halved at most this many times.
_HALVINGS = 40


@dataclass
class Separation:
    """The rows whose fit becomes exact, and the columns whose coefficients run off."""

    rows: Mask
    columns: Mask


def separates_all(fit: Fit, free: Mask) -> bool:
    """Whether the free, unpenalised coefficients themselves put every row on its own side."""
    data = fit.likelihood
    moving, signs = free & (data.penalty == 0), data.escapes
    change = fit.eta - data.offset if moving.all() else data.design.times(fit.x * moving)
    margins = np.delete(signs * change, data.absent)
    return bool(margins.min() > _NEGLIGIBLE * np.abs(margins).max())


def find_separation(fit: Fit, suspects: Mask, free: Mask) -> Separation | None:
    """The largest separation among the suspect rows by the free, unpenalised columns."""
    data = fit.likelihood
    moving, signs = free & (data.penalty == 0), 1.0 * data.escapes
    suspects = suspects & (signs != 0) & (data.weights > 0)
    if not (suspects.any() and moving.any()):
        return None
    scale = np.sqrt(data.design.column_squares(1.0 * (data.weights > 0)))
    if separates_all(fit, free):
        direction: Array | None = fit.x * moving
    elif is_wide(data.design):
        direction = _projected(fit, signs, suspects, moving)
    else:
        direction = _searched(data, signs, suspects, moving)
    if direction is None:
        return None
    change = data.design.times(direction) * (data.weights > 0)
    shares, margins = np.abs(direction) * scale, signs * change
    rows = margins > _NEGLIGIBLE * np.abs(change).max()
    certain = margins.max() > _NEGLIGIBLE * shares.max() / np.sqrt(margins.size)
    if not certain or np.abs(change[~rows]).max(initial=0.0) > _NEGLIGIBLE * margins.max():
        return None
    return Separation(rows, shares > _NEGLIGIBLE * shares.max())


def _searched(data: Likelihood, signs: Array, suspects: Mask, moving: Mask) -> Array | None:
    """Seek a margin of 1 for each suspect, in the directions that leave the other rows alone.

    At the least squared shortfall r, Aᵀr = 0 with r ≥ 0. So no direction can move a row that
    falls short without harming another (Stiemke's lemma), and that row is cleared.
    """
    suspects = suspects.copy()
    while suspects.any():
        basis = _idle_directions(data, ~suspects, moving)
        if not basis.size:
            return None
        margins = data.design.times(basis)[suspects] * signs[suspects, None]
        lengths = row_lengths(margins)
        movable = lengths > _NEGLIGIBLE * lengths.max()
        if not movable.any():
            return None
        margins = margins[movable] / lengths[movable, None]
        point = _least_shortfall(margins)
        short = 1 - margins @ point > _NEGLIGIBLE
        if not short.any():
            return basis @ point
        suspects[np.flatnonzero(suspects)[movable][short]] = False
    return None


def _idle_directions(data: Likelihood, rows: Mask, moving: Mask) -> Array:
    """As columns, the directions that leave η as it is in these rows, but not in all."""
    present, none, inner = data.weights > 0, np.zeros(moving.size), np.ix_(moving, moving)
    own = data.design.dense_gram(1.0 * (rows & present), none)[inner]
    spectrum = Spectrum.of_curvature(own)
    idle = spectrum.vectors[:, spectrum.flat(_RESOLVED)] / spectrum.scale[:, None]
    if idle.size:
        whole = data.design.dense_gram(1.0 * present, none)[inner]
        scale = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1.0))[:, None]
        idle = idle * scale
        idle = np.linalg.qr(idle / row_lengths(idle.T))[0] / scale
        effects, turned = np.linalg.eigh(idle.T @ whole @ idle)
        idle = idle @ turned[:, effects > _NEGLIGIBLE**2]  # the others are mere collinearity
    basis = np.zeros((moving.size, idle.shape[1]))
    basis[moving] = idle
    return basis


def _least_shortfall(margins: Array) -> Array:
    """The z that minimises ‖max(1 - Az, 0)‖."""
    point, shortfall = np.zeros(margins.shape[1]), np.ones(len(margins))
    for _ in range(_STEPS):
        short = shortfall > 0
        if shortfall.max() <= _NEGLIGIBLE:
            break
        step = np.linalg.lstsq(margins[short], shortfall[short], rcond=_RESOLVED)[0]
        for fraction in 0.5 ** np.arange(_HALVINGS):
            trial = np.maximum(1 - margins @ (point + fraction * step), 0.0)
            if trial @ trial < shortfall @ shortfall:
                break
        else:
            break
        point, shortfall = point + fraction * step, trial
    return point


def _projected(fit: Fit, signs: Array, suspects: Mask, moving: Mask) -> Array:
    """The part of x that the other rows do not determine: a candidate that needs no basis."""
    data, direction = fit.likelihood, fit.x * moving
    others = 1.0 * (~suspects & (data.weights > 0))
    for _ in range(2):  # the second pass removes what the regression's ridge left
        right = data.design.transposed_times(others * data.design.times(direction))
        direction = direction - solve_weighted(data.design, others, 0 * fit.x, right, moving)
    return direction if (signs * data.design.times(direction)).max() > 1 else 0 * direction
