"""What the loop asks of a method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.problem import Iterate
from scipy_newton._linalg.dense import length


class NoStep(Enum):
    """Why a stepper has no point to offer."""

    MODEL_CHANGED = auto()  # the point's derivatives were improved, so look at it again
    STALLED = auto()  # no step that f can tell from its noise is any good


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


class Stepper(Protocol):
    """A step rule together with a way to accept or shrink its steps."""

    @property
    def radius(self) -> float:
        """The longest scaled step that it would now take."""

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """An accepted point, or the reason why there is none."""
