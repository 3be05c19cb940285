"""Lets a fit finish at a kink, unless the kink is only one of many in rough residuals."""

from __future__ import annotations

import contextlib
import dataclasses

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.loop import Stage
from scipy_newton._core.problem import Move
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Verdict, improved, reconsidered
from scipy_newton._least_squares.derivatives import ResidualDerivatives
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.objective import ResidualObjective, plain_base
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._linalg.matrices import is_finite


class KinkOrRoughness:
    """The verdicts of the `kinked` stage, or once the residuals prove rough, of the `plain` one."""

    def __init__(
        self,
        calls: ResidualCalls,
        objective: ResidualObjective,
        derivatives: ResidualDerivatives,
        plain: Stage,
        kinked: Stage,
    ) -> None:
        self._calls, self._objective, self._derivatives = calls, objective, derivatives
        self._plain, self._stage, self._sequel = plain, kinked, ""

    def sequel(self) -> str:
        """What `res.method` says of the handover."""
        return self._stage.sequel()

    def examine(self, point: ResidualIterate, provisional: bool) -> Verdict | None:
        """The verdict at an iterate."""
        if self._derivatives.noise.rough_cost:
            self._stage = self._plain
        verdict = self._stage.termination.examine(point, provisional)
        return verdict and self._reviewed(point, verdict)

    def after_stall(self, point: ResidualIterate, blocked: bool) -> Verdict:
        """The verdict when no step succeeds."""
        return self._reviewed(point, self._stage.termination.after_stall(point, blocked))

    def _reviewed(self, point: ResidualIterate, verdict: Verdict) -> Verdict:
        """Roughness is sought where the finish at a kink begins, and where it ends."""
        before, self._sequel = self._sequel, self.sequel()
        end = verdict if isinstance(verdict, TerminationReason) else None
        if end and end.status is not Status.CONVERGED and self._sequel:
            # A steep exponential can pass for a kink, so Newton's method has the last word.
            self._stage = self._plain
            new = self._objective.move(point, point.x, point.value, Move.JUMP)
            return reconsidered(new) if new else end
        end = end if end and end.status is Status.CONVERGED and not end.smooth else None
        if not (end or (self._sequel and not before)):
            return verdict
        with contextlib.suppress(BudgetSpent):
            if better := self._derivatives.with_measured_roughness(point, kinked=bool(end)):
                self._stage = self._plain
                return improved(better)
            if end and not self._objective.jacobians.exact:
                return self._with_mean_jacobian(point, end)
        return verdict

    def _with_mean_jacobian(self, point: ResidualIterate, end: TerminationReason) -> Verdict:
        """The covariance comes from the mean of the Jacobians on the two sides of the kink."""
        calls, near = self._calls, point.first_order.columns.matrix
        base, raw = plain_base(calls, point), calls.residuals_at(point.x)
        columns = self._objective.jacobians.differences.across_kink(base, raw, near)
        if not is_finite(columns.matrix):
            return end
        fields = {**end.fields, **calls.jacobian_fields(point.x, columns)}
        return dataclasses.replace(end, fields=fields)
