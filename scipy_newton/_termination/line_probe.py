"""Follows f outward from an iterate along one line, until it rises, falls or proves level."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._linalg.dense import length
from scipy_newton._termination.valley import valley_correction

# Each step is between these multiples of the last: the more precise f is, the longer the stride.
_STRIDES = (3.0, 30.0)
# A line is level only if f has not moved over this multiple of the variables' sizes.
_FARTHEST = 1e20
# A rise is only that of leaving a curved valley if a correction removes this share of it.
_EXPLAINED = 0.9
# A correction is tried again if f shows that its length is off by this fraction.
_MISJUDGED = 0.1
# A correction may move x by as much as the step did, or else by this fraction.
_SAFE_CORRECTION = 0.1
# Along a valley, f has to rise by this many times the threshold, if it is precise.
_CLEAR = 30.0
# That correction may be this many Cauchy steps long, to reach the floor of an uneven valley.
_CAUCHY_LENGTHS = 30.0
# A change below this fraction of what a variable of ordinary effect would make may be rounding,
_CANCELLED = 1e3 * EPSILON
# unless it grows as a power of the distance when the step is lengthened by this factor.
_FURTHER = 1.05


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
        self.reach = np.maximum(point.size, 1.0)
        # A cubic term that one step cannot see grows by stride³, which has to stay far below f.
        precision = point.model.objective_scale / threshold
        self.stride = min(max(precision**0.1, _STRIDES[0]), _STRIDES[1])
        self._clear = min(_CLEAR, max(precision / _CLEAR**2, 1.0))

    def at(self, step: Array) -> tuple[Array, float]:
        """The feasible point nearest the end of a step, and its merit.

        Further off than x's own size, an arithmetic error counts as NaN.
        """
        problem, point = self._problem, self._point
        if (np.abs(step) <= np.maximum(np.abs(point.x), 1.0)).all():
            return problem.feasible_set.project(point, point.x + step)
        with problem.calls.context.tolerating(ArithmeticError, ValueError):
            return problem.feasible_set.project(point, point.x + step)

    def walk(self, step: Array, follows_valley: bool) -> Walk:
        """Stride outward until f rises."""
        point, threshold = self._point, self._threshold
        lowest, previous, multiple, valley = (point.x, point.value), point.x, 1.0, False
        limit = float(headroom(step[None], self.reach)[0])
        while True:
            x, value = self.at(min(multiple, limit) * step)
            if multiple > 1 and np.array_equal(x, previous):
                return Walk(*lowest, math.inf, valley)  # the bounds end the line
            previous, straight = x, value
            if follows_valley and value > lowest[1] + threshold:
                x, value = self.back_to_valley(x, value)
                valley |= value - lowest[1] < (1 - _EXPLAINED) * (straight - lowest[1])
            # A slight rise is too small for a correction to undo, so it does not end a valley.
            if not value <= lowest[1] + threshold * (self._clear if follows_valley else 1.0):
                return Walk(*lowest, multiple, valley)
            if value < lowest[1]:
                lowest = x, value
            if multiple >= limit:
                if valley or lowest[1] < point.value - threshold:
                    return Walk(*lowest, math.inf, valley)
                return self._widen(step, limit)
            multiple *= self.stride

    def back_to_valley(self, x: Array, value: float) -> tuple[Array, float]:
        """A straight line climbs out of a curved valley, even one that leads downhill."""
        problem, point, model = self._problem, self._point, self._point.model
        if model.free.dimension < 2:
            return x, value
        step = (x - point.x) * model.scale
        gradient = problem.derivatives.gradient_at(point, x, value) / model.scale
        correction, gain = valley_correction(model, step, gradient, _CAUCHY_LENGTHS)
        allowed = max(length((x - point.x) / point.size), _SAFE_CORRECTION)
        wild = length(correction / model.scale / point.size) > allowed
        if wild or not gain > (value - point.value) / 2:
            return x, value

        def corrected(share: float) -> tuple[Array, float]:
            ahead = problem.displaced(point, step + share * correction)
            return problem.feasible_set.project(point, ahead)

        whole = corrected(1.0)
        # A differenced gradient can misjudge the length, which the model's curvature then gives.
        curvature = model.curvature_along(correction)
        share = 0.5 - (whole[1] - value) / curvature if curvature > 0 else 1.0
        if not _MISJUDGED < abs(share - 1) < 2:
            return whole
        return min(whole, corrected(share), key=lambda trial: trial[1])

    def _widen(self, step: Array, level: float) -> Walk:
        """Go on from the multiple at which f is still `level`, since a size is only a guess.

        The strides square, and bisection then finds where f first moves. These points are our own
        idea, so an arithmetic error at one of them only ends the line.
        """
        point, stride = self._point, self.stride
        end, moved, distance, previous = level * _FARTHEST, math.inf, math.inf, point.x
        with self._problem.calls.context.tolerating(ArithmeticError, ValueError):
            while level < end and moved > 1.01 * self.stride * level:
                ahead = min(level * stride, end) if moved == math.inf else math.sqrt(level * moved)
                x, value = self.at(ahead * step)
                allowed = self._threshold + self._rounding(x - point.x)
                if np.array_equal(x, previous) or allowed > 2 * point.model.objective_scale:
                    break
                change = value - point.value
                if abs(change) <= allowed or self._is_cancellation(ahead * step, change):
                    level, stride, previous = ahead, stride * stride, x
                elif change < 0:
                    return Walk(x, value, math.inf)
                elif math.isnan(change) and moved == math.inf and stride > self.stride:
                    break
                else:
                    moved, distance = ahead, math.inf if math.isnan(change) else ahead
        return Walk(point.x, point.value, distance)

    def _is_cancellation(self, step: Array, change: float) -> bool:
        """Whether a change is the rounding of terms that cancel, which has no trend."""
        terms = self._point.model.objective_scale * float((np.abs(step) / self.reach).max())
        if not abs(change) < _CANCELLED * terms:
            return False
        growth = (self.at(_FURTHER * step)[1] - self._point.value) / change
        return not _FURTHER**0.5 < growth < _FURTHER**5

    def _rounding(self, step: Array) -> float:
        """What rounding can add to f at the end of a long step whose variables' effects cancel."""
        model = self._point.model
        diagonal = np.abs(model.hessian.diagonal()) if hasattr(model.hessian, "diagonal") else 1.0
        terms = float((diagonal * (step * model.scale) ** 2).sum())
        return 4 * EPSILON * terms if np.count_nonzero(step) > 1 else 0.0
