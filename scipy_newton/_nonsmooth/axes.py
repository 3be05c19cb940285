"""What the functions' values show along each axis: its scale, and whether it crosses a kink."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._levels import FASTEST_GROWTH, HARDLY, MINOR, ROUNDS, SIGNIFICANT
from scipy_newton._linalg.box import Box
from scipy_newton._nonsmooth.sampler import Sample, Sampler

# Over a quarter of the step, a kink's response is 4 times smaller and a parabola's 16 times.
_KINK_RATIO = 10.0


def axis_steps(
    sampler: Sampler,
    response: Callable[[Array, Mask], Array],
    guess: Array,
    reach: Array,
    room: Array,
) -> tuple[Array, Array]:
    """For each variable, a step within its `room` whose response is about 1, and that response.

    `response(steps, chosen)` measures it for the chosen variables, as one batch.
    """
    longest, modest = room, np.minimum(room, LONGEST * reach)
    steps, powers = np.fmin(guess, modest), np.ones(room.size)
    found = response(steps, np.ones(steps.size, dtype=bool))
    for _ in range(ROUNDS):
        # A step whose value is not finite is too long.
        longest = np.where(np.isnan(found), steps / SIGNIFICANT, longest)
        factors = np.clip(np.nan_to_num(found) ** (-1 / powers), 1 / FASTEST_GROWTH, FASTEST_GROWTH)
        wanted = np.minimum(steps * factors, longest)
        chosen = ~(found <= SIGNIFICANT) | ((found < 1 / SIGNIFICANT) & (wanted > 2 * steps))
        if not chosen.any():
            break
        before = found.copy()
        with sampler.probing() if (wanted > reach)[chosen].any() else nullcontext():
            found[chosen] = response(wanted, chosen)
        powers = np.clip(np.nan_to_num(np.log(found / before) / np.log(wanted / steps)), 1.0, 4.0)
        # A response that has levelled off, as a distant atom's does, would grow its step for ever.
        level = chosen & (wanted > steps) & (found > HARDLY) & (abs(found / before - 1) < MINOR)
        steps, longest = np.where(chosen & ~level, wanted, steps), np.where(level, steps, longest)
    # A response far below the one sought may be rounding alone.
    return np.where(found > HARDLY, steps, np.minimum(steps, modest)), found


def along_axes(box: Box, x: Array, steps: Array, chosen: Mask) -> Array:
    """As rows, x with each chosen variable in turn moved by its step."""
    return box.clip(x + np.diag(steps)[chosen])


@dataclass(frozen=True)
class Survey:
    """The Lagrangian along each axis through x, as far as it takes to change by `response`."""

    x: Array
    response: float
    steps: Array
    changes: Array  # the sizes of the changes on both sides, added up
    linear: Mask  # the change is in proportion to the step
    kinked: Mask  # it is so, and is not a mere slope
    pressed: Mask  # it is so, and the variable is on a bound
    idle: Mask  # no row changes at all, however far the variable goes
    points: Array  # all that were tried
    values: Array  # of each row there


def survey(
    sampler: Sampler,
    centre: Sample,
    weights: Array,
    response: float,
    guess: Array,
    reach: Array,
) -> Survey:
    """Measure along the axes through a sample. `weights` make the Lagrangian."""
    x, values, box = centre.x, centre.values, sampler.box
    points, results = [x[None]], [values[None]]

    def rises(steps: Array, chosen: Mask) -> Array:
        both = np.vstack([along_axes(box, x, side * steps, chosen) for side in (1, -1)])
        results.append(sampler.values(both))
        points.append(both)
        changes = results[-1] - values
        if sampler.guarded:  # where f may not be called, its tangent plane stands in
            forbidden = np.isnan(changes[:, 0])
            changes[forbidden, 0] = (both - x)[forbidden] @ centre.jacobian[0]
        return np.reshape(changes @ weights, (2, -1))

    def change(steps: Array, chosen: Mask) -> Array:
        sides = np.abs(rises(steps, chosen))
        return np.where(np.isnan(sides).all(axis=0), np.nan, np.nansum(sides, axis=0)) / response

    room = np.maximum(box.upper - x, x - box.lower)
    steps, found = axis_steps(
        sampler, change, np.maximum(guess, 64 * EPSILON * np.abs(x)), reach, room
    )
    flat = found < HARDLY
    near = np.zeros((2, x.size))
    if not flat.all():
        near[:, ~flat] = rises(steps / 4, ~flat)
    size = np.nansum(np.abs(near), axis=0)
    linear = ~flat & ~(found * response > _KINK_RATIO * size)
    kinked = linear & (box.clearance(x) > steps / 4) & ~(np.abs(near.sum(axis=0)) < size / 2)
    pressed = linear & (box.clearance(x) == 0)
    tried, seen = np.vstack(points), np.vstack(results)
    idle = ~(tried != x)[(seen != values).any(axis=1)].any(axis=0)
    return Survey(x, response, steps, found * response, linear, kinked, pressed, idle, tried, seen)
