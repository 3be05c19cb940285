"""The Hessians that the user did not supply: guessed, carried by secant updates, or measured.

Differences give every row's Hessian at the price of one, so each row keeps its own. But where the
objective's is dense, a run works with one BFGS matrix for the whole Lagrangian, and measures only
once its steps have cost about as much as a measurement.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian, RowHessians
from scipy_newton._constrained.differences import ConstraintDifferences
from scipy_newton._constrained.precision import Precision
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.levels import GRADIENT_STEP, SIGNIFICANT
from scipy_newton._derivatives import row_hessians
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._derivatives.mixed_differences import FEWEST_VARIABLES, MixedDifferences
from scipy_newton._derivatives.pricing import guess_from_gradients
from scipy_newton._derivatives.quasi_newton import bfgs_update, sr1_updates
from scipy_newton._derivatives.sources import SHORTEST_PERIOD
from scipy_newton._linalg.dense import cholesky, length, row_lengths
from scipy_newton._linalg.generic import generic_weights

# Beyond this many entries, the rows' Hessians are kept only as their weighted sum.
_MOST_ENTRIES = 4_000_000
# A weighted sum is measured again once the weights differ from its own by this fraction.
_WEIGHT_CHANGE = 0.1
# Noise lengthens that step to at most this fraction of the unit.
_LONGEST_JACOBIAN_STEP = 1e-2
# SR1's skipping threshold for one row. Most rows curve in few directions, which most steps miss.
_ROW_SR1_SKIP = 1e-4
# With fewer variables than this, even a dense Hessian from gradients costs only a few steps.
_EXPENSIVE_FROM_GRADIENTS = 10
# With fewer variables than this, a Hessian from values costs less than Lanczos steps do.
_LANCZOS_FROM_VALUES = 12
# An expensive Hessian turns into a BFGS matrix after a step of more than this many units.
_LEAVING = 1e-3
# No curvature of a first BFGS matrix is below this, in natural units.
_LEAST_CURVATURE = 1e-3
# A first BFGS matrix is rescaled to fit each of this many steps (Oren and Luenberger).
_SCALED_STEPS = 3
# One such rescaling leaves at least this fraction of the matrix.
_LEAST_RESCALING = 0.01
# The user's Hessian is far too large if ‖Hs‖ > this · ‖the gradient's change‖.
_OVERSTATED = 10.0
# A Hessian is set aside once it is far too large over this many steps, the last of them tiny.
_OVERSTATEMENTS = 3
# Powell's damping keeps sᵀy above this fraction of sᵀBs (Nocedal and Wright, 18.15).
_DAMPING = 0.2
# f is quadratic if the trapezoid rule on its gradient errs by less than this fraction of sᵀy.
_QUADRATIC = 1e-6


class ConstraintHessians:
    """Fills in and carries `ConstraintJacobian.hessians`."""

    def __init__(
        self,
        stack: Stack,
        schemes: Schemes,
        differences: ConstraintDifferences,
        precision: Precision,
    ) -> None:
        self._stack, self._schemes, self._differences = stack, schemes, differences
        self._units, self._noise = precision.units, precision.measured
        self._sparsity: dict[bytes, GradientSparsity] = {}  # for each group of rows
        self._coupled: Mask | None = None  # the pairs of variables that values have shown coupled
        self._expensive = False
        self._given: tuple[Array, Array] | None = None  # an x, and the user's Hessian of f there
        self._overstatements = 0

    @property
    def ends_with_measurement(self) -> bool:
        """Whether the result needs a whole Hessian, or one costs less than Lanczos steps would."""
        if self._schemes.final_hessian or not self._differences.varying.members:
            return self._schemes.final_hessian
        return not self._expensive or self._units.variables.size < _LANCZOS_FROM_VALUES

    def weighted(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> Array:
        """Σ weights[i] · (the Hessian of row i), measured now if that is due."""
        rows = self._stack.without_hessian.rows
        if rows.size:
            first_order.hessians = self._current(base, first_order, weights)
            total = first_order.hessians.total(weights[rows])
        else:
            total = np.zeros((base.x.size,) * 2)
        for part, at in self._stack.curved.members:
            if part.hessian is not None and weights[at].any():
                if at.start == 0 and self._overstatements == _OVERSTATEMENTS and part.jacobian:
                    group = Group(self._stack.members[:1])
                    given = weights[0] * self._from_jacobians(group, base, first_order, None)[0]
                else:
                    given = part.hessian(base.x, weights[at])
                    if at.start == 0 and weights[0] == 1:
                        self._given = base.x, given
                total = total + np.where(np.isfinite(given), given, 0.0)
        return total

    def carried(
        self, known: RowHessians, old: ConstraintJacobian, new: ConstraintJacobian, weights: Array
    ) -> RowHessians:
        """The Hessians of the old point, updated to fit the step. `weights` are the new point's."""
        rows, units, step = self._stack.without_hessian.rows, self._units.variables, new.x - old.x
        stride, changes = length(step / units), (new.jacobian - old.jacobian)[rows]
        bfgs = known.bfgs or (self._expensive and stride > _LEAVING and not new.predicted)
        if bfgs:
            mix: Array | None = weights[rows]
            matrix, change = known.total(weights[rows]), weights[rows] @ changes
            if known.origin is None and known.age <= _SCALED_STEPS:
                matrix = _rescaled(matrix, step, change)
            matrices = _damped_bfgs(matrix, step, change, units)[None]
        else:
            mix = known.weights
            matrices = self._updated(known, step, changes, (new.errors + old.errors)[rows])
        due = known.due or known.expires(stride)
        if self.ends_with_measurement:
            # One is needed in any case, and will serve if it is constant or x is all but there.
            if known.origin is None and known.age == 1 and _is_quadratic(old, new):
                due, self._expensive = True, False
            due = due or self._differences.has_arrived(new)
        wait = known.wait - 1
        return RowHessians(
            matrices, mix, bfgs, known.origin, known.age + 1, wait, due, None, stride
        )

    def sets_hess_aside(
        self, base: DifferencingPoint, old: ConstraintJacobian, new: ConstraintJacobian
    ) -> bool:
        """Whether the user's Hessian of f has just proved far too large, and is used no more."""
        if self._given is None or self._given[0] is not old.x or 0 in self._stack.inexact.rows:
            return False
        (x, given), self._given = self._given, None
        errors = SIGNIFICANT * (new.errors[0] + old.errors[0])
        wrong = self._overstates(given @ (new.x - x), np.abs(new.gradient - old.gradient) + errors)
        if wrong and self._overstatements + 1 == _OVERSTATEMENTS:
            # Those steps may have spanned whole waves of f, which a tiny one cannot.
            step = GRADIENT_STEP * self._units.variables * generic_weights(x.size)
            moved = base.box.clip(x + base.box.turned_inward(x, step))
            change = self._stack.members[0][0].jacobian_at(moved)[0] - old.gradient
            wrong = self._overstates(given @ (moved - x), np.abs(change) + errors)
        self._overstatements = (self._overstatements + 1) * wrong
        return self._overstatements == _OVERSTATEMENTS

    def _overstates(self, predicted: Array, seen: Array) -> bool:
        units = self._units.variables
        return length(predicted * units) > _OVERSTATED * length(seen * units)

    def _updated(self, known: RowHessians, step: Array, changes: Array, noise: Array) -> Array:
        """SR1 for each row, but BFGS for a convex objective, where SR1 would invent a saddle."""
        units, matrices = self._units.variables, known.matrices
        if known.weights is not None:
            changes, noise = known.weights[None] @ changes, np.abs(known.weights)[None] @ noise
        errors = SIGNIFICANT * row_lengths(noise * units)
        missed = row_lengths((changes - matrices @ step) * units) > errors
        updated = matrices
        of_objective = missed[0] and self._stack.members[0][0].hessian is None
        if of_objective and changes[0] @ step > 0 and cholesky(matrices[0]) is not None:
            updated, missed[0] = matrices.copy(), False
            updated[0] = bfgs_update(matrices[0], step, changes[0])
        if not missed.any():
            return updated
        return sr1_updates(
            updated, step, changes, units, _ROW_SR1_SKIP, np.where(missed, errors, np.inf)
        )

    def _current(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> RowHessians:
        known, own = first_order.hessians, weights[self._stack.without_hessian.rows]
        if known is None:
            # Restoration leaves f out of its weights, and has no use for a guess.
            guess = self._first_guess(base, first_order, weights) if weights[0] else None
            if guess is not None:
                self._expensive = True
                origin = None if self._schemes.first_hessian is None else base.x
                return RowHessians(guess[None], own, True, origin, 1, self._period(base.x.size))
        elif known.bfgs:
            if weights[0] and not known.due:
                return known
        elif not known.due and (
            known.weights is None or length(known.weights - own) <= _WEIGHT_CHANGE * length(own)
        ):
            return known
        return self._measured(base, first_order, weights)

    def _first_guess(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> Array | None:
        """A positive definite matrix to start from, or None if a measurement is cheap."""
        objective, schemes, size = self._stack.members[0][0], self._schemes, base.x.size
        if objective.hessian is not None:
            return None
        if schemes.first_hessian is not None or schemes.hessian != "auto":
            return schemes.first_hessian
        if objective.jacobian is not None:
            jacobians, base = (
                objective.jacobian_at,
                dataclasses.replace(base, gradient=first_order.gradient),
            )
            if size < _EXPENSIVE_FROM_GRADIENTS:
                return None
            guess = guess_from_gradients(lambda near: jacobians(near)[:, 0], base)
            if guess is None:
                return None
            # A variable on a bound, or beside one, is often far stiffer than the others.
            units, axes = self._units.variables, np.eye(size)[[size // 3, 2 * size // 3]]
            steps = axes * base.box.turned_inward(base.x, GRADIENT_STEP * units)
            changes = jacobians(base.x + steps)[:, 0] - base.gradient
            curvatures = np.abs(changes * steps).sum() / 2 / (GRADIENT_STEP * units) ** 2
        else:
            group = self._differences.varying
            if size < FEWEST_VARIABLES or 0 not in group.rows:
                return None
            stencil = self._differences.stencil(base, first_order, group)
            if not MixedDifferences(_rises(group, first_order), stencil).first_is_dense():
                return None
            self._coupled = np.ones((size, size), dtype=bool)
            curvatures = np.abs(stencil.second @ weights[group.rows]) / stencil.lengths**2
        least = _LEAST_CURVATURE * self._units.rows[0] / self._units.variables**2
        return np.diag(np.fmax(curvatures, least))

    def _measured(
        self, base: DifferencingPoint, first_order: ConstraintJacobian, weights: Array
    ) -> RowHessians:
        lacking, size = self._stack.without_hessian, base.x.size
        summed = lacking.rows.size * size * size > _MOST_ENTRIES
        matrices = np.zeros((1 if summed else lacking.rows.size, size, size))
        exact = [member for member in lacking.members if member[0].jacobian is not None]
        inexact = [
            member for member in self._differences.varying.members if member in lacking.members
        ]
        for group in (Group(members) for members in (exact, inexact) if members):
            measure = self._from_jacobians if group.members is exact else self._from_values
            mix = weights[None, group.rows] if summed else None
            places = slice(None) if summed else np.searchsorted(lacking.rows, group.rows)
            matrices[places] += measure(group, base, first_order, mix)
        mix = weights[lacking.rows] if summed else None
        return RowHessians(matrices, mix, origin=base.x, wait=self._period(size))

    def _period(self, size: int) -> int:
        """The steps that a Hessian serves for, which cost about twice as much as measuring it."""
        steps = size
        if self._coupled is not None and not self._expensive:
            steps = min(size, 2 * (1 + int(self._coupled.sum()) // size))
        return max(steps, SHORTEST_PERIOD) - 1

    def _jacobian_steps(self, group: Group, first_order: ConstraintJacobian) -> Array:
        """Longer steps for a noisy function, whose Jacobian will be noisy too."""
        units = self._units.variables
        sizes = np.abs(first_order.values) + np.abs(first_order.jacobian) @ units
        noise = float(np.nan_to_num(self._noise / sizes)[group.rows].max())
        lengths: Array = min(max(GRADIENT_STEP, noise**0.5), _LONGEST_JACOBIAN_STEP) * units
        return lengths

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
        if known is not None and known.weights is None:
            carried = known.matrices[np.searchsorted(self._stack.without_hessian.rows, group.rows)]
            if stencil.agrees(carried, base.x, known.origin):
                return carried
        mixed = MixedDifferences(_rises(group, first_order), stencil)
        hessians = mixed.hessians(self._coupled, mix)
        self._coupled = mixed.coupled
        return hessians


def made_due(known: RowHessians | None) -> RowHessians | None:
    """The same Hessians, to be checked or measured before they are used again."""
    return known and dataclasses.replace(known, age=0, due=True)


def _rises(group: Group, first_order: ConstraintJacobian) -> Batch:
    return lambda moves: group.values(first_order.x + moves) - first_order.values[group.rows]


def _rescaled(matrix: Array, step: Array, change: Array) -> Array:
    """The multiple of the matrix that has the curvature seen along the step, if positive."""
    expected, seen = float(step @ matrix @ step), float(change @ step)
    return matrix * max(seen / expected, _LEAST_RESCALING) if min(seen, expected) > 0 else matrix


def _damped_bfgs(matrix: Array, step: Array, change: Array, units: Array) -> Array:
    """BFGS, with the gradient's change moved just enough to keep the curvature positive.

    A measured Hessian of the Lagrangian may have none along the step, and then SR1 serves.
    """
    image = matrix @ step
    expected, seen = float(image @ step), float(change @ step)
    if not expected > 0:
        updated: Array = sr1_updates(matrix[None], step, change[None], units, _ROW_SR1_SKIP)[0]
        return updated
    if seen < _DAMPING * expected:
        share = (1 - _DAMPING) * expected / (expected - seen)
        change = share * change + (1 - share) * image
    return bfgs_update(matrix, step, change)


def _is_quadratic(old: ConstraintJacobian, new: ConstraintJacobian) -> bool:
    """Whether f changed over the step as a quadratic would."""
    step = new.x - old.x
    before, after = float(old.gradient @ step), float(new.gradient @ step)
    miss = float(new.values[0] - old.values[0]) - (before + after) / 2
    return abs(miss) < _QUADRATIC * abs(after - before)
