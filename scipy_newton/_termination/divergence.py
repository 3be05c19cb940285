"""Recognises a run that has no minimum to find."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding, indices
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._levels import AMPLE, AS_ZERO, FARTHEST, HARDLY, HARMLESS, SLIGHT
from scipy_newton._linalg.dense import any_of
from scipy_newton._termination.evidence import probe
from scipy_newton._termination.path import STREAK

# No sensible start leaves x to grow by this factor. Much further out, rounding hides the gradient.
_RUNAWAY_X = 1e13
# Before that is said, f is tried this many times further out, for as long as it falls.
_LOOKS = 7
# No sensible start leaves f to fall to this multiple of its first size.
_RUNAWAY_F = 1e30
# After x has grown by this factor, a flat direction is an asymptote that rounding has hidden.
_FLAT_FAR_OUT = 1e8
# An f this small is about to underflow, after which any function looks level.
_VANISHING = 1e-250
# This many steps with a collapsed variable, or values of -inf, show a pole.
_SIGNS_OF_A_POLE = 20


class Divergence:
    """Watches the iterates for f falling without end, or x leaving for infinity.

    With `limits`, the caller judges a run whose f has reached a limit on the way.
    """

    def __init__(self, problem: Problem, limits: bool = False) -> None:
        self._problem, self._limits = problem, limits
        self._streaks: Array = np.zeros(problem.variables.count)  # outward steps in a row
        self._collapses = 0
        self._horizon: Array | None = None  # how far out f has been seen to rise again
        self._first: Iterate | None = None
        self._last: Iterate | None = None
        self._extent: Array | float = np.inf  # the largest |x| up to the last real gain
        # The variables that have run away as f all but stopped falling.
        self.at_limit: Mask = np.zeros(problem.variables.count, dtype=bool)

    def observe(self, point: Iterate) -> Finding | None:
        """Note the point, and end the run if it has run away."""
        last, trials = self._last, self._problem.trials
        if last is not None and last.x is point.x:
            return None
        # Its derivatives are left out, since for a large problem they take much memory.
        self._last, self.at_limit = (
            Iterate(point.x, point.value, point.extent, point.x, point.source),
            np.zeros(point.x.size, dtype=bool),
        )
        if last is None:
            return None
        first = self._first = self._first or self._last
        sizes = np.abs(point.x)
        outward = sizes > (1 + HARDLY) * last.extent
        self._streaks = (self._streaks + 1) * outward
        gain, progress = last.value - point.value, trials.progress(point.value)
        if gain > SLIGHT * progress:
            self._extent = point.extent
            self._collapses += any_of((sizes > 0) & (sizes < AS_ZERO * point.extent))
        # Only points that nearly meet the constraints say anything about f.
        if not self._problem.feasible_set.contains(point, AMPLE):
            return None
        if max(trials.minus_infinities, self._collapses) >= _SIGNS_OF_A_POLE:
            return Finding(Cause.POLE)
        depth = max(1.0, abs(trials.first_value), abs(first.value))
        if point.value < min(-_RUNAWAY_F * depth, 2 * last.value):
            return self.escape(point, outward)
        escaping = self._streaks >= (STREAK if point.value <= trials.ceiling else 2)
        if not any_of(escaping):
            return None
        if 0 < abs(point.value) < _VANISHING:
            escaping &= self._problem.feasible_set.projected_gradient(point) * point.x <= 0
        else:
            escaping &= self._grown(point, _RUNAWAY_X) & (sizes > 1.2 * last.extent)
            falling = point.value <= trials.ceiling
            if falling and any_of(escaping) and self._horizon is None:
                self._horizon = self._turn(self._problem.prepared(point), escaping) * np.maximum(
                    sizes, 1.0
                )
            escaping &= sizes > (0.0 if self._horizon is None else self._horizon)
        if not any_of(escaping):
            return None
        # f has reached its limit once a step far out gains next to nothing.
        if not (self._limits and 0 <= gain <= HARMLESS * progress):
            return self.escape(point, escaping)
        self.at_limit = escaping
        return None

    def _turn(self, point: Iterate, escaping: Mask) -> float:
        """The factor on one escaping variable at which f rises again, or 0 if it never does.

        The variable's scale may simply be huge.
        """
        problem, lowest = self._problem, point.value
        axis = np.arange(point.x.size) == np.argmax(escaping)
        for factor in FARTHEST ** np.arange(1, _LOOKS + 1):
            value = probe(problem, point, np.where(axis, factor, 1) * point.x)[1]
            if value > lowest + SLIGHT * problem.trials.progress(point.value):
                return float(factor)
            if not value < lowest - HARMLESS * problem.trials.progress(point.value):
                break
            lowest = value
        return 0.0

    def lost(self, point: Iterate) -> Mask:
        """The variables so far out that rounding hides whether f falls, or the constraints hold."""
        problem = self._problem
        hidden = problem.prepared(point).model.noise > SLIGHT * problem.trials.progress(point.value)
        # A constraint's tolerance grows with its terms, and so with a variable that runs off.
        excused = problem.feasible_set.violation(point) > SLIGHT
        ran_off = np.abs(point.x) > FARTHEST * self._extent
        return self._grown(point, _FLAT_FAR_OUT) & (hidden | excused & ran_off)

    def _grown(self, point: Iterate, factor: float) -> Mask:
        return np.abs(point.x) > factor * np.maximum((self._first or point).extent, 1)

    def escape(self, point: Iterate, escaping: Mask) -> Finding:
        """The end of a run in which these variables leave for infinity."""
        risen = point.value > self._problem.trials.ceiling
        return Finding(Cause.DIVERGED if risen else Cause.UNBOUNDED, running=indices(escaping))
