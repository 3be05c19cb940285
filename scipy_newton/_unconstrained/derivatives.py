"""The derivatives of a scalar function with bounds at most, whatever the size of its Hessian."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.bounds import BoxSet
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Curvature, Iterate, SecondOrderSource
from scipy_newton._core.noise_estimate import NOISE_SURPRISE
from scipy_newton._core.problem import Objective, Problem, UserDerivatives
from scipy_newton._core.trials import Trials
from scipy_newton._derivatives.sources import Sources


@dataclass(frozen=True, eq=False)
class ScalarIterate(Iterate):
    """An iterate of a problem with bounds at most."""

    carried: Curvature | None = None  # the Hessian that it came with, which may be due for renewal
    previous_scale: Array | None = None
    refinements: int = 0  # how often a fresh Hessian has been measured again at this x

    @property
    def best_curvature(self) -> Curvature | None:
        """The best Hessian that is known without a call."""
        return self.known_curvature or self.carried


def first_iterate(calls: Calls, source: SecondOrderSource) -> ScalarIterate:
    """The start, before any call."""
    x = calls.variables.start
    return ScalarIterate(x, np.nan, np.abs(x), np.full(x.size, np.nan), source)


class ScalarObjective(Objective, SecondOrderSource, Protocol):
    """An objective that holds its Hessian in a way of its own: dense, sparse or as an operator."""

    trials: Trials
    sources: Sources

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""

    def differencing_point(self, point: ScalarIterate) -> DifferencingPoint:
        """The iterate as differencing sees it."""

    def remeasured(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian measured now."""

    def refreshed(self, point: ScalarIterate, suspect: bool) -> ScalarIterate | None:
        """The same, or None if the Hessian is as good as it can be."""


class ScalarDerivatives:
    """What is common to them all: the noise, and the user's gradient."""

    def __init__(self, calls: Calls, objective: ScalarObjective) -> None:
        self._calls, self._objective, self._sources = calls, objective, objective.sources

    @property
    def exact_gradient(self) -> bool:
        """Whether the gradient is right to rounding."""
        return self._sources.exact_gradient

    @property
    def differenced_curvature(self) -> bool:
        """Whether the Hessian comes from differences."""
        return not self._sources.user_hessian

    @property
    def differenced_gradients(self) -> int:
        """How many gradients have been found by differences."""
        return self._sources.differenced_gradients

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        return self._objective.description

    def refreshed(self, point: ScalarIterate, suspect: bool = False) -> ScalarIterate | None:
        """With a Hessian measured in place of one that is stale, poorly aimed or `suspect`."""
        return self._objective.refreshed(point, suspect)

    def with_measured_noise(self, point: ScalarIterate) -> ScalarIterate | None:
        """With derivatives that suit the noise here, if it proves far from its estimate."""
        sources, model = self._sources, point.model
        if sources.noise.measured_at(point.x):
            return None
        before = sources.noise.level(point.value)
        sources.measure_noise(self._objective.differencing_point(point), model.scale, model.noise)
        change = 1 + (sources.noise.level(point.value) - before) / model.noise
        if 1 / NOISE_SURPRISE < change < NOISE_SURPRISE:
            return None
        # Differences of a gradient find their own noise, but may have been too long.
        if sources.exact_gradient and (sources.user_hessian or change > 1):
            return dataclasses.replace(point, carried=point.curvature)
        return self._objective.remeasured(point)

    def differenced(self, point: ScalarIterate) -> ScalarIterate:
        """With differences of f, from now on."""
        self._sources.exact_gradient = self._sources.user_gradient = False
        return self._objective.remeasured(point)

    def gradient_at(self, point: ScalarIterate, x: Array, value: float) -> Array:
        """The gradient at a trial point near the iterate, which may not be finite."""
        base = dataclasses.replace(self._objective.differencing_point(point), x=x, value=value)
        return self._sources.gradient(base, abs(value - point.value))

    def given(self, point: ScalarIterate) -> UserDerivatives | None:
        """The gradient, unless it comes from differences."""
        if not self._sources.exact_gradient:
            return None
        return UserDerivatives(
            self._calls.values,
            lambda x: self.gradient_at(point, x, point.value)[None],
            np.array([point.value]),
            point.gradient[None],
            np.array([point.model.noise]),
            self._sources.steepest[None],
            np.ones(1),
            1 / point.model.scale,
            lambda row: "jac",
        )


def scalar_problem(calls: Calls, objective: ScalarObjective) -> Problem:
    """The problem of minimising this objective within the bounds."""
    trials, derivatives = objective.trials, ScalarDerivatives(calls, objective)
    feasible_set = BoxSet(trials, calls)
    return Problem(calls, trials, objective.sources.noise, objective, derivatives, feasible_set)
