"""Minimise f in a box, subject to general constraints."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._derivatives.noise import generic_weights, measure_noise
from scipy_newton._derivatives.site import Curvature, Site
from scipy_newton._linalg.active_set import Quadratic, Solution, solve_quadratic
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.polytope import Sides
from scipy_newton._problem.calls import Calls
from scipy_newton._problem.expansion import Expander, Expansion
from scipy_newton._problem.face_model import FaceModel, steepest_descent
from scipy_newton._problem.feasibility import Feasibility
from scipy_newton._problem.linearisation import Linearisation
from scipy_newton._problem.parts import Constraint
from scipy_newton._problem.problem import (
    NOISE_SURPRISE,
    REFINEMENTS,
    Claim,
    NotFinite,
    Point,
    Problem,
)
from scipy_newton._problem.retraction import retracted
from scipy_newton._problem.sources import Schemes, describe, secant_period
from scipy_newton._problem.stack import Group, Stack
from scipy_newton._problem.units import Units

# A Hessian is rebuilt if the multipliers at the answer differ by this fraction from its own.
_MULTIPLIER_CHANGE = 1e-4
_ESCAPE_RADIUS = 1e-3
# A point where the Lagrangian slopes by this many units is not worth the stopping test's work.
_PLAINLY_SLOPING = 1e-2


class ConstrainedProblem(Problem):
    """The Lagrangian is f + yᵀc, so y is positive on an upper limit and negative on a lower one."""

    def __init__(
        self,
        calls: Calls,
        schemes: Schemes,
        constraints: list[Constraint],
        feasibility_tol: float | None,
    ) -> None:
        super().__init__(calls)
        self._feasibility_tol, self._highest = feasibility_tol, -math.inf
        self.stack = Stack(calls, constraints, schemes.gradient == "complex")
        self._last_values: tuple[bytes | None, Array] = None, np.zeros(0)
        self._expander = Expander(self.stack, schemes)
        self.units = Units(self.box, self.stack.kept.size + 1)
        self._steepest: Array = np.zeros((self.stack.kept.size + 1, self.variables.count))

    def start(self) -> Point:
        """The first point, with its values alone."""
        outside = self.stack.trespass(self.variables.start)
        if outside.any():
            name = self.stack.name(int(np.argmax(outside)) + 1)
            raise ValueError(f"`x0` is infeasible for `{name}`, which has `keep_feasible` set.")
        point = super().start()
        values = self._all_values(point.x, point.value)
        unknown = np.full(self._steepest.shape, np.nan)
        point.expansion = Expansion(values, unknown, unknown)
        return point

    def differentiate(self, point: Point) -> None:
        """Give the first point its first derivatives."""
        values = self.expansion(point).values
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise NotFinite(f"`{self.stack.name(row)}` is {values[row]}")
        self._expand(point, values, None)

    def restarted(self, start: Point) -> Point:
        """The first point again, with the units that it had then."""
        self.units = Units(self.box, self.stack.kept.size + 1)
        point = Point(start.x, start.value, start.extent)
        self._adopt(point, self.expansion(start))
        return point

    def rank(self, point: Point) -> tuple[float, float]:
        """Feasible points by f, and then the others by their violation."""
        return 0.0 if self.feasible(point) else self.violation(point), point.value

    def excess(self, point: Point) -> Array:
        """By how much each constraint is above its upper limit, or (negative) below its lower."""
        return self.feasibility(point).excess

    def expansion(self, point: Point) -> Expansion:
        """The values and derivatives of the stack at the point."""
        assert point.expansion is not None
        return point.expansion

    def feasibility(self, point: Point) -> Feasibility:
        """How well the constraints hold at the point."""
        expansion = self.expansion(point)
        if expansion.feasibility is None:
            expansion.feasibility = Feasibility(
                self.stack,
                expansion.values[1:],
                expansion.jacobian[1:] * point.x,
                self.units.present_slopes(expansion.jacobian)[1:],
                self._expander.noise[1:],
                self._feasibility_tol,
            )
        return expansion.feasibility

    def constraint_values(self, x: Array) -> Array:
        """c at a trial point."""
        key = x.tobytes()
        if key != self._last_values[0]:  # one trial is asked about several times over
            self._last_values = key, self.stack.constraints.values(x[None]).reshape(-1)
        return self._last_values[1]

    def value(self, x: Array) -> float:
        """f at a trial point; NaN, without a call, where a constraint forbids or fails there."""
        if not (np.isfinite(x).all() and self.stack.allows(x)):
            return math.nan
        if not np.isfinite(self.constraint_values(x)).all():
            self.failed_trials += 1
            return math.nan
        return super().value(x)

    def move(self, point: Point, x: Array, value: float, keep: bool = False) -> Point | None:
        """The next point, with the same multipliers and active set."""
        model = point.model
        multipliers = model.multipliers if isinstance(model, FaceModel) else point.multipliers
        new = self.move_with(point, x, multipliers, None)
        if new is not None:
            new.active = point.active
        if new is not None and keep and point.fresh:
            self.expansion(new).hessians, self.expansion(new).age = (
                self.expansion(point).hessians,
                0,
            )
            new.prior = point.prior
        return new

    def jump(self, point: Point, x: Array, value: float) -> Point | None:
        """The next point, whose multipliers are yet to be estimated."""
        return self.move_with(point, x, None, None)

    def move_with(
        self, point: Point, x: Array, multipliers: Array | None, active: tuple[Sides, Sides] | None
    ) -> Point | None:
        """The next point, with its first derivatives; None if they are not finite."""
        new = Point(x, self.value(x), self.units.extended(point.extent, x))
        new.multipliers, new.active = multipliers, active
        new.prior = None if point.curvature is None else point.curvature.matrix
        old = self.expansion(point)
        try:
            self._expand(new, self._all_values(x, new.value), old)
        except NotFinite:
            self.failed_trials += 1
            return None
        self._expander.carry(old, self.expansion(new), x - point.x, self.units.variables)
        self.failed_trials = 0
        if active is not None:
            slope = np.abs(self.projected_gradient(new)) @ self.units.variables
            new.provisional = bool(slope > _PLAINLY_SLOPING * self.units.rows[0])
        return new

    def linearisation(self, point: Point) -> Linearisation:
        """The problem to first order at the point."""
        if point.linearisation is None:
            limits = self.feasibility(point).aims
            point.linearisation = Linearisation(
                point.x, self.box, self.expansion(point), limits, self.units
            )
        return point.linearisation

    def hessian(self, point: Point) -> Array:
        """The Hessian of the Lagrangian, estimating the multipliers if the point has none."""
        if point.curvature is None:
            if point.multipliers is None and self.stack.curved.rows.size == 1:
                point.multipliers = np.zeros(self.stack.kept.size)  # they would weight nothing
            if point.multipliers is None:
                linearisation = self.linearisation(point)
                point.multipliers = linearisation.user_multipliers(self._descent(point).multipliers)
            matrix = self.weighted_hessian(point, _weights(point.multipliers))
            self.units.observe_curvature(matrix)
            point.curvature = Curvature(matrix, int(self.stale(point)))
        return point.curvature.matrix

    def weighted_hessian(self, point: Point, weights: Array) -> Array:
        """The Hessian of a weighted sum of f and the constraints."""
        expansion, site = self.expansion(point), self._plain_site(point)
        rows = self.stack.without_hessian.rows
        due = expansion.hessians is None or expansion.age >= secant_period(point.x.size)
        if expansion.mix is not None:  # a sum that was made for other weights is no use
            due |= length(expansion.mix - weights[rows]) > 0.1 * length(weights[rows])
        if rows.size and due:
            self._expander.second_order(site, expansion, weights, self.units.variables)
        return self._expander.weighted_hessian(site, expansion, weights)

    def stale(self, point: Point) -> bool:
        """Whether any derivative at the point is less accurate than it could be."""
        expansion = self.expansion(point)
        rough = self.stack.inexact.rows.size and expansion.stencil is None
        return bool(rough or (self.stack.without_hessian.rows.size and expansion.age))

    def model(self, point: Point) -> FaceModel:
        """The model over the constraints that hold the point."""
        if not isinstance(point.model, FaceModel):
            linearisation, descent = self.linearisation(point), self._descent(point)
            multipliers = linearisation.user_multipliers(descent.multipliers)
            if point.multipliers is None:
                point.multipliers = multipliers
            hessian = self.hessian(point)
            point.model = FaceModel(
                linearisation, descent, hessian, self.noise_in(point, multipliers)
            )
            point.model.resolution += 2 * float(
                np.abs(multipliers) @ self.feasibility(point).margins
            )
        return point.model

    def noise_in(self, point: Point, multipliers: Array | None) -> float:
        """The noise in the Lagrangian, rounding included."""
        rounding = EPSILON * float(np.abs(self.expansion(point).jacobian[0]) @ np.abs(point.x))
        if point.curvature is not None:
            rounding += EPSILON**2 * float(np.abs(point.curvature.matrix.diagonal()) @ point.x**2)
        rows = 0.0
        if multipliers is not None:
            weights = self.linearisation(point).credible(multipliers)
            rows = float(weights @ self.row_noise(point))
        return self.noise.level(point.value) + rounding + rows

    def row_noise(self, point: Point) -> Array:
        """The noise in each constraint, rounding included."""
        return self.feasibility(point).noise

    def refresh(self, point: Point, suspect: bool = False) -> bool:
        """Measure stale derivatives, or rebuild a Hessian that had the wrong multipliers."""
        if self.stale(point):
            self._remeasure(point)
            return True
        model = point.model
        if not isinstance(model, FaceModel) or point.refinements == REFINEMENTS:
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

    def measure_noise(self, point: Point) -> bool:
        """Measure the noise in every row that is not linear. True if it was misjudged."""
        if self.noise.measured_at(point.x):
            return False
        before = np.append(self.noise_in(point, None), self.row_noise(point))
        site, group = self._plain_site(point), self.stack.curved
        span = 1e-5 * self.units.variables * generic_weights(point.x.size)
        levels = measure_noise(group.values, site, span, self.units.rows[group.rows])
        self._expander.noise[group.rows] = levels
        self.noise.record(float(levels[0]), site)
        self.expansion(point).feasibility = None
        changes = np.append(self.noise_in(point, None), self.row_noise(point)) / before
        point.model = None
        if (np.maximum(changes, 1 / changes) < NOISE_SURPRISE).all():
            return False
        self._remeasure(point)
        return True

    def merit(self, point: Point, x: Array) -> float:
        """The Lagrangian, shifted to equal f at the point."""
        change = self.constraint_values(x) - self.expansion(point).values[1:]
        return self.value(x) + float(self.model(point).multipliers @ change)

    def nearby(self, point: Point, x: Array) -> tuple[Array, float]:
        """x, brought back onto the constraints that hold the point, and its merit."""
        local = self.model(point).face, self.linearisation(point), self.feasibility(point)
        x, feasible = retracted(x, self.constraint_values, self.box, *local)
        if not feasible:
            return x, math.nan
        # Multipliers can be huge where constraints are degenerate, so f itself must agree.
        return x, max(self.merit(point, x), self.value(x) - self.model(point).gap)

    def escape_directions(self, point: Point) -> Array:
        """Negative curvature that inequalities with no multiplier leave room for."""
        model, linearisation = self.model(point), self.linearisation(point)
        if model.factor.convex:
            return super().escape_directions(point)
        noise = linearisation.slope_noise(model.multipliers)
        quadratic = Quadratic(linearisation.gradient, model.hessian, noise)
        step = solve_quadratic(quadratic, linearisation.within(_ESCAPE_RADIUS)).step
        return (step * linearisation.units)[None][: int(quadratic(step) < 0)]

    def trial_gradient(self, point: Point, x: Array, value: float) -> Array:
        """The gradient of the Lagrangian at x."""
        site = dataclasses.replace(self._plain_site(point), x=x)
        trial = self._expander.first_order(
            site, self._all_values(x, self.value(x)), self.expansion(point)
        )
        gradient: Array = _weights(self.model(point).multipliers) @ trial.jacobian
        return gradient

    def best_multipliers(self, point: Point) -> Array:
        """Those of the model, or else of the last step."""
        if isinstance(point.model, FaceModel):
            return point.model.multipliers
        return np.zeros(self.stack.kept.size) if point.multipliers is None else point.multipliers

    def lagrangian_gradient(self, point: Point) -> Array:
        """∇f + Jᵀy."""
        if point.expansion is None:
            return super().lagrangian_gradient(point)
        jacobian = point.expansion.jacobian
        gradient: Array = jacobian[0] + self.best_multipliers(point) @ jacobian[1:]
        return gradient

    def violation(self, point: Point) -> float:
        """The largest violation of a constraint."""
        if point.expansion is None:
            return math.nan
        return float(np.abs(self.excess(point)).max(initial=0.0))

    def feasible(self, point: Point, leniency: float = 1.0) -> bool:
        """Whether every constraint is within `leniency` times its tolerance."""
        return self.feasibility(point).worst <= leniency

    def conflicts(self, point: Point) -> list[str]:
        """The violated constraints, worst first, and the bounds that stand in their way."""
        expansion = self.expansion(point)
        excess = self.excess(point) * (
            np.abs(self.excess(point)) > self.feasibility(point).tolerances
        )
        scaled = excess / self.units.rows[1:]
        rows = np.argsort(-np.abs(scaled))[: np.count_nonzero(excess)].tolist()
        slope = (scaled / self.units.rows[1:]) @ expansion.jacobian[1:] * self.units.variables
        pressed = point.x == np.where(slope > 0, self.box.lower, self.box.upper)
        blocking = np.flatnonzero(pressed & (np.abs(slope) > 1e-6 * length(scaled))).tolist()
        return [f"{self.stack.name(row + 1)} (off by {abs(excess[row]):.3g})" for row in rows] + [
            f"the bound on {self.variables.name(index)}" for index in blocking
        ]

    def progress(self, point: Point) -> float:
        """How far f is below its highest so far: reaching the constraints may have raised it."""
        return max(self._highest - point.value, 0.0)

    @property
    def ceiling(self) -> float:
        """f may have to rise to meet the constraints."""
        return math.inf

    @property
    def exact_slopes(self) -> bool:
        """Whether any row that is not linear has its Jacobian."""
        return any(part.jacobian is not None for part, _ in self.stack.curved.members)

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""
        return self._expander.differenced_gradients

    @property
    def differenced_curvature(self) -> bool:
        """Whether any row's Hessian comes from differences."""
        return bool(self.stack.without_hessian.rows.size)

    @property
    def description(self) -> str:
        """The objective's derivatives."""
        functions = self.calls.functions
        abandoned = 0 in self.stack.inexact.rows
        return describe(functions, functions.has_gradient and not abandoned)

    def claim(self, point: Point) -> Claim | None:
        """The Jacobians that were given, apart from those of linear constraints."""
        group, expansion = self._claimed(), self.expansion(point)
        if not group.rows.size:
            return None
        rows, norms = group.rows, self.units.rows
        return Claim(
            group.values,
            group.jacobian,
            expansion.values[rows],
            expansion.jacobian[rows],
            np.append(self.noise_in(point, None), self.row_noise(point))[rows],
            self._steepest[rows],
            math.sqrt(norms[0]) / norms[rows],
            self.units.variables,
            lambda row: self.stack.name(int(rows[row]), ".jac") if rows[row] else "jac",
        )

    def abandon_claim(self, point: Point) -> None:
        """Go on with differences in place of the Jacobians that were given."""
        for part, _ in self._claimed().members:
            part.jacobian = None
        self.stack.regroup()
        self._remeasure(point)

    def _claimed(self) -> Group:
        return Group([m for m in self.stack.curved.members if m[0].jacobian is not None])

    def _plain_site(self, point: Point) -> Site:
        return Site(point.x, point.value, self.box, point.size)

    def _all_values(self, x: Array, value: float) -> Array:
        return np.concatenate([[value], self.constraint_values(x)])

    def _descent(self, point: Point) -> Solution:
        linearisation = self.linearisation(point)
        guess = None if point.active is None else linearisation.face(*point.active)
        return steepest_descent(linearisation, linearisation.slope_noise(point.multipliers), guess)

    def _expand(self, point: Point, values: Array, old: Expansion | None) -> None:
        expansion = self._expander.first_order(self._plain_site(point), values, old)
        broken = ~np.isfinite(expansion.jacobian)
        if broken.any():
            row, index = np.argwhere(broken)[0].tolist()
            raise NotFinite(
                f"The derivative of {self.stack.name(row)} is not finite for "
                f"{self.variables.name(index)}"
            )
        self._adopt(point, expansion)

    def _adopt(self, point: Point, expansion: Expansion) -> None:
        values = expansion.values
        point.expansion, point.gradient = expansion, expansion.jacobian[0]
        self._highest = max(self._highest, point.value)
        self._steepest = np.maximum(self._steepest, np.abs(expansion.jacobian))
        nearest = np.minimum(
            abs(values[1:] - self.stack.limits.lower), abs(self.stack.limits.upper - values[1:])
        )
        reach = np.maximum(point.extent, 1.0)
        felt = np.abs(expansion.jacobian) * reach > 4 * EPSILON * np.abs(values)[:, None]
        self.units.observe(
            point.extent, expansion.jacobian * felt, np.concatenate([values[:1], nearest])
        )

    def _remeasure(self, point: Point) -> None:
        expansion = self.expansion(point)
        if self.stack.inexact.rows.size:
            rough = expansion.jacobian.copy()
            self._expander.calibrate(self._plain_site(point), expansion)
            expansion.jacobian[:] = np.where(
                np.isfinite(expansion.jacobian), expansion.jacobian, rough
            )
            expansion.errors[~np.isfinite(expansion.errors)] = 0.0
        if point.curvature is not None and not point.fresh:
            point.prior = point.curvature.matrix
        expansion.hessians, expansion.feasibility, expansion.age = None, None, 0
        point.curvature = point.model = point.linearisation = None


def _weights(multipliers: Array) -> Array:
    """Of each row of the stack in the Lagrangian."""
    return np.concatenate([[1.0], multipliers])
