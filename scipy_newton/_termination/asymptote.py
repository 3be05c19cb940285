"""Follows a path that leads to a minimum at infinity, by extrapolating it.

Along such a path each variable follows a power law, so a valley is curved, and Newton's steps crawl
along it. One leap and a few corrections go as far as dozens of them. Once a leap gains nothing and
loses nothing, f has reached its limit.
"""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._levels import CLEAR, PRECISE, ROUNDS, SIGNIFICANT, SLIGHT
from scipy_newton._linalg.matrices import SMALL
from scipy_newton._termination.evidence import persists, probe
from scipy_newton._termination.path import LEAST_GROWTH, NEGLIGIBLE, WORTHWHILE, Path, Trend
from scipy_newton._termination.valley import VALLEY_CORRECTIONS

# A leap multiplies the leading variable's distance from the start by at most one of these. The
# second follows a leap that gained, and the third first tests a verdict.
_FIRST_FACTOR, _LATER_FACTOR, _SHORT_FACTOR = 2.0, 4.0, 1.3
# A trend's gains fall no faster than the distance to this power, or Newton's steps will do.
_STEEPEST = 3.0


class Asymptote:
    """`limit` is the step of the last leap, if f was level over it."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem, self._path = problem, path
        # A trend is followed once its iterations have cost as much as a few leaps.
        self._patience = self._due = ROUNDS + 2 * problem.variables.count
        self._leaping = False  # whether the last leap gained
        self._led = np.zeros(problem.variables.count, dtype=bool)  # the variables of such leaps
        self._refuted: Mask | bool = False  # the variables that seemed to run off, and did not
        self._outward: Mask | bool = False  # those that seem to now
        self._scattered = False  # whether f was mere rounding error at the end of the last leap
        self.limit: Array | None = None

    @property
    def reached(self) -> bool:
        """Whether f seems to be at its limit."""
        return self.limit is not None or self._outward is not False

    def follow(self, point: Iterate) -> Iterate | None:
        """At each new iterate: a lower point by a leap, if the run has long followed a trend."""
        path, iterations = self._path, self._problem.budget.iterations
        outward = path.moved_outward(negligible := path.negligible(point))
        new = outward is not None and bool((outward > self._refuted).any())
        self.limit, self._outward = None, outward if outward is not None and new else False
        if new or iterations < self._due or point.x.size > SMALL:
            return None
        trend = path.trend(_LATER_FACTOR if self._leaping else _FIRST_FACTOR)
        self._due, leaping, self._leaping = iterations + ROUNDS // 2, self._leaping, False
        if trend is None or trend.steps < self._patience or trend.factor < _FIRST_FACTOR:
            return None
        earlier, later = -np.diff(trend.values)
        if not 0 < later < earlier < trend.factor**_STEEPEST * later:
            return None
        margin = max(WORTHWHILE * negligible, CLEAR * point.model.noise)
        lower = self._leap(point, trend, np.arange(point.x.size) == trend.lead, margin)
        if later * later > SIGNIFICANT * margin * earlier:  # the trend denies that it was level
            self.limit = None
        # An ordinary step comes between two leaps, for the variables that they leave alone.
        self._leaping = lower is not None
        self._led[trend.lead] |= self._leaping
        self._due = iterations + (2 if lower or leaping else iterations)
        return lower

    def suspected(self, point: Iterate) -> bool:
        """Whether some variable has run outward for a slight gain."""
        slight = SLIGHT / NEGLIGIBLE * self._path.negligible(point)
        return self.reached or self._path.moved_outward(slight) is not None

    def test(self, point: Iterate, flat: Mask, margin: float) -> Iterate | None:
        """At a verdict: leaps, if one of the `flat` variables has been running outward."""
        within = max(SLIGHT * self._problem.trials.progress(point.value), margin)
        flat = flat | self._led
        outward = self._path.moved_outward(within) if self.limit is None and flat.any() else None
        if outward is None:
            return None
        margin = max(margin, WORTHWHILE * self._path.negligible(point))
        # The short leap shows whether f turns to rounding error, before the long one could meet
        # errors so gross that they no longer scatter.
        for factor in (_SHORT_FACTOR, _FIRST_FACTOR):
            if (trend := self._path.trend(factor, outward & flat)) is None:
                break
            lower = self._leap(point, trend, outward & flat, margin)
            if self.limit is None or self._scattered:
                return lower
        return None

    def refute(self) -> None:
        """Take note that f only seemed to be at its limit."""
        self._refuted, self._outward = self._refuted | self._outward, False

    def running(self, point: Iterate) -> Mask:
        """The variables that the level leap took a good way outward."""
        return np.asarray((0 if self.limit is None else self.limit) / point.x > LEAST_GROWTH - 1)

    def _leap(self, point: Iterate, trend: Trend, outward: Mask, margin: float) -> Iterate | None:
        """A point further along that is lower by `margin`. If f is level instead, set `limit`."""
        problem, (earlier, later) = self._problem, np.abs(np.diff(trend.values)) + margin
        last = (trend.points[2] - trend.points[1]) * point.model.scale
        # A variable moves along a valley if Hᵢᵢ·Δxᵢ² dwarfs the gain over the same stretch.
        step = np.where(outward | (last * last > PRECISE * later), trend.extrapolated(), 0.0)
        self.limit, self._scattered = None, False
        if problem.box.room(point.x, step) < 1:
            return None
        x, value = probe(problem, point, point.x + step)
        if np.count_nonzero(step) > 1 and value > point.value + margin:
            x, value = self._corrected(point, x, value, trend.lead)
        # A gain that is in keeping with the trend is no accident of rounding.
        expected = 1 / 2 < (point.value - value) * earlier / later / later < 2
        if abs(value - point.value) > margin and not expected:
            self._scattered = not persists(problem, point, x, value)
        if self._scattered or not abs(value - point.value) > margin:
            self.limit = step
        elif value < point.value:
            return problem.move(point, x, value, Move.JUMP)
        return None

    def _corrected(self, point: Iterate, x: Array, value: float, lead: int) -> tuple[Array, float]:
        """Newton steps in the other variables, back to a floor that has turned on the way."""
        problem, here = self._problem, point
        with problem.calls.context.probing():
            for _ in range(VALLEY_CORRECTIONS if point.x.size <= SMALL else 0):
                if (moved := problem.move(here, x, value, Move.JUMP)) is None:
                    break
                here, radius = (
                    problem.prepared(moved),
                    SIGNIFICANT * math.sqrt(abs(value - point.value)),
                )
                step = here.model.step_without(lead, radius)
                ahead, lower = probe(problem, here, problem.displaced(here, step))
                if not lower < value:
                    break
                x, value, gain = ahead, lower, value - lower
                if gain < abs(value - point.value):
                    break
        return x, value
