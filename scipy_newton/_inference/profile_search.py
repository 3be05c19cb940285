"""Follows one side of one parameter's profile out to the threshold.

The search works on the square root of the deviance, which is a straight line where the
likelihood is a parabola. It steps outwards until the threshold is passed, and then interpolates
between the last point inside the interval and the first outside.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.status import Status
from scipy_newton._inference.profile_problem import FitProblem
from scipy_newton._inference.profile_refits import Optimum, ProfilePoint, ProfileRefits, searched

# A point whose root deviance is within this fraction of the threshold's ends the search. The last
# interpolation then leaves an error of about 1e-5.
_NEAR_THRESHOLD = 1e-3
# If the deviance at the first guess is within this fraction of the threshold, the profile is close
# enough to a parabola for the first refit to go all the way. Otherwise it goes half of the way.
_NEARLY_PARABOLIC = 0.25
# The slopes at the estimate enter the interpolation as a point at this fraction of the guess.
_SLOPE_NODE = 1e-4
# The steps outwards that may follow the interpolation. Later ones only multiply the distance.
_INTERPOLATED_STEPS = 6
# A bracket narrower than this fraction of its distance from the estimate holds a jump or an edge.
_NARROWEST = 1e-6
# The most refits on one side.
_MOST_REFITS = 120
# A step goes at most this fraction of the way to a bound, on which f is often infinite.
_TOWARDS_LIMIT = 0.9
# Past this multiple of the first guess at the end, the corrector's curvature may be far too high.
_CORRECTOR_REACH = 3.0
# Refits closer than this fraction of their distance from a new point are not both extrapolated.
_APART = 1e-3
# A point outside is refitted after this many in a row, on the way to it, have proved inside.
_DOUBTS = 4
# Beyond this multiple of the first guess at the end, an overflow is the edge of the domain.
_FAR = 30.0
# An interval that has not closed at this multiple of the first guess is reported as open.
_FARTHEST = 1e10
# A profile has levelled off if its last step changed the deviance by less than this.
_LEVEL = 1e-3


@dataclass(frozen=True)
class Side:
    """What to trace."""

    index: int
    sign: int  # -1 towards the lower end, 1 towards the upper
    threshold: float  # of the deviance
    guess: float  # at the distance from the estimate to the end
    tangent: Array | None  # dx along the profile for each unit of the parameter, if it is known
    label: str | None  # for the lines of progress; None if there are to be none


@dataclass(frozen=True)
class Trace:
    """What was found."""

    end: float
    status: str  # as `Profile` describes
    points: list[ProfilePoint]
    calls: int


def trace(side: Side, problem: FitProblem, optimum: Optimum) -> Trace:
    """The end of the interval on one side, and the points that led to it."""
    return searched(
        lambda refits: _Search(refits, optimum, side).run(), problem, optimum, [side.index]
    )


class _Search:
    """The points so far. A distance is measured from the estimate, and is never negative."""

    def __init__(self, refits: ProfileRefits, optimum: Optimum, side: Side) -> None:
        self._refitter, self._refits, self._side = refits.refitter, refits, side
        self._origin, self._target = float(optimum.x[side.index]), math.sqrt(side.threshold)
        self._inside = [ProfilePoint(optimum.x, 0.0)]
        self._outside: list[ProfilePoint] = []  # each nearer than the one before
        self._widths: list[float] = []  # of the brackets
        self._streak = 0  # of the latest refits that were inside
        box = self._refitter.problem.box
        self._limit = float((box.upper if side.sign > 0 else box.lower)[side.index])
        self._limit_status = "bound"
        self._approached_limit = False

    def run(self) -> Trace:
        for _ in range(_MOST_REFITS):
            if found := self._end():
                return self._trace(*found)
            point = self._refit(self._narrowing() if self._outside else self._widening())
            if self._is_end(point.deviance) and point.status is Status.CONVERGED:
                self._inside.append(point)
                end = self._last_interpolation(point)
                self._add_midpoint(end)
                return self._trace(end, "closed")
            self._record(point)
        return self._trace(math.nan, "failed")

    def _end(self) -> tuple[float, str] | None:
        """The end and its status, if the search is over without meeting the threshold."""
        inner, side = self._inside[-1], self._side
        distance = self._distance(inner)
        if not self._outside:
            if inner.x[side.index] == self._limit:
                return self._limit, self._limit_status
            unlimited = math.isinf(self._limit) and distance >= _FARTHEST * side.guess
            return (side.sign * math.inf, "open") if unlimited else None
        outer = self._outside[-1]
        if outer.status is not Status.CONVERGED and self._has_levelled_off():
            return self._limit, "open" if math.isinf(self._limit) else self._limit_status
        rounding = 4 * np.spacing(abs(inner.x[side.index]))
        scale = min(distance, abs(self._limit - inner.x[side.index]))
        narrowest = max(_NARROWEST * max(scale, _NARROWEST * side.guess), rounding)
        narrow = self._distance(outer) - distance <= narrowest
        if ((narrow or self._streak == _DOUBTS) and self._reopened()) or not narrow:
            return None
        if self._is_bracketed_by_limit():
            return self._limit, self._limit_status
        if outer.status in (Status.CONVERGED, Status.NOT_FINITE, Status.INFEASIBLE):
            statuses = {Status.NOT_FINITE: "domain", Status.INFEASIBLE: "constraint"}
            return float(inner.x[side.index]), statuses.get(outer.status, "closed")
        return math.nan, "failed"

    def _is_bracketed_by_limit(self) -> bool:
        """Whether the point outside is on the bound, where a model is often degenerate."""
        return bool(self._outside[-1].x[self._side.index] == self._limit)

    def _has_levelled_off(self) -> bool:
        if self._distance(self._inside[-1]) < _FAR * self._side.guess:
            return False
        return abs(self._inside[-1].deviance - self._inside[-2].deviance) < _LEVEL

    def _reopened(self) -> bool:
        """Whether the point outside proves inside, when refitted from the last one inside."""
        start = self._inside[-1].x.copy()
        start[self._side.index] = self._outside[-1].x[self._side.index]
        with self._refitter.far_away():
            point = self._refits.minimised([start])
        if point.deviance < self._side.threshold:
            self._inside.append(point)
            self._outside, self._widths, self._streak = [], [], 1
        return not self._outside

    def _widening(self) -> float:
        """The next value while every point is inside: at the threshold, as far as can be told."""
        inner, side = self._inside[-1], self._side
        distance, steps = self._distance(inner), self._streak
        if distance:
            # A profile that keeps falling short of the threshold gets ever longer steps.
            estimate, growth = self._interpolated(), 3.0 * 2 ** max(steps - 2, 0)
            rising = distance < estimate and steps < _INTERPOLATED_STEPS
            wanted = min(estimate, growth * distance) if rising else growth * distance
        else:
            wanted = side.guess if self._is_nearly_parabolic() else side.guess / 2
        room = side.sign * (self._limit - self._origin)
        cautious = distance + _TOWARDS_LIMIT * (room - distance)
        if wanted <= cautious or math.isinf(room):
            return self._origin + side.sign * wanted
        if self._approached_limit and wanted >= room:
            return self._limit
        self._approached_limit = True
        return self._origin + side.sign * cautious

    def _is_nearly_parabolic(self) -> bool:
        side = self._side
        if side.tangent is None or not self._refits.corrects:
            return False
        x = self._predicted(self._origin + side.sign * side.guess)
        return abs(self._refits.evaluated(x).deviance / side.threshold - 1) < _NEARLY_PARABOLIC

    def _add_midpoint(self, end: float) -> None:
        """Give the curve a point half way, if the search went straight to its end."""
        middle = (self._origin + end) / 2
        if self._distance(self._inside[1]) > 1.5 * abs(middle - self._origin):
            # Close to a parabola, the prediction's error in the deviance is of sixth order.
            point = self._refits.evaluated(self._predicted(middle))
            parabolic = abs(4 * point.deviance / self._side.threshold - 1) < _NEARLY_PARABOLIC
            if (parabolic and self._refits.corrects) or (
                point := self._refit(middle)
            ).status is Status.CONVERGED:
                self._inside.append(point)

    def _nodes(self) -> list[ProfilePoint]:
        """The points to interpolate. While they are few, one more stands for the known slopes."""
        side, points = self._side, [*self._inside, *self._outside]
        nodes = [p for p in points if p.status is Status.CONVERGED and math.isfinite(p.deviance)]
        if len(nodes) < 3 and side.tangent is not None:
            x = nodes[0].x + side.sign * _SLOPE_NODE * side.guess * side.tangent
            nodes.append(ProfilePoint(x, _SLOPE_NODE**2 * side.threshold))
        return nodes

    def _narrowing(self) -> float:
        """The next value within the bracket: by interpolation while that halves it."""
        low, high = self._distance(self._inside[-1]), self._distance(self._outside[-1])
        self._widths.append(high - low)
        slow = len(self._widths) > 3 and self._widths[-1] > self._widths[-4] / 2
        wanted = self._interpolated()
        if self._is_bracketed_by_limit() and (slow or not low < wanted < high):
            wanted = low + _TOWARDS_LIMIT * (high - low)
        elif slow or not low < wanted < high:
            wanted = math.sqrt(low * high) if 0 < 4 * low < high else (low + high) / 2
            wanted = wanted if low else high / 4
        return self._origin + self._side.sign * wanted

    def _interpolated(self) -> float:
        """The distance at the threshold, by inverse interpolation in the nearest three points."""
        nearest = sorted(self._nodes(), key=lambda point: abs(point.root - self._target))[:3]
        if len(nearest) < 2:
            return math.nan
        weights = _lagrange_weights(np.array([point.root for point in nearest]), self._target)
        estimate = float(weights @ [self._distance(point) for point in nearest])
        return estimate if math.isfinite(estimate) else math.nan

    def _last_interpolation(self, point: ProfilePoint) -> float:
        """The end, which is close beside `point`, and within the limit and the bracket."""
        distance, wanted = self._distance(point), self._interpolated()
        high = self._distance(self._outside[-1]) if self._outside else math.inf
        high = min(high, self._side.sign * (self._limit - self._origin))
        sound = self._distance(self._inside[-2]) <= wanted <= high
        return self._origin + self._side.sign * (wanted if sound else distance)

    def _refit(self, value: float) -> ProfilePoint:
        side, nearest = self._side, self._inside[-1].x.copy()
        nearest[side.index], distance = value, abs(value - self._origin)
        starts = [self._refitter.problem.box.clip(self._predicted(value, n)) for n in (3, 2)]
        far = value == self._limit or distance > _FAR * side.guess
        with self._refitter.far_away() if far else contextlib.nullcontext():
            point = self._refits.corrected(starts[0], self._is_end)
            # Any point below the threshold is inside, but only a true minimum above it is outside.
            if point and distance > _CORRECTOR_REACH * side.guess and point.root > self._target:
                starts, point = [point.x], None
            point = point or self._refits.minimised([*starts, nearest])
        if side.label is not None:
            progress = f"deviance {point.deviance:.5g} of {side.threshold:.5g}"
            print(f"{side.label} = {value:.7g}: {progress}", flush=True)
        return point

    def _predicted(self, value: float, count: int = 3) -> Array:
        """Where the other parameters should be, from the polynomial through the nearest refits."""
        index, chosen = self._side.index, list[Array]()
        for x in sorted((p.x for p in self._nodes()), key=lambda x: abs(x[index] - value)):
            gap = min((abs(x[index] - other[index]) for other in chosen), default=math.inf)
            exact = len(self._inside) + len(self._outside) < 3  # the slope's node is among them
            if len(chosen) < count and (exact or gap > _APART * abs(x[index] - value)):
                chosen.append(x)
        nearest = np.array(chosen)
        # As changes from the nearest, so that a variable that has not moved stays exactly put.
        change = _lagrange_weights(nearest[:, index], value) @ (nearest - nearest[0])
        predicted: Array = nearest[0] + np.where(np.isfinite(change), change, 0.0)
        predicted[index] = value
        return predicted

    def _record(self, point: ProfilePoint) -> None:
        # Even a refit that failed shows that its point is inside, if it got below the threshold.
        if point.deviance < self._side.threshold:
            self._inside.append(point)
            self._streak += 1
            return
        side, inner, self._streak = self._side, self._inside[-1], 0
        if point.status is Status.INFEASIBLE and self._limit_status == "bound":
            limit = self._refitter.feasible_limit(inner.x, side.index, side.sign)
            if side.sign * (point.x[side.index] - limit) > 0:
                beyond = side.sign * (limit - inner.x[side.index]) > _NARROWEST * side.guess
                self._limit = limit if beyond else float(inner.x[side.index])
                self._limit_status, self._approached_limit = "constraint", True
                self._outside, self._widths = [], []
                return
        self._outside.append(point)

    def _is_end(self, deviance: float) -> bool:
        return abs(deviance / self._side.threshold - 1) <= 2 * _NEAR_THRESHOLD

    def _distance(self, point: ProfilePoint) -> float:
        return abs(float(point.x[self._side.index]) - self._origin)

    def _trace(self, end: float, status: str) -> Trace:
        outside = [point for point in self._outside if point.status is Status.CONVERGED]
        return Trace(end, status, self._inside[1:] + outside, self._refitter.count)


def _lagrange_weights(nodes: Array, at: float) -> Array:
    """The weights of the values at `nodes` in their interpolating polynomial."""
    others = [np.delete(nodes, place) for place in range(nodes.size)]
    return np.array(
        [np.prod((at - rest) / (node - rest)) for node, rest in zip(nodes, others, strict=True)]
    )
