"""Finds the points of a profile or a contour: by the corrector if it can, and else by `newton`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.status import Status
from scipy_newton._inference.profile_corrector import Corrector, NoCorrection, NotAMinimum
from scipy_newton._inference.profile_problem import FitProblem
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._linalg.variances import holding

# A nuisance parameter that runs off to infinity leaves f at the limit that is wanted.
_STATUSES = {Status.CONVERGED: "closed", Status.UNBOUNDED: "closed", Status.NOT_FINITE: "domain"}


@dataclass(frozen=True)
class Optimum:
    """The fit from which every search starts."""

    x: Array
    value: float
    noise: float  # in f
    unit: float  # the deviance is 2 (f - value) / unit
    covariance: Array | None  # with zeros for the variables on bounds; None if it is no guide


@dataclass(frozen=True)
class Task:
    """Which parameters a search fixes, and the deviance that it seeks."""

    indices: list[int]
    threshold: float
    precision: float  # a deviance within this fraction of the threshold may end the search
    labels: list[str]  # of those parameters, for the lines of progress; empty for no lines


@dataclass(frozen=True)
class ProfilePoint:
    """The best fit that was found with a task's parameters fixed."""

    x: Array
    deviance: float  # NaN outside the domain or the constraints
    # As `Profile` would describe an end at this point. So it is "closed" if the refit converged.
    status: str = "closed"

    @property
    def root(self) -> float:
        """The square root of the deviance, which is nearly linear in the parameter."""
        return math.sqrt(max(self.deviance, 0.0))


@dataclass(frozen=True)
class Trace:
    """What a search found."""

    edge: list[ProfilePoint]  # the end of an interval, or the vertices of a contour
    points: list[ProfilePoint]  # the optimum, and then the refits
    calls: int


def traced(
    task: Task, search: Callable[[Refits, Any], Any], problem: FitProblem, optimum: Optimum
) -> Trace:
    """Run a search. It starts again without the corrector if that follows saddle points."""
    problem = replace(problem)
    with problem.calls.context:
        # The corrector knows nothing of constraints or of sparsity.
        sparse = isinstance(problem.calls, ResidualCalls) and problem.calls.form.pattern is not None
        refits = Refits(problem, optimum, task, corrects=not (sparse or problem.constraints))
        try:
            edge = search(refits, task).run()
        except NotAMinimum:
            refits = Refits(problem, optimum, task, corrects=False)
            edge = search(refits, task).run()
    return Trace(edge, refits.points, problem.count)


class Refits:
    """The refits of one search. The corrector starts with the curvature that the last one found."""

    def __init__(self, problem: FitProblem, optimum: Optimum, task: Task, corrects: bool) -> None:
        self.problem, self.optimum, self._task = problem, optimum, task
        self.points = [ProfilePoint(optimum.x, 0.0)]
        self.corrects = corrects and optimum.covariance is not None
        self._corrector = self._corrector_at(optimum.x, optimum.covariance, optimum.noise)

    def refit(self, starts: list[Array], far: bool, trusted: float = math.inf) -> ProfilePoint:
        """The best fit from the best of these starts, of which the likeliest comes first.

        If it is `far`, an overflow, or an error that says as much, is the edge of the domain. The
        corrector is believed only if it gets the deviance below `trusted`.
        """
        starts = [self.problem.box.clip(start) for start in starts]
        tolerant = self.problem.calls.context.tolerating(ArithmeticError, ValueError)
        with tolerant if far else contextlib.nullcontext():
            point = self._corrected(starts[0])
            if not point.deviance < trusted:
                point = self._minimised([point.x, *starts[1:]])
        if self._task.labels:
            pairs = zip(self._task.labels, point.x[self._task.indices], strict=True)
            place = ", ".join(f"{label} = {value:.7g}" for label, value in pairs)
            progress = f"deviance {point.deviance:.5g} of {self._task.threshold:.5g}"
            print(f"{place}: {progress}", flush=True)
        self.points.append(point)
        return point

    def deviance(self, x: Array) -> float:
        """At this point, with no refit."""
        return self._deviance(self.problem.value(x))

    def is_end(self, deviance: float) -> bool:
        """Whether it is the threshold, as precisely as the task requires."""
        return abs(deviance / self._task.threshold - 1) <= self._task.precision

    def _corrected(self, start: Array) -> ProfilePoint:
        with contextlib.suppress(NoCorrection):
            if self._corrector is not None:
                x = self._corrector.minimise(start, lambda f: self.is_end(self._deviance(f)))
                return ProfilePoint(x, self.deviance(x))
        return ProfilePoint(start, math.nan, "failed")

    def _minimised(self, starts: list[Array]) -> ProfilePoint:
        problem = self.problem
        finite = [start for start in starts if math.isfinite(problem.value(start))]
        if not finite:
            return ProfilePoint(starts[0], math.nan, "domain")
        # Under constraints the lowest start may only be the least feasible.
        start = finite[0] if problem.constraints else min(finite, key=problem.value)
        result = problem.minimise(start, self._task.indices, final_hessian=self.corrects)
        regular = self.corrects and result.success and result.smooth and not result.singular
        guides = regular and isinstance(result.hess_inv, np.ndarray)
        covariance = self.optimum.unit * np.array(result.hess_inv) if guides else None
        self._corrector = self._corrector_at(result.x, covariance, result.noise)
        if result.maxcv and not result.success:
            return ProfilePoint(result.x, math.nan, "constraint")
        status = _STATUSES.get(result.status, "failed")
        return ProfilePoint(result.x, self._deviance(result.fun), status)

    def _corrector_at(self, x: Array, covariance: Array | None, noise: float) -> Corrector | None:
        """One that keeps the bounds that are active at x, if this curvature can guide it."""
        box, optimum = self.problem.box, self.optimum
        movable = (box.lower < box.upper) & ~np.isin(np.arange(x.size), self._task.indices)
        free, noise = movable & (box.clearance(x) > 0), max(noise, optimum.noise)
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.corrects and covariance is not None:
                rest = reduce(holding, map(int, np.flatnonzero(~free)), covariance)
                return Corrector(self.problem, x, free, movable & ~free, rest, optimum.unit, noise)
        return None

    def _deviance(self, value: float) -> float:
        return 2 * (value - self.optimum.value) / self.optimum.unit
