"""Minimise half the squared length of a vector of residuals, in a box."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._core.problem import Move, NotFinite, Problem, none_if_not_finite
from scipy_newton._core.trials import Trials
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.singular_steps import EXPANSION_REACH
from scipy_newton._large.result_fields import hessian_fields
from scipy_newton._least_squares import second_order
from scipy_newton._least_squares.iterate import ResidualIterate, SecondOrderTerm
from scipy_newton._least_squares.models import GaussNewtonModel, ResidualModels
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian
from scipy_newton._least_squares.second_order import StepReview
from scipy_newton._levels import NEAR_FLOOR, SINGLE_PRECISION
from scipy_newton._linalg.matrices import is_finite
from scipy_newton._unconstrained.plateau import off_plateau


class ResidualIterates(Problem):
    """Makes iterates whose Jacobians are as good as the decrease still to come calls for."""

    calls: ResidualCalls

    def __init__(self, calls: ResidualCalls, models: ResidualModels, learns_second: bool) -> None:
        super().__init__(calls, Trials(calls), NoiseEstimate())
        self.models, self.jacobians, self._learns_second = models, models.jacobians, learns_second
        self.redundant = True  # until some Jacobian has full rank

    def start(self) -> Iterate:
        """The first iterate before any call."""
        x = self.calls.variables.start
        return Iterate(x, math.nan, np.abs(x), np.full(x.size, np.nan), self.models)

    def differentiated(self, point: Iterate) -> Iterate:
        """The first iterate, with its Jacobian."""
        if not point.x.size:
            return point
        base = plain_base(self.calls, point := self._off_plateau(point))
        return self.iterate(base, point.extent, self.jacobians.measure(base, None, False))

    @none_if_not_finite
    def move(
        self, point: ResidualIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ResidualIterate:
        """The next iterate. After a jump nothing is carried over."""
        x = self.box.clip(x) if self.box.bounded else x  # the trial may have opened a bound
        extent = np.maximum(point.extent, np.abs(x))
        base = DifferencingPoint(x, value, self.box, typical_size(extent))
        if kind is Move.JUMP:
            return self.iterate(base, extent, self.jacobians.measure(base, None, False))
        first_order, second = self._next_derivatives(point, base, kind)
        scale, step = point.model.scale, x - point.x
        return self.iterate(
            base, extent, first_order, second=second, previous_scale=scale, last_step=step
        )

    def iterate(
        self, base: DifferencingPoint, extent: Array, first_order: ResidualJacobian, **carried: Any
    ) -> ResidualIterate:
        """The iterate with this Jacobian, which has to be finite."""
        gradient = self.models.gradient(first_order)
        if not (math.isfinite(gradient.dot(gradient)) or is_finite(first_order.jacobian)):
            name = self.calls.variables.name(int(np.argmin(np.isfinite(first_order.lengths))))
            raise NotFinite(f"The Jacobian is not finite for {name}")
        if (expansion := first_order.columns.expansion) is not None:
            carried["second"] = second_order.complete(first_order, self.calls.form.loss, expansion)
        return ResidualIterate(
            base.x, base.value, extent, gradient, self.models, first_order, **carried
        )

    def fields(self, point: Iterate) -> dict[str, Any]:
        """The residuals and their Jacobian, beside the Hessian."""
        calls, fields = self.calls, {}
        if calls.form.reports_hessian:
            hessian = None if point.known_model is None else point.curvature.matrix
            fields = hessian_fields(calls.variables, point, hessian)
        if not isinstance(point, ResidualIterate):
            return {**fields, **calls.jacobian_fields(point.x, None), "curvature_check": "none"}
        known = calls.fun.recall(point.x)  # on the way to a kink, an iterate's own are outdated
        return {
            **fields,
            **calls.jacobian_fields(point.x, point.first_order.columns),
            "residuals": (point.first_order.raw if known is None else known).copy(),
            "curvature_check": point.second.check,
        }

    def _off_plateau(self, point: Iterate) -> Iterate:
        """The first iterate, moved if the residuals are a huge constant there, as from a guard."""
        calls = self.calls
        weighting, calls.weighting = calls.weighting, None  # a loss would disguise the constant
        try:
            x = off_plateau(calls, point.x, calls.value(point.x))
        finally:
            calls.weighting = weighting
        if x is None:
            return point
        return dataclasses.replace(point, x=x, value=self.trials.start(x), extent=np.abs(x))

    def _next_derivatives(
        self, point: ResidualIterate, base: DifferencingPoint, kind: Move
    ) -> tuple[ResidualJacobian, SecondOrderTerm]:
        """The Jacobian after a step, and S with what the step showed of it."""
        old, step = point.first_order, base.x - point.x
        if (expansion := old.columns.expansion) is not None:
            covered = expansion.covers(base.x)
        else:
            covered = old.grade is Grade.FINE and bool(
                (np.abs(step) <= old.columns.steps / 100).all()
            )
        # So short a step beside |x| may still be long beside a fine Jacobian's own steps.
        serves = self.jacobians.exact or old.grade is Grade.FORWARD
        if covered or (kind is Move.NEGLIGIBLE and serves):
            return self.jacobians.carried(old, base.x), point.second
        return self._after_step(point, base)

    def _after_step(
        self, point: ResidualIterate, base: DifferencingPoint
    ) -> tuple[ResidualJacobian, SecondOrderTerm]:
        """Always a measurement: far from the answer, Broyden's update leads into worse minima."""
        old, fall = point.first_order, point.value - base.value
        if not old.is_dense:
            # Central differences stay in use while the steps gain next to nothing.
            fine = fall < NEAR_FLOOR * point.model.noise or (
                old.grade is Grade.FINE and fall < SINGLE_PRECISION * point.value
            )
            return self.jacobians.measure(base, old.columns, fine), SecondOrderTerm()
        if self.redundant and isinstance(point.model, GaussNewtonModel):
            self.redundant = not point.model.gram.definite
        review = StepReview(point, base, self.calls.weighted_at(base.x))
        if expand := self.jacobians.expands and review.nears_minimum(EXPANSION_REACH / 2):
            fine = True
        elif old.grade is Grade.FINE:
            slight = max(SINGLE_PRECISION * point.value, NEAR_FLOOR * point.model.noise)
            fine = old.columns.ill_conditioned or fall < slight
        else:
            fine = fall < NEAR_FLOOR * (point.model.noise + point.curvature.decrement_error)
        new = self.jacobians.measure(base, old.columns, fine, expand)
        learns = self._learns_second and not self.jacobians.noisy
        if not (learns and new.is_dense and new.columns.expansion is None):
            return new, SecondOrderTerm(point.second.matrix)
        return new, review.learned(new)


def plain_base(calls: Calls, point: Iterate, x: Array | None = None) -> DifferencingPoint:
    """The iterate, or a point near it, as differencing sees it."""
    x = point.x if x is None else x
    return DifferencingPoint(x, point.value, calls.variables.box, point.size)
