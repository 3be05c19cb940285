"""What the loop asks of a method: a step, and a verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, TypeAlias

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._linalg.dense import length


class Outcome(Enum):
    """What an attempt at a step came to."""

    ACCEPTED = auto()  # a new x
    POLISHED = auto()  # a new x that only refines an answer, and is examined even at `maxiter`
    IMPROVED = auto()  # the same x, with better derivatives or a new reason to examine it
    STALLED = auto()  # no step that f can tell from its noise is any good


class Step(NamedTuple):
    """An outcome, and the iterate to go on from."""

    outcome: Outcome
    point: Iterate
    provisional: bool = False  # the method knows that this is no answer, so it is not examined


def accepted(point: Iterate, provisional: bool = False) -> Step:
    """A step to a new x."""
    return Step(Outcome.ACCEPTED, point, provisional)


def improved(point: Iterate) -> Step:
    """Better derivatives at the same x, which stays provisional if it was."""
    return Step(Outcome.IMPROVED, point, True)


def reconsidered(point: Iterate) -> Step:
    """The same x, which now has to be examined."""
    return Step(Outcome.IMPROVED, point, False)


def stalled(point: Iterate) -> Step:
    """No step."""
    return Step(Outcome.STALLED, point)


Verdict: TypeAlias = Step | Finding


class Stepper(Protocol):
    """A step rule, together with a way to accept or shrink its steps."""

    @property
    def radius(self) -> float:
        """The longest scaled step that it would now take."""

    def advance(self, point: Any) -> Step:
        """Try to leave the iterate."""


class Termination(Protocol):
    """Ends a run, or hands it a better iterate to go on from."""

    def examine(self, point: Any, provisional: bool) -> Verdict | None:
        """The verdict at an iterate, or None if the method should take a step."""

    def after_stall(self, point: Any, blocked: bool) -> Verdict:
        """The verdict when no step succeeds. `blocked` says that some trial was not finite."""


@dataclass(frozen=True)
class StepLimits:
    """The user's limits on the length of the first step and of every step, in the units of x."""

    budget: Budget
    first: float = math.inf
    longest: float = math.inf

    def overshoot(self, step: Array) -> float:
        """The length of a step in x, as a multiple of the limit."""
        limit = self.longest if self.budget.iterations else min(self.first, self.longest)
        return length(step) / limit if limit < math.inf else 0.0
