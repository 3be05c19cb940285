"""Gives a plan's stages the phases for a function that is not smooth."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.stack import Stack
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.loop import Plan
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status
from scipy_newton._core.stepper import Step, Verdict, improved
from scipy_newton._core.transitions import Event, Phase, Stage, Steps
from scipy_newton._driver.recipe import Setup
from scipy_newton._linalg.matrices import SMALL
from scipy_newton._nonsmooth.episode import Ending, Episode, between_small_kinks
from scipy_newton._nonsmooth.sampler import Sampler
from scipy_newton._nonsmooth.smoothing import offer_regression
from scipy_newton._nonsmooth.watch import Watch
from scipy_newton._termination.kinks import crosses_kink, kinks_pass_for_noise
from scipy_newton._termination.roughness import between_jumps


def with_kinks(plan: Plan, setup: Setup) -> Plan:
    """The plan, able to finish at a kink."""
    problem, stages = plan
    return problem, [Kinks(problem, stage, setup).stage() for stage in stages]


class Kinks:
    """Decides when the bundle method takes over from one stage's Newton steps."""

    own_result = False  # whether the objective makes the last iterate, and gives the curvature

    def __init__(self, problem: Problem, stage: Stage, setup: Setup) -> None:
        self._problem, self._stage, self._setup = problem, stage, setup
        self._watch, self._episodes = Watch(problem, stage.stepper), 0
        self._ending: Ending | None = None  # of the last episode, if Newton's method resumed

    def stage(self) -> Stage:
        """The stage with these phases, if it has few enough variables for dense matrices."""
        stage = self._stage
        if self._problem.variables.count > SMALL:
            return stage
        return dataclasses.replace(
            stage,
            stepper=self._watch,
            sequel=self._sequel,
            offers={
                Phase.BUNDLE: self._offer_bundle,
                Phase.ROUGHNESS: self._offer_roughness,
                Phase.REGRESSION: partial(offer_regression, self._problem),
            },
        )

    def _sequel(self) -> str:
        if self._ending:
            return ", with a bundle method on the way"
        return ", then a bundle method at a kink" if self._episodes else ""

    def _offer_roughness(
        self, point: Iterate, event: Event, finding: Finding | None
    ) -> Verdict | None:
        """Newton's minimum, with a wider Hessian if small kinks lie all around."""
        if finding is None or event is not Event.MINIMUM or finding.running:
            return None
        # A Hessian from a gradient owes nothing to jumps in f, and f has borne it out above them.
        misled = self._is_rough() and not (finding.flat or self._problem.exact_gradient)
        if not (self._episodes or misled):
            return None
        return between_small_kinks(self._problem, self._setup, self._sampler, point)

    def _offer_bundle(
        self, point: Iterate, event: Event, finding: Finding | None
    ) -> Steps | Verdict | None:
        if event is Event.ITERATE and not self._watch.calls_for_test():
            return None
        if event is Event.MINIMUM:  # it may rest on noise that f does not have
            kinked = not self.own_result and kinks_pass_for_noise(self._problem, point)
            return self._begin(point, finding) if kinked else None
        if fallback := self._fallback(point):
            return fallback if finding or fallback.status is Status.CONVERGED else None
        kinked = event is Event.KINK or (not self._is_rough() and self._finds_kink(point))
        return self._begin(point, None) if kinked else None

    @cached
    def _sampler(self) -> Sampler:
        problem, setup = self._problem, self._setup
        if isinstance(problem, ConstrainedProblem):
            return Sampler(problem, problem.stack)
        return Sampler(problem, Stack(setup.calls, [], setup.schemes.gradient == "complex"))

    def _fallback(self, point: Iterate) -> Finding | None:
        """The last episode's own finding, if Newton's method has not bettered it."""
        ending = self._ending
        near = ending and point.value >= ending.floor and self._problem.feasible_set.contains(point)
        return ending.fallback if ending and near else None

    def _is_rough(self) -> bool:
        return self._problem.noise.rough

    def _above_roughness(self, point: Iterate) -> Iterate | None:
        """The iterate differenced afresh, if what passes for a kink is one of many jumps."""
        return between_jumps(self._problem, point)

    def _finds_kink(self, point: Iterate) -> bool:
        problem, terms = self._problem, np.zeros(1)
        if isinstance(point, ConstrainedIterate):  # along a tangent, an equality's terms cancel
            terms = abs(point.first_order.jacobian) @ np.abs(point.x)

        def crosses(segment: Array) -> bool:
            step = problem.feasible_set.tangent(point, segment)
            return crosses_kink(self._sampler.values, problem.box, point.x, step, terms)

        with problem.calls.context.probing(silent=False):
            return any(map(crosses, self._watch.segments(point.size)))

    def _begin(self, point: Iterate, success: Finding | None) -> Steps | Step:
        better = self._above_roughness(point := self._problem.prepared(point))
        return improved(better) if better else self._episode(point, success)

    def _episode(self, point: Iterate, success: Finding | None) -> Steps:
        problem, earlier = self._problem, self._episodes
        episode = Episode(problem, self._setup, self._sampler, point, self.own_result, success)
        self._episodes, self._ending = earlier + 1, None
        ending = yield from episode.steps(earlier)
        self._ending = ending if isinstance(ending.verdict, Step) else None
        return ending.verdict
