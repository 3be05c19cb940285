"""A scalar function in a box, with a dense Hessian that secant updates carry between iterates."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, cast

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._core.problem import REFINEMENTS, Move
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.scaling import curvature_scale
from scipy_newton._derivatives.hessian_check import is_overstated
from scipy_newton._derivatives.quasi_newton import Strategy
from scipy_newton._derivatives.sources import Sources
from scipy_newton._derivatives.updates import HessianUpdates
from scipy_newton._levels import AMPLE
from scipy_newton._unconstrained.box_model import BoxModel, without_rounding
from scipy_newton._unconstrained.modest_steps import is_indefinite
from scipy_newton._unconstrained.plateau import off_plateau
from scipy_newton._unconstrained.problem import ScalarIterate, ScalarProblem


class DenseProblem(ScalarProblem):
    """With `updates`, secant updates stand in for the Hessian between its measurements."""

    def __init__(
        self, calls: Calls, schemes: Schemes, updates: bool, hessian_free: bool = False
    ) -> None:
        super().__init__(calls, Sources(calls, schemes, updates), hessian_free, schemes)
        strategy = None if schemes.strategy is None else Strategy(schemes.strategy, self.variables)
        self._updates = HessianUpdates(self.budget, strategy)
        self._final_hessian, self._products = schemes.final_hessian, 0
        self._sampled: tuple[float, Array] | None = None  # f and the directions at the last check

    def differentiated(self, point: ScalarIterate) -> ScalarIterate:
        """The first iterate, with its gradient."""
        if not point.x.size:
            if self.sources.user_gradient:  # the result has the entries of fixed variables
                self.calls.gradients(point.x[None])
            return point
        if self.hessian_free:
            return self._with_gradient(point)
        if (x := off_plateau(self.calls, point.x, point.value)) is not None:
            point = dataclasses.replace(point, x=x, value=self.trials.start(x), extent=np.abs(x))
        if self.exact_gradient:
            point = self._with_gradient(point)
        else:  # a stencil takes several n x n arrays, so first see that it can be paid for
            self.budget.check_calls(self.calls.fun.count + point.x.size)
        guess = self._updates.first(
            partial(self.sources.first_guess, self.differencing_point(point))
        )
        if self.exact_gradient:
            return dataclasses.replace(point, curvature=guess or UNKNOWN)
        if guess is None or guess.gradient is None:
            return self.remeasured(point)
        return dataclasses.replace(point, gradient=guess.gradient, curvature=guess)

    def _after_step(self, point: ScalarIterate, new: ScalarIterate, kind: Move) -> ScalarIterate:
        """The new iterate keeps a Hessian whose stencil it lies in, and otherwise updates it."""
        model, old, sources = point.model, point.curvature, self.sources
        step, gain, exact = new.x - point.x, point.value - new.value, sources.exact_gradient
        if kind is Move.JUMP and not step.any():  # the derivatives so far were misled by noise
            new.gradient = point.gradient if exact else new.gradient
            return self.remeasured(new)
        new.gradient = point.gradient + old.matrix @ step
        new.previous_scale = None if old.guessed else model.scale
        if keep := not old.age and self._keeps_hessian(point, new, kind):
            new.curvature, new.refinements = old, point.refinements
        else:
            new.curvature = self._updates.aged(old, sources.period, sources.hessian_cost)
            new.curvature.due |= kind is Move.JUMP and old.sampled is None
        if not exact:
            if keep:
                return new
            if new.curvature.due and self.budget.iterations + 2 <= self.budget.maxiter:
                return self.remeasured(new)
        if (gradient := sources.finite_gradient(self.differencing_point(new), gain)) is None:
            return self.remeasured(new)
        new.gradient = gradient
        if not keep:
            change = gradient - point.gradient
            self._updates.update(new.curvature, step, change, model.scale, is_indefinite(model))
        return new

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
        gradient, hessian = point.gradient, None
        if point.curvature is not UNKNOWN:
            hessian = point.curvature.matrix
        elif np.isnan(gradient).any():
            gradient = gradient[:0]
        progress = self.trials.progress(point.value)
        return DifferencingPoint(
            point.x, point.value, self.box, point.size, progress, gradient, hessian
        )

    def remeasured(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian measured along the best one's eigenvectors."""
        curvature = self.sources.curvature(self.differencing_point(point))
        self._updates.note_measurement(point.curvature)
        gradient = point.gradient if curvature.gradient is None else curvature.gradient
        return dataclasses.replace(point, gradient=gradient, curvature=curvature)

    def refreshed(self, point: ScalarIterate, suspect: bool = False) -> ScalarIterate | None:
        """The same, unless the Hessian is fresh, well aimed, and exact or not `suspect`."""
        if (curvature := point.curvature) is UNKNOWN and not suspect:
            return None
        if curvature.age or curvature.sampled is not None:
            return self.remeasured(point)
        sources = self.sources
        checkable = suspect and sources.user_hessian and sources.exact_gradient
        if checkable and is_overstated(
            self.calls, sources.gradients, self.differencing_point(point), curvature.matrix
        ):
            sources.user_hessian = False
            return self.remeasured(
                dataclasses.replace(point, curvature=UNKNOWN, previous_scale=None)
            )
        wanted = curvature.improvable or (suspect and not self.sources.user_hessian)
        if not wanted or point.refinements >= REFINEMENTS * (1 + curvature.improvable):
            return None
        return dataclasses.replace(self.remeasured(point), refinements=point.refinements + 1)

    def verified(self, point: ScalarIterate) -> ScalarIterate | None:
        """With the curvature that a verdict needs, unless the iterate has it.

        Without `final_hessian` that is a few Lanczos steps, until those have cost half a Hessian.
        """
        curvature, sources = point.curvature, self.sources
        if self._final_hessian or 2 * self._products >= sources.hessian_cost:
            return None if curvature.sampled is not None else self.refreshed(point, False)
        if not curvature.age:
            return None
        if self._sampled is not None and sources.exact_gradient:
            value, directions = self._sampled
            # Lanczos steps need not be repeated until f has fallen far beyond its noise.
            if value - point.value < AMPLE * point.model.noise:
                checked = Curvature(curvature.matrix, sampled=directions)
                return dataclasses.replace(point, curvature=checked)
        found = sources.sampled_curvature(self.differencing_point(point), point.model.free.mask)
        if found is None or found.sampled is None:
            return self.remeasured(point)
        self._products += max(len(found.sampled), sources.lanczos_cost)
        self._sampled = point.value, found.sampled
        return dataclasses.replace(point, gradient=cast(Array, found.gradient), curvature=found)

    def fields(self, point: ScalarIterate) -> dict[str, Any]:
        """The Hessian and its inverse, which are NaN if the run ended without one."""
        if (curvature := point.curvature) is UNKNOWN:
            unknown = np.broadcast_to(np.nan, (point.x.size,) * 2)
            fields = dense_fields(self.variables, point.x, unknown, unknown)
        else:
            fields = dense_fields(self.variables, point.x, curvature.matrix)
        if self.sources.user_hessian and (given := self.calls.second.known(point.x)) is not None:
            # It has the entries of fixed variables too. Differences stood in for any NaN.
            fields["hess"] = np.where(np.isfinite(given), given, fields["hess"])
        check = "hessian" if self._final_hessian or self.sources.user_hessian else "lanczos"
        return {**fields, "curvature_check": "none" if curvature.age else check}

    def _keeps_hessian(self, point: ScalarIterate, new: ScalarIterate, kind: Move) -> bool:
        """Whether the step is so short that a fresh Hessian counts as measured at its end."""
        model, old = point.model, point.curvature
        if self.sources.user_hessian and self.sources.exact_gradient:
            # The entries of fixed variables come only with a call at the answer itself.
            return kind is Move.NEGLIGIBLE and self.variables.count == self.variables.total
        if old.origin is None and old.sampled is None:
            return False
        if kind is Move.NEGLIGIBLE or not old.covers(new.x):
            return kind is Move.NEGLIGIBLE
        predicted = model.decrease((new.x - point.x) * model.scale)
        return abs(point.value - new.value - predicted) <= 0.1 * predicted + 10 * model.noise
