"""Improves and checks the derivatives of a problem with general constraints."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.feasible_set import ConstraintSet
from scipy_newton._constrained.iterate import ConstrainedIterate, with_objective
from scipy_newton._constrained.objective import ConstrainedObjective, Matrices
from scipy_newton._constrained.precision import Precision
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._constrained.trials import ConstrainedTrials
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.problem import REFINEMENTS, Problem, UserDerivatives
from scipy_newton._derivatives.sources import describe


class ConstrainedDerivatives:
    """What is common to dense and sparse problems: the noise, and the user's Jacobians."""

    def __init__(
        self, calls: Calls, trials: ConstrainedTrials, stack: Stack, matrices: Matrices
    ) -> None:
        self._calls, self._trials, self._stack, self._matrices = calls, trials, stack, matrices
        self.stale, self.weighted_hessian = matrices.stale, matrices.weighted_hessian

    @property
    def exact_gradient(self) -> bool:
        """Whether any row that is not linear has its Jacobian."""
        return any(part.jacobian is not None for part, _ in self._stack.curved.members)

    @property
    def differenced_curvature(self) -> bool:
        """Whether any row's Hessian comes from differences."""
        return bool(self._stack.without_hessian.rows.size)

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""
        return self._matrices.differenced_gradients

    @property
    def description(self) -> str:
        """The objective's derivatives."""
        functions, abandoned = self._calls.functions, 0 in self._stack.inexact.rows
        own = describe(functions, functions.has_gradient and not abandoned)
        return own + self._matrices.description

    def refreshed(
        self, point: ConstrainedIterate, suspect: bool = False
    ) -> ConstrainedIterate | None:
        """With measurements in place of stale or `suspect` derivatives, or better multipliers."""
        known = point.first_order.hessians
        if not suspect or known is None:
            return self._matrices.refreshed(point)
        if known.bfgs or self.stale(point):
            return self._matrices.remeasured(point)
        if point.refinements >= REFINEMENTS or not self._stack.inexact.members:
            return self._matrices.refreshed(point)
        return self._matrices.remeasured(dataclasses.replace(point, refinements=REFINEMENTS))

    def with_measured_noise(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With derivatives that suit the noise here, if it proves far from its estimate."""
        return self._matrices.remeasured(point) if self._matrices.precision.measure(point) else None

    def differenced(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With differences in place of the user's Jacobians, unless the problem is sparse."""
        if not isinstance(point.first_order.jacobian, np.ndarray):
            return None
        for part, _ in self._supplied().members:
            part.jacobian = None
        self._stack.regroup()
        return self._matrices.remeasured(point)

    def gradient_at(self, point: ConstrainedIterate, x: Array, value: float) -> Array:
        """The gradient of the Lagrangian at x."""
        base = DifferencingPoint(x, point.value, self._calls.variables.box, point.size)
        values = self._trials.stacked(x, self._trials.value(x))
        # The point of asking is to see what the Hessians do not predict.
        known = point.first_order.hessians
        known = known and dataclasses.replace(known, age=1, wait=1)
        old = dataclasses.replace(point.first_order, hessians=known, predicted=False)
        trial = self._matrices.first_order(base, values, old)
        gradient: Array = with_objective(point.multipliers) @ trial.jacobian
        return gradient

    def given(self, point: ConstrainedIterate) -> UserDerivatives | None:
        """The Jacobians that were given, apart from those of linear constraints."""
        group, first_order = self._supplied(), point.first_order
        precision = self._matrices.precision
        if not group.rows.size:
            return None
        rows, units = group.rows, precision.units
        dense = isinstance(first_order.jacobian, np.ndarray)
        return UserDerivatives(
            group.values,
            group.jacobian if dense else group.sparse_jacobian,
            first_order.values[rows],
            first_order.jacobian[rows],
            precision.in_rows(point)[rows],
            None if units.steepest is None else units.steepest[rows],
            math.sqrt(units.rows[0]) / units.rows[rows],
            units.variables,
            lambda row: self._stack.name(int(rows[row]), ".jac") if rows[row] else "jac",
        )

    def _supplied(self) -> Group:
        return Group([m for m in self._stack.curved.members if m[0].jacobian is not None])


@dataclass(frozen=True)
class ConstrainedProblem(Problem):
    """The parts, with what the constrained steppers need beyond the protocols."""

    trials: ConstrainedTrials
    objective: ConstrainedObjective
    derivatives: ConstrainedDerivatives
    stack: Stack
    precision: Precision

    @property
    def units(self) -> Units:
        """The natural units of the variables and the rows."""
        return self.precision.units


def constrained_problem(calls: Calls, stack: Stack, matrices: Matrices) -> ConstrainedProblem:
    """The problem whose Jacobian and Hessian are held in this way."""
    trials, precision = ConstrainedTrials(calls, stack), matrices.precision
    return ConstrainedProblem(
        calls,
        trials,
        precision.noise,
        ConstrainedObjective(calls, trials, stack, matrices),
        ConstrainedDerivatives(calls, trials, stack, matrices),
        ConstraintSet(calls, trials, stack, precision.units),
        stack,
        precision,
    )
