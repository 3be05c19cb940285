"""A proximal bundle method with a variable metric (Kiwiel, 1990; Lukšan and Vlček, 1999).

The tangent planes of recent samples model the kinks, and BFGS updates learn the curvature that
the planes miss. A trial that is no lower still adds its plane. An ℓ₁ penalty judges the steps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._levels import CERTAIN, CLEAR, FARTHEST, HARDLY, MARGINAL, MINOR, MOST, TRIALS
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length, row_lengths
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._nonsmooth.metric import evened, narrowed, overshot, resized
from scipy_newton._nonsmooth.sampler import Sample, Sampler
from scipy_newton._nonsmooth.start import Start
from scipy_newton._nonsmooth.subproblem import BOUND, Direction, Planes, Subproblem, tangent_planes

# The bundle holds this many samples for each variable.
_SAMPLES_PER_VARIABLE = 3
# The bundle holds this many samples, beside those for each variable.
_SPARE_SAMPLES = 10
# After a good step, the metric's factor L grows by this much.
_GROWTH = 1.5
# The metric gets a BFGS update after a trial that rises by this many times the gap.
_OVERSHOOT = 3.0
# After an overshoot, the metric's factor L shrinks by this much.
_SHRINKAGE = 0.8
# After such a trial, or one that is NaN, L is shortened along the step by this factor.
_RETREAT = 3.0
# A trial aims beside the kinks, so that its differences span none, by this many √(noise · gap).
_OFFSET = 1e3
# A trial's offset from the kinks is at most this share of the gap.
_LARGEST_OFFSET = 0.2
# A forward difference step is this many times √noise, in a metric that knows the kinks.
_DIFFERENCE_STEP = 3.0
# The penalty on a violation is at least this many times its multiplier.
_PENALTY = 2.0
# A penalty that is no longer needed fades by this factor in each step.
_FADING = 0.8
# If the constraints' planes conflict, a step aims to remove only these shares of the violation.
_RELAXATIONS = (1.0, 0.3, 0.03, 1e-3)


class Bundle:
    """The samples, of which the centre is the lowest, and the metric's factor L."""

    def __init__(self, sampler: Sampler, start: Start, overshoot: Callable[[Array], float]) -> None:
        self._sampler, self._start, self._overshoot = sampler, start, overshoot
        self.centre, self.samples = start.sample, [start.sample]
        self.factor: Array = np.diag(start.lengths)
        self.weights: Array = np.eye(1, self.centre.values.size)[0]  # 1, and then the multipliers
        self.convex = True  # as far as the steps have shown
        self._slopes = np.abs(self.centre.jacobian)
        self._noise = start.noise(self.centre, self._slopes)
        norms = row_lengths(self.centre.jacobian * start.lengths)
        self._penalties: Array = np.nan_to_num(norms[0] / norms[1:], posinf=0.0)
        self._last: Direction | None = None
        self._guess: Planes | None = None  # the planes that held the last solution
        self._failed_gap = math.inf

    @property
    def noise(self) -> float:
        """The noise in the Lagrangian."""
        return float(np.abs(self.weights) @ self._noise)

    @property
    def outgrown(self) -> bool:
        """Whether f has become so much flatter than at the start that its units no longer suit."""
        first, slopes = np.abs(self._start.sample.jacobian[0]), self._slopes[0]
        # The start's units no longer suit once f's slopes are far smaller than they were there.
        return bool(0 < slopes @ self._start.lengths < HARDLY * first @ self._start.lengths)

    def merit(self, values: Array) -> float:
        """The penalty function."""
        excess = np.maximum(
            np.abs(values[1:] - self._sampler.limits.clip(values[1:])) - self._noise[1:], 0.0
        )
        return float(values[0] + self._penalties @ excess)

    def direction(self, factor: Array, alone: bool = False) -> Direction | None:
        """The solution in this metric, from all the samples or from the centre `alone`.

        It is None if the constraints conflict however little is asked.
        """
        samples = [] if alone else self.samples
        centre, box, limits, last = self.centre, self._sampler.box, self._sampler.limits, self._last
        gap = last.gap if last else self._start.response
        for share in _RELAXATIONS:
            left = (1 - share) * (centre.values[1:] - limits.clip(centre.values[1:]))
            relaxed = Box(limits.lower + left, limits.upper + left)
            planes = tangent_planes(centre, samples, box, relaxed, self.weights, self._noise)
            problem = Subproblem(centre, planes, factor, self._noise)
            exact = problem.solve(gap, self._guess)
            self._guess = exact.active if exact else None
            if alone:
                return exact
            if exact:
                gap = max(exact.gap, self.noise)
                aimed = problem.solve(gap, exact.active, self._offsets(planes, exact)) or exact
                return dataclasses.replace(
                    exact, step=aimed.step, coordinates=aimed.coordinates, gap=gap
                )
        return None

    def adopt(self, direction: Direction) -> None:
        """Take over a solution's multipliers."""
        self.weights, self._last = direction.weights, direction
        wanted = _PENALTY * np.abs(self.weights[1:])
        self._penalties = np.maximum(wanted, _FADING * self._penalties + (1 - _FADING) * wanted)

    def step(self, direction: Direction) -> None:
        """Sample the end of the step, move there if it is lower, and learn from the outcome."""
        # A failed trial has taught nothing if the next gap is all but the same.
        repeated = abs(self._failed_gap - direction.gap) < MARGINAL * direction.gap
        sample = None if repeated else self.sample(*self.trial(self.centre.x, direction.step))
        self._failed_gap = math.inf if sample is None else direction.gap
        if sample is None:
            size = _RETREAT * length(direction.coordinates)
            self.factor = resized(self.factor, direction.step, size)
        elif not sample.forbidden:
            self._learn(sample, direction)
            if self._fall(sample.values) > 0:
                self.move(sample)

    def explore(self, direction: Direction, level: float, learn: bool = True) -> bool:
        """Move along a direction if f falls by `level`. If not, `learn` the plane that stops it."""
        # The plane that stops a direction is sought where f has risen well above the gap sought.
        farthest = FARTHEST * np.maximum(np.abs(self.centre.x), 1.0)
        fraction, allowed = min(headroom(direction.step[None], farthest)[0], 1.0), CERTAIN * level
        for _ in range(TRIALS):
            x, values = self.trial(self.centre.x, fraction * direction.step)
            rise = -self._fall(values)
            if rise < -level and self.jump(x, values):
                return True
            if learn and not rise > allowed and (sample := self.sample(x, values)):
                if abs(self._error(sample, self.centre)) < level:
                    break
                allowed = level
            elif rise <= allowed:
                break
            fraction *= min(max(math.sqrt(allowed / rise), 0.02), 1.0) / 2 if rise > 0 else 0.25
        return False

    def room(self, step: Array) -> float:
        """The largest multiple of a step that the bounds and the limits on steps allow."""
        x = self.centre.x
        limit = 1 / max(self._overshoot(x + step), EPSILON)
        return min(max(float(self._sampler.box.room(x, step)), 1.0), limit)

    def jump(self, x: Array, values: Array) -> bool:
        """Go to a lower point that the metric did not foresee. False if it has no gradient."""
        sample = self.sample(x, values) if self._overshoot(x) <= 1 else None
        if sample is not None:
            self.factor = resized(self.factor, x - self.centre.x, math.sqrt(self._fall(values)))
            self.move(sample)
        return sample is not None

    def _fall(self, values: Array) -> float:
        return self.merit(self.centre.values) - self.merit(values)

    def _error(self, sample: Sample, at: Sample) -> float:
        """How far the Lagrangian's tangent plane at a sample passes below it at another."""
        return float(
            self.weights @ (at.values - sample.values - sample.jacobian @ (at.x - sample.x))
        )

    def _offsets(self, planes: Planes, exact: Direction) -> Array:
        """How far to shift each plane, for a step to end beside the kinks and inside the walls."""
        largest = _LARGEST_OFFSET * exact.gap
        offset = min(_OFFSET * math.sqrt(self.noise * exact.gap), largest)
        prices = np.append(1.0, np.maximum(self._penalties, _PENALTY * np.abs(exact.weights[1:])))
        several = np.abs(np.bincount(planes.rows - BOUND, planes.sides, prices.size + 1)[1:]) > 1
        offsets = np.where(self._sampler.walled, largest, offset * several) / prices
        shares = 2 * np.abs(generic_weights(planes.rows.size, self.centre.serial % 7)) - 1
        shifts: Array = np.append(np.nan_to_num(offsets, posinf=0.0), 0.0)[planes.rows] * shares
        return shifts

    def trial(self, x: Array, step: Array) -> tuple[Array, Array]:
        """The point after a step, exactly on each bound that it reaches, and its values."""
        box = self._sampler.box
        for _ in range(TRIALS):
            moved = box.landed(x + step, step, Box(box.lower - x, box.upper - x), 4 * EPSILON)
            if (overshoot := self._overshoot(moved)) <= 1:
                return moved, self._sampler.trial(moved)
            step = 0.9 * step / overshoot
        return x, self.centre.values * math.nan

    def sample(self, x: Array, values: Array) -> Sample | None:
        """The sample at a trial point, which joins the bundle. None if it is not finite."""
        basis, last = self.factor, self._last
        if self._sampler.differences and last is not None:
            rows = np.vstack([np.diag(1 / self._start.lengths), last.jumps / math.sqrt(last.gap)])
            basis = _DIFFERENCE_STEP * math.sqrt(self.noise) * narrowed(basis, rows)
        sample = self._sampler.sample(x, values, basis, self.centre)
        if sample is not None:
            self.samples.append(sample)
            if len(self.samples) > _SAMPLES_PER_VARIABLE * x.size + _SPARE_SAMPLES:
                needed = self._supports()
                self.samples.remove(next(old for old in self.samples if old not in needed))
        return sample

    def _supports(self) -> set[Sample]:
        """The centre, and the samples whose planes shaped the last step."""
        active = self._last.active if self._last else None
        serials = set(active.samples[active.rows != BOUND].tolist() if active else ())
        return {self.centre, *(sample for sample in self.samples if sample.serial in serials)}

    def _learn(self, sample: Sample, direction: Direction) -> None:
        """Update the metric, and what is known of convexity."""
        ratio, factor = self._fall(sample.values) / direction.gap, self.factor
        if ratio < -_OVERSHOOT:
            change = self.weights @ (sample.jacobian - direction.jacobian)
            factor = _SHRINKAGE * overshot(factor, sample.x - self.centre.x, change)
        # The metric grows after a step that gains nearly the whole gap, unless it hardly limits the
        # step.
        if ratio > MOST and length(direction.coordinates) ** 2 > HARDLY * direction.gap:
            factor = _GROWTH * factor
        self.factor = evened(factor, self._start.lengths)
        supports = self._supports()
        # A function is not convex if a plane passes clearly above it.
        allowed = MINOR * direction.gap + CLEAR * self.noise
        self.convex &= all(self._error(old, sample) > -allowed for old in supports)

    def move(self, sample: Sample) -> None:
        """Make a sample the centre."""
        self.centre, self._failed_gap = sample, math.inf
        self._slopes = np.abs([near.jacobian for near in self._supports()]).max(axis=0)
        self._noise = self._start.noise(sample, self._slopes)
