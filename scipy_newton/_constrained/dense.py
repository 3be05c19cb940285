"""A constrained problem whose Jacobian and Hessian are arrays."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.active_set_model import ActiveSetModel, steepest_descent
from scipy_newton._constrained.constraint_jacobian import ConstraintDifferences, ConstraintJacobian
from scipy_newton._constrained.lagrangian import ConstrainedProblem, with_objective
from scipy_newton._constrained.linearisation import Linearisation
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import Curvature, DifferencingPoint
from scipy_newton._core.problem import REFINEMENTS, Iterate
from scipy_newton._derivatives.sources import Schemes, secant_period
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.polytope import Sides
from scipy_newton._linalg.quadratic_program import Quadratic, Solution, solve_quadratic

# A Hessian is rebuilt if the multipliers at the answer differ by this fraction from its own.
_MULTIPLIER_CHANGE = 1e-4
_ESCAPE_RADIUS = 1e-3
_MOST_TOLERATED = 1e-3  # of f's natural unit
# A point where the Lagrangian slopes by this many units is not worth the stopping test's work.
_PLAINLY_SLOPING = 1e-2


class DenseConstrainedProblem(ConstrainedProblem):
    """Any derivative may be missing, and secant updates carry the Hessians that are."""

    def __init__(
        self, calls: Calls, schemes: Schemes, stack: Stack, feasibility_tol: float | None
    ) -> None:
        super().__init__(calls, stack, feasibility_tol)
        self._expander = ConstraintDifferences(stack, schemes, self._measured_noise)
        self.units = Units(self.box, stack.kept.size + 1)

    def restarted(self, start: Iterate) -> Iterate:
        """The first point again, with the units that it had then."""
        self.units = Units(self.box, self.stack.kept.size + 1)
        point = Iterate(start.x, start.value, start.extent)
        self._adopt(point, self.expansion(start))
        return point

    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, with the same multipliers and active set."""
        new = super().move(point, x, value)
        if new is not None:
            new.active = point.active
        if new is not None and keep and point.fresh:
            self.expansion(new).hessians, self.expansion(new).age = (
                self.expansion(point).hessians,
                0,
            )
            new.prior = point.prior
        return new

    def move_with(
        self,
        point: Iterate,
        x: Array,
        multipliers: Array | None,
        active: tuple[Sides, Sides] | None,
    ) -> Iterate | None:
        """The next point, with the Hessians carried to it."""
        new = super().move_with(point, x, multipliers, active)
        if new is None:
            return None
        new.prior = None if point.curvature is None else point.curvature.matrix
        old = self.expansion(point)
        self._expander.carry(old, self.expansion(new), x - point.x, self.units.variables)
        if active is not None:
            slope = np.abs(self.projected_gradient(new)) @ self.units.variables
            new.provisional = bool(slope > _PLAINLY_SLOPING * self.units.rows[0])
        return new

    def linearisation(self, point: Iterate) -> Linearisation:
        """The problem to first order at the point."""
        if point.linearisation is None:
            limits = self.feasibility(point).aims
            point.linearisation = Linearisation(
                point.x, self.box, self.expansion(point), limits, self.units
            )
        return point.linearisation

    def hessian(self, point: Iterate) -> Array:
        """The Hessian of the Lagrangian, estimating the multipliers if the point has none."""
        if point.curvature is None:
            if point.multipliers is None and self.stack.curved.rows.size == 1:
                point.multipliers = np.zeros(self.stack.kept.size)  # they would weight nothing
            if point.multipliers is None:
                linearisation = self.linearisation(point)
                point.multipliers = linearisation.user_multipliers(self._descent(point).multipliers)
            matrix = self.weighted_hessian(point, with_objective(point.multipliers))
            self.units.observe_curvature(matrix)
            point.curvature = Curvature(matrix, int(self.stale(point)))
        return point.curvature.matrix

    def weighted_hessian(self, point: Iterate, weights: Array) -> Array:
        """The Hessian of a weighted sum of f and the constraints."""
        expansion, base = self.expansion(point), self._plain_base(point)
        rows = self.stack.without_hessian.rows
        due = expansion.hessians is None or expansion.age >= secant_period(point.x.size)
        if expansion.mix is not None:  # a sum that was made for other weights is no use
            due |= length(expansion.mix - weights[rows]) > 0.1 * length(weights[rows])
        if rows.size and due:
            self._expander.second_order(base, expansion, weights, self.units.variables)
        return self._expander.weighted_hessian(base, expansion, weights)

    def stale(self, point: Iterate) -> bool:
        """Whether any derivative at the point is less accurate than it could be."""
        expansion = self.expansion(point)
        rough = self.stack.inexact.rows.size and expansion.stencil is None
        return bool(rough or (self.stack.without_hessian.rows.size and expansion.age))

    def model(self, point: Iterate) -> ActiveSetModel:
        """The model over the constraints that hold the point."""
        if not isinstance(point.model, ActiveSetModel):
            linearisation, descent = self.linearisation(point), self._descent(point)
            multipliers = linearisation.user_multipliers(descent.multipliers)
            if point.multipliers is None:
                point.multipliers = multipliers
            hessian = self.hessian(point)
            point.model = ActiveSetModel(
                linearisation, descent, hessian, self.noise_in(point, multipliers)
            )
            # Where constraints are degenerate, a tolerated violation can be worth a good deal.
            feasibility = self.feasibility(point)
            tolerated = feasibility.margins + np.abs(feasibility.excess)
            worth = 2 * float(np.abs(multipliers) @ tolerated)
            point.model.resolution += min(worth, _MOST_TOLERATED * linearisation.objective_scale)
        return point.model

    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """Measure stale derivatives, or rebuild a Hessian that had the wrong multipliers."""
        if self.stale(point):
            self._remeasure(point)
            return True
        model = point.model
        if not isinstance(model, ActiveSetModel) or point.refinements == REFINEMENTS:
            return False
        assert point.multipliers is not None
        curved = self.stack.curved.rows[1:] - 1
        norms = self.linearisation(point).norms
        change = length(((model.multipliers - point.multipliers) * norms)[curved])
        if change <= _MULTIPLIER_CHANGE * length(model.multipliers * norms) + model.noise:
            return False
        point.multipliers, point.curvature, point.model = model.multipliers, None, None
        point.refinements += 1
        return True

    def escape_directions(self, point: Iterate) -> Array:
        """Negative curvature that inequalities with no multiplier leave room for."""
        model, linearisation = self.model(point), self.linearisation(point)
        if model.factor.convex:
            return super().escape_directions(point)
        noise = linearisation.slope_noise(model.multipliers)
        quadratic = Quadratic(linearisation.gradient, model.hessian, noise)
        step = solve_quadratic(quadratic, linearisation.within(_ESCAPE_RADIUS)).step
        return (step * linearisation.units)[None][: int(quadratic(step) < 0)]

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""
        return self._expander.differenced_gradients

    def abandon_claim(self, point: Iterate) -> bool:
        """Go on with differences in place of the Jacobians that were given."""
        for part, _ in self._claimed().members:
            part.jacobian = None
        self.stack.regroup()
        self._remeasure(point)
        return True

    def _descent(self, point: Iterate) -> Solution:
        linearisation = self.linearisation(point)
        guess = None if point.active is None else linearisation.active_set(*point.active)
        return steepest_descent(linearisation, linearisation.slope_noise(point.multipliers), guess)

    def _unexpanded(self, values: Array) -> ConstraintJacobian:
        unknown = np.full((values.size, self.variables.count), np.nan)
        return ConstraintJacobian(values, unknown, unknown)

    def _first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        return self._expander.first_order(base, values, old)

    def _jacobian_of(self, group: Group, x: Array) -> Array:
        return group.jacobian(x)

    def _credible(self, point: Iterate, multipliers: Array) -> Array:
        return self.linearisation(point).credible(multipliers)

    def _observe(self, point: Iterate, offsets: Array) -> None:
        expansion = self.expansion(point)
        slopes, reach = np.abs(expansion.jacobian), np.maximum(point.extent, 1.0)
        self._steepest = slopes if self._steepest is None else np.maximum(self._steepest, slopes)
        felt = slopes * reach > 4 * EPSILON * np.abs(expansion.values)[:, None]
        self.units.observe(point.extent, slopes * felt, offsets)

    def _remeasure(self, point: Iterate) -> None:
        expansion = self.expansion(point)
        if self.stack.inexact.rows.size:
            rough = expansion.jacobian.copy()
            self._expander.calibrate(self._plain_base(point), expansion)
            expansion.jacobian[:] = np.where(
                np.isfinite(expansion.jacobian), expansion.jacobian, rough
            )
            expansion.errors[~np.isfinite(expansion.errors)] = 0.0
        if point.curvature is not None and not point.fresh:
            point.prior = point.curvature.matrix
        expansion.hessians, expansion.feasibility, expansion.age = None, None, 0
        point.curvature = point.model = point.linearisation = None
