"""Recognises a run that has no minimum to find."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._loop.ending import Ending, listed
from scipy_newton._problem.problem import Point, Problem
from scipy_newton._status import Status

# Growth of x beyond its first steps, and of -f, that no sensible start leaves to be done.
# Much further out, the rounding of x would hide the slope.
_RUNAWAY_X, _RUNAWAY_F = 1e13, 1e30
# An f this small is about to underflow, after which any function looks level.
_VANISHING = 1e-250
# A variable is escaping if it has grown by this fraction, to a new extreme, for this many steps.
_OUTWARD, _STREAK = 1e-4, 4
_MINUS_INFINITIES = 20
# Steps that gain less than this fraction of the decrease so far, yet carry x outward, are on an
# asymptote.
_ASYMPTOTIC = 1e-5
# A variable that has shrunk by this factor, while f falls as fast as ever, is nearing a pole.
_COLLAPSE = 1e-60


class Divergence:
    """Watches the iterates for f falling without end, or x leaving for infinity."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._streaks = np.zeros(problem.variables.count)
        self._idle_steps = np.zeros(problem.variables.count)  # outward, and gaining next to nothing
        self._collapses = 0
        self._first: Point | None = None
        self._last: Point | None = None

    def observe(self, point: Point) -> Ending | None:
        """Note the point, and end the run if it has run away."""
        last, self._last = self._last, point
        if last is None or last is point:
            return None
        first = self._first = self._first or point
        outward = np.abs(point.x) > (1 + _OUTWARD) * last.extent
        self._streaks = np.where(outward, self._streaks + 1, 0)
        progress = self._problem.first_value - point.value
        if last.value - point.value > _ASYMPTOTIC * progress:
            self._idle_steps[:] = 0
        self._idle_steps = np.where(outward, self._idle_steps + 1, self._idle_steps)
        depth = max(1.0, abs(self._problem.first_value), abs(first.value))
        if self._problem.minus_infinities >= _MINUS_INFINITIES:
            return self.minus_infinity(point)
        if point.value < -_RUNAWAY_F * depth and point.value < 2 * last.value:
            return self._ending(point, outward)
        collapsing = (np.abs(point.x) < _COLLAPSE * point.extent) & (point.x != last.x)
        if collapsing.any() and last.value - point.value > 1e-4 * progress:
            self._collapses += 1
            if self._collapses > 2 * _STREAK:
                return self.minus_infinity(point)
        escaping = self._streaks >= _STREAK
        if not escaping.any():
            return None
        if 0 < abs(point.value) < _VANISHING * min(1.0, abs(first.value) / _VANISHING**0.5):
            return self._ending(point, escaping)
        far = escaping & (np.abs(point.x) > _RUNAWAY_X * np.maximum(first.extent, 1.0))
        growing = np.abs(point.x) > 1.2 * last.extent
        return self._ending(point, far) if (far & growing).any() else None

    def levelled_off(self, point: Point, level: list[Array]) -> Ending | None:
        """The end if f is level only because x has been escaping along an asymptote."""
        scale = self._problem.model(point).scale
        for step in level:
            share = np.abs(step) * scale
            escaping = (
                (self._idle_steps > _STREAK) & (step * point.x > 0) & (share > 0.1 * share.max())
            )
            if escaping.any():
                return self._ending(point, escaping)
        return None

    def minus_infinity(self, point: Point) -> Ending:
        """The end beside a point where f is -inf."""
        return Ending(
            Status.UNBOUNDED,
            f"f is unbounded below: it is {point.value:.6g} at x, and -inf close by. Check for a "
            "logarithm or a division that can reach zero, and keep it away with `bounds`.",
        )

    def _ending(self, point: Point, escaping: Mask) -> Ending:
        names = listed([self._problem.variables.name(i) for i in np.flatnonzero(escaping).tolist()])
        reached = f", where |x| is up to {np.abs(point.x[escaping]).max():.3g}" if names else ""
        cause = f" with the growth of {names}{reached}" if names else ""
        return Ending(
            Status.UNBOUNDED,
            f"f is unbounded below, or has no minimum at finite x: it keeps falling{cause}, and "
            f"has reached {point.value:.6g}. Check its sign, add `bounds` or a penalty, or start "
            "nearer to a local minimum.",
        )
