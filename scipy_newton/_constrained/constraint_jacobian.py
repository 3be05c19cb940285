"""The derivatives of the stack at a point, from whichever source each part has."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._derivatives import row_hessians
from scipy_newton._derivatives.extrapolation import extrapolated_derivatives
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._derivatives.jacobian import axis_slopes
from scipy_newton._derivatives.quasi_newton import sr1_updates
from scipy_newton._derivatives.sources import secant_period
from scipy_newton._derivatives.stencil import Stencil
from scipy_newton._derivatives.step_basis import axis_basis, fitted
from scipy_newton._derivatives.value_sparsity import ValueSparsity
from scipy_newton._linalg.dense import row_lengths
from scipy_newton._linalg.matrices import Matrix, dense

# Beyond this many entries, the rows' Hessians are kept only as their weighted sum.
_MOST_ENTRIES = 4_000_000
# Steps for differencing a Jacobian, as a fraction of a variable's unit.
_JACOBIAN_STEP = 1e-7
# A forward step is at most this fraction of the central one that was last calibrated, and no
# longer than it needs to be to show this many times the noise.
_FORWARD, _FORWARD_SIGNAL = 0.02, 1e8
# Forward steps are too short for a row whose noise is this fraction of its central differences.
_NOISY = 1e-6
_LARGEST_CORRECTION = 1.0
# SR1's skipping threshold for one row. Most rows curve in few directions, which most steps miss.
_ROW_SR1_SKIP = 1e-4


@dataclass(eq=False)
class ConstraintJacobian:
    """The stack's values and Jacobian at one point. Row 0 is the objective.

    The last three fields are a cache of second derivatives, filled in when they are first needed.
    """

    values: Array
    jacobian: Matrix
    errors: Matrix  # of the Jacobian's entries
    stencil: Stencil | None = None  # if the differenced rows were calibrated here
    hessians: Array | None = None  # of the rows that have none of their own
    mix: Array | None = None  # the weights, if those are kept only as a sum
    age: int = 0  # steps since they were measured

    @cached
    def gradient(self) -> Array:
        """That of the objective."""
        return dense(self.jacobian[:1]).reshape(-1)

    @cached
    def slopes(self) -> Matrix:
        """The Jacobian of the constraints."""
        return self.jacobian[1:]


class ConstraintDifferences:
    """Makes and improves Jacobians, and remembers the steps that suited the functions."""

    def __init__(self, stack: Stack, schemes: Schemes, noise: Array) -> None:
        self._stack, self._schemes = stack, schemes
        self._lengths, self._noisy = schemes.first_steps, False
        self._forward_fraction = _FORWARD
        self.noise = noise  # in each row, where it was measured
        self.differenced_gradients = 0
        self._gradient_sparsity, self._value_sparsity = GradientSparsity(), ValueSparsity()

    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The Jacobian: by forward differences if an `old` one lends the curvature."""
        stack = self._stack
        jacobian = np.zeros((values.size, base.x.size))
        jacobian[stack.exact.rows] = stack.exact.jacobian(base.x)
        first_order = ConstraintJacobian(values, jacobian, EPSILON * np.abs(jacobian))
        needed = stack.inexact.rows.size and base.x.size
        # The stencil of a Hessian that is due brings a better Jacobian with it.
        due = old is not None and old.age + 1 == secant_period(base.x.size)
        if needed and (old is None or due or not self._forward(base, first_order, old)):
            self.calibrate(base, first_order)
        return first_order

    def calibrate(self, base: DifferencingPoint, first_order: ConstraintJacobian) -> Stencil:
        """Difference the rows that have no Jacobian as accurately as their noise allows."""
        group = self._stack.inexact
        centre, noise = first_order.values[group.rows], self.noise[group.rows]
        slopes = axis_slopes(group.values, base, centre, self._lengths, noise)
        self._count(group)
        values = slopes.values
        if self._schemes.gradient == "numdifftools" and np.isfinite(values).all():
            values = extrapolated_derivatives(group.values, base, slopes.steps)
        # A slope within its own error would make a variable seem to matter to a row.
        first_order.jacobian[group.rows] = np.where(
            np.abs(values) <= 3 * slopes.errors, 0.0, values
        ).T
        first_order.errors[group.rows] = slopes.errors.T
        first_order.stencil = slopes.stencil
        self._lengths = np.abs(slopes.steps.diagonal())
        signals = np.abs(slopes.stencil.rises[0]).max(axis=0)
        noise = float((slopes.stencil.noise.min(axis=0) / signals)[signals > 0].max(initial=0.0))
        self._forward_fraction = min(max(_FORWARD_SIGNAL * noise, 1e-7), _FORWARD)
        self._noisy = noise > _NOISY
        return slopes.stencil

    def second_order(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array, units: Array
    ) -> None:
        """Measure the Hessians that the user did not supply."""
        stack, size = self._stack, base.x.size
        rows = stack.without_hessian.rows
        summed = rows.size * size * size > _MOST_ENTRIES
        hessians = np.zeros((1 if summed else rows.size, size, size))
        for exact in (True, False):
            members = stack.without_hessian.members
            group = Group([m for m in members if (m[0].jacobian is not None) == exact])
            if group.rows.size:
                mix = weights[None, group.rows] if summed else None
                measure = self._from_jacobians if exact else self._from_values
                found = measure(group, base, first_order, mix, units)
                hessians[slice(None) if summed else np.searchsorted(rows, group.rows)] += found
        first_order.hessians, first_order.age = hessians, 0
        first_order.mix = weights[rows] if summed else None

    def carry(
        self, old: ConstraintJacobian, new: ConstraintJacobian, step: Array, units: Array
    ) -> None:
        """Give the new Jacobian the old one's Hessians, updated to fit the step."""
        new.age, new.mix = old.age + 1, old.mix
        if old.hessians is None:
            return
        rows = self._stack.without_hessian.rows
        changes, noise = (new.jacobian - old.jacobian)[rows], (new.errors + old.errors)[rows]
        if old.mix is not None:
            changes, noise = old.mix[None] @ changes, np.abs(old.mix)[None] @ noise
        errors = row_hessians.VISIBLE * row_lengths(noise * units)
        new.hessians = sr1_updates(old.hessians, step, changes, units, _ROW_SR1_SKIP, errors)

    def weighted_hessian(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> Array:
        """Σ weights[i] · (the Hessian of row i)."""
        total: Array = np.zeros((base.x.size,) * 2)
        if first_order.hessians is not None:
            rows = self._stack.without_hessian.rows
            total = np.tensordot(
                weights[rows] if first_order.mix is None else [1], first_order.hessians, 1
            )
        for part, at in self._stack.curved.members:
            if part.hessian is not None and weights[at].any():
                given = part.hessian(base.x, weights[at])
                total = total + np.where(np.isfinite(given), given, 0.0)
        return total

    def _count(self, group: Group) -> None:
        self.differenced_gradients += 0 in group.rows

    def _forward(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, old: ConstraintJacobian
    ) -> bool:
        """False if the scheme forbids it, or there is no curvature of each row to cancel."""
        stack, group = self._stack, self._stack.inexact
        differenced = np.isin(stack.without_hessian.rows, group.rows)
        known = not self._noisy and old.mix is None and differenced.sum() == group.rows.size
        if (
            old.hessians is None
            or self._lengths is None
            or not known
            or self._schemes.gradient not in ("auto", "forward")
        ):
            return False
        steps, _ = fitted(base, axis_basis(base.x, self._forward_fraction * self._lengths))
        lengths, centre = steps.diagonal(), first_order.values[group.rows]
        slopes = (group.values(base.x + steps) - centre).T / lengths
        if not np.isfinite(slopes).all():
            return False
        self._count(group)
        first_order.jacobian[group.rows] = slopes
        noise = self.noise[group.rows] + EPSILON * (
            np.abs(centre) + np.abs(slopes) @ np.abs(base.x)
        )
        first_order.errors[group.rows] = 2 * noise[:, None] / np.abs(lengths)
        curvatures = old.hessians.diagonal(axis1=1, axis2=2)[differenced]
        # A correction that rivals the slopes themselves comes from a secant update gone wrong.
        most = _LARGEST_CORRECTION * np.abs(slopes).max(axis=1, keepdims=True)
        first_order.jacobian[group.rows] -= np.clip(curvatures * lengths / 2, -most, most)
        first_order.jacobian[np.abs(first_order.jacobian) <= first_order.errors] = 0.0
        return True

    def _from_jacobians(
        self,
        group: Group,
        base: DifferencingPoint,
        first_order: ConstraintJacobian,
        mix: Array | None,
        units: Array,
    ) -> Array:
        # Longer steps for a noisy function, whose Jacobian will be noisy too.
        sizes = np.abs(first_order.values) + np.abs(first_order.jacobian) @ units
        noise = float(np.nan_to_num(self.noise / sizes)[group.rows].max())
        lengths = min(max(_JACOBIAN_STEP, noise**0.5), 1e-2) * units
        central = self._schemes.hessian not in ("auto", "forward")
        return row_hessians.from_jacobians(
            group.jacobian, base, lengths, mix, central, self._gradient_sparsity
        )

    def _from_values(
        self,
        group: Group,
        base: DifferencingPoint,
        first_order: ConstraintJacobian,
        mix: Array | None,
        units: Array,
    ) -> Array:
        stencil = first_order.stencil or self.calibrate(base, copy.deepcopy(first_order))
        stencil = stencil.of_outputs(np.isin(self._stack.inexact.rows, group.rows))
        centre = first_order.values[group.rows]
        return row_hessians.from_values(
            group.values, base.x, centre, stencil, mix, self._value_sparsity
        )
