"""The points that meet the bounds and the constraints, and the result's fields about them."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
from scipy import sparse

from scipy_newton._base import TINY, Array
from scipy_newton._constrained.active_set_model import ActiveSetModel, LagrangianModel
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.sparse_model import holding, room_in
from scipy_newton._constrained.stack import Stack
from scipy_newton._constrained.trials import ConstrainedTrials
from scipy_newton._constrained.units import Units
from scipy_newton._core.bounds import BoxSet, bound_fields
from scipy_newton._core.calls import Calls
from scipy_newton._levels import MINUTE, ROUNDS, SINGLE_PRECISION, TRIALS
from scipy_newton._linalg.dense import length, row_lengths
from scipy_newton._linalg.matrices import SMALL, dense
from scipy_newton._linalg.polytope import limit_on
from scipy_newton._linalg.quadratic_program import Quadratic, solve_quadratic

# An inactive row that a point crosses is corrected by this factor, so as to land inside it.
_OVERCORRECTION = 1.1


class ConstraintSet(BoxSet):
    """The feasible set of a problem with general constraints."""

    def __init__(self, calls: Calls, trials: ConstrainedTrials, stack: Stack, units: Units) -> None:
        self._variables, self._box = calls.variables, calls.variables.box
        self._trials: ConstrainedTrials = trials
        self._stack, self._units = stack, units

    def violation(self, point: ConstrainedIterate) -> float:
        """The largest violation of a constraint."""
        return float(np.abs(self._stack.excess(point.first_order.values[1:])).max(initial=0.0))

    def contains(self, point: ConstrainedIterate, leniency: float = 1.0) -> bool:
        """Whether every constraint is within `leniency` times its tolerance."""
        return point.feasibility.worst <= leniency

    def conflicts(self, point: ConstrainedIterate) -> list[str]:
        """The violated constraints, worst first, and the bounds that stand in their way."""
        feasibility, units = point.feasibility, self._units
        excess = feasibility.excess * (np.abs(feasibility.excess) > feasibility.tolerances)
        shares = excess / units.rows[1:]
        rows = np.argsort(-np.abs(shares))[: np.count_nonzero(excess)].tolist()
        gradient = (shares / units.rows[1:]) @ point.first_order.slopes * units.variables
        pressed = point.x == np.where(gradient > 0, self._box.lower, self._box.upper)
        # A bound is in the way of feasibility if it holds back some of the violation's gradient.
        blocking = np.flatnonzero(
            pressed & (np.abs(gradient) > SINGLE_PRECISION * length(shares))
        ).tolist()
        return [f"{self._stack.name(row + 1)} (off by {abs(excess[row]):.3g})" for row in rows] + [
            f"the bound on {self._variables.name(index)}" for index in blocking
        ]

    def projected_gradient(self, point: ConstrainedIterate) -> Array:
        """∇f + Jᵀy, less the entries that press on a bound."""
        gradient = point.gradient + point.multipliers @ point.first_order.slopes
        if isinstance(point.first_order.jacobian, np.ndarray):
            return self._box.projected_gradient(point.x, gradient)
        # A sparse problem ends on the central path, where a bound is active without being reached.
        pulls = -gradient * self._units.variables**2 / self._units.rows[0]
        return np.where(holding(pulls, room_in(self._box, point.x)) != 0, 0.0, gradient)

    def merit(self, point: ConstrainedIterate, x: Array) -> float:
        """The Lagrangian, shifted to equal f at the iterate."""
        change = self._trials.constraints(x) - point.first_order.values[1:]
        return self._trials.value(x) + float(point.multipliers @ change)

    def tangent(self, point: ConstrainedIterate, steps: Array) -> Array:
        """Each variable takes a share of the correction by its size, or its room if less."""
        slopes, equal = point.first_order.slopes, self._stack.equal
        if not equal.any() or (sparse.issparse(slopes) and point.x.size > SMALL):
            return steps
        rows, units = dense(slopes[equal]), np.minimum(point.size, self._box.clearance(point.x))
        rows = rows / (row_lengths(rows * units)[:, None] + TINY)
        correction = np.linalg.lstsq(rows * units, rows @ steps.T, rcond=None)[0]
        return np.asarray(steps - correction.T * units)

    def merits(self, point: ConstrainedIterate, points: Array) -> Array:
        """NaN where the equalities would take a point across a bound."""
        moved = point.x + self.tangent(point, self._box.clip(points) - point.x)
        values = np.full(len(points), math.nan)
        for row, x in enumerate(self._box.clip(moved)):
            if (np.abs(moved[row] - x) <= SINGLE_PRECISION * point.size).all():
                values[row] = self.merit(point, x)
        return values

    def project(self, point: ConstrainedIterate, x: Array) -> tuple[Array, float]:
        """x, brought back onto the active constraints, and its merit."""
        model = cast(LagrangianModel, point.model)
        x, feasible = self._retracted(point, x, model)
        if not feasible:
            return x, math.nan
        # Multipliers can be huge where constraints are degenerate, so f itself must agree.
        return x, max(self.merit(point, x), self._trials.value(x) - model.gap)

    def escape_directions(self, point: ConstrainedIterate) -> Array:
        """Negative curvature that inequalities with no multiplier leave room for."""
        model = point.model
        if not isinstance(model, ActiveSetModel) or model.convex:
            return np.zeros((0, point.x.size))
        linearisation = point.linearisation
        noise = linearisation.gradient_noise(model.multipliers)
        quadratic = Quadratic(linearisation.gradient, model.hessian, noise)
        # A small cube keeps the search to the limits that are active here.
        step = solve_quadratic(quadratic, linearisation.within(MINUTE)).step
        return (step * linearisation.units)[None][: int(quadratic(step) < 0)]

    def fields(self, point: ConstrainedIterate, gradient: Array) -> dict[str, Any]:
        """The multipliers and values, each in the sign and order of its scipy method."""
        stack, projected = self._stack, self.projected_gradient(point)
        fields = bound_fields(self._variables, point.x, projected, gradient + self._pull(point))
        fields["v"][:0] = stack.split(point.multipliers)
        fields["constr"][:0] = stack.split(point.first_order.values[1:])
        return {**fields, "multipliers": self._as_slsqp_has_them(point.multipliers)}

    def _retracted(
        self, point: ConstrainedIterate, x: Array, model: LagrangianModel
    ) -> tuple[Array, bool]:
        """x after chord steps onto the active set, and whether it is as feasible as the iterate."""
        constraints, box, feasibility = self._trials.constraints, self._box, point.feasibility
        active_set, units, norms = model.active_set, model.units, model.norms
        active, aims, previous = active_set.rows != 0, feasibility.aims, math.inf
        x, settled = box.clip(x), 10 * feasibility.noise
        # Chord steps go on while each halves the gap.
        for count in range(TRIALS):
            values = constraints(x)
            inward = _OVERCORRECTION * (aims.clip(values) - values)
            gaps = np.where(active, limit_on(aims, active_set.rows) - values, inward)
            size = length(gaps / norms)
            # The first steps aim for the rounding of the constraints, and later ones for the
            # tolerances.
            enough = (
                settled if count < ROUNDS else np.where(active, feasibility.tolerances, settled)
            )
            if (np.abs(gaps) <= enough).all() or not size < previous / 2:
                break
            crossed = (active_set.rows == 0) & (gaps != 0)
            if crossed.any():
                active_set = active_set.including(crossed)
            x = box.clip(x + units * active_set.reach(gaps / norms))
            previous = size
        # Only the active rows have a multiplier to price a small violation.
        allowed = np.maximum(
            np.where(active, feasibility.tolerances, settled), np.abs(feasibility.excess)
        )
        values = constraints(x)
        return x, bool((np.abs(values - aims.clip(values)) <= allowed + feasibility.margins).all())

    def _as_slsqp_has_them(self, weights: Array) -> Array:
        """Equalities; then, for each constraint, its lower limits and its upper ones, as c >= 0.

        The limits of a constraint that also has equalities come after those of all the others.
        """
        stack = self._stack
        ordered = [-weights[stack.equal]]
        columns = (weights, stack.limits.lower, stack.limits.upper)
        parts = zip(*map(stack.split, columns), strict=True)
        for own, lower, upper in sorted(parts, key=lambda part: (part[1] == part[2]).any()):
            ordered.append(np.maximum(-own, 0.0)[np.isfinite(lower) & (lower < upper)])
            ordered.append(np.maximum(own, 0.0)[np.isfinite(upper) & (lower < upper)])
        return np.concatenate(ordered) + 0.0

    def _pull(self, point: ConstrainedIterate) -> Array:
        """Jᵀy, with the entries of fixed variables, which are NaN unless the user supplied them."""
        variables, jacobian, weights = self._variables, point.first_order.slopes, point.multipliers
        if variables.count == variables.total:
            return np.asarray(weights @ jacobian)
        total = np.zeros(variables.total)
        for part, at in self._stack.constraints.members:
            known = None if part.full_jacobian is None else part.full_jacobian(point.x)
            rows = slice(at.start - 1, at.stop - 1)
            if known is not None:
                total += weights[rows] @ known
            elif part.count:
                total += variables.expand(weights[rows] @ jacobian[rows], np.nan)
        return total
