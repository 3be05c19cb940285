"""Follows f outward from an iterate along one line, until it rises, falls or proves level."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._levels import CERTAIN, HARMLESS, LAST_BITS, MARGINAL, MINOR, MOST
from scipy_newton._linalg.dense import length
from scipy_newton._termination.evidence import persists, probe, reach
from scipy_newton._termination.valley import VALLEY_CORRECTIONS, transverse_step

# Each step is between these multiples of the last: the more precise f is, the longer the stride.
_STRIDES = (3.0, 30.0)
# A line gets at most this many of them.
_MOST_STRIDES = 60
# A scale that is not known is sought up to this multiple of the variables' sizes.
_LARGEST_SCALE = 1e20
# A correction is made if the model says that it removes this share of the rise.
_PROMISING = 0.03
# No more valleys are sought once this many rises in a row have proved to be none.
_MOST_FUTILE = 4


class Walk(NamedTuple):
    """What a line showed."""

    x: Array  # the lowest point
    value: float
    distance: float  # the multiple of the first step at which f rose; infinite if it never did
    valley: bool = False  # whether it rose only because the line left a curved valley


class LineProbe:
    """A change in f counts if it is above `threshold`. Steps are in the user's units."""

    def __init__(self, problem: Problem, point: Iterate, threshold: float) -> None:
        self._problem, self._point, self._threshold = problem, point, threshold
        self._futile = 0  # corrections in a row that found no valley
        self.reach = reach(point)
        # A cubic term that one step cannot see grows by stride³, which has to stay far below f.
        precision = point.model.objective_scale / threshold
        self.stride = min(max(precision**0.1, _STRIDES[0]), _STRIDES[1])
        # Along a valley, a precise f has to rise well beyond the threshold.
        self._clear = min(CERTAIN, max(precision / CERTAIN**2, 1.0))

    def at(self, step: Array) -> tuple[Array, float]:
        """The feasible point nearest the end of a step, and its merit."""
        return probe(self._problem, self._point, self._point.x + step)

    def walk(self, step: Array, follows_valley: bool, limit: float | None = None) -> Walk:
        """Stride outward until f rises, or up to this multiple of the step, or else the reach."""
        point, model, threshold = self._point, self._point.model, self._threshold
        lows, valley, distance = [(point.x, point.value)], False, math.inf
        limit = limit or float(headroom(step[None], self.reach)[0])
        for multiple in (self.stride**count for count in range(_MOST_STRIDES)):
            x, value = self.at(min(multiple, limit) * step)
            straight, lowest = value, lows[-1][1]
            if follows_valley and self._futile < _MOST_FUTILE and value > lowest + threshold:
                unexpected = value - lowest > model.curvature_along((x - point.x) * model.scale)
                with self._problem.calls.context.probing():
                    x, value = self.back_to_valley(x, value)
                # A rise is only that of leaving a curved valley if a correction removes nearly all
                # of it.
                explained = value - lowest < (1 - MOST) * (straight - lowest)
                valley |= unexpected and explained
                self._futile = 0 if explained else self._futile + 1
            # A slight rise is too small for a correction to undo, so it does not end a valley.
            if not value <= lowest + threshold * (self._clear if follows_valley else 1.0):
                distance = multiple
                break
            if value < lowest:
                lows.append((x, value))
            if not multiple < limit:
                break
        return Walk(*next(low for low in lows[::-1] if self._is_real(*low)), distance, valley)

    def _is_real(self, x: Array, value: float) -> bool:
        slight = self._point.value - value <= self._threshold
        return slight or persists(self._problem, self._point, x, value)

    def back_to_valley(self, x: Array, value: float) -> tuple[Array, float]:
        """A straight line climbs out of a curved valley, even one that leads downhill."""
        point, model = self._point, self._point.model
        # Corrections end once 1% of the rise is left.
        enough = max(self._threshold, MARGINAL * (value - point.value))
        for _ in range(VALLEY_CORRECTIONS if model.free.dimension > 1 else 0):
            rise = value - point.value
            x, value = self._corrected(x, value)
            if not enough < value - point.value < rise / 2:
                break
        return x, value

    def _corrected(self, x: Array, value: float) -> tuple[Array, float]:
        """One step across the valley, if f is lower there."""
        problem, point, model = self._problem, self._point, self._point.model
        step = (x - point.x) * model.scale
        gradient = problem.gradient_at(point, x, value) / model.scale
        correction = transverse_step(model, step, gradient)
        slope = float(correction @ gradient)
        # A correction may move x by as much as the step did, or else by a tenth.
        allowed = max(length((x - point.x) / self.reach), MINOR)
        wild = length(correction / model.scale / self.reach) > allowed
        if wild or not -slope / 2 > _PROMISING * max(value - point.value, 0.0):
            return x, value
        trial = problem.feasible_set.project(point, problem.displaced(point, step + correction))
        return trial if trial[1] < value else (x, value)

    def beyond_reach(self, step: Array, follows_valley: bool, gain: float) -> Walk:
        """Seek the scale of a line on which f neither rises nor makes this gain within the reach.

        The strides square, and bisection then finds where f first moves.
        """
        point, stride = self._point, self.stride
        level = float(headroom(step[None], self.reach)[0])
        # So far out, entries that are only the direction's rounding would move other variables.
        step = np.where(level * np.abs(step) > HARMLESS * self.reach, step, 0.0)
        end, moved = level * _LARGEST_SCALE, math.inf
        while level < end and moved > 1.01 * self.stride * level:
            if moved == math.inf and not self._is_steady(level * step):
                break
            ahead = min(level * stride, end) if moved == math.inf else math.sqrt(level * moved)
            change = self.at(ahead * step)[1] - point.value
            if -gain <= change <= self._threshold or abs(change) < HARMLESS * abs(point.value):
                level, stride = ahead, stride * stride
            elif math.isnan(change):
                break
            elif change < 0 and self._is_real(*self.at(ahead * step)):
                return Walk(*self.at(ahead * step), math.inf)
            else:
                moved = ahead
        if moved == math.inf or not persists(self._problem, point, *self.at(moved * step)):
            return Walk(point.x, point.value, math.inf)
        walk = self.walk(level * step, follows_valley, self.stride**2)
        return walk._replace(distance=level * walk.distance)

    def _is_steady(self, step: Array) -> bool:
        """Whether f stays the same over the step, or changes at least in proportion to it."""
        value = self._point.value
        if abs(change := self.at(step)[1] - value) <= LAST_BITS * abs(value):
            return True
        first, second = ((self.at(share * step)[1] - value) / change for share in (1 / 3, 0.95))
        return 0 <= first <= 0.4 < second < 0.99
