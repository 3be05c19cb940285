"""What the loop, the steppers and the stopping test know of a problem."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar, cast

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._core.bounds import BoxSet
from scipy_newton._core.calls import Calls
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.trials import Trials
from scipy_newton._levels import DWARFING
from scipy_newton._linalg.matrices import Matrix

# A Hessian that is already fresh is measured again at most this often at one point.
REFINEMENTS = 2
# Steps go on until each violation is this fraction of its tolerance, unless they fail first.
WELL_WITHIN = 1e-2

_Made = TypeVar("_Made", bound=Iterate)


class NotFinite(Exception):
    """There is no finite derivative at a point that the run cannot back away from."""


def none_if_not_finite(move: Callable[..., _Made]) -> Callable[..., _Made | None]:
    """Makes a problem's move count a failed trial, and give None, on meeting `NotFinite`."""

    def guarded(problem: Problem, *arguments: Any) -> _Made | None:
        try:
            return move(problem, *arguments)
        except NotFinite:
            problem.trials.note_failure()
            return None

    return guarded


class Move(Enum):
    """How the next iterate relates to the last, which decides what is carried over."""

    STEP = auto()  # one that the model predicted
    NEGLIGIBLE = auto()  # too short to change the Hessian
    JUMP = auto()  # one that the model did not predict, so its derivatives are no guide


@dataclass
class UserDerivatives:
    """First derivatives that did not come from differences, and the means to check them."""

    evaluate: Batch
    differentiate: Callable[[Array], Matrix]
    values: Array
    jacobian: Matrix
    noise: Array
    # An entry times its row's and its column's weight is the square root of a change in f.
    row_weights: Array
    column_weights: Array
    name: Callable[[int], str]  # of a row's derivative


class Problem(ABC):
    """Makes iterates, and improves their derivatives.

    Each method takes the problem's own kind of `Iterate`. One that improves derivatives returns
    None if it has nothing better.
    """

    hessian_free = False  # whether the steps do without a Hessian, which only a verdict needs

    def __init__(
        self, calls: Calls, trials: Trials, noise: NoiseEstimate, feasible_set: BoxSet | None = None
    ) -> None:
        self.calls, self.trials, self.noise = calls, trials, noise
        self.variables, self.box, self.budget = calls.variables, calls.variables.box, calls.budget
        self.feasible_set = feasible_set or BoxSet(trials, calls)

    @property
    @abstractmethod
    def exact_gradient(self) -> bool:
        """Whether any first derivatives are given, or are right to rounding."""

    @property
    @abstractmethod
    def differenced_curvature(self) -> bool:
        """Whether the Hessian comes from differences."""

    @property
    @abstractmethod
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""

    @abstractmethod
    def start(self) -> Iterate:
        """The first iterate before any call, with NaN for its value."""

    def evaluated(self, point: Any) -> Iterate:
        """The first iterate, with its value alone."""
        value = self.trials.start()  # which may open a bound
        return cast(Iterate, dataclasses.replace(point, x=self.box.clip(point.x), value=value))

    @abstractmethod
    def differentiated(self, point: Any) -> Iterate:
        """A point as the first iterate, with its first derivatives."""

    @abstractmethod
    def move(self, point: Any, x: Array, value: float, kind: Move = Move.STEP) -> Iterate | None:
        """The next iterate, with its first derivatives; None if they are not finite."""

    def prepared(self, point: Any) -> Iterate:
        """The iterate with a Hessian measured, if one is due. Only then does it have a model."""
        return cast(Iterate, point)

    def needs_hessian(self, point: Any) -> bool:
        """Whether an iterate has to be `prepared` before it is examined."""
        return not self.hessian_free

    def without_past(self, old: Iterate, new: Iterate) -> Iterate:
        """The new iterate, measured afresh if f has fallen as on leaving a guard that slopes."""
        if not old.value - new.value > DWARFING * max(abs(new.value), 1.0):
            return new
        self.trials.first_value = new.value
        self.noise.record(0.0, old.x, new.value)
        return self.differentiated(
            dataclasses.replace(self.start(), x=new.x, value=new.value, extent=new.extent)
        )

    def step_model(self, point: Any) -> QuadraticModel:
        """The model that a step is taken by, which as a rule is the one that the verdict uses."""
        return cast(Iterate, point).model

    def is_provisional(self, point: Iterate) -> bool:
        """Whether a new iterate is not worth a Hessian, as the steps have more to gain without."""
        return self.hessian_free and not self.trials.is_negligible(point.value)

    @abstractmethod
    def refreshed(self, point: Any, suspect: bool = False) -> Iterate | None:
        """With a Hessian measured in place of a stale one, or of a `suspect` differenced one."""

    @abstractmethod
    def with_measured_noise(self, point: Any) -> Iterate | None:
        """With derivatives that suit the noise here, if it proves far from its estimate."""

    @abstractmethod
    def differenced(self, point: Any) -> Iterate | None:
        """With differences, from now on, in place of the user's first derivatives."""

    @abstractmethod
    def gradient_at(self, point: Any, x: Array, value: float) -> Array:
        """The gradient of the merit function at x, near the iterate. It may not be finite."""

    @abstractmethod
    def given(self, point: Any) -> UserDerivatives | None:
        """The first derivatives that could be wrong, if there are any."""

    @abstractmethod
    def fields(self, point: Any) -> dict[str, Any]:
        """The result's `hess`, `hess_inv`, `curvature_check` and its own fields, with no call."""

    @property
    def counts(self) -> tuple[int, int, int]:
        """Calls of fun, gradients given or differenced, and calls of hess or hessp."""
        calls = self.calls
        given = calls.jac.count if calls.functions.has_gradient else 0
        return calls.fun.count, given + self.differenced_gradients, calls.second.count

    def magnitude(self, value: float) -> float:
        """The size of this value of f, or the decrease so far if that is larger."""
        return max(abs(value), self.trials.progress(value))

    def optimality(self, point: Iterate) -> float:
        """The largest entry of the projected gradient."""
        return float(np.abs(self.feasible_set.projected_gradient(point)).max(initial=0.0))

    def displaced(self, point: Iterate, step: Array, margin: float = 1e-9) -> Array:
        """x after a step in the model's scaled variables."""
        model = point.model
        return self.box.landed(point.x + step / model.scale, step, model.box, margin)
