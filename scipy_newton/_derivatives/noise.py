"""The noise in a function's values: measured along a line."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._levels import AMPLE, FLOOR, MINUTE, ROUNDS, SIGNIFICANT
from scipy_newton._linalg.dense import length

# Uneven, so that periodic rounding cannot hide. Zero is left out: an iterate's value is
# biased low, and it may sit on a kink.
_POSITIONS = np.array([0.131, 0.237, 0.383, 0.479, 0.617, 0.761, 0.859, 1.0])
# Scatter in less than this fraction of the outputs that change is a few kinks, as of a knot.
_WIDESPREAD = 0.15
# A line that proves too long or too short changes its length by this factor.
_RESCALING = 30.0


def update_noise(
    estimate: NoiseEstimate, evaluate: Batch, base: DifferencingPoint, span: Array
) -> None:
    """Measure f's noise on the line from the base point to about `span` away, and record it."""
    # The decrease so far is no guide to f's size: a start on a steep wall makes it huge.
    level = measure_noise(evaluate, base, span, abs(base.value))
    estimate.record(float(level[0]), base.x, base.value)


def measure_noise(
    evaluate: Batch, base: DifferencingPoint, span: Array, height: Array | float
) -> Array:
    """The noise in each output: what no low-degree polynomial explains along a short line.

    `height` is the size of each output.
    """
    x = base.x
    level: Array = np.zeros(1)
    narrowed = False
    for _ in range(ROUNDS):
        line = base.box.turned_inward(x, 2 * span) / 2
        values = _sample(evaluate, x, line)
        if not np.isfinite(values).all():
            span = -span / _RESCALING
            continue
        cubic, quartic = _residual(values, 3), _residual(values, 4)
        rounding = EPSILON * np.abs(values).max(axis=0)
        if _quantised(values):  # too fine to see f's own steps
            level = np.maximum(level, cubic)
            if narrowed or (np.abs(span) * _RESCALING > base.reach).any():
                break
            span = span * _RESCALING
        elif (cubic > FLOOR * np.maximum(quartic, rounding)).any():
            level, span, narrowed = quartic, span / _RESCALING, True
        elif not (cubic > AMPLE * rounding).any():
            return cubic
        elif (cubic > MINUTE * height).any() and _smooth_closer(evaluate, x, line, cubic):
            level, span, narrowed = 0 * cubic, span / _RESCALING, True
        else:
            ahead = _sample(evaluate, x + line, line)
            level = np.fmin(cubic, FLOOR * (further := _residual(ahead, 3)))
            # Beside a pole no polynomial fits, but on the next stretch a quartic does.
            if not (further > FLOOR * np.maximum(_residual(ahead, 4), rounding)).any():
                break
            span, narrowed = span / _RESCALING, True
    return level


def scatter_along(evaluate: Batch, x: Array, line: Array, shape: float = 0.0) -> float:
    """The scatter of f about a cubic on one line, unless a quartic shows it to be f's own shape.

    It is then `shape` times the scatter about the quartic, which now and then fits mere noise well.
    """
    values = _sample(evaluate, x, line)
    cubic, quartic = (float(_residual(values, degree)[0]) for degree in (3, 4))
    return cubic if cubic <= FLOOR * quartic else float(np.nan_to_num(shape * quartic))


def roughness(evaluate: Batch, x: Array, lines: Array, least: float) -> Array | None:
    """The scatter of each output, if each of these lines shows more than `least`.

    That is how an ODE solver or a table leaves residuals. One jump or kink shows on one line at
    most, and smooth outputs show on none.
    """
    squares = []
    for line in lines:
        values = _sample(evaluate, x, line)
        cubic = _residual(values, 3)
        # Over a long stretch, a quartic fits smooth outputs far better than a cubic does.
        if not least < length(cubic) < SIGNIFICANT * length(_residual(values, 4)):
            return None
        squares.append(cubic * cubic)
    levels: Array = np.sqrt(np.mean(squares, axis=0))
    return levels if _spread(levels) > _WIDESPREAD * _spread(values[-1] - values[0]) else None


def plain_scatter(evaluate: Batch, x: Array, line: Array, most: float) -> Array | None:
    """The scatter of each output on one line, if all of it is below `most`."""
    values = _sample(evaluate, x, line)
    levels = _residual(values, 3)
    moves = np.diff(values, axis=0).any(axis=1).all()  # equal values could hide coarse steps
    return levels if moves and length(levels) < most else None


def _spread(vector: Array) -> float:
    """About how many entries share the vector's length."""
    return 1 / float(np.sum((vector / length(vector)) ** 4))


def _smooth_closer(evaluate: Batch, x: Array, line: Array, level: Array) -> bool:
    """Whether the scatter collapses on a shorter line, other than by the values all being equal."""
    values = _sample(evaluate, x, line / _RESCALING)
    collapsed = _residual(values, 3) < level / (2 * FLOOR)
    return bool(collapsed.any()) and not _quantised(values)


def _quantised(values: Array) -> bool:
    return len({row.tobytes() for row in values}) < len(values) - 2


def _sample(evaluate: Batch, x: Array, line: Array) -> Array:
    return evaluate(x + _POSITIONS[:, None] * line).reshape(len(_POSITIONS), -1)


def _residual(values: Array, degree: int) -> Array:
    """The standard deviation of each column about its polynomial fit."""
    parts = _unexplained(degree) @ (values - values[0])
    return np.asarray(np.hypot.reduce(parts, axis=0) / math.sqrt(len(parts)))


@cache
def _unexplained(degree: int) -> Array:
    """Orthonormal rows that annihilate polynomials up to this degree."""
    basis = np.linalg.qr(np.vander(_POSITIONS - 0.5, degree + 1), mode="complete")[0]
    return basis[:, degree + 1 :].T
