"""What the loop asks of a method."""

from __future__ import annotations

from enum import Enum, auto
from typing import Protocol

from scipy_newton._problem.problem import Point


class NoStep(Enum):
    """Why a stepper has no point to offer."""

    MODEL_CHANGED = auto()  # the point's derivatives were improved, so look at it again
    STALLED = auto()  # no step that f can tell from its noise is any good


class Stepper(Protocol):
    """A step rule together with a way to accept or shrink its steps."""

    radius: float  # the longest scaled step that it would now take

    def advance(self, point: Point) -> Point | NoStep:
        """An accepted point, or the reason why there is none."""
