"""What every problem with general constraints offers, however its matrices are held."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from functools import partial

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.feasibility import Feasibility
from scipy_newton._constrained.retraction import retracted
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.problem import NOISE_SURPRISE, Iterate, NotFinite, Problem, UserDerivatives
from scipy_newton._derivatives.noise import generic_weights, measure_noise
from scipy_newton._derivatives.sources import describe
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, is_finite, scaled, terms
from scipy_newton._linalg.polytope import Sides


class ConstrainedProblem(Problem):
    """The Lagrangian is f + yᵀc, so y is positive on an upper limit and negative on a lower one."""

    units: Units

    def __init__(self, calls: Calls, stack: Stack, feasibility_tol: float | None) -> None:
        super().__init__(calls)
        self.stack, self._feasibility_tol, self._highest = stack, feasibility_tol, -math.inf
        self._last_values: tuple[bytes | None, Array] = None, np.zeros(0)
        self._measured_noise: Array = np.zeros(stack.kept.size + 1)  # in each row
        self._steepest: Array | None = None  # the largest that each slope has been

    def start(self) -> Iterate:
        """The first point, with its values alone."""
        outside = self.stack.trespass(self.variables.start)
        if outside.any():
            name = self.stack.name(int(np.argmax(outside)) + 1)
            raise ValueError(f"`x0` is infeasible for `{name}`, which has `keep_feasible` set.")
        point = super().start()
        values = self._all_values(point.x, point.value)
        point.expansion = self._unexpanded(values)
        return point

    def differentiate(self, point: Iterate) -> None:
        """Give the first point its first derivatives."""
        values = self.expansion(point).values
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise NotFinite(f"`{self.stack.name(row)}` is {values[row]}")
        self._expand(point, values, None)

    def rank(self, point: Iterate) -> tuple[float, float]:
        """Feasible points by f, and then the others by their violation."""
        return 0.0 if self.feasible(point) else self.violation(point), point.value

    def excess(self, point: Iterate) -> Array:
        """By how much each constraint is above its upper limit, or (negative) below its lower."""
        return self.feasibility(point).excess

    def expansion(self, point: Iterate) -> ConstraintJacobian:
        """The values and derivatives of the stack at the point."""
        assert point.expansion is not None
        return point.expansion

    def feasibility(self, point: Iterate) -> Feasibility:
        """How well the constraints hold at the point."""
        expansion = self.expansion(point)
        if expansion.feasibility is None:
            expansion.feasibility = Feasibility(
                self.stack,
                expansion.values[1:],
                scaled(expansion.slopes, columns=point.x),
                self.units.present_slopes(expansion.jacobian)[1:],
                self._measured_noise[1:] + self._fixed_rounding(point),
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

    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, with the same multipliers."""
        known = point.model is not None or point.multipliers is not None
        return self.move_with(point, x, self.best_multipliers(point) if known else None, None)

    def jump(self, point: Iterate, x: Array, value: float) -> Iterate | None:
        """The next point, whose multipliers are yet to be estimated."""
        return self.move_with(point, x, None, None)

    def move_with(
        self,
        point: Iterate,
        x: Array,
        multipliers: Array | None,
        active: tuple[Sides, Sides] | None,
    ) -> Iterate | None:
        """The next point, with its first derivatives; None if they are not finite."""
        new = Iterate(x, self.value(x), self.units.extended(point.extent, x))
        new.multipliers, new.active = multipliers, active
        try:
            self._expand(new, self._all_values(x, new.value), self.expansion(point))
        except NotFinite:
            self.failed_trials += 1
            return None
        self.failed_trials = 0
        return new

    def noise_in(self, point: Iterate, multipliers: Array | None) -> float:
        """The noise in the Lagrangian, rounding included."""
        rounding = EPSILON * float(np.abs(self.expansion(point).gradient) @ np.abs(point.x))
        if point.curvature is not None:
            rounding += EPSILON**2 * float(np.abs(point.curvature.matrix.diagonal()) @ point.x**2)
        rows = 0.0
        if multipliers is not None:
            rows = float(self._credible(point, multipliers) @ self.row_noise(point))
        return self.noise.level(point.value) + rounding + rows

    def row_noise(self, point: Iterate) -> Array:
        """The noise in each constraint, rounding included."""
        return self.feasibility(point).noise

    def measure_noise(self, point: Iterate) -> bool:
        """Measure the noise in every row that is not linear. True if it was misjudged."""
        if self.noise.measured_at(point.x):
            return False
        before = np.append(self.noise_in(point, None), self.row_noise(point))
        base, group = self._plain_base(point), self.stack.curved
        span = 1e-5 * self.units.variables * generic_weights(point.x.size)
        levels = measure_noise(group.values, base, span, self.units.rows[group.rows])
        self._measured_noise[group.rows] = levels
        self.noise.record(float(levels[0]), base)
        self.expansion(point).feasibility = None
        changes = np.append(self.noise_in(point, None), self.row_noise(point)) / before
        point.model = None
        if (np.maximum(changes, 1 / changes) < NOISE_SURPRISE).all():
            return False
        self._remeasure(point)
        return True

    def merit(self, point: Iterate, x: Array) -> float:
        """The Lagrangian, shifted to equal f at the point."""
        change = self.constraint_values(x) - self.expansion(point).values[1:]
        return self.value(x) + float(self.best_multipliers(point) @ change)

    def nearby(self, point: Iterate, x: Array) -> tuple[Array, float]:
        """x, brought back onto the constraints that hold the point, and its merit."""
        x, feasible = retracted(
            x, self.constraint_values, self.box, self.model(point), self.feasibility(point)
        )
        if not feasible:
            return x, math.nan
        # Multipliers can be huge where constraints are degenerate, so f itself must agree.
        return x, max(self.merit(point, x), self.value(x) - self.model(point).gap)

    def trial_gradient(self, point: Iterate, x: Array, value: float) -> Array:
        """The gradient of the Lagrangian at x."""
        base = dataclasses.replace(self._plain_base(point), x=x)
        trial = self._first_order(base, self._all_values(x, self.value(x)), self.expansion(point))
        gradient: Array = with_objective(self.best_multipliers(point)) @ trial.jacobian
        return gradient

    def best_multipliers(self, point: Iterate) -> Array:
        """Those of the model, or else of the last step."""
        if isinstance(point.model, LagrangianModel):
            return point.model.multipliers
        return np.zeros(self.stack.kept.size) if point.multipliers is None else point.multipliers

    def lagrangian_gradient(self, point: Iterate) -> Array:
        """∇f + Jᵀy."""
        if point.expansion is None:
            return super().lagrangian_gradient(point)
        expansion = point.expansion
        gradient: Array = expansion.gradient + self.best_multipliers(point) @ expansion.slopes
        return gradient

    def violation(self, point: Iterate) -> float:
        """The largest violation of a constraint."""
        if point.expansion is None:
            return math.nan
        return float(np.abs(self.excess(point)).max(initial=0.0))

    def feasible(self, point: Iterate, leniency: float = 1.0) -> bool:
        """Whether every constraint is within `leniency` times its tolerance."""
        return self.feasibility(point).worst <= leniency

    def conflicts(self, point: Iterate) -> list[str]:
        """The violated constraints, worst first, and the bounds that stand in their way."""
        expansion = self.expansion(point)
        excess = self.excess(point) * (
            np.abs(self.excess(point)) > self.feasibility(point).tolerances
        )
        shares = excess / self.units.rows[1:]
        rows = np.argsort(-np.abs(shares))[: np.count_nonzero(excess)].tolist()
        slope = (shares / self.units.rows[1:]) @ expansion.slopes * self.units.variables
        pressed = point.x == np.where(slope > 0, self.box.lower, self.box.upper)
        blocking = np.flatnonzero(pressed & (np.abs(slope) > 1e-6 * length(shares))).tolist()
        return [f"{self.stack.name(row + 1)} (off by {abs(excess[row]):.3g})" for row in rows] + [
            f"the bound on {self.variables.name(index)}" for index in blocking
        ]

    def progress(self, point: Iterate) -> float:
        """How far f is below its highest so far: reaching the constraints may have raised it."""
        return max(self._highest - point.value, 0.0)

    @property
    def ceiling(self) -> float:
        """f may have to rise to meet the constraints."""
        return math.inf

    @property
    def exact_gradient(self) -> bool:
        """Whether any row that is not linear has its Jacobian."""
        return any(part.jacobian is not None for part, _ in self.stack.curved.members)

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

    def claim(self, point: Iterate) -> UserDerivatives | None:
        """The Jacobians that were given, apart from those of linear constraints."""
        group, expansion = self._claimed(), self.expansion(point)
        if not group.rows.size:
            return None
        rows, norms = group.rows, self.units.rows
        return UserDerivatives(
            group.values,
            partial(self._jacobian_of, group),
            expansion.values[rows],
            expansion.jacobian[rows],
            np.append(self.noise_in(point, None), self.row_noise(point))[rows],
            None if self._steepest is None else self._steepest[rows],
            math.sqrt(norms[0]) / norms[rows],
            self.units.variables,
            lambda row: self.stack.name(int(rows[row]), ".jac") if rows[row] else "jac",
        )

    @abstractmethod
    def model(self, point: Iterate) -> LagrangianModel:
        """The model over the constraints that hold the point."""

    @abstractmethod
    def hessian(self, point: Iterate) -> Matrix:
        """The Hessian of the Lagrangian."""

    @abstractmethod
    def weighted_hessian(self, point: Iterate, weights: Array) -> Matrix:
        """The Hessian of a weighted sum of f and the constraints."""

    @abstractmethod
    def stale(self, point: Iterate) -> bool:
        """Whether any derivative at the point is less accurate than it could be."""

    @abstractmethod
    def _unexpanded(self, values: Array) -> ConstraintJacobian:
        """The values, with NaN for the derivatives."""

    @abstractmethod
    def _first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The values with their Jacobian."""

    @abstractmethod
    def _jacobian_of(self, group: Group, x: Array) -> Matrix:
        """The Jacobian that the user gave for these rows."""

    @abstractmethod
    def _observe(self, point: Iterate, offsets: Array) -> None:
        """Let the units learn from a new point, whose rows are this far from their limits."""

    @abstractmethod
    def _credible(self, point: Iterate, multipliers: Array) -> Array:
        """The multipliers' sizes, as far as they may excuse noise."""

    @abstractmethod
    def _remeasure(self, point: Iterate) -> None:
        """Forget whatever rests on the old estimate of the noise."""

    def _fixed_rounding(self, point: Iterate) -> Array | float:
        """The rounding that the terms of fixed variables leave in each row."""
        variables = self.variables
        if variables.count == variables.total:
            return 0.0
        fixed = np.abs(variables.expand(np.zeros(variables.count)))
        # Where no Jacobian tells, a row of fixed variables alone is taken to add them up.
        sizes = (terms(self.expansion(point).slopes, point.size) == 0) * fixed.sum()
        for part, at in self.stack.constraints.members:
            known = None if part.full_jacobian is None else part.full_jacobian(point.x)
            if known is not None:
                sizes[at.start - 1 : at.stop - 1] = np.nan_to_num(terms(known, fixed), posinf=0.0)
        return np.asarray(EPSILON * sizes)

    def _claimed(self) -> Group:
        return Group([m for m in self.stack.curved.members if m[0].jacobian is not None])

    def _plain_base(self, point: Iterate) -> DifferencingPoint:
        return DifferencingPoint(point.x, point.value, self.box, point.size)

    def _all_values(self, x: Array, value: float) -> Array:
        return np.concatenate([[value], self.constraint_values(x)])

    def _expand(self, point: Iterate, values: Array, old: ConstraintJacobian | None) -> None:
        expansion = self._first_order(self._plain_base(point), values, old)
        if not is_finite(expansion.jacobian):
            entries = sparse.coo_matrix(expansion.jacobian)
            first = int(np.argmin(np.isfinite(entries.data)))
            raise NotFinite(
                f"The derivative of {self.stack.name(int(entries.row[first]))} is not finite for "
                f"{self.variables.name(int(entries.col[first]))}"
            )
        self._adopt(point, expansion)

    def _adopt(self, point: Iterate, expansion: ConstraintJacobian) -> None:
        values, limits = expansion.values, self.stack.limits
        point.expansion, point.gradient = expansion, expansion.gradient
        self._highest = max(self._highest, point.value)
        nearest = np.minimum(abs(values[1:] - limits.lower), abs(limits.upper - values[1:]))
        self._observe(point, np.concatenate([values[:1], nearest]))


def with_objective(multipliers: Array) -> Array:
    """The weight of each row of the stack in the Lagrangian."""
    return np.concatenate([[1.0], multipliers])
