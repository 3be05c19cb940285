"""Measures the many small jumps or kinks that an ODE solver or a table leaves in residuals."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._linalg.dense import length

# Each stretch is sampled at these fractions of its length. They are uneven, so that periodic steps
# cannot hide, and keep away from x, which may sit on a kink of its own.
_POSITIONS = np.array([0.131, 0.237, 0.383, 0.479, 0.617, 0.761, 0.859, 1.0])
# A smooth function's scatter falls by more than this factor from a cubic fit to a quartic one.
_PLATEAU = 10.0
# Scatter in less than this fraction of the residuals that change is a few kinks, as of a knot.
_WIDESPREAD = 0.15


def roughness(evaluate: Batch, x: Array, spans: Array, least: float) -> Array | None:
    """The scatter of each residual, if a stretch along each row of `spans` shows more than `least`.

    One jump or kink shows on one stretch at most, and smooth residuals show on none.
    """
    squares = []
    for span in spans:
        values = evaluate(x + _POSITIONS[:, None] * span)
        cubic, quartic = (_scatter(values - values[0], degree) for degree in (3, 4))
        if not least < length(cubic) < _PLATEAU * length(quartic):
            return None
        squares.append(cubic * cubic)
    levels: Array = np.sqrt(np.mean(squares, axis=0))
    return levels if _spread(levels) > _WIDESPREAD * _spread(values[-1] - values[0]) else None


def plain_scatter(evaluate: Batch, x: Array, span: Array, most: float) -> Array | None:
    """The scatter of each residual on one stretch, if all of it is below `most`."""
    values = evaluate(x + _POSITIONS[:, None] * span)
    levels = _scatter(values - values[0], 3)
    moves = np.diff(values, axis=0).any(axis=1).all()  # equal values could hide coarse steps
    return levels if moves and length(levels) < most else None


def _spread(vector: Array) -> float:
    """About how many entries share the vector's length."""
    shares = (vector / length(vector)) ** 2
    return 1 / float(shares @ shares)


def _scatter(values: Array, degree: int) -> Array:
    """The standard deviation of each column about its polynomial fit."""
    basis = np.linalg.qr(np.vander(_POSITIONS - 0.5, degree + 1), mode="complete")[0]
    deviations: Array = np.sqrt(np.mean((basis[:, degree + 1 :].T @ values) ** 2, axis=0))
    return deviations
