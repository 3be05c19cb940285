"""Follows the edge of the confidence region of two parameters, by continuation.

The search works in a plane in which the region is about as large as the unit circle, and goes
anticlockwise. Each new point lies on a small circle about the last, where that circle leaves the
region. So one search, for the angle, serves whether the region ends at the threshold, a constraint
or the edge of f's domain, and the region need not be convex. A step is clipped to the bounds.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._inference.profile_refits import ProfilePoint, Refits, Task
from scipy_newton._levels import MARGINAL, MINOR, MINUTE, ROOT_EPSILON, ROUNDING, SHRINKAGE
from scipy_newton._linalg.box import Box

# A step turns by at most this many times the usual angle, unless it is short enough for a corner.
_SHARP = 3.0
# Only a step shorter than this fraction of the usual one for the narrowest part may turn a corner.
_CORNER_STEP = 1 / 16
# The edge has met itself if it would miss a vertex by less than this fraction of both the distance
# to it and the region's half-width.
_ALIGNED = 0.5
# No step is longer than this fraction of the region's size, lest it land on another arm.
_LONGEST = 0.2
# A region is thin if its half-width is somewhere below this.
_THIN = 0.3
# The search gives up after this many steps for each point that an ellipse would have.
_MOST_STEPS = 50
# The most trials in the search for one point, which allows for bisection down to rounding.
_MOST_TRIALS = 60


@dataclass(frozen=True)
class Region(Task):
    """The region of two parameters."""

    axes: Array  # takes the unit circle to the expected edge, less the estimates
    window: Box  # holds the two parameters, and lies within their bounds
    aim: Array  # a direction from the estimates into the region
    angle: float  # by which a step turns, if the edge is as expected


class Walk:
    """A place or a direction in the plane of the search is a complex number."""

    def __init__(self, refits: Refits, region: Region) -> None:
        self._refits, self._region, optimum = refits, region, refits.optimum
        self._centre, self._last = optimum.x[region.indices], refits.points[0]
        # How all the parameters change across the plane.
        self._tangents: Array = np.zeros((optimum.x.size, 2))
        # The slope of `_excess` across the edge, which is about 1 / the region's half-width there.
        self._slope = self._steepest = 1.0
        if optimum.covariance is not None:
            inverse = np.linalg.pinv(region.axes).T * region.threshold
            self._tangents = optimum.covariance[:, region.indices] @ inverse

    def run(self) -> list[ProfilePoint]:
        """The vertices. The last is the first again, unless the search failed."""
        ray = complex(*np.linalg.solve(self._region.axes, self._region.aim))
        room = float(self._region.window.room(self._centre, self._region.aim)) * abs(ray)
        length, heading = min(1.0, room), ray / abs(ray)
        first = self._crossing(lambda t: t * length * heading, (0, 2 * room / length), 1.0, length)
        return (
            self._follow(first, 1j * heading) if first else [replace(self._last, status="failed")]
        )

    def _follow(self, first: ProfilePoint, heading: complex) -> list[ProfilePoint]:
        """Add vertices until the edge meets itself, or is lost."""
        vertices, self._last, angle = [first], first, self._region.angle
        places = [self._place(first.x)]
        step, bend = angle / self._steepest / 2, 1.0
        for _ in range(round(_MOST_STEPS * 2 * math.pi / angle)):
            width, narrowest = 1 / max(self._slope, 1.0), 1 / self._steepest
            size = max(abs(places[-1]), 1.0)
            cornering = step <= _CORNER_STEP * angle * narrowest
            found = self._stepped(places[-1], step * heading, bend * step, size, cornering)
            if found is None:
                if (step := SHRINKAGE * step) < MINUTE**2 * narrowest:
                    break
                continue
            vertices.append(found)
            places.append(self._place(found.x))
            chord, self._last = places[-1] - places[-2], found
            turn = cmath.phase(chord / heading)
            heading, bend = chord / abs(chord), turn / step * (abs(turn) < _SHARP * angle)
            # A chord leaves the edge by about step · turn.
            growth = angle * math.sqrt(size * width**0.5 / (step * abs(turn) + ROUNDING))
            step = min(step * min(max(growth, 0.5), 2.0), size * min(2 * angle, _LONGEST))
            start = self._vertex_ahead(np.array(places), heading, step, bend)
            if start is not None:
                return [*vertices[start:], vertices[start]]
        return [*vertices, replace(self._last, status="failed")]

    def _stepped(
        self, last: complex, chord: complex, turn: float, size: float, sharp: bool
    ) -> ProfilePoint | None:
        """The next vertex, after about this turn to the left. Only if `sharp` may it be large."""
        angle = self._region.angle
        limit = math.pi if sharp else min(_SHARP * angle, 2 * size * angle**2 / abs(chord))
        guess = -min(max(turn, -limit / 2), limit / 2)
        return self._crossing(
            lambda t: last + chord * cmath.exp(-1j * t), (-limit, limit), guess, abs(chord), sharp
        )

    def _vertex_ahead(self, places: Any, heading: complex, step: float, bend: float) -> int | None:
        """An earlier vertex that is just ahead, and faces the same way, if there is one."""
        ahead, along = (places[:-2] - places[-1]) / heading, np.diff(places)[:-1] / heading
        misses = abs(ahead - abs(ahead) * np.exp(1j * bend * (step + abs(ahead)) / 2))
        aligned = misses < _ALIGNED * np.minimum(abs(ahead), 1 / self._slope)
        distances = np.where(aligned & ((along / ahead).real > 0), abs(ahead), np.inf)
        return int(distances.argmin()) if distances.min(initial=np.inf) <= 1.5 * step else None

    def _crossing(
        self,
        path: Callable[[float], complex],
        limits: tuple[float, float],
        t: float,
        speed: float,
        thorough: bool = True,
    ) -> ProfilePoint | None:
        """Where the path leaves the region as t rises, by the secant method within a bracket.

        Unless it is `thorough`, it gives up when the secant points beyond the `limits`.
        """
        (low, high), inner, outer, before = limits, None, None, (math.nan, math.nan)
        angle, last, slope = self._region.angle, self._last, self._slope
        # A point's error must be small beside the bend of the edge over one step. So a short step
        # has a tight tolerance, about the level of the last point.
        share = min(speed * slope / angle, 1.0)
        tolerance = share * min(MINUTE, angle**2 / 25)
        level = self._excess(last) if self._refits.is_end(last.deviance) else 0.0
        level *= 1 if thorough else 1 - share
        # Only a bracket tells the two sides of a thin part apart.
        wary = thorough or _THIN * self._steepest > 1
        for trial in range(_MOST_TRIALS):
            found = self._refit(path(t))
            excess = self._excess(found) - level
            smooth = math.isfinite(excess) and found.status == "closed"
            if excess < 0 and (limit := self._limit_at(found)):
                return replace(found, status=limit)
            # Even a refit that failed shows that its point is inside, if it is below the threshold.
            if excess < 0:
                low, inner = t, found
            else:
                high, outer = t, found
            # The secant method must gain, and within a bracket halve the excess, or it gives way.
            trusted = smooth and not abs(excess) > abs(before[1]) / (2 if inner and outer else 1)
            if smooth and (secant := (excess - before[1]) / (t - before[0]) / speed) > 0:
                slope = secant if trusted or not outer else slope
            best = inner and outer if wary else found
            if best and abs(self._excess(best) - level) <= tolerance and best.status == "closed":
                self._slope, self._steepest = slope, max(slope, self._steepest)
                return best
            # A finite jump may prove to be only steep, and a thin region may lie at the very limit.
            steep = outer and math.isfinite(outer.deviance) and (inner or thorough)
            if high - low < (ROOT_EPSILON if steep else MINUTE):
                return inner and outer and self._at_jump(inner, outer)
            wanted = wary * tolerance / (2 if inner else -2)
            near = trusted or (smooth and abs(excess) <= tolerance and not (inner and outer))
            before, t = (t, excess), t + (wanted - excess) / (slope * speed) if near else math.nan
            if not low < t < high:
                if not (thorough or inner) and smooth and trial:
                    return None
                t = (low + high) / 2
        return None

    def _excess(self, point: ProfilePoint) -> float:
        return point.root / math.sqrt(self._region.threshold) - 1

    def _at_jump(self, inner: ProfilePoint, outer: ProfilePoint) -> ProfilePoint | None:
        """The vertex, where the deviance does not pass smoothly through the threshold."""
        cause = "domain" if outer.status == "closed" else outer.status
        noise = self._refits.is_end(inner.deviance)
        status = self._limit_at(outer) or ("closed" if noise else cause)
        return None if status == "failed" else replace(inner, status=status)

    def _limit_at(self, point: ProfilePoint) -> str:
        """The status of a point on the edge of the window, or else nothing."""
        indices = self._region.indices
        if not self._refits.problem.box.clearance(point.x)[indices].all():
            return "bound"
        return "" if self._region.window.clearance(point.x[indices]).all() else "open"

    def _place(self, x: Array) -> complex:
        return complex(*np.linalg.solve(self._region.axes, x[self._region.indices] - self._centre))

    def _refit(self, place: complex) -> ProfilePoint:
        """The best fit at this place, or at the nearest one in the window."""
        region, last = self._region, self._last
        pair = region.window.clip(self._centre + region.axes @ [place.real, place.imag])
        move = np.linalg.solve(region.axes, pair - last.x[region.indices])
        predicted, nearest = last.x + self._tangents @ move, last.x.copy()
        predicted[region.indices] = nearest[region.indices] = pair
        # A step that the window cuts clearly short has run into a corner, and must turn more.
        if np.hypot(*move) < (1 - MINOR) * abs(place - self._place(last.x)):
            return ProfilePoint(nearest, math.nan, "failed")
        at_edge = not region.window.clearance(pair).all()
        point = self._refits.refit([predicted, nearest], far=at_edge)
        if point.status == "closed" and point.deviance < 2 * region.threshold:
            # Broyden's update, damped for a move so short that the refits' errors would swamp it.
            miss = point.x - last.x - self._tangents @ move
            self._tangents += np.outer(miss, move) / (move @ move + MARGINAL**2)
        return point
