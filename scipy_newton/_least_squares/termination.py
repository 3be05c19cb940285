"""The verdicts that residuals allow, beyond those for any objective."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.causes import Cause, Note
from scipy_newton._core.finding import Finding, indices
from scipy_newton._core.quadratic_model import moves_within
from scipy_newton._core.stepper import Verdict, improved
from scipy_newton._core.tolerances import Tolerances
from scipy_newton._derivatives.residual_expansion import ResidualExpansion
from scipy_newton._least_squares.derivatives import ROUGH_MISS, ResidualProblem
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.models import GaussNewtonModel
from scipy_newton._least_squares.noise import statistical_step
from scipy_newton._least_squares.residual_jacobian import Grade
from scipy_newton._levels import (
    CERTAIN,
    FLOOR,
    HARDLY,
    NEARBY,
    PATIENCE,
    ROUNDING,
)
from scipy_newton._linalg.dense import any_of, length
from scipy_newton._termination import diagnosis
from scipy_newton._termination.convergence import STALLED_FLOOR, ConvergenceTest
from scipy_newton._termination.probes import null_directions

# Residuals are as good as zero if a step of this fraction of x would remove them.
ZERO_STEP = 1e-10
# A step is slow if it gains less than this fraction of the decrement and of the variance.
_CRAWL = 0.03
# Each later search waits for this many times as many.
_BACKOFF = 4
# Residuals may be rounded coarsely if fewer than this fraction respond to the first differences.
_RESPONDING = 0.6


def vanished(point: ResidualIterate, first_value: float) -> Finding | None:
    """Why the residuals are as good as zero, if they are."""
    first_order, noise = point.first_order, point.first_order.noise
    near_noise = point.value <= FLOOR**2 * float(noise @ noise)
    if near_noise and (np.abs(first_order.residuals) <= FLOOR * noise).all():
        return Finding(Cause.RESIDUAL_NOISE, {"residual": _largest(point)})
    # Residuals count as zero only once the cost is mere rounding beside its first value.
    if point.value > ROUNDING * first_value or not point.model.decrement > point.value / 2:
        return None
    if moves_within(point.model, ZERO_STEP * (np.abs(point.x) + 1e-2 * np.minimum(point.size, 1))):
        return Finding(Cause.RESIDUAL_STEP, {"residual": _largest(point), "step": ZERO_STEP})
    return None


def _largest(point: ResidualIterate) -> float:
    return float(np.abs(point.first_order.raw).max())


def _clearly_determined(point: ResidualIterate) -> bool:
    """Whether the Jacobian has full rank by a wide margin, and every variable has a real effect."""
    first_order = point.first_order
    if not first_order.is_dense or first_order.gram.inverse_root is None:
        return False
    return not point.insensitive.any()


def _by_rank(point: ResidualIterate, verdict: Verdict) -> Verdict:
    """The verdict, without any flat direction that the Jacobian's rank refutes.

    A straight probe climbs out of a long curved valley, which then passes for a level one.
    """
    flat = isinstance(verdict, Finding) and verdict.flat and not verdict.running
    if isinstance(verdict, Finding) and flat and _clearly_determined(point):
        return dataclasses.replace(verdict, flat=())
    return verdict


class ResidualTest:
    """Ends a fit at a zero, or at a minimum that the residuals' second derivatives prove strict.

    Every other point is left to the general test.
    """

    def __init__(self, problem: ResidualProblem, tolerances: Tolerances) -> None:
        self._problem, self._calls, self._tolerances = problem, problem.calls, tolerances
        self._test = ConvergenceTest(problem, tolerances)
        self._last = math.nan, math.nan  # the cost and the decrement at the last iterate
        self._slow, self._patience, self._tested = 0, PATIENCE, False
        self._stepped_on = False  # from a point that met `xtol`
        self._responding: int | None = None  # the columns of the last Jacobian that were not zero

    def examine(self, point: ResidualIterate, provisional: bool) -> Verdict | None:
        """The verdict at an iterate."""
        if reason := vanished(point, self._problem.trials.first_value):
            return self._at_zero(point, reason)
        if verdict := self._test.by_path(point):
            return verdict
        rough = self._problem.scatter.rough_cost > 0
        if (rough or point.second.complete) and (verdict := self._at_strict_minimum(point)):
            return verdict
        if rough and point.model.decrement > FLOOR * point.model.noise:
            return None
        if self._on_staircase(point) and (
            better := self._problem.with_measured_noise(point)
            or self._problem.with_measured_roughness(point)
        ):
            return improved(better)
        if better := self._without_solver_error(point):
            return improved(better)
        if self._crawls(point) and (better := self._problem.with_measured_roughness(point)):
            return improved(better)
        verdict = self._test.examine(point, provisional)
        if isinstance(verdict, Finding) and self._one_step_short(point, verdict):
            return None
        return verdict and _by_rank(point, verdict)

    def _one_step_short(self, point: ResidualIterate, finding: Finding) -> bool:
        """Whether the step that met `xtol` would still lower the cost. scipy's fits take it."""
        short = finding.figures.get("name") == "xrtol" and not self._stepped_on
        self._stepped_on |= short
        return short and point.model.decrement > HARDLY * point.value

    def after_stall(self, point: ResidualIterate, blocked: bool) -> Verdict:
        """The verdict when no step succeeds."""
        if self._problem.scatter.rough_cost and (verdict := self._at_strict_minimum(point, True)):
            return verdict
        short = point.model.decrement > STALLED_FLOOR * point.model.noise
        if short and (better := self._problem.with_measured_roughness(point)):
            return improved(better)
        if point.first_order.is_dense and not self._problem.exact_gradient:
            point = dataclasses.replace(point, stalled=True)
        return _by_rank(point, self._test.after_stall(point, blocked))

    def _on_staircase(self, point: ResidualIterate) -> bool:
        """Whether differences have found no change where there should be one."""
        first_order, before = point.first_order, self._responding
        matrix, steps = first_order.columns.matrix, first_order.columns.steps
        if not (isinstance(matrix, np.ndarray) and any_of(steps)):
            return False
        self._responding = int(np.count_nonzero(first_order.lengths))
        if before is not None:
            return self._responding < before
        few = matrix.any(axis=1).sum() < _RESPONDING * len(matrix)
        return few or self._responding < point.x.size or self._problem.jacobians.differences.coarse

    def _without_solver_error(self, point: ResidualIterate) -> ResidualIterate | None:
        """Once the other variables have nearly settled, test those that have hardly any effect."""
        settling = self._last[0] - point.value < _CRAWL * point.value
        if self._tested or not (settling and point.first_order.is_dense):
            return None
        slight = point.insensitive & (point.first_order.lengths > 0)
        self._tested = any_of(slight)
        return self._problem.without_solver_error(point, slight) if self._tested else None

    def _crawls(self, point: ResidualIterate) -> bool:
        """Whether to look for roughness: steps gain far less than the model has just promised."""
        last, self._last = self._last, (point.value, point.model.decrement)
        gain = last[0] - point.value
        variance = 2 * point.value / point.first_order.raw.size
        self._slow += 0 < gain < _CRAWL * min(last[1], variance)
        if self._slow < self._patience:
            return False
        self._patience *= _BACKOFF
        return True

    def _at_zero(self, point: ResidualIterate, reason: Finding) -> Verdict:
        """No point anywhere is lower, so all that is left to find is whether x is unique."""
        first_order, model = point.first_order, point.model
        doubtful = first_order.grade is not Grade.FINE and first_order.has_weak_directions
        if doubtful and (better := self._problem.refreshed(point)):
            return improved(better)
        wide = not first_order.is_dense and first_order.raw.size < point.x.size
        flat: list[Array] = [1 / model.scale] if wide else [*null_directions(point)]
        return dataclasses.replace(reason, flat=indices(diagnosis.moving(point, flat)))

    def _at_strict_minimum(self, point: ResidualIterate, stalled: bool = False) -> Verdict | None:
        """The verdict if the Hessian is safely positive definite, and the decrement is noise."""
        problem, model = self._problem, point.model
        if not (isinstance(model, GaussNewtonModel) and model.gram.definite):
            return None
        noise = model.noise + point.curvature.decrement_error
        floor = (CERTAIN if stalled else FLOOR) * noise
        if model.decrement > floor or not model.free.mask.any():
            return None
        if self._test.asymptote.suspected(point):
            return None
        # Where the cost was far higher, the roughness says nothing about the answer.
        outdated = problem.scatter.rough_cost > 2 * point.value
        if outdated and (better := problem.with_measured_roughness(point)):
            return improved(better)
        budget = problem.budget
        if budget.trials + 1 <= budget.maxfun and (step := self._test.polished(point, True)):
            return step
        if problem.box.bounded and (model.free.mask & (problem.box.clearance(point.x) == 0)).any():
            return None
        expansion = point.first_order.columns.expansion
        if expansion is not None and not self._confirms(point, expansion):
            better = self._problem.with_measured_roughness(point)
            return improved(better) if better else None
        note = Note.ROUGH_RESIDUALS if problem.scatter.rough_cost else None
        return Finding(Cause.NOISE_FLOOR, {"decrement": model.decrement, "level": noise}, note=note)

    def _confirms(self, point: ResidualIterate, expansion: ResidualExpansion) -> bool:
        """Whether the residuals follow the expansion over a step that matters to the errors."""
        first_order = point.first_order
        step = statistical_step(point, 1.0, NEARBY * point.length_scales)
        step = self._problem.box.clip(point.x + step) - point.x
        linear, quadratic = first_order.columns.matrix @ step, expansion.along(step) / 2
        change = self._calls.residuals_at(point.x + step) - first_order.raw
        allowed = ROUGH_MISS * math.hypot(length(linear), length(quadratic))
        return length(change - linear - quadratic) <= allowed
