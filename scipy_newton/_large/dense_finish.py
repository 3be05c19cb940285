"""Sparse steps for a problem of a few hundred variables, with a dense method in reserve.

Such a result has arrays for `hess` and `hess_inv`, and names every flat direction. A few Lanczos
steps cannot find those, so an answer that is not plainly strict goes to the dense method.
"""

from __future__ import annotations

import dataclasses
from typing import Any, cast

from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.finding import Finding
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._core.levels import SLIGHT
from scipy_newton._core.problem import Move
from scipy_newton._core.stepper import Step, reconsidered
from scipy_newton._core.transitions import Event
from scipy_newton._large.objective import LargeProblem
from scipy_newton._linalg.matrices import Matrix, dense
from scipy_newton._linalg.sparse_factors import SparseFactors
from scipy_newton._unconstrained.objective import DenseProblem
from scipy_newton._unconstrained.problem import ScalarIterate


class SparseProblem(LargeProblem):
    """Shares its counts and its estimate of the noise with the dense problem in `reserve`."""

    def __init__(self, calls: Calls, schemes: Schemes, reserve: DenseProblem) -> None:
        super().__init__(calls, schemes, reserve.sources)
        self.reserve, self.trials, self.feasible_set = reserve, reserve.trials, reserve.feasible_set

    def fields(self, point: ScalarIterate) -> dict[str, Any]:
        """Arrays, from whichever problem made the iterate."""
        if point.source is not self:
            return self.reserve.fields(point)
        return {**super().fields(point), "curvature_check": "hessian"}

    def move(
        self, point: ScalarIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ScalarIterate | None:
        """The next iterate, from whichever problem made this one."""
        move = super().move if point.source is self else self.reserve.move
        return move(point, x, value, kind)

    def prepared(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with its Hessian, from whichever problem made it."""
        return super().prepared(point) if point.source is self else self.reserve.prepared(point)

    def offer_dense(
        self, point: ScalarIterate, event: Event, finding: Finding | None
    ) -> Step | None:
        """The dense method takes over if the Hessian has no pattern, or the end is not plain."""
        matrix, reserve = point.curvature.matrix, self.reserve
        if finding is None and sparse.issparse(matrix):
            return None
        plain = finding is not None and event is Event.MINIMUM and not finding.flat
        # The user's own Hessian costs one more call, and has the entries of fixed variables.
        if plain and not self.sources.user_hessian and _is_strict(point):
            return None
        estimate = Curvature(dense(matrix), age=1) if sparse.issparse(matrix) else UNKNOWN
        moved = dataclasses.replace(point, source=reserve, curvature=estimate, previous_scale=None)
        if estimate is UNKNOWN and point.value == reserve.trials.first_value:
            return reconsidered(reserve.differentiated(moved))
        return reconsidered(reserve.remeasured(moved))


def _is_strict(point: ScalarIterate) -> bool:
    model = point.model
    block = cast(Matrix, model.hessian)[model.free.mask][:, model.free.mask]
    # A minimum is plainly strict if every scaled curvature is above SLIGHT, which differences
    # resolve.
    return bool(block.nnz) and SparseFactors(block).definite(block, -SLIGHT) is not None
