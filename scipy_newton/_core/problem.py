"""The parts that make up a problem. Each feature supplies its own, and the loop sees only these."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol, TypeVar

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._core.trials import Trials
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix

# A Hessian that is already fresh is measured again at most this often at one point.
REFINEMENTS = 2
# Steps go on until each violation is this fraction of its tolerance, unless they fail first.
WELL_WITHIN = 1e-2

_Made = TypeVar("_Made", bound=Iterate)


class NotFinite(Exception):
    """There is no finite derivative at a point that the run cannot back away from."""


def none_if_not_finite(move: Callable[..., _Made]) -> Callable[..., _Made | None]:
    """Makes an objective's move count a failed trial, and give None, on meeting `NotFinite`."""

    def guarded(objective: Any, *arguments: Any) -> _Made | None:
        try:
            return move(objective, *arguments)
        except NotFinite:
            objective.trials.note_failure()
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
    steepest: Array | None  # the largest that each entry has been
    # An entry times its row's and its column's weight is the square root of a change in f.
    row_weights: Array
    column_weights: Array
    name: Callable[[int], str]  # of a row's derivative


class Objective(Protocol):
    """Makes iterates. Each method takes the feature's own kind of `Iterate`."""

    def start(self) -> Iterate:
        """The first iterate before any call, with NaN for its value."""

    def evaluated(self, point: Any) -> Iterate:
        """The first iterate, with its value alone."""

    def differentiated(self, point: Any) -> Iterate:
        """The first iterate, with its first derivatives."""

    def move(self, point: Any, x: Array, value: float, kind: Move = Move.STEP) -> Iterate | None:
        """The next iterate, with its first derivatives; None if they are not finite."""

    def fields(self, point: Any) -> dict[str, Any]:
        """The result's `hess`, `hess_inv`, `curvature_check` and its own fields, with no call."""


class Derivatives(Protocol):
    """Improves an iterate's derivatives. Each such method returns None if it has nothing better."""

    @property
    def exact_gradient(self) -> bool:
        """Whether any first derivatives are given, or are right to rounding."""

    @property
    def differenced_curvature(self) -> bool:
        """Whether the Hessian comes from differences."""

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""

    def refreshed(self, point: Any, suspect: bool = False) -> Iterate | None:
        """With a Hessian measured in place of a stale one, or of a `suspect` differenced one."""

    def with_measured_noise(self, point: Any) -> Iterate | None:
        """With derivatives that suit the noise here, if it proves far from its estimate."""

    def differenced(self, point: Any) -> Iterate | None:
        """With differences, from now on, in place of the user's first derivatives."""

    def gradient_at(self, point: Any, x: Array, value: float) -> Array:
        """The gradient of the merit function at x, near the iterate. It may not be finite."""

    def given(self, point: Any) -> UserDerivatives | None:
        """The first derivatives that could be wrong, if there are any."""


class FeasibleSet(Protocol):
    """The bounds and constraints. A box is the simple case."""

    def violation(self, point: Any) -> float:
        """The largest violation of a constraint."""

    def contains(self, point: Any, leniency: float = 1.0) -> bool:
        """Whether every constraint is within `leniency` times its tolerance."""

    def conflicts(self, point: Any) -> list[str]:
        """The violated constraints, in words."""

    def projected_gradient(self, point: Any) -> Array:
        """The gradient of the Lagrangian, less the entries that press on a bound."""

    def merit(self, point: Any, x: Array) -> float:
        """The function that the iterate's model describes, at x: f, or the Lagrangian."""

    def tangent(self, point: Any, steps: Array) -> Array:
        """The nearest steps that keep the equalities to first order, for a vector or each row."""

    def merits(self, point: Any, points: Array) -> Array:
        """That function at each row, once the step to it has been made `tangent`."""

    def project(self, point: Any, x: Array) -> tuple[Array, float]:
        """The feasible point nearest x, and its merit, which is NaN if there is none."""

    def escape_directions(self, point: Any) -> Array:
        """As rows, feasible directions of negative curvature that the model's eigenvectors miss."""

    def fields(self, point: Any, gradient: Array) -> dict[str, Any]:
        """The result's multipliers and constraint values, given f's whole gradient."""


@dataclass(frozen=True)
class Problem:
    """The parts, put together."""

    calls: Calls
    trials: Trials
    noise: NoiseEstimate
    objective: Objective
    derivatives: Derivatives
    feasible_set: FeasibleSet

    @property
    def variables(self) -> Variables:
        """The variables that move."""
        return self.calls.variables

    @property
    def box(self) -> Box:
        """Their bounds."""
        return self.calls.variables.box

    @property
    def budget(self) -> Budget:
        """The limits on the run."""
        return self.calls.budget

    @property
    def counts(self) -> tuple[int, int, int]:
        """Calls of fun, gradients given or differenced, and calls of hess or hessp."""
        calls = self.calls
        given = calls.jac.count if calls.functions.has_gradient else 0
        return calls.fun.count, given + self.derivatives.differenced_gradients, calls.second.count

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
