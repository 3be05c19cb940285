"""Measures the scatter that f's own values show, and tells many small jumps from one."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._core.bounds import BoxSet
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.noise_estimate import NOISE_SURPRISE
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.smoothness import classify, on_line
from scipy_newton._derivatives.noise import measure_noise, scatter_along
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._levels import CERTAIN, HARDLY, MARGINAL, MINOR, NEARBY
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._termination.evidence import merits

# Rounding shows along a line of this fraction of the variables' sizes.
_SHORT_LINE = 1e-9
# A jump beside x is looked for at these fractions of the variables' sizes.
_JUMP_STEPS = (1e-8, 1e-6, 1e-4)
# Other jumps are looked for on lines of these fractions, until one length meets some.
_LINES = (1e-2, 1e-3, 1e-4, 3e-2, 0.1)
# Shorter lines than these would meet too few of a table's kinks.
_LONG_LINES = (1e-2, 3e-2, 0.1)
# Scatter above this fraction of f, and of its decrease so far, is f's own shape.
SMALL_SCATTER = 1e-2
# Shrinking steps point to a jump if f misses its prediction by the same amount, to this fraction.
_SAME_MISS = 0.2
# A smooth minimum is compared with f at this fraction of the variables' sizes.
_WIDE = 0.02
# Each side is searched for a jump as far as these multiples of that distance.
_REACHES = (1, 3, 9)
# A jump lasts through this many halvings, which fine ripples do not.
_HALVINGS = 14
# The first window on a line leaves out x, which may itself be on a jump.
_WINDOW = np.linspace(0.1, 1.0, 9)


def merit_scatter(problem: Problem, point: Iterate) -> float:
    """The noise in the function that the probes compare, measured with no help from the model."""
    base = DifferencingPoint(point.x, point.value, problem.box, point.size)
    span = _SHORT_LINE * point.size * generic_weights(point.x.size)

    def both(points: Array) -> Array:
        merit, value = problem.feasible_set.merit, problem.trials.value
        return np.array([[merit(point, x), value(x)] for x in points])

    with problem.calls.context.probing():
        return float(measure_noise(both, base, span, math.inf).max())


class JumpWatch:
    """Notices, at no cost, rejected steps whose error stays the same as they shrink."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._last = problem, (math.nan, math.nan)

    def rejected(self, point: Iterate, step: Array, miss: float) -> Iterate | None:
        """Note by how much f missed its prediction, and start afresh if f proves to be rough."""
        size = float((np.abs(step) / point.size).max())
        (last_size, last_miss), self._last = self._last, (size, miss)
        jumps = size < min(last_size / 2, NEARBY) and abs(miss / last_miss - 1) < _SAME_MISS
        if not jumps:
            return None
        return _above_jumps(self._problem, point) if self._holds_jump(point, step, miss) else None

    def _holds_jump(self, point: Iterate, step: Array, miss: float) -> bool:
        """Whether bisection corners a share of the miss, as it would not among smooth ripples."""
        values, ends = merits(self._problem, point), np.linspace(0.0, 1.0, 3)
        along = on_line(values, point.x, step)
        return classify(along, ends, _HALVINGS, MINOR * miss).lasting


def as_noise(problem: Problem, point: Iterate) -> Iterate | None:
    """If x is beside one of many small jumps, the iterate with derivatives taken above them."""
    return _above_jumps(problem, point) if _at_jump(problem, point) else None


def between_jumps(problem: Problem, point: Iterate) -> Iterate | None:
    """The same for a smooth dip with jumps on both sides. A smooth f pays two to eight calls."""
    if problem.trials.is_negligible(point.value):
        return None
    values, box, x = merits(problem, point), problem.box, point.x
    step = np.minimum(_WIDE * point.size, box.clearance(x) / 2) * generic_weights(x.size)
    step = problem.feasible_set.tangent(point, step)
    largest = problem.magnitude(point.value)  # else it is a wall
    jumps: list[float] = []
    if (least := _least_jump(values, point, step)) is None:
        return None
    least = max(least, CERTAIN * problem.noise.level(point.value))
    for side in (step, -step):
        lines = (box.turned_inward(x, reach * side) for reach in _REACHES)
        heights = (_jump_on(values, x, line, least) for line in lines)
        jumps.append(next((height for height in heights if least < height < largest), 0.0))
        if not jumps[-1]:
            return None
    # Rounding error that has grown unnoticed shows such jumps too.
    noisy = problem.with_measured_noise(point)
    return noisy or _with_roughness(problem, point, min(jumps))


def _with_roughness(problem: Problem, point: Iterate, level: float) -> Iterate | None:
    """The iterate differenced afresh, with jumps of this height as noise from now on."""
    problem.noise.record_roughness(level, point.value)
    return problem.move(point, point.x, point.value, Move.JUMP)


def _least_jump(values: Batch, point: Iterate, step: Array) -> float | None:
    """The least jump that would matter, or None if f is too smooth over ±step to have one."""
    model, factor = point.model, point.model.free.factor
    if not factor.matrix.size:
        return None
    directions = model.free.expanded(factor.eigenvectors).T / model.scale
    softest = (factor.eigenvalues * headroom(directions, _WIDE * point.size) ** 2).min()

    def changes(*positions: float) -> Array:
        steps = np.outer(positions, step)
        linear = point.value + (steps * model.scale) @ model.gradient
        return np.asarray(values(point.x + steps) - linear)

    rise = float(np.sum(wide := changes(-1, 1)))
    # A jump matters beside the rise in the softest direction, which the rise that was seen caps in
    # a steep dip. It also has to exceed the noise, and what smooth terms leave unexplained.
    least = max(MARGINAL * min(softest, abs(rise)), HARDLY * abs(rise), CERTAIN * model.noise)
    # Each side is tested alone, since a sawtooth's jumps cancel in the sum.
    if not np.abs(wide - model.curvature_along(step * model.scale) / 2).sum() > least:
        return None
    # For a cubic with no slope, f(s) = 6·f(s/2) − 2·f(−s/2).
    if not np.abs(wide - 6 * (narrow := changes(-0.5, 0.5)) + 2 * narrow[::-1]).sum() > least:
        return None
    coarse = [wide[0], narrow[0], 0.0, narrow[1], wide[1]]
    heights = np.insert(coarse, [1, 2, 3, 4], changes(-0.75, -0.25, 0.25, 0.75))
    # A sixth difference removes f's smooth terms, and shows a jump at five to ten times its height.
    return float(least) if np.abs(np.diff(heights, 6)).max() > 5 * least else None


def is_discontinuous(problem: Problem, point: Iterate, scatter: float) -> bool:
    """Whether scatter of this size comes of jumps or of chance, and not of ripples in f."""
    values, box, x = merits(problem, point), problem.box, point.x
    step = _WIDE * point.size * generic_weights(x.size)
    lines = (box.turned_inward(x, reach * side) for reach in _REACHES for side in (step, -step))
    # Jumps account for scatter if one of them is a tenth of it.
    return any(_jump_on(values, x, line, MINOR * scatter) for line in lines)


def _jump_on(values: Batch, x: Array, line: Array, least: float) -> float:
    """The height of a jump on the line, or 0 if halving makes its fourth differences fade."""
    found = classify(on_line(values, x, line), _WINDOW, _HALVINGS, least, MARGINAL)
    return found.sizes[-1] / 3 if found.lasting else 0.0


def between_kinks(problem: Problem, point: Iterate) -> Iterate | None:
    """The same for a short straight stretch, as a function that interpolates a table has."""
    plain = type(problem.feasible_set) is BoxSet and not problem.exact_gradient
    return _above_jumps(problem, point, _LONG_LINES) if plain else None


def _above_jumps(
    problem: Problem, point: Iterate, lines: tuple[float, ...] = _LINES
) -> Iterate | None:
    """Noise shows again and again, on both sides, so every line of the survey has to meet some."""
    values, box, known = merits(problem, point), problem.box, problem.noise.level(point.value)
    largest = SMALL_SCATTER * problem.magnitude(point.value)
    size = np.minimum(point.size, np.maximum(np.abs(point.x), 1.0))  # a far start is no guide
    for fraction in lines:
        levels: list[float] = []
        tried: list[Array] = []
        for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
            line = sign * fraction * size * generic_weights(point.x.size, seed)
            tried.append(box.turned_inward(point.x, line))
            levels.append(scatter_along(values, point.x, tried[-1]))
            if not NOISE_SURPRISE * known < levels[-1] < largest:
                break
        else:
            if all(classify(on_line(values, point.x, line), _WINDOW, 2).smooth for line in tried):
                return None
            return _with_roughness(problem, point, float(np.median(levels)))
    return None


def _at_jump(problem: Problem, point: Iterate) -> bool:
    """Whether a second difference stays as it is over a longer step, where a kink's would grow."""
    step = point.size * generic_weights(point.x.size)
    for fraction in _JUMP_STEPS:
        points = point.x + np.outer([1, -1, 8, -8], fraction * step)
        near, far = (merits(problem, point)(points) - point.value).reshape(2, 2).sum(axis=1)
        if abs(near) > CERTAIN * problem.noise.level(point.value) and abs(far - near) < abs(near):
            return True
    return False
