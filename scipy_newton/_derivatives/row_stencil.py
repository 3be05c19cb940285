"""Differences of a vector function along the axes, in as few calls as its smoothness allows.

Two values on each axis give a parabola. Two more, on one generic line, show whether noise or
third derivatives spoil any of the parabolas, and only then is the four-point stencil taken.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Batch, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.stencil import LONGEST, Stencil
from scipy_newton._derivatives.step_basis import axis_basis, fitted
from scipy_newton._levels import (
    AMPLE,
    CERTAIN,
    FASTEST_GROWTH,
    HARMLESS,
    MARGINAL,
    MINUTE,
    ROUNDS,
    SIGNIFICANT,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.dense import all_of
from scipy_newton._linalg.generic import generic_weights

# The relative error of a Hessian from values. A carried one that is this close is still right.
HESSIAN_ERROR = 1e-4
# A row with no visible second difference is clear once its first is this multiple of the noise.
_CLEAR_FIRST = 2e9
# Steps are lengthened until the faintest row is this many times clearer than it has to be.
_MARGIN = 20.0
# No step is lengthened once some row's second difference is this multiple of its noise.
_LARGEST_SECOND = 1e9
# A step is sampled again only if its length should change by more than this factor.
_WORTH_RESAMPLING = 2.0
# Far from the answer, the first differences may err by this fraction of the second.
_ROUGH_BIAS = 3e-3
# Far from the answer, they may also err by this fraction of themselves.
_ROUGH_TURN = 1e-7


@dataclass
class RowStencil:
    """Differences along each axis (rows) of each output (columns), per whole step."""

    lengths: Array  # of the steps, with their signs
    once: Array  # f(x + step) - f(x)
    first: Array
    second: Array
    noise: Array  # in one value
    truncation: Array  # for each output, what third derivatives add along the generic line
    precise: bool = True  # whether the truncation is too small to bias an answer

    @classmethod
    def of(cls, stencil: Stencil) -> RowStencil:
        """The same from four values on each axis."""
        # `second_error` holds half of a third difference, and the cubic term is a sixth of one.
        truncation = stencil.second_error.sum(axis=0) / 3
        lengths, once = stencil.steps.diagonal(), stencil.rises[0]
        return cls(lengths, once, stencil.first, stencil.second, stencil.noise, truncation)

    def of_outputs(self, chosen: Mask) -> RowStencil:
        """The same stencil for some of the outputs."""
        tables = {
            name: getattr(self, name)[:, chosen] for name in ("once", "first", "second", "noise")
        }
        return dataclasses.replace(self, truncation=self.truncation[chosen], **tables)

    @property
    def errors(self) -> Array:
        """The error of each first difference."""
        return np.asarray(
            2 * self.noise + self.truncation / (4 * len(self.once)) * (self.once != 0)
        )

    @property
    def weights(self) -> Array:
        """The generic line, as a multiple of each step. It stays inside the box."""
        return np.abs(generic_weights(self.lengths.size))

    @property
    def tolerance(self) -> Array:
        """How closely a quadratic model can predict each output on the generic line."""
        return np.asarray(self.truncation + CERTAIN * np.hypot.reduce(self.noise, axis=0))

    def agrees(self, hessians: Array, rise: Array) -> bool:
        """Whether Hessians predict the second differences, and this `rise` on the generic line."""
        expected, line = (
            hessians.diagonal(axis1=1, axis2=2).T * self.lengths[:, None] ** 2,
            self.weights * self.lengths,
        )
        missed = np.abs(
            self.coupling(rise) - (hessians @ line @ line - self.weights**2 @ expected) / 2
        )
        # A drift in the fourth digit is not worth the mixed differences.
        allowed = MINUTE * np.abs(self.second) + SIGNIFICANT * self.noise
        on_line = missed <= self.tolerance + HESSIAN_ERROR * np.abs(self.second).mean(axis=0)
        return all_of(on_line) and all_of(np.abs(self.second - expected) <= allowed)

    def coupling(self, rise: Array) -> Array:
        """The part of a rise along the generic line, that the axes do not explain."""
        return rise - self.weights @ self.first - self.weights**2 @ self.second / 2


class Parabolas:
    """Samples one function about one point. `least_noise` is what was measured in each output."""

    def __init__(
        self, evaluate: Batch, base: DifferencingPoint, centre: Array, least_noise: Array
    ) -> None:
        self._evaluate, self._base, self._centre = evaluate, base, centre
        self._least_noise = least_noise

    def adapted(self, lengths: Array, slopes: Array, curvatures: Array) -> Array:
        """Step lengths that should suit these derivatives, which have a row for each axis."""
        first, second = slopes * lengths[:, None], curvatures * lengths[:, None] ** 2
        stencil = self._stencil(lengths, first + second / 2, second)
        return self._rescaled(lengths, _factors(stencil, shrink=True))

    def measured(self, lengths: Array, rough: bool) -> RowStencil | None:
        """A stencil from two values on each axis, or None if that is not enough."""
        shrunk = False
        for _ in range(ROUNDS):
            lengths, one_sided = self._fitted(lengths)
            others = np.where(one_sided, 2.0, -1.0) * lengths
            rises = self._rises(np.concatenate([np.diag(lengths), np.diag(others)]))
            if not np.isfinite(rises).all():
                return None
            once, other = rises[: lengths.size], rises[lengths.size :]
            second = np.where(one_sided[:, None], other - 2 * once, once + other)
            stencil = self._stencil(lengths, once, second)
            better = None if shrunk else self._changed(lengths, _factors(stencil))
            if better is None:
                usable = self._passes(stencil)
                if usable and not (rough or stencil.precise):
                    # A slight bias does no harm to the slope of a variable that is on its bound.
                    usable = self._passes(stencil, self._base.clearance > 0) and stencil.precise
                if usable:
                    return stencil
                better = None if shrunk else self._changed(lengths, _factors(stencil, shrink=True))
                if better is None:
                    return None
                shrunk = True
            lengths = better
        return None

    def _passes(self, stencil: RowStencil, axes: Mask | bool = True) -> bool:
        """Whether the first differences roughly give the slope on a line. The miss is noted."""
        # The line is about as long as two steps, or its own third derivative would dominate.
        share, weights = min(2 / math.sqrt(len(stencil.once)), 1.0), stencil.weights * axes
        half, whole = self._rises(np.outer([share / 2, share], weights * stencil.lengths))
        miss = np.abs((4 * half - whole) / share - weights @ stencil.first)
        noise = np.hypot.reduce(stencil.noise, axis=0)
        first, second = np.abs(stencil.first).sum(axis=0), np.abs(stencil.second).sum(axis=0)
        # A bias b in a first difference leaves a decrement of b² / second.
        allowed = CERTAIN * noise + np.sqrt(second * noise * len(stencil.once))
        # An error that is tiny beside the second differences hardly moves x, and one that is tiny
        # beside the first hardly turns the gradient.
        allowed += SINGLE_PRECISION * second + HARMLESS * first
        cubic = np.maximum(miss - SIGNIFICANT * noise, 0.0)  # which grows with the line
        stencil.truncation = np.maximum(
            stencil.truncation, 4 * miss + 2 * cubic * (1 / share**2 - 1)
        )
        stencil.precise = bool((miss <= allowed).all())
        return all_of(miss <= allowed + _ROUGH_BIAS * second + _ROUGH_TURN * first)

    def _fitted(self, lengths: Array) -> tuple[Array, Mask]:
        steps, one_sided = fitted(self._base, axis_basis(self._base.x, np.abs(lengths)))
        return steps.diagonal(), one_sided

    def _rises(self, moves: Array) -> Array:
        return self._evaluate(self._base.x + moves) - self._centre

    def _stencil(self, lengths: Array, once: Array, second: Array) -> RowStencil:
        first, steps_to_zero = once - second / 2, np.abs(self._base.x / lengths)
        roots = np.sqrt(np.abs(second))
        # Rounding x changes f through its gradient, which grows along a step by the curvature.
        terms = steps_to_zero @ np.abs(first) + roots * roots * steps_to_zero[:, None]
        noise = self._least_noise + EPSILON * (np.abs(self._centre) + np.abs(once) + terms) + TINY
        return RowStencil(lengths, once, first, second, noise, np.zeros(self._centre.size))

    def _rescaled(self, lengths: Array, factors: Array) -> Array:
        lengths = np.abs(lengths)
        longest = np.maximum(LONGEST * self._base.reach, lengths)
        return np.asarray(np.minimum(lengths * factors, longest))

    def _changed(self, lengths: Array, factors: Array) -> Array | None:
        """New lengths, or None if the factors and the box leave each about as it is."""
        if (factors == 1).all():
            return None
        proposed = self._fitted(self._rescaled(lengths, factors))[0]
        moving = np.abs(np.log(np.abs(proposed / lengths))) > math.log(_WORTH_RESAMPLING)
        return np.where(moving, proposed, lengths) if moving.any() else None


def _factors(stencil: RowStencil, shrink: bool = False) -> Array:
    """The factor on each step that would make every row that feels it clear.

    With `shrink` long steps are also cut, lest their truncation error hide a short one's entries.
    """
    first, second = np.abs(stencil.first) / stencil.noise, np.abs(stencil.second) / stencil.noise
    silent = (first == 0) & (second == 0)
    needed = np.where(second > SIGNIFICANT, np.sqrt(AMPLE / second), _CLEAR_FIRST / first)
    aimed = needed * np.where(second > SIGNIFICANT, math.sqrt(_MARGIN), _MARGIN)
    # A row that ignores an axis has no say in it while another one responds.
    voting = ~silent | silent.all(axis=1, keepdims=True)
    wanted = np.where(voting, aimed, 0.0).max(axis=1)
    largest = second.max(axis=1)
    ceiling = np.minimum(np.sqrt(_LARGEST_SECOND / largest), FASTEST_GROWTH)
    factors: Array = np.maximum(np.minimum(wanted, ceiling), MARGINAL)
    growing = (voting & (needed > 1)).any(axis=1)
    return np.where(growing, np.maximum(factors, 1.0), np.minimum(factors, 1.0) if shrink else 1.0)
