"""Where the bundle method starts: a little way off the kink, in units that the values show.

Newton's last iterate may be exactly on the kink, where a gradient means little, or on a line of
symmetry that leads to a saddle. A point nearby, in a direction of no special kind, is neither.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Mask
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Iterate
from scipy_newton._derivatives.noise import measure_noise
from scipy_newton._levels import (
    FLOOR,
    HARDLY,
    MARGINAL,
    MINUTE,
    PRECISE,
    ROOT_EPSILON,
    SIGNIFICANT,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._nonsmooth.axes import along_axes, axis_steps
from scipy_newton._nonsmooth.sampler import Sample, Sampler

# Beside a wall, the start is moved back towards x0 by this fraction of the way.
_INWARD = 0.03
# Multiples of the displacement and of that move, which are tried until f is finite.
_DISPLACEMENTS = ((1.0, 0), (-1.0, 0), (0.1, 1), (1e-3, 1), (1e-3, 0), (-1e-3, 0), (0.0, 0))


@dataclass(frozen=True)
class Start:
    """The first sample, and what was learned in choosing it."""

    sample: Sample
    lengths: Array  # the diagonal of the metric's first factor
    response: float  # the change in f over a unit of a variable
    magnitudes: Array  # the least that each |x| counts as
    roughness: Array  # each row's noise, as a multiple of its rounding error
    wrong_gradient: bool = False

    def noise(self, sample: Sample, slopes: Array) -> Array:
        """The noise in each row at a sample, near which the Jacobian has entries of this size."""
        terms = np.abs(sample.values) + slopes @ np.maximum(np.abs(sample.x), self.magnitudes)
        # A variable that nears zero is taken to keep some of the rounding error of its size, or of
        # 1 if that is smaller: a distant start says nothing of the precision at the answer.
        terms[0] += HARDLY * self.response
        return EPSILON * self.roughness * terms + TINY


def start_near(
    sampler: Sampler,
    point: Iterate,
    progress: float,
    seed: int,
    overshoot: Callable[[Array], float],
) -> Start | None:
    """A start near the iterate, or None if no point there has a finite gradient."""
    box, magnitudes = sampler.box, HARDLY * np.minimum(point.size, 1.0)
    values, weights = sampler.trial(point.x), generic_weights(point.x.size, seed)
    units, response = _units(sampler, point, values, progress)
    displacement = box.turned_inward(point.x, units * weights / math.sqrt(units.size))
    inward = _INWARD * (sampler.first - point.x)
    for multiple, share in _DISPLACEMENTS:
        step = multiple * displacement + share * inward
        x = box.clip(point.x + step / max(4 * overshoot(point.x + step), 1.0))
        if np.isfinite(values := sampler.trial(x)).all():
            break
    # Noise and gradients are checked on a short line.
    line = MINUTE * units * generic_weights(x.size, seed + 1)
    base = DifferencingPoint(x, float(values[0]), box, point.size)
    measured = _noise(sampler, base, line, np.abs(values) + response)
    if measured[0] > PRECISE * EPSILON * abs(values[0]):  # small kinks miss a shorter line
        closer = _noise(sampler, base, MINUTE * line, np.abs(values) + response)
        measured = np.where(measured > PRECISE * closer, closer, measured)
    steps = units * math.sqrt(min(max(9 * measured[0] / response, 1e-12), 1e-2))
    basis = np.diag(np.maximum(steps, 16 * EPSILON * np.abs(x)))
    sample = sampler.sample(x, values, basis)
    wrong = sample is not None and _is_wrong(sampler, sample, line, measured)
    if wrong:
        sampler.distrust_gradients()
        sample = sampler.sample(x, values, basis)
    if sample is None:
        return None
    lengths = SIGNIFICANT * units / math.sqrt(response)
    start = Start(sample, lengths, response, magnitudes, np.ones(values.size), wrong)
    roughness = measured / start.noise(sample, np.abs(sample.jacobian))
    return dataclasses.replace(start, roughness=np.where(roughness > FLOOR, roughness, 1.0))


def _noise(sampler: Sampler, base: DifferencingPoint, line: Array, heights: Array) -> Array:
    """The noise in each row. Constraints that change along a line hide that f's steps do not."""
    levels = measure_noise(sampler.values, base, line, heights)
    if levels.size > 1 and not levels[0]:
        levels[:1] = measure_noise(lambda x: sampler.values(x)[:, 0], base, line, heights[0])
    return levels


def _units(sampler: Sampler, point: Iterate, values: Array, progress: float) -> tuple[Array, float]:
    """A step in each variable that changes some row by a small share of its scale, and f's part."""
    box, x = sampler.box, point.x
    # A variable that has shrunk keeps a hundredth of its size.
    magnitudes = np.maximum(np.abs(x), MARGINAL * point.size)
    probe = box.turned_inward(x, SINGLE_PRECISION * magnitudes * generic_weights(x.size))
    slopes = np.abs(sampler.values(box.clip(x + probe)[None])[0] - values) / SINGLE_PRECISION
    if isinstance(point, ConstrainedIterate):  # along the probe, a constraint's terms can cancel
        slopes[1:] = np.fmax(slopes, np.abs(point.first_order.jacobian) @ magnitudes)[1:]
    scales = np.abs(values) + np.nan_to_num(slopes)
    scales[scales == 0] = progress or 1.0
    responses = MARGINAL * scales
    # A unit of each variable changes f by 1% of the decrease so far, but visibly beside f's scale.
    responses[0] = min(max(MARGINAL * progress, ROOT_EPSILON * scales[0]), responses[0])

    def response(steps: Array, chosen: Mask) -> Array:
        changes = np.full((int(chosen.sum()), values.size), np.nan)
        for side in (1, -1):
            if (unknown := np.isnan(changes[:, 0])).any():
                points = along_axes(box, x, box.turned_inward(x, side * steps), chosen)
                changes[unknown] = np.abs(sampler.values(points[unknown]) - values) / responses
        return np.asarray(np.fmax.reduce(changes, axis=1))

    room = np.maximum(box.upper - x, x - box.lower)
    guess = responses[0] / scales[0] * magnitudes
    steps, found = axis_steps(sampler, response, guess, np.maximum(point.size, 1.0), room)
    return steps / np.clip(np.nan_to_num(found, nan=1.0), 1.0, None), float(responses[0])


def _is_wrong(sampler: Sampler, sample: Sample, line: Array, noise: Array) -> bool:
    """Whether the user's gradients misstate the change along each of two short lines."""
    if not sampler.given:
        return False
    for multiple in (1.0, -0.01):
        step = sampler.box.turned_inward(sample.x, multiple * line)
        half, whole = sampler.values(sample.x + np.outer([0.5, 1.0], step)) - sample.values
        rounding = EPSILON * (np.abs(sample.values) + np.abs(sample.jacobian) @ np.abs(sample.x))
        # A gradient is wrong if it misses the change along that line by 1% of its terms.
        allowed = MARGINAL * np.abs(sample.jacobian) @ np.abs(step) + 30 * (noise + rounding)
        if not (np.abs(4 * half - whole - sample.jacobian @ step) > allowed).any():
            return False
    return True
