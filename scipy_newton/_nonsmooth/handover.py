"""Wraps a plan's stages, so that a bundle method takes over at a kink, and hands back past it."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._constrained.derivatives import ConstrainedProblem
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.stack import Stack
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.loop import Plan, Stage
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Outcome, Step, Verdict, improved
from scipy_newton._driver.recipe import Setup
from scipy_newton._linalg.matrices import SMALL
from scipy_newton._nonsmooth.episode import Ending, Episode, Steps, between_small_kinks
from scipy_newton._nonsmooth.sampler import Sampler
from scipy_newton._nonsmooth.smoothing import Smoothing
from scipy_newton._nonsmooth.watch import Watch
from scipy_newton._termination.kinks import crosses_kink, kinks_pass_for_noise
from scipy_newton._termination.roughness import between_jumps

# A stage hands over at most this often.
_MOST_EPISODES = 8
# A step below this fraction of x is a setback too, unless the steps are converging.
# Differences that span a kink can make such steps succeed without end.
_CRAWLING = 1e-6
# Steps are converging while each is at most this fraction of the one before.
_CONVERGING = 0.9


def with_kinks(plan: Plan, setup: Setup, own_result: bool = False) -> Plan:
    """The plan, able to finish at a kink if it has few enough variables for dense matrices.

    With `own_result`, the plan's objective makes the last iterate, and gives the curvature.
    """
    problem, stages = plan
    if problem.variables.count > SMALL:
        return plan
    wrappers = [(stage, _Handover(problem, stage, setup, own_result)) for stage in stages]
    return problem, [
        dataclasses.replace(stage, stepper=both, termination=both, sequel=both.sequel)
        for stage, both in wrappers
    ]


class _Handover:
    """A stepper and a termination in one. During an episode, each verdict is its next step."""

    def __init__(self, problem: Problem, stage: Stage, setup: Setup, own_result: bool) -> None:
        self._problem, self._stage, self._setup = problem, stage, setup
        self._termination = (
            stage.termination if own_result else Smoothing(problem, stage.termination)
        )
        self._own_result, self._watch, self._episodes = own_result, Watch(), 0
        self._steps: Steps | None = None
        self._ending: Ending | None = None  # of the last episode
        self._last_size = math.inf  # of Newton's last step, as a fraction of x

    @property
    def radius(self) -> float:
        """That of Newton's steps; the bundle method has none."""
        return self._stage.stepper.radius if self._steps is None else math.nan

    def sequel(self) -> str:
        """What `res.method` says of the handover."""
        if not self._episodes:
            return ""
        return (
            ", then a bundle method at a kink"
            if self._steps
            else ", with a bundle method on the way"
        )

    def advance(self, point: Iterate) -> Step:
        """Newton's step, which is watched."""
        stepper, budget = self._stage.stepper, self._problem.budget
        trials, radius = budget.trials, stepper.radius
        step = stepper.advance(point)
        size = float((np.abs(step.point.x - point.x) / point.size).max())
        crawls, self._last_size = _CONVERGING * self._last_size < size < _CRAWLING, size
        shrank = crawls or step.outcome is not Outcome.ACCEPTED or stepper.radius < radius
        gradient = self._problem.feasible_set.projected_gradient(step.point)
        self._watch.note(step.point.x - point.x, gradient, max(budget.trials - trials, 1) * shrank)
        return step

    def examine(self, point: Iterate, provisional: bool) -> Verdict | None:
        """The stage's own verdict, unless there is a kink."""
        if self._steps is not None:
            return self._continued(self._steps)
        if self._watch.troubled and self._watch.allows_test(sum(self._problem.counts)):
            fallback = self._fallback(point)
            if fallback and fallback.status is Status.CONVERGED:
                return fallback
            if not fallback and self._finds_kink(point):
                return self._begin(point)
        verdict = self._termination.examine(point, provisional)
        return verdict and self._reviewed(point, verdict)

    def after_stall(self, point: Iterate, blocked: bool) -> Verdict:
        """The same, when no step succeeds."""
        return self._reviewed(point, self._termination.after_stall(point, blocked))

    @cached
    def _sampler(self) -> Sampler:
        problem, setup = self._problem, self._setup
        if isinstance(problem, ConstrainedProblem):
            return Sampler(problem, problem.stack)
        return Sampler(problem, Stack(setup.calls, [], setup.schemes.gradient == "complex"))

    def _may_begin(self, point: Iterate, despite_roughness: bool = False) -> bool:
        jacobian = point.first_order.jacobian if isinstance(point, ConstrainedIterate) else point.x
        allowed = despite_roughness or not self._problem.noise.rough
        return allowed and self._episodes < _MOST_EPISODES and isinstance(jacobian, np.ndarray)

    def _finds_kink(self, point: Iterate) -> bool:
        def crosses(segment: Array) -> bool:
            return crosses_kink(self._sampler.values, self._problem.box, point.x, segment)

        return self._may_begin(point) and any(map(crosses, self._watch.segments(point.size)))

    def _fallback(self, point: Iterate) -> TerminationReason | None:
        """The last episode's own verdict, if Newton's method has not bettered it."""
        ending = self._ending
        near = ending and point.value >= ending.floor and self._problem.feasible_set.contains(point)
        return ending.fallback if ending and near else None

    def _reviewed(self, point: Iterate, verdict: Verdict) -> Verdict:
        """The stage's verdict, unless it ends the run at a kink."""
        if not isinstance(verdict, TerminationReason) or verdict.fields:
            return verdict
        stuck = verdict.status in (Status.STALLED, Status.INFEASIBLE)
        if verdict.smooth and not stuck:
            converged = verdict.status is Status.CONVERGED and not self._own_result
            return self._questioned(point, verdict) if converged else verdict
        if fallback := self._fallback(point):
            return fallback
        kinked = self._finds_kink(point) if verdict.smooth else self._may_begin(point)
        return self._begin(point) if kinked else verdict

    def _questioned(self, point: Iterate, success: TerminationReason) -> Verdict:
        """Newton's own success, unless it rests on noise that f does not have."""
        problem = self._problem
        if self._episodes or (problem.noise.rough and not success.flat):
            success = between_small_kinks(problem, self._setup, self._sampler, point, success)
        if self._may_begin(point, despite_roughness=True) and kinks_pass_for_noise(problem, point):
            return self._begin(point, success)
        return success

    def _begin(self, point: Iterate, success: TerminationReason | None = None) -> Verdict:
        if not self._own_result and (better := between_jumps(self._problem, point)):
            return improved(better)
        episode = Episode(
            self._problem, self._setup, self._sampler, point, self._own_result, success
        )
        self._steps = episode.steps(self._episodes)
        self._episodes += 1
        return self._continued(self._steps)

    def _continued(self, steps: Steps) -> Verdict:
        try:
            return next(steps)
        except StopIteration as end:
            ending: Ending = end.value
        if isinstance(ending.verdict, Step):
            self._steps, self._ending = None, ending
        return ending.verdict
