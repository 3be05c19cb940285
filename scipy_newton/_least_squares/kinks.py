"""Lets a fit finish at a kink, unless the kink is only one of many in rough residuals."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.status import Status
from scipy_newton._core.stepper import Verdict, improved
from scipy_newton._core.transitions import Event
from scipy_newton._least_squares.derivatives import ResidualProblem
from scipy_newton._least_squares.objective import plain_base
from scipy_newton._linalg.matrices import is_finite
from scipy_newton._nonsmooth.handover import Kinks


class ResidualKinks(Kinks):
    """Roughness is sought in the residuals, where the bundle method begins and where it ends."""

    own_result = True
    _problem: ResidualProblem

    def _is_rough(self) -> bool:
        return self._problem.scatter.rough_cost > 0

    def _above_roughness(self, point: Any) -> Iterate | None:
        return self._problem.with_measured_roughness(point)

    def _offer_roughness(self, point: Any, event: Event, finding: Finding | None) -> Verdict | None:
        """Failing that, the covariance comes from the mean of the Jacobians on the two sides."""
        if finding is None or finding.smooth or finding.status is not Status.CONVERGED:
            return None
        calls, jacobians = self._problem.calls, self._problem.jacobians
        with contextlib.suppress(BudgetSpent):
            if better := self._problem.with_measured_roughness(point, kinked=True):
                return improved(better)
            if jacobians.exact:
                return None
            base, raw = plain_base(calls, point), calls.residuals_at(point.x)
            columns = jacobians.differences.across_kink(base, raw, point.first_order.columns.matrix)
            if is_finite(columns.matrix):
                fields = {**finding.fields, **calls.jacobian_fields(point.x, columns)}
                return dataclasses.replace(finding, fields=fields)
        return None
