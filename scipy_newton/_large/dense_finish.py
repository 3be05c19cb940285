"""Sparse steps for a problem of a few hundred variables, with a dense method in reserve.

Such a result has arrays for `hess` and `hess_inv`, and names every flat direction. A few Lanczos
steps cannot find those, so an answer that is not plainly strict goes to the dense method.
"""

from __future__ import annotations

import dataclasses
from typing import Any, cast

from scipy import sparse

from scipy_newton._core.calls import Calls
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.loop import Stage
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Step, Verdict, reconsidered
from scipy_newton._large.objective import LargeObjective
from scipy_newton._linalg.matrices import dense, submatrix
from scipy_newton._linalg.sparse_factors import SparseFactors
from scipy_newton._unconstrained.derivatives import ScalarIterate, ScalarObjective

# A minimum is plainly strict if every scaled curvature is above this, which differences resolve.
_STRICT = 1e-5


class SparseObjective(LargeObjective):
    """Shares its counts and its estimate of the noise with the dense objective in `reserve`."""

    def __init__(self, calls: Calls, schemes: Schemes, reserve: ScalarObjective) -> None:
        super().__init__(calls, schemes)
        self.reserve, self.trials, self.sources = reserve, reserve.trials, reserve.sources
        self.sources.sparse.lazy = True

    def fields(self, point: ScalarIterate) -> dict[str, Any]:
        """Arrays, from whichever objective made the iterate."""
        if point.source is not self:
            return self.reserve.fields(point)
        return {**super().fields(point), "curvature_check": "hessian"}


class DenseFinish:
    """A stepper and its termination test, each of which passes an iterate to its own stage."""

    def __init__(self, objective: SparseObjective, first: Stage, reserve: Stage) -> None:
        self._objective, self._stage, self._reserve = objective, first, reserve

    @property
    def radius(self) -> float:
        """That of the stage in use."""
        return self._stage.stepper.radius

    def advance(self, point: ScalarIterate) -> Step:
        """A step of the stage in use."""
        return self._stage.stepper.advance(point)

    def examine(self, point: ScalarIterate, provisional: bool) -> Verdict | None:
        """The verdict. The dense method takes over at once if the Hessian has no pattern."""
        if self._stage is not self._reserve and not sparse.issparse(point.curvature.matrix):
            return self._handed_over(point)
        return self._reviewed(point, self._stage.termination.examine(point, provisional))

    def after_stall(self, point: ScalarIterate, blocked: bool) -> Verdict:
        """The verdict when no step succeeds."""
        verdict = self._stage.termination.after_stall(point, blocked)
        return self._reviewed(point, verdict) or verdict

    def _reviewed(self, point: ScalarIterate, verdict: Verdict | None) -> Verdict | None:
        if self._stage is self._reserve or not isinstance(verdict, TerminationReason):
            return verdict
        if verdict.status is Status.UNBOUNDED:
            return verdict
        plain = verdict.status is Status.CONVERGED and verdict.smooth and not verdict.flat
        # The user's own Hessian costs one more call, and has the entries of fixed variables.
        if plain and not self._objective.sources.user_hessian and _is_strict(point):
            return verdict
        return self._handed_over(point)

    def _handed_over(self, point: ScalarIterate) -> Step:
        self._stage, matrix = self._reserve, point.curvature.matrix
        self._objective.sources.sparse.lazy = False
        estimate = Curvature(dense(matrix), age=1) if sparse.issparse(matrix) else None
        reserve = self._objective.reserve
        moved = dataclasses.replace(point, source=reserve, carried=estimate, previous_scale=None)
        if estimate is None and point.value == reserve.trials.first_value:
            return reconsidered(cast(ScalarIterate, reserve.differentiated(moved)))
        return reconsidered(reserve.remeasured(moved))


def _is_strict(point: ScalarIterate) -> bool:
    model = point.model
    block = submatrix(model.hessian, model.free.mask, model.free.mask)
    return bool(block.nnz) and SparseFactors(block).definite(block, -_STRICT) is not None
