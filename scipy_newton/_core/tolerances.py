"""The user's own reasons to stop early."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import TINY, Array, cached
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel


@dataclass(frozen=True)
class TerminationOptions:
    """How much the stopping test may interfere with a method."""

    plain_gtol: bool = False  # stop exactly when the gradient's norm is within `gtol`
    own_steps_only: bool = False  # report a lower point nearby, instead of going to it
    relative_ftol: bool = False  # `ftol` is a fraction of f even where f is below 1
    any_limit: bool = False  # a limit at infinity is a minimum even if nothing is determined


@dataclass(frozen=True)
class Tolerances:
    """The user's reasons to stop early. Zero turns one off."""

    gtol: float = 0.0
    norm: float = math.inf
    ftol: float = 0.0
    fatol: float = 0.0
    xtol: float = 0.0
    xrtol: float = 0.0
    termination: TerminationOptions = TerminationOptions()

    @cached
    def need_model(self) -> bool:
        """Whether any is given that takes the Hessian to judge."""
        return bool(
            self.ftol or self.fatol or self.xtol or self.xrtol or (self.gtol and not self.plain)
        )

    @cached
    def plain(self) -> bool:
        """Whether the textbook's gradient test is in force."""
        return self.termination.plain_gtol and self.gtol > 0

    def plainly_met(self, gradient: Array) -> Finding | None:
        """The finding if that test holds."""
        size = float(np.linalg.norm(gradient, self.norm))
        return tolerance_met("gtol", self.gtol, size) if size <= self.gtol else None

    def met(
        self, point: Iterate, gradient: Array, model: QuadraticModel, progress: float
    ) -> Finding | None:
        """The first tolerance that holds both in its own terms and beside the decrease so far."""
        step = model.newton_step / model.scale
        least = TINY if self.termination.relative_ftol else 1.0
        measures: dict[str, Callable[[], float]] = {
            "gtol": lambda: float(np.linalg.norm(gradient, self.norm)),
            "ftol": lambda: model.decrement / max(abs(point.value), least),
            "fatol": lambda: model.decrement,
            "xtol": lambda: np.abs(step).max(),
            "xrtol": lambda: float(np.linalg.norm(step) / np.linalg.norm(point.x)),
        }
        for name, measure in measures.items():
            tolerance = getattr(self, name)
            if tolerance and model.decrement <= tolerance * progress and measure() <= tolerance:
                return tolerance_met(name, tolerance, measure())
        return None


def tolerance_met(name: str, tolerance: float, measure: float) -> Finding:
    """The finding that the option of this name is met."""
    return Finding(Cause.TOLERANCE, {"name": name, "tolerance": tolerance, "measure": measure})
