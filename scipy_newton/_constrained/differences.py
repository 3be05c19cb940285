"""The Jacobian of the stack, from whichever source each part has."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.precision import Precision
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._derivatives.extrapolation import extrapolated_derivatives
from scipy_newton._derivatives.jacobian import axis_slopes
from scipy_newton._derivatives.row_stencil import HESSIAN_ERROR, Parabolas, RowStencil
from scipy_newton._levels import (
    CERTAIN,
    MARGINAL,
    SECOND_STEP,
    SHORTEST_STEP,
    SIGNIFICANT,
    SINGLE_PRECISION,
)

# A forward step is long enough for a first difference of this many times the noise.
_FORWARD_SIGNAL = 1e8
# A forward step is at least this fraction of the central one.
_SHORTEST_FORWARD = 1e-7
# A derivative within this many times its error is zero, or its variable would seem to matter.
_SIGNIFICANT = 3.0


class ConstraintDifferences:
    """Makes and improves Jacobians, and remembers the steps that suited the functions."""

    def __init__(self, stack: Stack, schemes: Schemes, precision: Precision) -> None:
        self._stack, self._scheme = stack, schemes.gradient
        self._forward_allowed = schemes.gradient in ("auto", "forward")
        self._noise = precision.measured
        self._lengths = np.zeros(0) if schemes.first_steps is None else schemes.first_steps
        self._forward_lengths, self._noisy = self._lengths, False
        self._curvatures: Array | None = None  # each row's along each axis, as last measured
        self.differenced_gradients = 0

    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None, due: bool
    ) -> ConstraintJacobian:
        """The Jacobian, in as few calls as an `old` one nearby allows.

        The stencil of a Hessian that is `due` brings a better Jacobian with it.
        """
        stack, x = self._stack, base.x
        jacobian = np.zeros((values.size, x.size))
        if stack.exact.members:
            jacobian[stack.exact.rows] = stack.exact.jacobian(x)
        new = ConstraintJacobian(values, jacobian, EPSILON * np.abs(jacobian), x)
        if not (stack.inexact.members and x.size):
            return new
        if old is None:
            self._central(base, new, None, rough=True)
        elif not self._predict(old, new, x - old.x):
            arriving = self._arriving(old, x - old.x)
            central = arriving or due or self._noisy or not self._forward_allowed
            if central or not self._forward(base, new, old):
                self._central(base, new, old, rough=not arriving)
        return new

    def sharpened(self, base: DifferencingPoint, old: ConstraintJacobian) -> ConstraintJacobian:
        """The Jacobian at the same point, as accurate as the noise allows."""
        new = ConstraintJacobian(old.values, old.jacobian.copy(), old.errors.copy(), base.x)
        if self._stack.inexact.members:
            self._central(base, new, old, rough=False)
            new.jacobian[:] = np.where(np.isfinite(new.jacobian), new.jacobian, old.jacobian)
            new.errors[~np.isfinite(new.errors)] = 0.0
        return new

    def stencil(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, group: Group
    ) -> RowStencil:
        """The central differences of some of the differenced parts, taken now if there are none."""
        stencil = first_order.stencil or cast(RowStencil, self.sharpened(base, first_order).stencil)
        return stencil.of_outputs(np.isin(self._stack.inexact.rows, group.rows))

    def has_arrived(self, first_order: ConstraintJacobian) -> bool:
        """Whether central differences were taken only because the point may be the answer."""
        return first_order.stencil is not None and self._forward_allowed and not self._noisy

    def _hessians(self, old: ConstraintJacobian | None) -> Array | None:
        """Those of the differenced rows, if each has its own."""
        known, members = None if old is None else old.hessians, self._stack.inexact.members
        if known is None or known.rows is None or any(part.hessian for part, _ in members):
            return None
        return known.rows[
            np.searchsorted(self._stack.without_hessian.rows, self._stack.inexact.rows)
        ]

    def _arriving(self, old: ConstraintJacobian, step: Array) -> bool:
        if old.hessians is None:
            return False
        # After a step that is short beside the stencil, the next point is likely to be the answer.
        # A BFGS matrix converges more slowly, so there the step has to be shorter.
        reach = (1.0 if old.hessians.rows is None else CERTAIN) * self._lengths
        return old.stencil is None and bool((np.abs(step) <= reach).all())

    def _allowance(self, old: ConstraintJacobian, rows: NDArray[Any], step: Array) -> Array:
        """How far noise and the Jacobian's error can put a prediction of the rows' values off."""
        sizes = np.abs(step)
        terms = np.abs(old.values[rows]) + np.abs(old.jacobian[rows]) @ (np.abs(old.x) + sizes)
        noise = self._noise[rows] + EPSILON * terms
        return np.asarray(SIGNIFICANT * noise + _SIGNIFICANT * (old.errors[rows] @ sizes))

    def _predict(self, old: ConstraintJacobian, new: ConstraintJacobian, step: Array) -> bool:
        """Take the Jacobian from measured Hessians, if they predicted the new values."""
        known, hessians, rows = old.hessians, self._hessians(old), self._stack.inexact.rows
        if known is None or known.origin is None or hessians is None or self._scheme != "auto":
            return False
        if known.age and not old.predicted:
            return False
        reach = float(np.abs((new.x - known.origin) / self._lengths).max())
        changes, sizes = hessians @ step, np.abs(step)
        terms = np.abs(hessians) @ sizes
        misses = new.values[rows] - old.values[rows] - (old.jacobian[rows] + changes / 2) @ step
        if not (
            np.abs(misses) <= self._allowance(old, rows, step) + HESSIAN_ERROR / 2 * terms @ sizes
        ).all():
            return False
        new.jacobian[rows] = old.jacobian[rows] + changes
        # The prediction inherits the error of the Hessians.
        new.errors[rows] = old.errors[rows] + SINGLE_PRECISION * terms
        # A measurement holds for points within two of its steps.
        new.predicted, new.rough = True, old.rough or reach > 2
        return True

    def _forward(
        self, base: DifferencingPoint, new: ConstraintJacobian, old: ConstraintJacobian
    ) -> bool:
        """One call for each axis. False if any is not finite."""
        group, x = self._stack.inexact, base.x
        lengths = np.maximum(self._forward_lengths, SHORTEST_STEP * np.abs(x))
        if base.box.bounded:
            lengths = base.box.turned_inward(x, lengths)
        lengths, centre = (x + lengths) - x, new.values[group.rows]
        slopes = (group.values(x + np.diag(lengths)) - centre).T / lengths
        sizes = np.abs(slopes)
        most = sizes.max(axis=1, keepdims=True)
        if not math.isfinite(most.sum()):
            return False
        noise = self._noise[group.rows] + EPSILON * (np.abs(centre) + sizes @ np.abs(x))
        errors = 2 * noise[:, None] / np.abs(lengths)
        if (hessians := self._hessians(old)) is not None:
            # A correction that rivals the gradient itself comes from a secant update gone wrong.
            bias = hessians.diagonal(axis1=1, axis2=2) * (lengths / 2)
            slopes -= np.minimum(np.maximum(bias, -most), most)
        slopes[np.abs(slopes) <= errors] = 0.0
        new.jacobian[group.rows], new.errors[group.rows], new.rough = slopes, errors, True
        self._count()
        return True

    def _central(
        self,
        base: DifferencingPoint,
        new: ConstraintJacobian,
        old: ConstraintJacobian | None,
        rough: bool,
    ) -> None:
        """Difference the differenced rows with the cheapest stencil that proves good enough."""
        group = self._stack.inexact
        stencil = self._parabolas(base, new, old, rough)
        if stencil is None:
            stencil, slopes, errors = self._four_points(base, new)
        else:
            lengths = stencil.lengths[:, None]
            slopes, errors = stencil.first / lengths, stencil.errors / np.abs(lengths)
        new.jacobian[group.rows] = np.where(np.abs(slopes) <= _SIGNIFICANT * errors, 0.0, slopes).T
        new.errors[group.rows] = errors.T
        new.stencil, new.rough = stencil, not stencil.precise
        self._lengths = np.abs(stencil.lengths)
        self._curvatures = np.zeros(new.jacobian.shape)
        self._curvatures[group.rows] = np.nan_to_num(stencil.second.T / self._lengths**2)
        fraction = min(max(_FORWARD_SIGNAL * _blur(stencil), _SHORTEST_FORWARD), MARGINAL)
        self._forward_lengths = fraction * self._lengths
        self._count()

    def _parabolas(
        self,
        base: DifferencingPoint,
        new: ConstraintJacobian,
        old: ConstraintJacobian | None,
        rough: bool,
    ) -> RowStencil | None:
        rows = self._stack.inexact.rows
        if not self._lengths.size:
            self._lengths = SECOND_STEP * base.size
        noise = self._noise[rows]
        if self._noisy or self._scheme == "numdifftools":
            return None
        parabolas = Parabolas(self._stack.inexact.values, base, new.values[rows], noise)
        if old is not None and self._curvatures is not None:
            hessians = self._hessians(old)
            curvatures = (
                self._curvatures[rows] if hessians is None else hessians.diagonal(axis1=1, axis2=2)
            )
            self._lengths = parabolas.adapted(self._lengths, old.jacobian[rows].T, curvatures.T)
        return parabolas.measured(self._lengths, rough)

    def _four_points(
        self, base: DifferencingPoint, new: ConstraintJacobian
    ) -> tuple[RowStencil, Array, Array]:
        group = self._stack.inexact
        centre, noise = new.values[group.rows], self._noise[group.rows]
        found = axis_slopes(group.values, base, centre, self._lengths, noise)
        stencil, slopes = RowStencil.of(found.stencil), found.values
        if self._scheme == "numdifftools" and np.isfinite(slopes).all():
            slopes = extrapolated_derivatives(group.values, base, found.stencil.steps)
        # Forward steps are shorter than central ones, and would be lost in such noise.
        self._noisy = _blur(stencil) > SINGLE_PRECISION
        return stencil, slopes, found.errors

    def _count(self) -> None:
        self.differenced_gradients += int(self._stack.inexact.rows[0] == 0)


def _blur(stencil: RowStencil) -> float:
    """The noise, as a fraction of the largest difference, in the row where that is worst."""
    signals = np.abs(stencil.once).max(axis=0)
    return float((stencil.noise.min(axis=0) / signals)[signals > 0].max(initial=0.0))
