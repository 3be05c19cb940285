"""The noise in a function's values: measured along a line, and remembered between points."""

from __future__ import annotations

import math
from functools import cache, lru_cache

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint

# Uneven, so that periodic rounding cannot hide. Zero is left out: an iterate's value is
# biased low, and it may sit on a kink.
_POSITIONS = np.array([0.131, 0.237, 0.383, 0.479, 0.617, 0.761, 0.859, 1.0])
_ATTEMPTS = 8
_RESPACING = 30.0
# Residuals of successive degrees within this factor are noise, not signal (Moré and Wild).
_PLATEAU = 4.0
# Noise this far above rounding is confirmed on a second stretch, which a lone kink fails.
_SURPRISING = 1e5
# "Noise" that is this fraction of f may be f's own shape on too coarse a line: look closer first.
_SUSPICIOUS = 1e-3
# A value within this many times the noise of zero says nothing about f's size.
_LOST = 30.0


class Noise:
    """An estimate of the standard deviation of f's noise, wherever the run has got to."""

    def __init__(self) -> None:
        self._level = 0.0
        self._value = 0.0
        self._where: Array | None = None
        self._exponent = 1.0  # noise goes as |f| to this power: 1 is relative, 0 is absolute

    def level(self, value: float) -> float:
        """The noise expected where f has this value."""
        size = max(abs(value), _LOST * self._level)
        fall = size / abs(self._value) if size < abs(self._value) else 1.0
        return max(EPSILON * abs(value), self._level * math.pow(fall, self._exponent), TINY)

    def measured_at(self, x: Array) -> bool:
        """Whether the last measurement was made at exactly this point."""
        return self._where is not None and np.array_equal(self._where, x)

    def outdated(self, value: float) -> bool:
        """Whether the level rests on a measurement made where f was clearly different."""
        level = self.level(value)
        if level <= 10 * EPSILON * abs(value) + TINY:
            return False
        return abs(value - self._value) > min(1e4 * level, max(abs(self._value) / 2, _LOST * level))

    def measure(self, evaluate: Batch, base: DifferencingPoint, span: Array) -> None:
        """Measure on the line from the point to about `span` away."""
        height = max(abs(base.value), base.progress)
        self.record(float(measure_noise(evaluate, base, span, height)[0]), base)

    def record(self, level: float, base: DifferencingPoint) -> None:
        """Take note of a measurement at the point."""
        if level > 0 and self._level > 0 and 0 < 30 * abs(base.value) < abs(self._value):
            slope = math.log(self._level / level) / math.log(abs(self._value / base.value))
            self._exponent = min(max(slope, 0.0), 1.0)
        self._level, self._value, self._where = level, base.value, base.x


@lru_cache(maxsize=64)
def generic_weights(count: int, seed: int = 0) -> Array:
    """Fixed weights of size 0.5 to 1 and mixed sign, which no problem's symmetry will match."""
    draws = np.sin(np.arange(1, count + 1) * (12.9898 + 78.233 * seed)) * 43758.5453 % 1 - 0.5
    weights: Array = draws + np.copysign(0.5, draws)
    weights.flags.writeable = False  # it is shared
    return weights


def measure_noise(
    evaluate: Batch, base: DifferencingPoint, span: Array, height: Array | float
) -> Array:
    """The noise in each output: what no low-degree polynomial explains along a short line.

    `height` is the size of each output.
    """
    x = base.x
    level: Array = np.zeros(1)
    narrowed = False
    for _ in range(_ATTEMPTS):
        line = base.box.turned_inward(x, 2 * span) / 2
        values = _sample(evaluate, x, line)
        if not np.isfinite(values).all():
            span = -span / _RESPACING
            continue
        cubic, quartic = _residual(values, 3), _residual(values, 4)
        rounding = EPSILON * np.abs(values).max(axis=0)
        if _quantised(values):  # too fine to see f's own steps
            level = np.maximum(level, cubic)
            if narrowed or (np.abs(span) * _RESPACING > base.reach).any():
                break
            span = span * _RESPACING
        elif (cubic > _PLATEAU * np.maximum(quartic, rounding)).any():
            level, span, narrowed = quartic, span / _RESPACING, True
        elif not (cubic > _SURPRISING * rounding).any():
            return cubic
        elif (cubic > _SUSPICIOUS * height).any() and _smooth_closer(evaluate, x, line, cubic):
            level, span, narrowed = 0 * cubic, span / _RESPACING, True
        else:
            further = _residual(_sample(evaluate, x + line, line), 3)
            level = np.fmin(cubic, _PLATEAU * further)
            break
    return level


def _smooth_closer(evaluate: Batch, x: Array, line: Array, level: Array) -> bool:
    """Whether the scatter collapses on a shorter line, other than by the values all being equal."""
    values = _sample(evaluate, x, line / _RESPACING)
    collapsed = _residual(values, 3) < level / (2 * _PLATEAU)
    return bool(collapsed.any()) and not _quantised(values)


def _quantised(values: Array) -> bool:
    return len({row.tobytes() for row in values}) < len(values) - 2


def _sample(evaluate: Batch, x: Array, line: Array) -> Array:
    return evaluate(x + _POSITIONS[:, None] * line).reshape(len(_POSITIONS), -1)


def _residual(values: Array, degree: int) -> Array:
    """The standard deviation of each column about its polynomial fit."""
    parts = _unexplained(degree) @ (values - values[0])
    deviation: Array = np.hypot.reduce(parts, axis=0) / math.sqrt(len(parts))
    return deviation


@cache
def _unexplained(degree: int) -> Array:
    """Orthonormal rows that annihilate polynomials up to this degree."""
    basis = np.linalg.qr(np.vander(_POSITIONS - 0.5, degree + 1), mode="complete")[0]
    return basis[:, degree + 1 :].T
