"""The Hessians that the user did not supply: guessed, carried by secant updates, or measured.

Differences give every row's Hessian at the price of one, so each row keeps its own. But where the
objective's is dense, a run works with one BFGS matrix for the whole Lagrangian, and measures only
once its steps have cost about as much as a measurement.
"""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.differences import ConstraintDifferences
from scipy_newton._constrained.precision import Precision
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._core.budget import Budget
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._derivatives import row_hessians
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._derivatives.mixed_differences import (
    FEWEST_VARIABLES,
    MixedDifferences,
    rises_from,
)
from scipy_newton._derivatives.pricing import (
    EXPENSIVE_COST,
    guess_from_gradients,
    guess_from_values,
)
from scipy_newton._derivatives.quasi_newton import row_updates
from scipy_newton._derivatives.sources import SHORTEST_PERIOD
from scipy_newton._derivatives.updates import HessianUpdates
from scipy_newton._levels import GRADIENT_STEP, HARDLY, MARGINAL, MINUTE

# Beyond this many entries, the rows' Hessians are kept only as their weighted sum.
_MOST_ENTRIES = 4_000_000


class ConstraintHessians:
    """Makes and carries `ConstraintJacobian.hessians`."""

    def __init__(
        self,
        stack: Stack,
        schemes: Schemes,
        differences: ConstraintDifferences,
        precision: Precision,
        budget: Budget,
    ) -> None:
        self._stack, self._schemes, self._differences = stack, schemes, differences
        self._units, self._noise = precision.units, precision.measured
        self._sparsity: dict[bytes, GradientSparsity] = {}  # for each group of rows
        self._coupled: Mask | None = None  # the pairs of variables that values have shown coupled
        self._updates, self._expensive = HessianUpdates(budget), False

    def weighted(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> tuple[Curvature | None, Array]:
        """The rows' Hessians, measured now if that is due, and their sum with these weights."""
        rows, known = self._stack.without_hessian.rows, first_order.hessians
        total: Array = np.zeros((base.x.size,) * 2)
        if rows.size:
            if known is None:
                known = self._updates.first(partial(self._first_guess, base, first_order, weights))
                self._expensive = known is not None
            if known is None or known.due:
                known = self._measured(base, first_order, weights)
            total = known.total(weights[rows])
        for part, at in self._stack.curved.members:
            if part.hessian is not None and weights[at].any():
                given = part.hessian(base.x, weights[at])
                total = total + np.where(np.isfinite(given), given, 0.0)
        return known, total

    def aged(self, known: Curvature) -> Curvature:
        """The Hessians after a step."""
        period = self._period(self._units.variables.size)
        aged = self._updates.aged(known, period, period)
        aged.rows, aged.origin, aged.due = known.rows, known.origin, aged.due or known.due
        return aged

    def update(
        self, carried: Curvature, old: ConstraintJacobian, new: ConstraintJacobian, weights: Array
    ) -> None:
        """Fit the aged Hessians to the step. `weights` are the new point's."""
        rows, units, step = self._stack.without_hessian.rows, self._units.variables, new.x - old.x
        changes, errors = (new.jacobian - old.jacobian)[rows], (new.errors + old.errors)[rows]
        if carried.rows is None:
            self._updates.update(carried, step, weights[rows] @ changes, 1 / units)
        else:
            carried.rows = row_updates(carried.rows, step, changes, units, errors, rows[0] == 0)
        # One is needed in any case, and will serve if it is constant or x is all but there.
        if carried.origin is None and carried.age == 2 and _is_quadratic(old, new):
            carried.due, self._expensive = True, False
        carried.due |= self._schemes.final_hessian and self._differences.has_arrived(new)

    def _first_guess(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> Curvature | None:
        """A positive definite matrix to start from, or None if a measurement is cheap."""
        objective, schemes, size = self._stack.members[0][0], self._schemes, base.x.size
        group, diagonal = self._stack.inexact, None
        if objective.hessian is None and schemes.first_hessian is not None:
            return Curvature(schemes.first_hessian, age=1, origin=base.x)
        if objective.hessian is not None or schemes.hessian != "auto":
            return None
        if objective.jacobians is not None and size > EXPENSIVE_COST:
            base = dataclasses.replace(base, gradient=first_order.gradient)
            diagonal = guess_from_gradients(lambda near: objective.jacobian_at(near)[:, 0], base)
        elif size >= FEWEST_VARIABLES and 0 in group.rows:
            stencil = self._differences.stencil(base, first_order, group)
            diagonal = guess_from_values(
                _rises(group, first_order), base, stencil, weights[group.rows]
            )
            self._coupled = None if diagonal is None else np.ones((size, size), dtype=bool)
        if diagonal is None:
            return None
        # A curvature that is zero by accident would send its variable far away.
        least = MINUTE * self._units.rows[0] / self._units.variables**2
        return Curvature(np.diag(np.fmax(diagonal, least)), age=1, guessed=True)

    def _measured(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> Curvature:
        lacking, size = self._stack.without_hessian, base.x.size
        summed = lacking.rows.size * size * size > _MOST_ENTRIES
        matrices = np.zeros((1 if summed else lacking.rows.size, size, size))
        exact = [member for member in lacking.members if member[0].jacobians is not None]
        inexact = [member for member in self._stack.inexact.members if member in lacking.members]
        for group in (Group(members) for members in (exact, inexact) if members):
            measure = self._from_jacobians if group.members is exact else self._from_values
            mix = weights[None, group.rows] if summed else None
            places = slice(None) if summed else np.searchsorted(lacking.rows, group.rows)
            matrices[places] += measure(group, base, first_order, mix)
        return Curvature(matrices[0], origin=base.x, rows=None if summed else matrices)

    def _period(self, size: int) -> int:
        """The steps that a Hessian serves for, which cost about twice as much as measuring it."""
        costs = [size if own.abandoned else own.cost for own in self._sparsity.values()]
        if self._coupled is not None:
            costs.append(1 + int(self._coupled.sum()) // size)
        steps = size if self._expensive else min(size, 2 * max(costs, default=size))
        return max(steps, SHORTEST_PERIOD)

    def _jacobian_steps(self, group: Group, first_order: ConstraintJacobian) -> Array:
        """Longer steps for a noisy function, whose Jacobian will be noisy too."""
        units = self._units.variables
        sizes = np.abs(first_order.values) + np.abs(first_order.jacobian) @ units
        noise = float(np.nan_to_num(self._noise / sizes)[group.rows].max())
        return min(max(GRADIENT_STEP, noise**0.5), MARGINAL) * units

    def _from_jacobians(
        self,
        group: Group,
        base: DifferencingPoint,
        first_order: ConstraintJacobian,
        mix: Array | None,
    ) -> Array:
        lengths = self._jacobian_steps(group, first_order)
        central = self._schemes.hessian not in ("auto", "forward")
        sparsity = self._sparsity.setdefault(group.rows.tobytes(), GradientSparsity())
        return row_hessians.from_jacobians(group.jacobian, base, lengths, mix, central, sparsity)

    def _from_values(
        self,
        group: Group,
        base: DifferencingPoint,
        first_order: ConstraintJacobian,
        mix: Array | None,
    ) -> Array:
        stencil = self._differences.stencil(base, first_order, group)
        known = first_order.hessians
        if known is not None and known.rows is not None:
            carried = known.rows[np.searchsorted(self._stack.without_hessian.rows, group.rows)]
            if stencil.agrees(
                carried, _rises(group, first_order)((stencil.weights * stencil.lengths)[None])[0]
            ):
                return carried
        mixed = MixedDifferences(_rises(group, first_order), stencil)
        hessians = mixed.hessians(self._coupled, mix)
        self._coupled = mixed.coupled
        return hessians


def _rises(group: Group, first_order: ConstraintJacobian) -> Batch:
    return rises_from(group.values, first_order.x, first_order.values[group.rows])


def _is_quadratic(old: ConstraintJacobian, new: ConstraintJacobian) -> bool:
    """Whether f changed over the step as a quadratic would, for which the trapezoid rule holds."""
    step = new.x - old.x
    before, after = float(old.gradient @ step), float(new.gradient @ step)
    miss = float(new.values[0] - old.values[0]) - (before + after) / 2
    return abs(miss) < HARDLY * abs(after - before)
