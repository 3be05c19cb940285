"""Follows f outward from an iterate along one line, until it rises, falls or proves level."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._linalg.dense import length
from scipy_newton._termination.roughness import SMALL_SCATTER
from scipy_newton._termination.valley import transverse_step

# Each step is between these multiples of the last: the more precise f is, the longer the stride.
_STRIDES = (3.0, 30.0)
# So many points are remembered, since bringing one back onto the constraints takes calls.
_REMEMBERED = 8
# A line is level only if f has not moved over this multiple of the variables' sizes.
_FARTHEST = 1e20
# A rise is only that of leaving a curved valley if a correction removes this share of it.
_EXPLAINED = 0.9
# A correction is made if the model says that it removes this share of the rise.
_PROMISING = 0.03
# Corrections go on, at most this often, while each halves what is left.
_CORRECTIONS = 4
# No more valleys are sought once this many rises in a row have proved to be none.
_MOST_FUTILE = 4
# Corrections end once this share of the rise is left.
_LEFT = 0.02
# A correction may move x by as much as the step did, or else by this fraction.
_SAFE_CORRECTION = 0.1
# Along a valley, f has to rise by this many times the threshold, if it is precise.
_CLEAR = 30.0
# Past a jump, f has risen only once it is higher by this many times that jump.
_PAST_JUMP = 2.5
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
        self._recent: dict[bytes, tuple[Array, float]] = {}
        self._futile = 0  # corrections in a row that found no valley
        self.reach = np.maximum(point.size, 1.0)
        # A cubic term that one step cannot see grows by stride³, which has to stay far below f.
        precision = point.model.objective_scale / threshold
        self.stride = min(max(precision**0.1, _STRIDES[0]), _STRIDES[1])
        self._clear = min(_CLEAR, max(precision / _CLEAR**2, 1.0))

    def at(self, step: Array) -> tuple[Array, float]:
        """The feasible point nearest the end of a step, and its merit."""
        problem, point, key = self._problem, self._point, step.tobytes()
        if key not in self._recent:
            with self._guard(step):
                self._recent[key] = problem.feasible_set.project(point, point.x + step)
            if len(self._recent) > _REMEMBERED:  # shortcut
                del self._recent[next(iter(self._recent))]
        return self._recent[key]

    def _guard(self, step: Array) -> AbstractContextManager[None]:
        near = (np.abs(step) <= np.maximum(np.abs(self._point.x), 1.0) / 2).all()
        return nullcontext() if near else self._problem.calls.context.far_probes()

    def walk(self, step: Array, follows_valley: bool) -> Walk:
        """Stride outward until f rises."""
        point, model, threshold = self._point, self._point.model, self._threshold
        lowest, valley, stride = (point.x, point.value), False, self.stride
        limit, multiple = float(headroom(step[None], self.reach)[0]), 1.0
        while True:
            x, value = self.at(min(multiple, limit) * step)
            straight = value
            if follows_valley and self._futile < _MOST_FUTILE and value > lowest[1] + threshold:
                unexpected = value - lowest[1] > model.curvature_along((x - point.x) * model.scale)
                with self._guard(x - point.x):
                    x, value = self.back_to_valley(x, value)
                explained = value - lowest[1] < (1 - _EXPLAINED) * (straight - lowest[1])
                valley |= unexpected and explained
                self._futile = 0 if explained else self._futile + 1
            # A slight rise is too small for a correction to undo, so it does not end a valley.
            if not value <= lowest[1] + threshold * (self._clear if follows_valley else 1.0):
                if multiple >= limit or not self._is_jump(multiple * step, straight):
                    return Walk(*lowest, multiple, valley)
                threshold = _PAST_JUMP * (straight - lowest[1])
            change = value - point.value
            rounding = change < -threshold and self._is_cancellation(x - point.x, change)
            if value < lowest[1] and not rounding:
                lowest = x, value
            level = lowest[1] >= point.value - threshold
            if multiple >= limit:
                if valley or not level:
                    return Walk(*lowest, math.inf, valley)
                walk = self._widen(step, limit)
                if walk.distance == math.inf:
                    return walk
                # The sizes were far too small, and the valley has yet to be followed.
                multiple, limit = walk.distance / stride, walk.distance * stride**2
            multiple *= stride

    def _is_jump(self, step: Array, value: float) -> bool:
        """Whether a small rise that the model did not predict is no larger a stride further on."""
        point, rise = self._point, value - self._point.value
        predicted = point.model.curvature_along(step * point.model.scale)
        if not abs(predicted) < rise < SMALL_SCATTER * self._problem.magnitude(point.value):
            return False
        return self.at(self.stride * step)[1] - point.value < _PAST_JUMP * rise

    def back_to_valley(self, x: Array, value: float) -> tuple[Array, float]:
        """A straight line climbs out of a curved valley, even one that leads downhill."""
        point, model = self._point, self._point.model
        enough = max(self._threshold, _LEFT * (value - point.value))
        for _ in range(_CORRECTIONS if model.free.dimension > 1 else 0):
            rise = value - point.value
            x, value = self._corrected(x, value)
            if not enough < value - point.value < rise / 2:
                break
        return x, value

    def _corrected(self, x: Array, value: float) -> tuple[Array, float]:
        """One step across the valley, if f is lower there."""
        problem, point, model = self._problem, self._point, self._point.model
        step = (x - point.x) * model.scale
        gradient = problem.derivatives.gradient_at(point, x, value) / model.scale
        correction = transverse_step(model, step, gradient)
        slope = float(correction @ gradient)
        allowed = max(length((x - point.x) / self.reach), _SAFE_CORRECTION)
        wild = length(correction / model.scale / self.reach) > allowed
        if wild or not -slope / 2 > _PROMISING * max(value - point.value, 0.0):
            return x, value
        trial = problem.feasible_set.project(point, problem.displaced(point, step + correction))
        return trial if trial[1] < value else (x, value)

    def _widen(self, step: Array, level: float) -> Walk:
        """Go on from the multiple at which f is still `level`, since a size is only a guess.

        The strides square, and bisection then finds where f first moves.
        """
        point, stride = self._point, self.stride
        end, moved = level * _FARTHEST, math.inf
        with self._problem.calls.context.far_probes():
            while level < end and moved > 1.01 * self.stride * level:
                ahead = min(level * stride, end) if moved == math.inf else math.sqrt(level * moved)
                x, value = self.at(ahead * step)
                allowed = self._threshold + self._rounding(x - point.x)
                if allowed > 2 * point.model.objective_scale:
                    break
                change = value - point.value
                if abs(change) <= allowed or self._is_cancellation(ahead * step, change):
                    level, stride = ahead, stride * stride
                elif change < 0:
                    return Walk(x, value, math.inf)
                elif math.isnan(change):
                    break
                else:
                    moved = ahead
        return Walk(point.x, point.value, moved)

    def _is_cancellation(self, step: Array, change: float) -> bool:
        """Whether a change is the rounding of terms that cancel, which has no trend."""
        scale = max(self._point.model.objective_scale, abs(self._point.value))
        terms = scale * float((np.abs(step) / self.reach).max())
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
