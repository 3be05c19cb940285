"""Four values along each step, and the search for step lengths that suit the function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Batch, Mask, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.step_basis import headroom, least_factor, place
from scipy_newton._levels import AMPLE, CERTAIN, CLEAR, HARDLY, SLIGHT
from scipy_newton._linalg.dense import all_of, any_of

# The second difference aimed for, in units of the noise. Noise and truncation balance near here
# for a function that is exact to double precision.
TARGET_RESPONSE = 1e6
# A step is long enough, whatever its curvature, once its first difference > this · the noise.
_CLEAR_FIRST = 1e13
# A third difference below this many times the noise may be nothing but noise.
_VISIBLE_THIRD = 12.0
# A third difference above this many times the noise shows that the step is too long.
_EXCESSIVE_THIRD = 60.0
# Where truncation holds a second difference below this, mixed differences need to be central.
NOISY_RESPONSE = 1e4
# No step moves a variable by more than this fraction of its reach.
LONGEST = 0.1
_ROUNDS = 12


@dataclass
class Stencil:
    """Differences along each step (rows) of each output (columns), per whole step."""

    steps: Array
    one_sided: Mask
    rises: Array  # f - f(x) at 1, 2 and -1 steps; a one-sided row has 3 in place of -1
    noise: Array

    def __post_init__(self) -> None:
        once, twice, other = self.rises
        sided = self.one_sided[:, None]
        self.third: Array = twice - other - 3 * once
        self.second: Array = once + other
        if any_of(sided):
            self.third = np.where(sided, other - 3 * twice + 3 * once, self.third)
            self.second = np.where(sided, twice - 2 * once - self.third, self.second)
        # With no second difference to see, a modest third one is more likely unlucky noise.
        plausible = np.maximum(np.abs(self.second), np.abs(self.third)) > CERTAIN * self.noise
        self.curved: Mask = plausible & (np.abs(self.third) > _VISIBLE_THIRD * self.noise)
        self.finite: Mask = np.isfinite(self.third).all(axis=1)

    @cached
    def first(self) -> Array:
        """The first difference, less the cubic term where that is seen."""
        cubic = np.where(self.one_sided[:, None] | self.curved, self.third / 6, 0.0)
        return np.asarray(self.rises[0] - self.second / 2 - cubic)

    @property
    def first_error(self) -> Array:
        """The error of `first`, from noise and the truncation left after the cubic term."""
        return np.where(self.one_sided[:, None], 4, 1) * self.noise + abs(self.third) / 20

    @cached
    def second_error(self) -> Array:
        """The error of `second`, and of mixed differences made with these steps."""
        sided, third, second = self.one_sided[:, None], abs(self.third), abs(self.second)
        # Under heavy noise the mixed differences are central, so only a fourth-order term is left.
        central = (second < NOISY_RESPONSE * self.noise) & ~sided
        truncation = np.where(central, third * np.minimum(third / (second + TINY), 1.0), third)
        return np.where(sided, 10, 4) * self.noise + truncation / 2

    @cached
    def too_long(self) -> Mask:
        """Where truncation would bias a Newton step by more than the noise can excuse."""
        biasing = np.sqrt(10 * np.abs(self.second) / self.noise)
        return np.asarray(np.abs(self.third) / self.noise > np.maximum(_EXCESSIVE_THIRD, biasing))

    @property
    def too_short(self) -> Mask:
        """Where a longer step would rise further above the noise, at no cost in truncation."""
        faint = np.abs(self.second) < AMPLE * self.noise
        return faint & ~self.curved & (np.abs(self.first) < _CLEAR_FIRST * self.noise)

    @property
    def suits(self) -> bool:
        """Whether every step is finite, and neither too long nor too short."""
        return all_of(self.finite) and not any_of(self.too_long | self.too_short)

    def ideal_factor(self) -> Array:
        """The factor on each step that would balance noise and truncation in each output."""
        for_second = np.sqrt(TARGET_RESPONSE * self.noise / np.abs(self.second))
        for_third = np.cbrt(1.5 * _VISIBLE_THIRD * self.noise / np.abs(self.third))
        return np.asarray(np.where(self.curved, for_third, for_second))


class Sampler:
    """Takes stencils of one function, with any number of outputs, about one point."""

    def __init__(self, evaluate: Batch, base: DifferencingPoint, centre: Array) -> None:
        self._evaluate, self._base_point, self._centre = evaluate, base, centre

    def calibrated(
        self, steps: Array, noise: Array, watch: Callable[[Stencil], object] | None = None
    ) -> Stencil:
        """Rescale each step until its differences stand clear of both noise and truncation.

        `watch` sees the stencil of every round.
        """
        base = self._base_point
        ahead, behind = base.box.room_both_ways(base.x, steps)
        longest = np.maximum(headroom(steps, LONGEST * base.reach), 1.0)
        shortest = np.minimum(least_factor(steps, base.x), 1.0)
        wanted = np.ones(len(steps))
        for _ in range(_ROUNDS):
            lengths, one_sided = place(wanted, ahead, behind)
            stencil = self._evaluated(steps * lengths[:, None], one_sided, noise)
            if watch is not None:
                watch(stencil)
            if stencil.suits:
                break
            factor, taken = _rescaling(stencil), np.abs(lengths)
            # A step that has once been too long never grows back, so the search ends.
            longest = np.where(factor < 1, np.maximum(taken * factor, shortest), longest)
            longest = np.minimum(longest, np.maximum(ahead, behind) / 3)
            proposed = np.minimum(np.maximum(taken * factor, shortest), longest)
            if (factor > 1).any():
                # Heavy noise calls for steps that are long enough to leave f's domain, so a step
                # goes beyond x's own size only if that shows nothing.
                noisy = stencil.noise > SLIGHT * np.abs(self._centre)
                shows = (noisy & (np.abs(stencil.second) > CERTAIN * stencil.noise)).any(axis=1)
                modest = np.maximum(headroom(steps, LONGEST * base.size), taken)
                untried = noisy.any(axis=1) & (modest > 1.5 * taken)
                proposed = np.where(shows | untried, np.minimum(proposed, modest), proposed)
            moving = (factor != 1) & ((proposed > 1.5 * taken) | (proposed < taken / 1.5))
            if not moving.any() and stencil.finite.all():
                break
            wanted = np.where(moving, proposed, wanted)
            ahead, behind = _avoiding_failures(stencil, lengths, ahead, behind)
            if (~stencil.finite & (np.maximum(ahead, behind) < shortest)).any():
                break  # hemmed in: any shorter step would only sample x itself
        return stencil

    def first_look(self, steps: Array, noise: Array) -> Stencil:
        """The stencil with these steps as they are, but for fitting them into the box."""
        box, x = self._base_point.box, self._base_point.x
        lengths, one_sided = place(np.ones(len(steps)), *box.room_both_ways(x, steps))
        return self._evaluated(steps * lengths[:, None], one_sided, noise)

    def _evaluated(self, steps: Array, one_sided: Mask, noise: Array) -> Stencil:
        """Points that were sampled before cost nothing, because `evaluate` remembers them."""
        other = np.where(one_sided, 3.0, -1.0)[:, None] * steps
        values = self._evaluate(self._base_point.x + np.concatenate([steps, 2 * steps, other]))
        rises = values.reshape(3, len(steps), -1) - self._centre
        largest = np.abs(rises).max(axis=0)
        length = np.sqrt(np.abs(rises[1] - 2 * rises[0]))
        at_samples = np.maximum(noise + EPSILON * largest + self._base_point.blur * length, TINY)
        return Stencil(steps, one_sided, rises, at_samples)


def _rescaling(stencil: Stencil) -> Array:
    """The factor on each step that its most demanding output asks for; 1 if none complains."""
    ideal = stencil.ideal_factor()
    shrink = np.where(stencil.too_long, np.maximum(ideal, HARDLY), 1.0).min(axis=1)
    # An output that ignores this step has no say while another one responds.
    silent = np.abs(stencil.rises).max(axis=0) == 0
    asking = stencil.too_short & (~silent | silent.all(axis=1, keepdims=True))
    growth = np.where(asking, np.minimum(ideal, CLEAR), 1.0).max(axis=1)
    return np.where(stencil.finite, np.where(shrink < 1, shrink, growth), 1.0)


def _avoiding_failures(
    stencil: Stencil, lengths: Array, ahead: Array, behind: Array
) -> tuple[Array, Array]:
    """Treat NaN and infinity as walls, much nearer than where they were met."""
    failed = ~np.isfinite(stencil.rises.sum(axis=2))
    forward = failed[0] | failed[1] | (failed[2] & stencil.one_sided)
    backward = (failed[2] & ~stencil.one_sided) | (forward & (lengths < 0))
    wall = np.abs(lengths) / 30
    return np.where(forward & (lengths > 0), wall, ahead), np.where(backward, wall, behind)
