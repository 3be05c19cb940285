"""Recognises a run that has no minimum to find."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.text import listed

# Growth of x beyond its first step, and of -f, that no sensible start leaves to be done.
# Much further out, the rounding of x would hide the slope.
_RUNAWAY_X, _RUNAWAY_F = 1e13, 1e30
# After this much growth, a flat "minimum" is an asymptote that rounding has hidden.
_FLAT_FAR_OUT = 1e8
# An f this small is about to underflow, after which any function looks level.
_VANISHING = 1e-250
# A variable is escaping if it has grown by this fraction, to a new extreme, for this many steps.
_OUTWARD, _STREAK = 1e-4, 4
# A step that gains less than this fraction of the decrease so far gains next to nothing.
_SLIGHT = 1e-5
# A variable that has shrunk by this factor, while f falls as fast as ever, is nearing a pole.
_COLLAPSE = 1e-60
_SIGNS_OF_A_POLE = 20
# Only points that meet the constraints within this many tolerances say anything about f.
_ROUGHLY = 1e6


class _Visit(NamedTuple):
    """An iterate without its derivatives, which for a large problem take much memory."""

    x: Array
    value: float
    extent: Array


class Divergence:
    """Watches the iterates for f falling without end, or x leaving for infinity."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._streaks: Array = np.zeros(problem.variables.count)  # outward steps in a row
        self._creeps: Array = np.zeros(problem.variables.count)  # those since the last real gain
        self._collapses = 0
        self._first: _Visit | None = None
        self._last: _Visit | None = None

    def observe(self, point: Iterate) -> TerminationReason | None:
        """Note the point, and end the run if it has run away."""
        last, self._last = self._last, _Visit(point.x, point.value, point.extent)
        if last is None or last.x is point.x:
            return None
        first = self._first = self._first or self._last
        sizes = np.abs(point.x)
        outward = sizes > (1 + _OUTWARD) * last.extent
        self._streaks = (self._streaks + 1) * outward
        gain, slight = (
            last.value - point.value,
            _SLIGHT * self._problem.trials.progress(point.value),
        )
        if abs(gain) > slight:
            self._creeps[:] = 0
        if gain > slight:
            self._collapses += bool(((sizes > 0) & (sizes < _COLLAPSE * point.extent)).any())
        self._creeps += outward
        if not self._problem.feasible_set.contains(point, _ROUGHLY):
            return None
        if max(self._problem.trials.minus_infinities, self._collapses) >= _SIGNS_OF_A_POLE:
            return self.pole(point)
        depth = max(1.0, abs(self._problem.trials.first_value), abs(first.value))
        if point.value < min(-_RUNAWAY_F * depth, 2 * last.value):
            return self._escape(point, outward)
        escaping = self._streaks >= (_STREAK if point.value <= self._problem.trials.ceiling else 2)
        if not escaping.any():
            return None
        if 0 < abs(point.value) < _VANISHING:
            escaping &= (
                self._problem.feasible_set.projected_gradient(point) * point.x <= 0
            )  # it leads downhill
        else:
            escaping &= self._grown(point, _RUNAWAY_X) & (sizes > 1.2 * last.extent)
        return self._escape(point, escaping) if escaping.any() else None

    def levelled_off(
        self, point: Iterate, level: list[Array], singular: bool
    ) -> TerminationReason | None:
        """The end if f is level ahead only because x has been creeping along an asymptote."""
        far = self._grown(point, _FLAT_FAR_OUT) & (self._creeps > _STREAK)
        if singular and far.any():
            return self._escape(point, far)
        scale = point.model.scale
        for step in level:
            share = np.abs(step) * scale
            escaping = (self._creeps > _STREAK) & (step * point.x > 0) & (share > share.max() / 10)
            if escaping.any():
                return self._escape(point, escaping)
        return None

    def _grown(self, point: Iterate, factor: float) -> Mask:
        return np.abs(point.x) > factor * np.maximum((self._first or point).extent, 1)

    def pole(self, point: Iterate) -> TerminationReason:
        """The end beside a point where f is -inf."""
        return TerminationReason(
            Status.UNBOUNDED,
            f"f is unbounded below: it is {point.value:.6g} at x, and falls to -inf close by. Look "
            "for a logarithm or a division that can reach zero, and keep it away with `bounds`.",
        )

    def _escape(self, point: Iterate, escaping: Mask) -> TerminationReason:
        name = self._problem.variables.name
        moving = listed(
            [f"{name(i)} = {point.x[i]:.3g}" for i in np.flatnonzero(escaping).tolist()]
        )
        cause = f", with {moving} still growing" if moving else ""
        if point.value > self._problem.trials.ceiling:
            return TerminationReason(
                Status.NOT_A_MINIMUM,
                f"The iterates diverge: f has risen to {point.value:.6g}{cause}. Use a smaller "
                "`step_size`, or a method with a safeguard, such as `damped_newton`.",
            )
        return TerminationReason(
            Status.UNBOUNDED,
            "f is unbounded below, or has no minimum at finite x: it has fallen to "
            f"{point.value:.6g}{cause}. Check its sign, add `bounds` or a penalty, or start nearer "
            "to a local minimum.",
        )
