"""One spell of the bundle method as the loop sees it: its iterates, and how it ends."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.causes import Cause, Note
from scipy_newton._core.finding import Finding, indices
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import UNKNOWN, Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Outcome, Step, Verdict, accepted, improved, reconsidered
from scipy_newton._driver.recipe import Setup
from scipy_newton._levels import MARGINAL, MINUTE, SIGNIFICANT, SINGLE_PRECISION
from scipy_newton._nonsmooth.axes import Survey, survey
from scipy_newton._nonsmooth.bundle import Bundle
from scipy_newton._nonsmooth.curvature import hessian_fields, smooth_hessian
from scipy_newton._nonsmooth.finish import Finish, Goal, Proof
from scipy_newton._nonsmooth.sampler import Sample, Sampler
from scipy_newton._nonsmooth.small_kinks import wide_hessian
from scipy_newton._nonsmooth.start import Start, start_near
from scipy_newton._nonsmooth.subproblem import Direction
from scipy_newton._termination import diagnosis

# After a stall the method starts afresh, until it has stalled this often.
_STARTS = 3
# The method stalls if this many times its patience has passed without an iterate.
_CATCHING_UP = 5
# f has no lower limit once it has fallen by this many times its scale at the start of the episode.
_UNBOUNDED = 1e15
_WRONG_GRADIENT = (
    "Differences finished the run, as the derivatives given disagree with the functions' values. "
    "Run `check_derivatives` at a point off the kink."
)


@dataclass(frozen=True)
class Ending:
    """A reason to stop, or a step with which Newton's method resumes."""

    verdict: Verdict
    # The verdict if Newton's method resumes, but is in trouble again before it is below `floor`.
    fallback: Finding | None = None
    floor: float = math.inf


class Episode:
    """The method starts uphill of Newton's last iterate, and its own count once they are lower.

    With `own_result`, the problem's objective makes the last iterate, and gives the curvature.
    A `success` is Newton's own, which took kinks for noise. Newton's method then never resumes, as
    it would do so again, and that verdict stands if the episode stalls.
    """

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        sampler: Sampler,
        point: Iterate,
        own_result: bool,
        success: Finding | None,
    ) -> None:
        self._problem, self._setup, self._sampler = problem, setup, sampler
        self._origin = self._point = point
        self._success = success
        self._values, self._own_result = sampler.trial(point.x), own_result
        self._failures = problem.trials.failures  # at the last real gain
        if isinstance(point, ConstrainedIterate):
            sampler.limits = point.feasibility.aims

    def steps(self, earlier: int) -> Generator[Step, None, Ending]:
        """Each lower iterate, and then the ending. There have been so many `earlier` episodes."""
        problem, stalls = self._problem, 0
        for seed in itertools.count(2 * _STARTS * earlier, 2):
            before = self._values
            progress = problem.trials.progress(self._point.value)
            start = start_near(self._sampler, self._point, progress, seed, self._overshoot)
            if start is None:
                break
            if start.wrong_gradient:
                problem.calls.remarks["jac"] = _WRONG_GRADIENT
            bundle = Bundle(self._sampler, start, self._overshoot)
            finish = Finish(self._sampler, bundle, self._goal(bundle, start))
            if ending := (yield from self._followed(bundle, finish)):
                return ending
            gained = bundle.merit(self._values) < bundle.merit(before) - finish.level
            stalls += not (gained and bundle.outgrown)
            if stalls == _STARTS or (stalls > 1 and not gained):
                break
        if self._success and problem.feasible_set.contains(self._point):
            return Ending(self._success)
        blocked = problem.trials.failures > self._failures
        point = self._point
        if not problem.feasible_set.contains(point):
            return Ending(diagnosis.infeasible(problem, point, blocked))
        if blocked:
            return Ending(diagnosis.wall(problem))
        # A steep exponential can pass for a kink, so Newton's method has the last word.
        stall, resumed = Finding(Cause.UNPROVED_KINK, smooth=False), self._resumed()
        # After a stall, Newton's method has done better only once f is lower in its sixth digit.
        floor = point.value - SINGLE_PRECISION * abs(point.value)
        return Ending(resumed or stall, stall, floor)

    def _followed(self, bundle: Bundle, finish: Finish) -> Generator[Step, None, Ending | None]:
        """The iterates from one start, and their ending unless it is a stall."""
        first = bundle.centre
        scale = abs(first.values[0]) + np.abs(first.jacobian[0]) @ self._point.size
        behind = 0  # steps since the centre was last below the iterate
        for _ in finish:
            behind += 1
            if behind > _CATCHING_UP * finish.patience:
                return None
            if not finish.idle:
                self._failures = self._problem.trials.failures
            if self._lead(bundle) > 0:
                behind = 0
                yield accepted(self._reported(bundle.centre, bundle.weights))
                if first.values[0] - self._point.value > _UNBOUNDED * scale > 0:
                    return Ending(Finding(Cause.UNBOUNDED_KINK, smooth=False))
        feasible = self._problem.feasible_set.contains(self._point)
        # Values within a few times the gap that is sought are as good as equal.
        if finish.proof is None or (feasible and self._lead(bundle) < -SIGNIFICANT * finish.level):
            return None
        proof, moves = finish.proof, self._lead(bundle) > 0 or not feasible
        x, values = (
            (bundle.centre.x, bundle.centre.values) if moves else (self._point.x, self._values)
        )
        point = self._reported(Sample(x, values, proof.direction.jacobian), proof.direction.weights)
        yield Step(Outcome.POLISHED if moves else Outcome.IMPROVED, point)
        if self._success and self._success.fields:  # it has a Hessian from above the kinks
            return Ending(self._success)
        minimum = proof.tolerance or Finding(Cause.GRADIENTS_CANCEL, {"gap": proof.gap})
        if not (self._own_result or proof.direction.weights[1:].any()):
            problem, setup, sampler = self._problem, self._setup, self._sampler
            if wide := _above_small_kinks(problem, setup, sampler, proof.survey, minimum):
                return Ending(wide)
        smooth = proof.smooth
        resumed = self._resumed() if smooth or self._own_result else None
        fields = {} if self._own_result else self._curvature(bundle.centre, proof, not resumed)
        reason = dataclasses.replace(
            minimum,
            flat=indices(proof.survey.idle),
            smooth=smooth and not resumed,
            kinked=indices(proof.survey.kinked),
            fields={**fields, "curvature_check": "none"},
        )
        if resumed and smooth:
            return Ending(resumed, reason, point.value - SIGNIFICANT * finish.level)
        if resumed:
            yield resumed
        return Ending(reason)

    def _lead(self, bundle: Bundle) -> float:
        """How far the centre is below the last iterate."""
        return bundle.merit(self._values) - bundle.merit(bundle.centre.values)

    def _overshoot(self, x: Array) -> float:
        return self._setup.limits.overshoot(x - self._point.x)

    def _goal(self, bundle: Bundle, start: Start) -> Goal:
        problem, tolerances = self._problem, self._setup.tolerances

        def progress() -> float:
            return max(problem.trials.progress(float(bundle.centre.values[0])), start.response)

        def tolerated(direction: Direction) -> Finding | None:
            sample = dataclasses.replace(bundle.centre, jacobian=direction.jacobian)
            point, model = self._iterate(sample, direction.weights), QuadraticModel()
            model.scale, model.newton_step = np.ones(sample.x.size), direction.step
            model.decrement = direction.gap
            gradient = problem.feasible_set.projected_gradient(point)
            return tolerances.met(point, gradient, model, problem.trials.progress(point.value))

        def feasible() -> bool:
            return problem.feasible_set.contains(self._iterate(bundle.centre, bundle.weights))

        fraction = max(
            tolerances.gtol, tolerances.ftol, tolerances.fatol, tolerances.xtol, tolerances.xrtol
        )
        return Goal(progress, fraction, tolerated, feasible, np.maximum(self._point.size, 1.0))

    def _iterate(self, sample: Sample, weights: Array) -> Iterate:
        """An iterate of the problem's own kind, of which only the first derivatives are new."""
        x, jacobian = sample.x, sample.jacobian
        extent = np.maximum(self._point.extent, np.abs(x))
        point = dataclasses.replace(
            self._origin, x=x, value=float(sample.values[0]), extent=extent, gradient=jacobian[0]
        )
        if not isinstance(point, ConstrainedIterate):
            return point
        first_order = ConstraintJacobian(sample.values, jacobian, EPSILON * np.abs(jacobian))
        return dataclasses.replace(
            point, first_order=first_order, inherited=weights[1:], curvature=UNKNOWN
        )

    def _reported(self, sample: Sample, weights: Array) -> Iterate:
        self._point, self._values = self._iterate(sample, weights), sample.values
        return self._point

    def _resumed(self) -> Step | None:
        """The last iterate with all that Newton's method needs, if its derivatives are finite."""
        point, origin = self._point, self._origin
        if self._success:
            return None
        if np.array_equal(point.x, origin.x):
            return improved(origin)
        new = self._problem.move(origin, point.x, point.value, Move.JUMP)
        return None if new is None else reconsidered(new)

    def _curvature(self, centre: Sample, proof: Proof, wanted: bool) -> dict[str, Any]:
        """The result's `hess` and `hess_inv`, which are NaN unless `wanted` and affordable."""
        direction, limits = proof.direction, self._sampler.limits
        hessian = np.full((centre.x.size,) * 2, np.nan)
        if wanted and self._setup.schemes.final_hessian:
            with contextlib.suppress(BudgetSpent):
                hessian = smooth_hessian(self._sampler, centre, direction.weights, proof.survey)
        active = (direction.weights[1:] != 0) | (limits.lower == limits.upper)
        normals = direction.jacobian[1:][active]
        return hessian_fields(self._problem.variables, proof.survey, hessian, normals)


def between_small_kinks(
    problem: Problem, setup: Setup, sampler: Sampler, point: Iterate
) -> Finding | None:
    """Newton's own minimum on a rough f with a wider Hessian, if small kinks lie all around."""
    response = SINGLE_PRECISION / 10 * _size(problem, point.value)
    if setup.constraints or not (setup.schemes.final_hessian and response > 0):
        return None
    with contextlib.suppress(BudgetSpent):
        centre = Sample(point.x, np.array([point.value]), point.gradient[None])
        guess, reach = MINUTE / 3 * point.size, np.maximum(point.size, 1.0)
        found = survey(sampler, centre, np.ones(1), response, guess, reach)
        return _above_small_kinks(problem, setup, sampler, found, Finding(Cause.NOTHING_NEARBY))
    return None


def _above_small_kinks(
    problem: Problem, setup: Setup, sampler: Sampler, found: Survey, minimum: Finding
) -> Finding | None:
    """The minimum with its Hessian, if the kinks at the surveyed point are many and small."""
    if not (setup.schemes.final_hessian and problem.box.clearance(found.x).all()):
        return None
    # Kinks are small if f is a parabola by the time that it has risen by 1% of its size.
    rise = MARGINAL * _size(problem, float(found.values[0, 0]))
    with contextlib.suppress(BudgetSpent):
        if (hessian := wide_hessian(sampler, found, rise)) is not None:
            fields = {
                **dense_fields(problem.variables, found.x, hessian),
                "curvature_check": "hessian",
            }
            return dataclasses.replace(minimum, note=Note.SMALL_KINKS, fields=fields)
    return None


def _size(problem: Problem, value: float) -> float:
    return max(abs(value), problem.trials.progress(value) / 10)
