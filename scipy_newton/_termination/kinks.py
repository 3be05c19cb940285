"""Tests for a kink at an iterate, and for kinks that pass for noise."""

import math

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.smoothness import LEAST_KINKED, classify, on_line
from scipy_newton._levels import CLEAR, HALVINGS, HARDLY, HARMLESS, MARGINAL, NEARBY, ROUNDS
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._termination.evidence import merits, reach

# At a minimum, the segment is as long as the model needs to predict a rise of this many times the
# noise. That is well outside the stencil, within which differences take a kink for a parabola.
_RISE = 1e9
# Noise is questioned on a segment whose second difference is between these multiples of it.
_BENDS = (5.0, 50.0)


def kinks_pass_for_noise(problem: Problem, point: Iterate) -> bool:
    """Whether the scatter that the iterate's model calls noise comes from convex kinks.

    Noise and jumps bend f both ways, and stay as large on a shorter segment. The kinks of an
    absolute or a Huber loss do neither, and f is exact between them.
    """
    model, x, noise = point.model, point.x, point.model.noise
    # Near a zero of f, the decrease so far gives the scale.
    scale = max(abs(point.value), HARDLY * problem.trials.progress(point.value))
    if not HARMLESS * scale < noise < abs(point.value):
        return False
    longest = np.minimum(reach(point), problem.box.clearance(x) / 2)
    step = np.fmin(math.sqrt(_BENDS[0] * noise / x.size) / model.scale, NEARBY * point.size)
    step = np.minimum(step, longest) * generic_weights(x.size)

    along = on_line(merits(problem, point), x, step)
    half = _half_segment(along, noise, float(np.fmin.reduce(longest / np.abs(step))))
    line = classify(along, np.linspace(-half, half, 9), HALVINGS, faded=MARGINAL)
    first = max(line.sizes, default=0.0)
    return first > MARGINAL * noise and not line.lasting and line.least_bend > -MARGINAL * first


def _half_segment(along: Batch, noise: float, room: float) -> float:
    """Half of a segment over which f bends by several times the noise, or 0 if it bends down."""
    half, short, long = 1.0, 0.0, math.inf
    for _ in range(ROUNDS):
        bend = np.diff(along(np.array([-half, 0.0, half])), 2)[0] / noise
        if not bend > -MARGINAL:
            return 0.0
        if _BENDS[0] < bend < _BENDS[1]:
            break
        short, long = (half, long) if bend < _BENDS[1] else (short, half)
        guess = half * math.sqrt(math.sqrt(math.prod(_BENDS)) / max(bend, MARGINAL))
        half = math.sqrt(short * long) if 0 < short * long < math.inf else min(guess, room)
    return half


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
    if not shares[column] >= LEAST_KINKED:
        return False

    along = on_line(lambda points: evaluate(points)[:, column], x, step)
    # A kink that noise or rounding then hides has to last for half of the halvings.
    return classify(along, positions, HALVINGS, clear[column]).kinked(HALVINGS // 2)
