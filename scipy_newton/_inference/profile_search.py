"""Follows one side of one parameter's profile out to the threshold.

The search works on the square root of the deviance, which is a straight line where the
likelihood is a parabola. It steps outwards until the threshold is passed, and then interpolates
between the last point inside the interval and the first outside.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._inference.profile_refits import ProfilePoint, Refits, Task, Trace
from scipy_newton._levels import MINOR, MINUTE, SECOND_STEP, SINGLE_PRECISION

# The most refits on one side.
_MOST_REFITS = 120
# After this many refits in a row on one side of the threshold, interpolation is not trusted.
_STREAK = 4
# A step outwards multiplies the distance by at most this, and the corrector is trusted up to this
# multiple of the first guess at the end. Further out its curvature may be far too high.
_GROWTH = 3.0
# Beyond this multiple of the first guess at the end, an overflow is the edge of the domain.
_FAR = 30.0
# An interval that has not closed at this multiple of the first guess is reported as open.
_FARTHEST = 1e10


@dataclass(frozen=True)
class Side(Task):
    """One side of the interval of one parameter."""

    sign: int  # -1 towards the lower end, 1 towards the upper
    guess: float  # at the distance from the estimate to the end
    tangent: Array | None  # dx along the profile for each unit of the parameter, if it is known


class Search:
    """A distance is measured from the estimate, and is never negative."""

    def __init__(self, refits: Refits, side: Side) -> None:
        self._refits, self._side, self._index = refits, side, side.indices[0]
        self._origin, box = float(refits.optimum.x[self._index]), refits.problem.box
        self._limit = float((box.upper if side.sign > 0 else box.lower)[self._index])
        self._limit_status = "bound"
        self._inside = refits.points[:1]  # each further than the one before
        self._outer: ProfilePoint | None = None  # the nearest point outside
        self._streak = 0  # the latest refits in a row that were inside, or if negative, outside

    def run(self) -> list[ProfilePoint]:
        """The end of the interval, as the only point of an edge."""
        value, status = self._find_end()
        middle = abs(value - self._origin) / 2
        # A search that went straight to its end leaves the curve in need of a point half way.
        if status == "closed" and min(map(self._distance, self._refits.points[1:])) > 1.5 * middle:
            if point := self._on_parabola(middle, self._side.threshold / 4):
                self._refits.points.append(point)
            else:
                self._refit(middle)
        return [ProfilePoint(self._moved(self._inside[-1].x, value), math.nan, status)]

    def _find_end(self) -> tuple[float, str]:
        for _ in range(_MOST_REFITS):
            if end := self._end_below_threshold():
                return end
            point = self._refit(self._narrowing() if self._outer else self._widening())
            if point.status == "closed" and self._refits.is_end(point.deviance):
                low, high = self._bracket()
                wanted = self._interpolated()
                distance = wanted if low <= wanted <= high else self._distance(point)
                return self._at(distance), "closed"
            self._record(point)
        return math.nan, "failed"

    def _end_below_threshold(self) -> tuple[float, str] | None:
        """The end and its status, if the search is over without meeting the threshold."""
        side, inner, outer, (low, high) = self._side, self._inside[-1], self._outer, self._bracket()
        unlimited = math.isinf(self._limit)
        at_limit = self._limit, "open" if unlimited else self._limit_status
        if outer is None:
            # With no standard error the guess rests on the estimate, which may be all but zero.
            expected = max(side.guess, MINOR) if side.tangent is None else side.guess
            return at_limit if low >= (_FARTHEST * expected if unlimited else high) else None
        far = low >= _FAR * side.guess and outer.status != "closed"
        if far and abs(inner.deviance - self._inside[-2].deviance) < MINUTE:
            return at_limit  # the profile had levelled off before the refits broke down
        # A bracket this narrow holds a jump or an edge. An end may lie very near the limit.
        value = float(inner.x[self._index])
        scale = max(min(low, abs(self._limit - value)), SINGLE_PRECISION * side.guess)
        narrow = high - low <= max(SINGLE_PRECISION * scale, 4 * np.spacing(abs(value)))
        if (narrow or self._streak == _STREAK) and self._reopens(outer):
            return self._end_below_threshold()
        if not narrow:
            return None
        if outer.x[self._index] == self._limit:  # where a model is often degenerate
            return at_limit
        return math.nan if outer.status == "failed" else value, outer.status

    def _reopens(self, outer: ProfilePoint) -> bool:
        """Whether the point outside proves inside, when refitted from the last one inside."""
        start = self._moved(self._inside[-1].x, outer.x[self._index])
        point = self._refits.refit([start], far=True, trusted=-math.inf)
        if point.deviance < self._side.threshold:
            self._inside.append(point)
            self._refits.points[:], self._outer, self._streak = self._inside, None, 1
        else:
            self._refits.points.pop()
        return self._outer is None

    def _widening(self) -> float:
        """The next distance while every point is inside."""
        low, wanted = self._bracket()[0], self._interpolated()
        if not low:
            guess = self._side.guess
            return guess if self._on_parabola(guess, self._side.threshold) else guess / 2
        # A profile that keeps falling short of the threshold gets ever longer steps.
        longest = _GROWTH * 2.0 ** max(self._streak - 2, 0) * low
        return wanted if low < wanted < longest and self._streak < 2 * _STREAK else longest

    def _on_parabola(self, distance: float, expected: float) -> ProfilePoint | None:
        """The predicted point, if its deviance is so near the parabola's that it needs no refit."""
        x = self._predicted(self._at(distance))
        guided = self._refits.corrects and x[self._index] != self._limit
        point = ProfilePoint(x, self._refits.deviance(x) if guided else math.nan)
        return point if abs(point.deviance / expected - 1) < 2 * MINOR else None

    def _narrowing(self) -> float:
        """The next distance within the bracket."""
        (low, high), wanted = self._bracket(), self._interpolated()
        if low < wanted < high and abs(self._streak) < _STREAK:
            return wanted
        if self._at(high) == self._limit:
            return high - MINOR * (high - low)
        return math.sqrt(low * high) if 0 < 4 * low < high else (low + high) / 2

    def _interpolated(self) -> float:
        """The distance at the threshold, by inverse interpolation in the nearest three points."""
        target = math.sqrt(self._side.threshold)
        nearest = sorted(self._nodes(), key=lambda point: abs(point.root - target))[:3]
        weights = _lagrange_weights(np.array([point.root for point in nearest]), target)
        return float(weights @ [self._distance(point) for point in nearest])

    def _predicted(self, value: float) -> Array:
        """Where the other parameters should be, from the polynomial through the nearest refits."""
        rows = np.array([point.x for point in self._nodes()])
        nearest = rows[np.argsort(np.abs(rows[:, self._index] - value))[:3]]
        # As changes from the nearest, so that a variable that has not moved stays exactly put.
        change = _lagrange_weights(nearest[:, self._index], value) @ (nearest - nearest[0])
        return self._moved(nearest[0] + np.where(np.isfinite(change), change, 0.0), value)

    def _nodes(self) -> list[ProfilePoint]:
        """The points to interpolate. While they are few, one more stands for the known slopes."""
        side, nodes = self._side, [p for p in self._refits.points if p.status == "closed"]
        if len(nodes) < 3 and side.tangent is not None:
            x = nodes[0].x + side.sign * SECOND_STEP * side.guess * side.tangent
            nodes.append(ProfilePoint(x, SECOND_STEP**2 * side.threshold))
        return nodes

    def _refit(self, distance: float) -> ProfilePoint:
        value, guess = self._at(distance), self._side.guess
        starts = [self._predicted(value), self._moved(self._inside[-1].x, value)]
        far = value == self._limit or distance > _FAR * guess
        # Any point below the threshold is inside, but only a true minimum above it is outside.
        trusted = self._side.threshold if distance > _GROWTH * guess else math.inf
        return self._refits.refit(starts, far, trusted)

    def _record(self, point: ProfilePoint) -> None:
        # Even a refit that failed shows that its point is inside, if it got below the threshold.
        if point.deviance < self._side.threshold:
            self._inside.append(point)
            self._streak = max(self._streak, 0) + 1
            return
        self._outer, self._streak = point, min(self._streak, 0) - 1
        if point.status == "constraint" and self._limit_status == "bound":
            sign = self._side.sign
            limit = self._refits.problem.feasible_limit(self._inside[-1].x, self._index, sign)
            if sign * (point.x[self._index] - limit) > 0:
                self._limit, self._limit_status, self._outer = limit, "constraint", None

    def _bracket(self) -> tuple[float, float]:
        """The distances of the last point inside, and of the first outside or else the limit."""
        furthest = float(self._outer.x[self._index]) if self._outer else self._limit
        return self._distance(self._inside[-1]), self._side.sign * (furthest - self._origin)

    def _distance(self, point: ProfilePoint) -> float:
        return abs(float(point.x[self._index]) - self._origin)

    def _at(self, distance: float) -> float:
        """The parameter's value at this distance, or the limit if that comes first."""
        within = distance < abs(self._limit - self._origin)
        return self._origin + self._side.sign * distance if within else self._limit

    def _moved(self, x: Array, value: float) -> Array:
        return np.where(np.arange(x.size) == self._index, value, x)


def end_values(sides: list[Side], traces: list[Trace]) -> Array:
    """A row of lower ends and a row of upper ends, from the two sides of each parameter in turn."""
    ends = [trace.edge[0].x[side.indices[0]] for side, trace in zip(sides, traces, strict=True)]
    return np.array([ends[::2], ends[1::2]])


def _lagrange_weights(nodes: Array, at: float) -> Array:
    """The weights of the values at `nodes` in their interpolating polynomial."""
    others = [np.delete(nodes, place) for place in range(nodes.size)]
    return np.array(
        [np.prod((at - rest) / (node - rest)) for node, rest in zip(nodes, others, strict=True)]
    )
