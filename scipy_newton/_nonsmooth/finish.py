"""Takes the bundle method's steps, until zero is in the convex hull of the gradients nearby.

How near zero is near enough depends on the curvature, and the metric's estimate of that may not
excuse itself. So the hull is also judged in units that the functions' values show along each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.finding import Finding
from scipy_newton._levels import (
    CERTAIN,
    HARDLY,
    HARMLESS,
    MARGINAL,
    NEAR_FLOOR,
    PRECISE,
    SINGLE_PRECISION,
)
from scipy_newton._nonsmooth.axes import Survey, survey
from scipy_newton._nonsmooth.bfgs import Bfgs
from scipy_newton._nonsmooth.bundle import Bundle
from scipy_newton._nonsmooth.sampler import Sampler
from scipy_newton._nonsmooth.subproblem import Direction

# With more variables than this, and no constraints, BFGS takes the first steps.
_FEW = 20
# For that purpose f counts as at least this fraction of the decrease so far.
_LEAST_VALUE = 1e-5
# The search has stalled after this many steps without a gain for each variable.
_PATIENCE_PER_VARIABLE = 4
# The search is allowed this many steps without a gain, beside those for each variable.
_SPARE_PATIENCE = 30
# Once half of those steps are spent, a gap this many times larger is accepted.
_LENIENCY = 100.0
# A proof is first attempted when the steps' own gap is this share of the one sought.
_FIRST_ATTEMPT = 0.3
# The proof allows for curvatures this many times smaller than the metric's or the survey's.
_SAFETY = 100.0
# Where f is not convex, planes can understate the gap, so it is sought this much smaller.
_NONCONVEX = 1e3
# Whatever is left of them down to this fraction is followed, to see whether f falls.
_FOLLOWED = 1e-10
# The Lagrangian is level along a variable that the constraints fix. Its length in the metric is
# then so great that rounding can defeat the subproblem, so these shares of it are tried in turn.
_LEVEL_SHARES = (1.0, 1e-2, 1e-4)


@dataclass(frozen=True)
class Proof:
    """The combination of gradients that shows a minimum, and what the axes showed there."""

    direction: Direction
    survey: Survey
    gap: float  # the decrease that may be left
    tolerance: Finding | None  # the user's, if that is what was met

    @property
    def smooth(self) -> bool:
        """Whether neither the axes nor the gradients that were combined show a kink."""
        survey, jumps = self.survey, np.abs(self.direction.jumps).max(axis=0)
        return not (survey.kinked | (jumps * survey.steps > survey.response)).any()


@dataclass(frozen=True)
class Goal:
    """What the run asks of the finish."""

    progress: Callable[[], float]  # the decrease so far
    fraction: float  # of that, the largest gap at which any of the user's tolerances could hold
    tolerated: Callable[[Direction], Finding | None]  # the one that holds
    feasible: Callable[[], bool]  # whether the centre meets the constraints
    reach: Array  # how far each variable is first moved in search of a change in f


class Finish:
    """Iterating over it takes the steps. They end with a `proof`, or else in a stall."""

    def __init__(self, sampler: Sampler, bundle: Bundle, goal: Goal) -> None:
        self._sampler, self._bundle, self._goal = sampler, bundle, goal
        self._survey: Survey | None = None
        self.patience = _PATIENCE_PER_VARIABLE * bundle.centre.x.size + _SPARE_PATIENCE
        self.idle = 0  # steps since the last real gain
        self.proof: Proof | None = None

    @property
    def level(self) -> float:
        """The largest gap at which the run could end."""
        return max(self._sought, self._goal.fraction * self._goal.progress() / self._doubt)

    def __iter__(self) -> Iterator[None]:
        bundle = self._bundle
        if bundle.centre.x.size > _FEW and bundle.weights.size == 1:
            bfgs = Bfgs(bundle)
            # BFGS goes on far below the gap that is sought, so that many samples are near x.
            while not bundle.outgrown and bfgs.step(max(HARDLY * self.level, self._least_gap / 3)):
                yield
        lowest, share = bundle.centre.values, _FIRST_ATTEMPT
        while self.idle < self.patience and (direction := bundle.direction(bundle.factor)):
            bundle.adopt(direction)
            due = direction.gap <= max(share * self.level, 3 * bundle.noise)
            if due and self._settles(direction):
                self.proof, share = self._proved(), share / 2
                if self.proof:
                    return
            elif bundle.outgrown:
                return
            else:
                bundle.step(direction)
            self.idle += 1
            if bundle.merit(bundle.centre.values) < bundle.merit(lowest) - self._sought:
                lowest, share, self.idle = bundle.centre.values, _FIRST_ATTEMPT, 0
            yield

    @property
    def _sought(self) -> float:
        """The gap that is sought, whatever the user's tolerances."""
        noise, progress = self._bundle.noise, self._goal.progress()
        scale = min(progress, abs(float(self._bundle.centre.values[0])) + _LEAST_VALUE * progress)
        # The gap that is sought is ten digits below f, or below the decrease so far if that is
        # smaller.
        gap = min(HARMLESS * scale, NEAR_FLOOR * noise)
        gap = max(gap / self._doubt, self._least_gap)
        gap = _LENIENCY * gap if 2 * self.idle > self.patience else gap
        size = max(abs(float(self._bundle.centre.values[0])), progress)
        # However noisy f is, a gap in the first four digits of f and its decrease proves nothing.
        return min(gap, HARDLY * size / self._doubt)

    @property
    def _doubt(self) -> float:
        return 1.0 if self._bundle.convex else _NONCONVEX

    @property
    def _least_gap(self) -> float:
        least = PRECISE if self._sampler.differences else CERTAIN
        return least * self._bundle.noise

    def _settles(self, direction: Direction) -> bool:
        enough = direction.gap <= self._sought or self._goal.tolerated(direction) is not None
        return enough and direction.gap <= self.level and self._goal.feasible()

    def _proved(self) -> Proof | None:
        """The proof that the centre is a minimum. Failing that, its objection is explored."""
        bundle = self._bundle
        direction = bundle.direction(math.sqrt(_SAFETY) * bundle.factor)
        if direction and self._settles(direction):
            found = self._surveyed(direction)
            if self._goes_lower(found):
                return None
            # Along an axis where f is linear, the gradients have to cancel to six digits of its
            # slope.
            direction = self._strict_direction(found, SINGLE_PRECISION)
            if direction and self._settles(direction):
                rest = self._strict_direction(found, _FOLLOWED)
                if rest and bundle.explore(rest, self.level, learn=False):
                    return None
                met = self._goal.tolerated(direction) if direction.gap > self._sought else None
                return Proof(direction, found, max(self._doubt * direction.gap, self._sought), met)
        if direction:
            bundle.explore(direction, self.level / 2)
        return None

    def _surveyed(self, direction: Direction) -> Survey:
        """The survey of the axes, which is made again only if the centre has moved away."""
        centre, old, weights = self._bundle.centre, self._survey, direction.weights
        # A survey serves while the centre stays well within its steps.
        if old is not None and (np.abs(centre.x - old.x) <= MARGINAL * old.steps).all():
            return old
        # The survey's steps change the Lagrangian by far more than the gap that is sought.
        response = PRECISE * max(self._sought, direction.gap)
        recent = self._bundle.samples[-centre.x.size - 5 :]
        spread = np.ptp(np.array([weights @ sample.jacobian for sample in recent]), axis=0)
        guess = response / spread if old is None else old.steps
        self._survey = survey(self._sampler, centre, weights, response, guess, self._goal.reach)
        return self._survey

    def _goes_lower(self, found: Survey) -> bool:
        bundle = self._bundle
        merits = np.nan_to_num([bundle.merit(values) for values in found.values], nan=math.inf)
        best = int(np.argmin(merits))
        lower = merits[best] < bundle.merit(bundle.centre.values) - 10 * self.level
        return bool(lower) and bundle.jump(found.points[best], found.values[best])

    def _strict_direction(self, found: Survey, cancellation: float) -> Direction | None:
        """The solution in a metric that also allows for the least curvature along each axis."""
        changes = np.fmax(found.changes, found.response / 10)
        linear = math.sqrt(self.level) / cancellation / changes
        lengths = found.steps * np.where(found.linear, linear, np.sqrt(_SAFETY / changes))
        level = found.changes < found.response / 2
        for share in _LEVEL_SHARES if level.any() else _LEVEL_SHARES[:1]:
            axes = np.diag(np.where(level, share, 1.0) * lengths)
            factor = np.hstack([math.sqrt(_SAFETY) * self._bundle.factor, axes])
            if direction := self._bundle.direction(factor):
                return direction
        return None
