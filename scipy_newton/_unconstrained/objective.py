"""A scalar function in a box, with a dense Hessian that secant updates carry between iterates."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.levels import NEAR_FLOOR
from scipy_newton._core.problem import REFINEMENTS, Move, none_if_not_finite
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.scaling import curvature_scale
from scipy_newton._core.trials import Trials
from scipy_newton._derivatives.hessian_check import overstated_row
from scipy_newton._derivatives.quasi_newton import LimitedMemory, Strategy, secant_update
from scipy_newton._derivatives.sources import Sources, describe
from scipy_newton._unconstrained.box_model import BoxModel, without_rounding
from scipy_newton._unconstrained.derivatives import ScalarIterate, first_iterate
from scipy_newton._unconstrained.modest_steps import INDEFINITE
from scipy_newton._unconstrained.plateau import off_plateau
from scipy_newton._unconstrained.schedule import HessianSchedule

# An expensive `hess` is not called while the model predicts the gradient to this relative error.
_PREDICTED = 0.4
# Near the floor, `hess` is reused if the model predicted the gradient to this relative error.
_REUSE_ERROR = 1e-5
# Lanczos steps need not be repeated until f has fallen by this multiple of its noise.
_SAME_CHECK = 1e6


class DenseObjective:
    """With `updates`, secant updates stand in for the Hessian between its measurements."""

    def __init__(self, calls: Calls, schemes: Schemes, updates: bool) -> None:
        self._calls, self._variables = calls, calls.variables
        self.trials, self.sources = Trials(calls), Sources(calls, schemes, updates)
        self._schedule = HessianSchedule(calls.budget)
        self._memory: LimitedMemory | None = None  # of the quasi-Newton steps that go first
        self._final_hessian, self._products = schemes.final_hessian, 0
        self._sampled: tuple[float, Array] | None = None  # f and the directions at the last check
        self._strategy = None
        if schemes.strategy is not None:
            self._strategy = Strategy(schemes.strategy, calls.variables)

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        return describe(self._calls.functions, self.sources.user_gradient)

    def start(self) -> ScalarIterate:
        """The first iterate before any call."""
        return first_iterate(self._calls, self)

    def evaluated(self, point: ScalarIterate) -> ScalarIterate:
        """The first iterate, with its value."""
        return dataclasses.replace(point, value=self.trials.start())

    def differentiated(self, point: ScalarIterate) -> ScalarIterate:
        """The first iterate, with its gradient."""
        if not point.x.size:
            if self.sources.user_gradient:  # the result has the entries of fixed variables
                self._calls.gradients(point.x[None])
            return point
        if (x := off_plateau(self._calls, point.x, point.value)) is not None:
            point = dataclasses.replace(point, x=x, value=self.trials.start(x), extent=np.abs(x))
        if self.sources.exact_gradient:
            gradient = self.sources.finite_gradient(self.differencing_point(point), 0.0)
            point = point if gradient is None else dataclasses.replace(point, gradient=gradient)
        else:  # a stencil takes several n x n arrays, so first see that it can be paid for
            self._calls.budget.check_calls(self._calls.fun.count + point.x.size)
        guess = self._first_guess(self.differencing_point(point))
        if self.sources.exact_gradient:
            return dataclasses.replace(point, carried=guess)
        if guess is None or guess.gradient is None:
            return self.remeasured(point)
        return dataclasses.replace(point, gradient=guess.gradient, carried=guess)

    @none_if_not_finite
    def move(
        self, point: ScalarIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ScalarIterate:
        """The next iterate, which keeps a Hessian whose stencil it lies in."""
        model, old, sources = point.model, point.curvature, self.sources
        step, extent = x - point.x, np.maximum(point.extent, np.abs(x))
        if kind is Move.JUMP and not step.any():  # the derivatives so far were misled by noise
            kept = point.gradient if sources.exact_gradient else np.nan * x
            return self.remeasured(ScalarIterate(x, value, extent, kept, self))
        known = _best_gradient(point)
        expected = known + old.matrix @ step
        keep = self._keeps_hessian(point, x, value, kind)
        self._schedule.record(point.value - value)
        carried = old if keep else self._aged(old, old.age + 1, model.noise)
        carried.due |= kind is Move.JUMP and not keep and old.sampled is None
        refinements, scale = point.refinements if keep else 0, None if old.guessed else model.scale
        new = ScalarIterate(x, value, extent, expected, self, carried, scale, refinements)
        if not sources.exact_gradient:
            if keep:
                return new
            budget = self._calls.budget
            if carried.due and budget.iterations + 2 <= budget.maxiter:
                return self.remeasured(new)
        gradient = sources.finite_gradient(self.differencing_point(new), point.value - value)
        if gradient is None:
            return self.remeasured(new)
        if not keep:
            carried = self._updated(point, carried, step, gradient - known)
        return ScalarIterate(x, value, extent, gradient, self, carried, scale, refinements)

    def curvature(self, point: ScalarIterate) -> Curvature:
        """The Hessian that the iterate came with, unless a new one is due."""
        if point.carried is None or point.carried.due:
            return self._measured(self.differencing_point(point), point.carried)
        return point.carried

    def model(self, point: ScalarIterate) -> QuadraticModel:
        """The quadratic model at the iterate."""
        curvature, base = point.curvature, self.differencing_point(point)
        noise = self.sources.noise.level(point.value) + base.rounding
        gradient, hessian = without_rounding(
            base, curvature.matrix, noise, self.sources.user_hessian
        )
        if hessian is not curvature.matrix:
            base = dataclasses.replace(base, gradient=gradient, hessian=hessian)
        scale = curvature_scale(base, hessian, point.previous_scale)
        resolved = curvature.unresolved is None or not curvature.unresolved.size
        return BoxModel(base, hessian, noise, scale, resolved)

    def differencing_point(self, point: ScalarIterate) -> DifferencingPoint:
        """The iterate with the best derivatives that are known without a call."""
        curvature, gradient = point.best_curvature, _best_gradient(point)
        progress = self.trials.progress(point.value)
        hessian = curvature.matrix if curvature else None
        return DifferencingPoint(
            point.x, point.value, self._variables.box, point.size, progress, gradient, hessian
        )

    def remeasured(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian measured along the best one's eigenvectors."""
        curvature = self._measured(self.differencing_point(point), point.best_curvature)
        gradient = point.gradient if curvature.gradient is None else curvature.gradient
        return dataclasses.replace(point, gradient=gradient, carried=curvature)

    def refreshed(self, point: ScalarIterate, suspect: bool) -> ScalarIterate | None:
        """The same, unless the Hessian is fresh, well aimed, and exact or not `suspect`."""
        curvature = point.best_curvature
        if curvature is None:
            return None
        if curvature.age or curvature.sampled is not None:
            return self.remeasured(point)
        if suspect and self._set_aside_hessian(point, curvature):
            return self.remeasured(dataclasses.replace(point, carried=None, previous_scale=None))
        wanted = curvature.improvable or (suspect and not self.sources.user_hessian)
        if not wanted or point.refinements >= REFINEMENTS * (1 + curvature.improvable):
            return None
        return dataclasses.replace(self.remeasured(point), refinements=point.refinements + 1)

    def verified(self, point: ScalarIterate) -> ScalarIterate | None:
        """With the curvature that a verdict needs, unless the iterate has it.

        Without `final_hessian` that is a few Lanczos steps, until those have cost a whole Hessian.
        """
        curvature, sources = point.curvature, self.sources
        if self._final_hessian or self._products >= sources.hessian_cost:
            return None if curvature.sampled is not None else self.refreshed(point, False)
        if not curvature.age:
            return None
        if self._sampled is not None and sources.exact_gradient:
            value, directions = self._sampled
            if value - point.value < _SAME_CHECK * point.model.noise:
                checked = Curvature(curvature.matrix, sampled=directions)
                return dataclasses.replace(point, carried=checked)
        found = sources.sampled_curvature(self.differencing_point(point), point.model.free.mask)
        if found is None or found.sampled is None:
            return self.remeasured(point)
        self._products += len(found.sampled)
        self._sampled = point.value, found.sampled
        gradient = point.gradient if found.gradient is None else found.gradient
        return dataclasses.replace(point, gradient=gradient, carried=found)

    def fields(self, point: ScalarIterate) -> dict[str, Any]:
        """The Hessian and its inverse, which are NaN if the run ended without one."""
        curvature = point.best_curvature
        if curvature is None:
            unknown = np.broadcast_to(np.nan, (point.x.size,) * 2)
            fields = dense_fields(self._variables, point.x, unknown, unknown)
        else:
            fields = dense_fields(self._variables, point.x, curvature.matrix)
        if self.sources.user_hessian and (given := self._calls.second.known(point.x)) is not None:
            fields["hess"] = given  # it has the entries of fixed variables too
        check = "hessian" if self._final_hessian or self.sources.user_hessian else "lanczos"
        return {**fields, "curvature_check": check if curvature and not curvature.age else "none"}

    def _first_guess(self, base: DifferencingPoint) -> Curvature | None:
        """What stands in for the first Hessian, if anything should."""
        if self._strategy is not None:
            return Curvature(self._strategy.matrix(), age=1)
        guess = self.sources.first_guess(base)
        if guess and guess.guessed:
            self._memory = LimitedMemory(guess.matrix.diagonal())
        return guess and self._aged(guess, 1, 0.0, guess.gradient)

    def _set_aside_hessian(self, point: ScalarIterate, curvature: Curvature) -> bool:
        """Whether the user's Hessian proves grossly wrong. If so, differences take its place."""
        sources = self.sources
        if not (sources.user_hessian and sources.exact_gradient):
            return False
        row = overstated_row(sources.gradients, self.differencing_point(point), curvature.matrix)
        if row is not None:
            sources.user_hessian = False
            self._calls.remarks["hess"] = (
                f"The Hessian that was given is far too large in {self._variables.name(row)}, so "
                "differences took its place."
            )
        return row is not None

    def _keeps_hessian(self, point: ScalarIterate, x: Array, value: float, kind: Move) -> bool:
        """Whether the step is so short that the iterate's Hessian counts as measured at x."""
        model, old = point.model, point.curvature
        if old.age or not self._may_keep(old):
            return False
        if kind is Move.NEGLIGIBLE or not old.covers(x):
            return kind is Move.NEGLIGIBLE
        predicted = model.decrease((x - point.x) * model.scale)
        return abs(point.value - value - predicted) <= 0.1 * predicted + 10 * model.noise

    def _may_keep(self, curvature: Curvature) -> bool:
        """The entries of fixed variables come only with a call at the answer itself."""
        if self.sources.user_hessian and self.sources.exact_gradient:
            return self._variables.count == self._variables.total
        return curvature.origin is not None or curvature.sampled is not None

    def _aged(
        self, old: Curvature, age: int, noise: float, gradient: Array | None = None
    ) -> Curvature:
        """The same matrix some steps later."""
        period, cost = self.sources.period, self.sources.hessian_cost
        if self._strategy is None:
            due = self._schedule.due(age, period, cost, noise)
        else:
            due = age >= self._strategy.period
        patience = self._schedule.patience(age, int(cost))
        return Curvature(
            old.matrix, age, due=due, patience=patience, guessed=old.guessed, gradient=gradient
        )

    def _updated(
        self, old: ScalarIterate, carried: Curvature, step: Array, change: Array
    ) -> Curvature:
        """The Hessian for the end of a step over which the gradient made this change."""
        model, period = old.model, self.sources.period
        if self._calls.functions.hess is not None and self.sources.user_hessian:
            last = old.fresh and model.decrement < NEAR_FLOOR * model.noise
            if last and self._may_keep(carried) and _predicted(model, step, change, _REUSE_ERROR):
                return old.curvature
            if period == 1 or not _predicted(model, step, change, _PREDICTED):
                return dataclasses.replace(carried, due=True)
        if self._memory is not None:
            self._memory.learn(step, change)
        if self._strategy is not None:
            matrix = self._strategy.updated(step, change)
        elif self._memory is not None and (carried.guessed or _far_from_convex(model)):
            return dataclasses.replace(carried, matrix=self._memory.matrix(), guessed=True)
        elif period > 1:
            matrix = secant_update(carried.matrix, step, change, model.scale)
        else:
            return carried
        return dataclasses.replace(carried, matrix=matrix)

    def _measured(self, base: DifferencingPoint, old: Curvature | None) -> Curvature:
        curvature = self.sources.curvature(base)
        if old is not None and old.age and self._calls.budget.iterations:
            self._strategy = None  # it has had its turn, and would undo the measurement
        return curvature


def _best_gradient(point: ScalarIterate) -> Array:
    """That of a Hessian's stencil, if one has been measured since; empty if none is known."""
    curvature = point.best_curvature
    if curvature is not point.carried and curvature and curvature.gradient is not None:
        return curvature.gradient
    unknown = curvature is None and np.isnan(point.gradient).any()
    return point.gradient[:0] if unknown else point.gradient


def _far_from_convex(model: QuadraticModel) -> bool:
    return not model.convex and bool(model.free.factor.eigenvalues[0] < INDEFINITE)


def _predicted(model: QuadraticModel, step: Array, change: Array, fraction: float) -> bool:
    """Whether the model is convex, and missed the gradient's change by this fraction at most."""
    factor = model.free.factor
    if not factor.definite:
        return False
    miss = model.free.reduced(change / model.scale - model.hessian @ (step * model.scale))
    return float(miss @ factor.solve(miss)) / 2 < fraction**2 * model.decrement
