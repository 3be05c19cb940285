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
from scipy_newton._core.problem import Move, NotFinite
from scipy_newton._core.trials import Trials
from scipy_newton._core.variables import typical_size
from scipy_newton._large.result_fields import hessian_fields
from scipy_newton._least_squares import second_order
from scipy_newton._least_squares.iterate import ResidualIterate, SecondOrderTerm
from scipy_newton._least_squares.models import ResidualModels
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian
from scipy_newton._linalg.matrices import column_lengths, is_finite

# Within this many times the error that forward differences leave, central ones take over.
_NEAR_ERROR = 1e4


class ResidualObjective:
    """Makes iterates whose Jacobians are as good as the decrease still to come calls for."""

    def __init__(self, calls: ResidualCalls, models: ResidualModels, learns_second: bool) -> None:
        self._calls, self._models, self._learns_second = calls, models, learns_second
        self.trials, self.jacobians = Trials(calls), models.jacobians

    def start(self) -> Iterate:
        """The first iterate before any call."""
        x = self._calls.variables.start
        return Iterate(x, math.nan, np.abs(x), np.full(x.size, np.nan), self._models)

    def evaluated(self, point: Iterate) -> Iterate:
        """The first iterate, with its cost."""
        return dataclasses.replace(point, value=self.trials.start())

    def differentiated(self, point: Iterate) -> Iterate:
        """The first iterate, with its Jacobian."""
        if not point.x.size:
            return point
        base = plain_base(self._calls, point)
        return self.iterate(base, point.extent, self.jacobians.measure(base, None, False))

    def move(
        self, point: ResidualIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ResidualIterate | None:
        """The next iterate. After a jump nothing is carried over."""
        extent = np.maximum(point.extent, np.abs(x))
        base = DifferencingPoint(x, value, self._calls.variables.box, typical_size(extent))
        try:
            if kind is Move.JUMP:
                return self.iterate(base, extent, self.jacobians.measure(base, None, False))
            first_order = self._next_jacobian(point, base, kind)
            return self.iterate(
                base, extent, first_order, **self._carried(point, base, first_order)
            )
        except NotFinite:
            self.trials.note_failure()
            return None

    def iterate(
        self, base: DifferencingPoint, extent: Array, first_order: ResidualJacobian, **carried: Any
    ) -> ResidualIterate:
        """The iterate with this Jacobian, which has to be finite."""
        jacobian = first_order.jacobian
        if not is_finite(jacobian):
            name = self._calls.variables.name(int(np.argmin(np.isfinite(column_lengths(jacobian)))))
            raise NotFinite(f"The Jacobian is not finite for {name}")
        gradient = self._models.gradient(first_order)
        return ResidualIterate(
            base.x, base.value, extent, gradient, self._models, first_order, **carried
        )

    def fields(self, point: Iterate) -> dict[str, Any]:
        """The residuals and their Jacobian, beside the Hessian."""
        calls, curvature = self._calls, point.known_curvature
        fields = hessian_fields(calls.variables, point, curvature and curvature.matrix)
        if not isinstance(point, ResidualIterate):
            unknown = calls.known_jacobian(point.x, None)
            return {**fields, "residual_jac": unknown, "curvature_check": "none"}
        return {
            **fields,
            "residuals": point.first_order.raw.copy(),
            "residual_jac": calls.known_jacobian(point.x, point.first_order.columns.matrix),
            "curvature_check": point.second.check,
        }

    def _next_jacobian(
        self, point: ResidualIterate, base: DifferencingPoint, kind: Move
    ) -> ResidualJacobian:
        old, step, fall = point.first_order, base.x - point.x, point.value - base.value
        within = old.grade is Grade.FINE and (np.abs(step) <= old.columns.steps / 100).all()
        if kind is Move.NEGLIGIBLE or within:
            return self.jacobians.carried(old, base.x)
        return self._after_step(point, base, fall)

    def _after_step(
        self, point: ResidualIterate, base: DifferencingPoint, fall: float
    ) -> ResidualJacobian:
        """Always a measurement: far from the answer, Broyden's update leads into worse minima."""
        if point.first_order.grade is Grade.FINE:
            fine = fall < 1e-6 * point.value
        else:
            fine = fall < _NEAR_ERROR * (point.model.noise + point.curvature.decrement_error)
        return self.jacobians.measure(base, point.first_order, fine)

    def _carried(
        self, point: ResidualIterate, base: DifferencingPoint, after: ResidualJacobian
    ) -> dict[str, Any]:
        """What the next iterate inherits: the scale, and S with what the step showed of it."""
        before, second, step = point.first_order, point.second, base.x - point.x
        stride = float(np.abs(step / base.size).max())
        carried = {"previous_scale": point.model.scale, "stride": stride}
        if not isinstance(after.jacobian, np.ndarray):
            return carried
        if after.columns is before.columns:
            return {**carried, "second": second, "prior": point.prior}
        if self._learns_second and Grade.UPDATED not in (before.grade, after.grade):
            second = second_order.learned(point, after, step, base.value)
        else:
            second = SecondOrderTerm(second.matrix)
        return {**carried, "second": second, "prior": point.curvature.matrix}


def plain_base(calls: Calls, point: Iterate, x: Array | None = None) -> DifferencingPoint:
    """The iterate, or a point near it, as differencing sees it."""
    x = point.x if x is None else x
    return DifferencingPoint(x, point.value, calls.variables.box, point.size)
