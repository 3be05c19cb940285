"""Follows the edge of the confidence region of two parameters, by continuation.

The search works in a plane in which the region is about as large as the unit circle, and goes
anticlockwise. Each new point lies on a small circle about the last, where that circle leaves the
region. So one search, for the angle, serves whether the region ends at the threshold, a bound, a
constraint or the edge of f's domain, and the region need not be convex.
"""

from __future__ import annotations

import cmath
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.levels import MARGINAL, MINOR, MINUTE, ROOT_EPSILON, ROUNDING, SHRINKAGE
from scipy_newton._core.status import Status
from scipy_newton._inference.profile_problem import FitProblem
from scipy_newton._inference.profile_refits import Optimum, ProfilePoint, ProfileRefits, searched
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
_EDGES = {Status.CONVERGED: "domain", Status.NOT_FINITE: "domain", Status.INFEASIBLE: "constraint"}


@dataclass(frozen=True)
class Region:
    """What to trace."""

    indices: list[int]
    threshold: float  # of the deviance
    axes: Array  # takes the unit circle to the expected edge, less the estimates
    window: Box  # holds the two parameters, and lies within their bounds
    aim: Array  # a direction from the estimates into the region
    angle: float  # by which a step turns, if the edge is as expected
    labels: list[str] | None  # for the lines of progress


@dataclass(frozen=True)
class Vertex:
    """A point of the edge."""

    place: complex  # in the plane of the search
    point: ProfilePoint
    status: str  # as `Contour` describes


@dataclass(frozen=True)
class Outline:
    """What was found. The last vertex is the first again, unless the search failed."""

    vertices: list[Vertex]
    lowest: ProfilePoint
    calls: int


def outline(region: Region, problem: FitProblem, optimum: Optimum) -> Outline:
    """The edge of the part of the region that holds the optimum."""
    return searched(
        lambda refits: _Walk(refits, optimum, region).run(), problem, optimum, region.indices
    )


class _Walk:
    """The vertices so far. A place or a direction in the plane is a complex number."""

    def __init__(self, refits: ProfileRefits, optimum: Optimum, region: Region) -> None:
        self._refitter, self._refits, self._region = refits.refitter, refits, region
        self._centre, self._lowest = optimum.x[region.indices], ProfilePoint(optimum.x, 0.0)
        self._vertices, self._last = list[Vertex](), Vertex(0j, self._lowest, "failed")
        # How all the parameters change across the plane.
        self._tangents: Array = np.zeros((optimum.x.size, 2))
        # The slope of `_excess` across the edge, which is about 1 / the region's half-width there.
        self._slope = self._steepest = 1.0
        self._miss = 0.0  # the excess at the last prediction
        if optimum.covariance is not None:
            inverse = np.linalg.pinv(region.axes).T * region.threshold
            self._tangents = optimum.covariance[:, region.indices] @ inverse

    def run(self) -> Outline:
        region = self._region
        ray = complex(*np.linalg.solve(region.axes, region.aim))
        heading, room = (
            ray / abs(ray),
            float(region.window.room(self._centre, region.aim)) * abs(ray),
        )
        length = min(1.0, room)
        first = self._crossing(lambda t: t * length * heading, (0, 2 * room / length), 1.0, length)
        if first is None or not self._follow(first, 1j * heading):
            self._vertices.append(Vertex(self._last.place, self._last.point, "failed"))
        return Outline(self._vertices, self._lowest, self._refitter.count)

    def _follow(self, first: Vertex, heading: complex) -> bool:
        """Add vertices until the edge meets itself, and say whether it did."""
        self._vertices, self._last, angle = [first], first, self._region.angle
        step, bend = angle / self._steepest / 2, 1.0
        for _ in range(round(_MOST_STEPS * 2 * math.pi / angle)):
            last, width = self._last.place, 1 / max(self._slope, 1.0)
            narrowest, size = 1 / self._steepest, max(abs(last), 1.0)
            cornering = step <= _CORNER_STEP * angle * narrowest
            found = self._stepped(step * heading, bend * step, size, cornering)
            if found is None:
                if (step := SHRINKAGE * step) < MINUTE**2 * narrowest:
                    return False
                continue
            turn = cmath.phase((found.place - last) / heading)
            heading, bend = (found.place - last) / step, turn / step * (abs(turn) < _SHARP * angle)
            self._vertices.append(found)
            self._last = found
            # A chord leaves the edge by about step · turn, and a prediction misses it by step³.
            by_turn = angle * math.sqrt(size * width**0.5 / (step * abs(turn) + ROUNDING))
            by_miss = (MINOR / (self._miss + ROUNDING)) ** (1 / 3)
            step = min(
                step * min(max(min(by_turn, by_miss), 0.5), 2.0), size * min(2 * angle, _LONGEST)
            )
            if self._closes(heading, step, bend):
                return True
        return False

    def _stepped(self, chord: complex, turn: float, size: float, sharp: bool) -> Vertex | None:
        """The next vertex, after about this turn to the left. Only if `sharp` may it be large."""
        angle = self._region.angle
        limit = math.pi if sharp else min(_SHARP * angle, 2 * size * angle**2 / abs(chord))
        last, guess = self._last.place, -min(max(turn, -limit / 2), limit / 2)
        return self._crossing(
            lambda t: last + chord * cmath.exp(-1j * t), (-limit, limit), guess, abs(chord), sharp
        )

    def _closes(self, heading: complex, step: float, bend: float) -> bool:
        """Whether an earlier vertex is just ahead, and faces the same way. If so, join it."""
        places = np.array([vertex.place for vertex in self._vertices])
        ahead, along = (places[:-2] - places[-1]) / heading, np.diff(places)[:-1] / heading
        misses = abs(ahead - abs(ahead) * np.exp(1j * bend * (step + abs(ahead)) / 2))
        facing = (misses < _ALIGNED * np.minimum(abs(ahead), 1 / self._slope)) & (
            (along / ahead).real > 0
        )
        distances = np.where(facing, abs(ahead), np.inf)
        if not distances.min(initial=np.inf) <= 1.5 * step:
            return False
        start = int(distances.argmin())
        self._vertices = [*self._vertices[start:], self._vertices[start]]
        return True

    def _crossing(
        self,
        path: Callable[[float], complex],
        limits: tuple[float, float],
        t: float,
        speed: float,
        thorough: bool = True,
    ) -> Vertex | None:
        """Where the path leaves the region as t rises, by the secant method within a bracket.

        Unless it is `thorough`, it gives up when the secant points beyond the `limits`.
        """
        (low, high), inner, outer, before = limits, None, None, (math.nan, math.nan)
        angle, last, slope = self._region.angle, self._last, self._slope
        # A point's error must be small beside the bend of the edge over one step. So a short step
        # has a tight tolerance, about the level of the last point.
        share = min(speed * slope / angle, 1.0)
        tolerance = share * min(MINUTE, angle**2 / 25)
        level = max(self._excess(last.point), -MARGINAL if last.status == "closed" else 0.0)
        level *= 1 if thorough else 1 - share
        # Only a bracket tells the two sides of a thin part apart, and too low a slope would make
        # the first correction leap across it.
        wary = thorough or _THIN * self._steepest > 1
        slope = self._steepest if thorough or share < 1 / 2 else slope
        for trial in range(_MOST_TRIALS):
            if at_edge := self._is_beyond(path(t)):
                high = t = self._edge(path, low, t)
                if t - limits[0] < ROOT_EPSILON:
                    return None
            found = Vertex(path(t), self._refit(path(t), at_edge), "closed")
            excess = self._excess(found.point) - level
            smooth = math.isfinite(excess) and found.point.status is Status.CONVERGED
            self._miss = self._miss if trial else abs(excess) * smooth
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
            if (
                best
                and abs(self._excess(best.point) - level) <= tolerance
                and best.point.status is Status.CONVERGED
            ):
                self._slope, self._steepest = slope, max(slope, self._steepest)
                return best
            # A finite jump may prove to be only steep, and a thin region may lie at the very limit.
            steep = outer and math.isfinite(outer.point.deviance) and (inner or thorough)
            if high - low < (ROOT_EPSILON if steep else MINUTE):
                self._miss = 0.0
                return inner and self._at_limit(inner, inner if high == low else outer)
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

    def _at_limit(self, inner: Vertex, outer: Vertex | None) -> Vertex | None:
        """The vertex, where the deviance does not pass smoothly through the threshold."""
        if outer is None:
            return None
        indices, x = self._region.indices, outer.point.x
        if not self._refitter.problem.box.clearance(x)[indices].all():
            status = "bound"  # even if f is not finite on it
        elif not self._region.window.clearance(x[indices]).all():
            status = "open"
        elif inner.point.deviance > (1 - MARGINAL) * self._region.threshold:
            status = "closed"  # noise made the jump
        else:
            status = _EDGES.get(outer.point.status, "")
        return Vertex(inner.place, inner.point, status) if status else None

    def _pair(self, place: complex) -> Array:
        return np.asarray(self._centre + self._region.axes @ [place.real, place.imag])

    def _is_beyond(self, place: complex) -> bool:
        return bool((self._region.window.clearance(self._pair(place)) <= 0).any())

    def _edge(self, path: Callable[[float], complex], inside: float, outside: float) -> float:
        """Where the path leaves the window, which takes no call."""
        while outside - inside > ROUNDING * (1 + abs(outside)):
            middle = (inside + outside) / 2
            inside, outside = (
                (inside, middle) if self._is_beyond(path(middle)) else (middle, outside)
            )
        return outside

    def _refit(self, place: complex, at_edge: bool) -> ProfilePoint:
        region, last, refits = self._region, self._last, self._refits
        move = np.array([(place - last.place).real, (place - last.place).imag])
        predicted = self._refitter.problem.box.clip(last.point.x + self._tangents @ move)
        nearest = last.point.x.copy()
        predicted[region.indices] = nearest[region.indices] = region.window.clip(self._pair(place))
        with self._refitter.far_away() if at_edge else contextlib.nullcontext():
            point = refits.corrected(
                predicted, lambda deviance: abs(deviance / region.threshold - 1) <= MARGINAL
            ) or refits.minimised([predicted, nearest])
        if point.status is Status.CONVERGED and point.deviance < 2 * region.threshold:
            # Broyden's update, damped for a move so short that the refits' errors would swamp it.
            miss = point.x - last.point.x - self._tangents @ move
            self._tangents += np.outer(miss, move) / (move @ move + MARGINAL**2)
        self._lowest = min(self._lowest, point, key=lambda seen: seen.deviance)
        if region.labels is not None:
            pair = zip(region.labels, point.x[region.indices], strict=True)
            progress = f"deviance {point.deviance:.5g} of {region.threshold:.5g}"
            print(", ".join(f"{a} = {b:.7g}" for a, b in pair) + f": {progress}", flush=True)
        return point
