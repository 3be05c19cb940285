"""The test for a kink: halve a segment again and again, keeping the half where f bends most.

With each halving, the second difference falls by 4 if f is smooth, and by about 2 across a kink.
Across a jump, or in noise, it does not fall at all. So no estimate of the noise has to be right.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.levels import CLEAR, HARMLESS, MARGINAL, NEARBY, ROUNDS
from scipy_newton._core.problem import Problem
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._termination.evidence import merits, reach

# At a minimum, the segment is as long as the model needs to predict a rise of this many times the
# noise. That is well outside the stencil, within which differences take a kink for a parabola.
_RISE = 1e9
# Across a kink a halving leaves at least 1/3 of the second difference, and on a parabola 1/4.
_SMOOTH = 0.3
# In noise, three halvings leave more than this fraction of it.
_NOISY = 0.6
# A kink has to last for this many halvings, which tells it from a sharp but smooth turn.
_HALVINGS = 10
# A kink that noise or rounding then hides has to last for this many halvings.
_FEWEST_HALVINGS = 5
# Over them, the second difference goes as a power of the length between these. A kink's is 1.
_POWERS = (0.4, 1.3)
# For that purpose f counts as at least this fraction of the decrease so far.
_LEAST_VALUE = 1e-4
# Noise is questioned on a segment whose second difference is between these multiples of it.
_BENDS = (5.0, 50.0)
# Fourth differences below this fraction of the noise do not account for it.
_FAINT = 1e-2


def kinks_pass_for_noise(problem: Problem, point: Iterate) -> bool:
    """Whether the scatter that the iterate's model calls noise comes from convex kinks.

    Noise and jumps bend f both ways, and stay as large on a shorter segment. The kinks of an
    absolute or a Huber loss do neither, and f is exact between them.
    """
    model, x, noise = point.model, point.x, point.model.noise
    scale = max(abs(point.value), _LEAST_VALUE * problem.trials.progress(point.value))
    if not HARMLESS * scale < noise < abs(point.value):
        return False
    longest = np.minimum(reach(point), problem.box.clearance(x) / 2)
    step = np.fmin(math.sqrt(_BENDS[0] * noise / x.size) / model.scale, NEARBY * point.size)
    step = np.minimum(step, longest) * generic_weights(x.size)

    def along(positions: Array) -> Array:
        return merits(problem, point)(x + positions[:, None] * step)

    half = _half_segment(along, noise, float(np.fmin.reduce(longest / np.abs(step))))
    return _is_convex_and_kinked(along, np.linspace(-half, half, 9), noise)


def _half_segment(along: Batch, noise: float, room: float) -> float:
    """Half of a segment over which f bends by several times the noise, or 0 if it bends down."""
    half, short, long = 1.0, 0.0, math.inf
    for _ in range(ROUNDS):
        bend = np.diff(along(np.array([-half, 0.0, half])), 2)[0] / noise
        if not bend > -_FAINT:
            return 0.0
        if _BENDS[0] < bend < _BENDS[1]:
            break
        short, long = (half, long) if bend < _BENDS[1] else (short, half)
        guess = half * math.sqrt(math.sqrt(math.prod(_BENDS)) / max(bend, _FAINT))
        half = math.sqrt(short * long) if 0 < short * long < math.inf else min(guess, room)
    return half


def _is_convex_and_kinked(along: Batch, positions: Array, noise: float) -> bool:
    """Whether the largest fourth difference fades as its window is halved, with f ever convex."""
    first = 0.0
    for values, largest in itertools.islice(halved_windows(along, positions), _HALVINGS):
        first = max(first, largest)
        # f is continuous if halvings cut its fourth differences to the fraction MARGINAL.
        if not (first > _FAINT * noise and np.diff(values, 2).min() > -MARGINAL * first):
            return False
        if largest < MARGINAL * first:
            return True
    return False


def halved_windows(
    along: Batch, positions: Array, values: Array | None = None
) -> Iterator[tuple[Array, float]]:
    """2k + 1 values and their largest difference of order k; then the same for the half with it."""
    order, values = len(positions) // 2, along(positions) if values is None else values
    while True:
        differences = np.abs(np.diff(values, order))
        start = int(np.argmax(differences))
        yield values, float(differences[start])
        positions = np.linspace(positions[start], positions[start + order], len(positions))
        kept = values[start : start + order + 1]
        values = np.insert(kept, np.arange(1, order + 1), along(positions[1::2]))


def is_kink(problem: Problem, point: Iterate) -> bool:
    """Whether f or an active constraint has a kink at the iterate, which must have a model.

    It costs four calls where f is smooth, and about twenty at a kink.
    """
    model = point.model
    rise = _RISE * model.noise / point.x.size
    lengths = np.where(model.free.mask, math.sqrt(rise), rise / np.abs(model.gradient))
    lengths = np.fmin(lengths / model.scale, NEARBY * point.size)
    values, step = merits(problem, point), lengths * generic_weights(point.x.size)
    return crosses_kink(lambda points: values(points)[:, None], problem.box, point.x, step)


def crosses_kink(
    evaluate: Batch, box: Box, x: Array, step: Array, terms: Array | float = 0.0
) -> bool:
    """Whether any column of a function has a kink between x - step and x + step, inside the box.

    The segment keeps clear of the bounds, where a function such as √x has no derivative either.
    `terms` is the size of each column's terms, if that is known.
    """
    step = np.copysign(np.minimum(np.abs(step), box.clearance(x) / 2), step)
    positions = np.linspace(-1.0, 1.0, 5)
    values = evaluate(x + positions[:, None] * step)
    # Each function's terms are taken to be as large as its slope along the step implies.
    span = np.abs(x) @ np.abs(step) / (step @ step)
    clear = CLEAR * EPSILON * (terms + np.abs(values).max(axis=0) + span * np.ptp(values, axis=0))
    halves = np.abs(np.diff(values, 2, axis=0)).max(axis=0)
    shares = np.where(halves > clear, halves / np.abs(np.diff(values[::2], 2, axis=0)[0]), 0.0)
    column = int(np.argmax(shares))
    if not shares[column] >= _SMOOTH:
        return False

    def along(positions: Array) -> Array:
        return evaluate(x + positions[:, None] * step)[:, column]

    sizes = _second_differences(along, positions, values[:, column], float(clear[column]))
    halvings = len(sizes) - 1
    if halvings < _FEWEST_HALVINGS:
        return False
    return _POWERS[0] < math.log2(sizes[0] / sizes[-1]) / halvings < _POWERS[1]


def _second_differences(along: Batch, positions: Array, values: Array, clear: float) -> list[float]:
    """The largest at each halving, until noise hides it. There are none if f proves smooth."""
    sizes: list[float] = []
    for _, largest in itertools.islice(halved_windows(along, positions, values), _HALVINGS + 1):
        if not largest > clear:
            break
        if sizes and largest < _SMOOTH * sizes[-1]:
            return []
        if len(sizes) > 2 and largest > _NOISY * sizes[-3]:
            return sizes[:-2]
        sizes.append(largest)
    return sizes
