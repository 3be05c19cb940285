"""Points, and what the loop may ask of any problem."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.linearisation import Linearisation
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import Curvature, DifferencingPoint
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.noise import Noise
from scipy_newton._least_squares.residual_jacobian import ResidualJacobian
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix
from scipy_newton._linalg.polytope import Sides

# Noise that proves this many times its estimate calls for new differences.
NOISE_SURPRISE = 5.0
# A fresh Hessian is improved on at most this often at one point.
REFINEMENTS = 2
# This fraction of the decrease so far is as good as nothing.
SPENT = 1e-18
# Steps go on until each violation is this fraction of its tolerance, unless they fail first.
WELL_WITHIN = 1e-2


class NotFinite(Exception):
    """There is no finite derivative at a point that the run cannot back away from."""


@dataclass(eq=False)
class Iterate:
    """An iterate, and all that is known there."""

    x: Array
    value: float
    extent: Array  # the largest |x| so far
    gradient: Array | None = None
    curvature: Curvature | None = None  # with constraints, that of the Lagrangian
    prior: Array | None = None  # the Hessian that was expected before it was measured
    previous_scale: Array | None = None
    model: QuadraticModel | None = None
    refinements: int = 0
    provisional: bool = False  # the method knows that it is no answer, so it is not examined
    tangent: ResidualJacobian | None = None  # with residuals only
    # With constraints only:
    expansion: ConstraintJacobian | None = None
    linearisation: Linearisation | None = None
    multipliers: Array | None = None  # of L = f + yᵀc
    active: tuple[Sides, Sides] | None = None  # the rows and bounds that the last step ended on

    @cached_property
    def size(self) -> Array:
        """Each variable's typical magnitude."""
        return typical_size(self.extent)

    @property
    def fresh(self) -> bool:
        """Whether the Hessian was measured here, not carried by secant updates."""
        return self.curvature is not None and self.curvature.age == 0


@dataclass
class UserDerivatives:
    """First derivatives that did not come from differences, and the means to check them."""

    evaluate: Batch
    differentiate: Callable[[Array], Matrix]
    values: Array
    jacobian: Matrix
    noise: Array
    steepest: Array | None  # the largest that each entry has been
    # Together, these turn an entry into the square root of a change in f.
    row_weights: Array
    column_weights: Array
    name: Callable[[int], str]  # of a row's derivative


class Problem(ABC):
    """Derivatives are found when first needed, and are kept on the point."""

    seeks_zero = False  # whether a minimum is no answer unless f is zero there

    def __init__(self, calls: Calls) -> None:
        self.calls, self.variables, self.budget = calls, calls.variables, calls.budget
        self.box = calls.variables.box
        self.noise = Noise()
        self.first_value = math.nan
        self.failed_trials = 0  # NaN or infinite values since the last step
        self.minus_infinities = 0

    def start(self) -> Iterate:
        """The first point, with its value alone."""
        x = self.variables.start
        self.budget.trials += 1
        self.first_value = float(self.calls.values(x[None])[0])
        return Iterate(x, self.first_value, np.abs(x))

    def value(self, x: Array) -> float:
        """f at a trial point; NaN if it is not finite."""
        if not np.isfinite(x).all():
            return math.nan
        self.budget.check_trial()
        before = self.calls.fun.count
        value = float(self.calls.values(x[None])[0])
        self.budget.trials += self.calls.fun.count - before
        if math.isfinite(value):
            return value
        self.failed_trials += 1
        self.minus_infinities += value == -math.inf
        return math.nan

    def displaced(self, point: Iterate, step: Array, margin: float = 1e-9) -> Array:
        """x after a step in the model's variables."""
        model = self.model(point)
        return self.shifted(point.x + step / model.scale, step, model.box, margin)

    def shifted(self, x: Array, step: Array, room: Box, margin: float = 1e-9) -> Array:
        """x, put exactly on each bound that the step which led to it nearly used up the room to."""
        if not self.box.bounded:
            return x
        slack = margin * np.abs(step)
        x = np.where(step - slack <= room.lower, self.box.lower, x)
        return self.box.clip(np.where(step + slack >= room.upper, self.box.upper, x))

    def optimality(self, point: Iterate) -> float:
        """The largest entry of the projected gradient."""
        return float(np.abs(self.projected_gradient(point)).max(initial=0.0))

    def projected_gradient(self, point: Iterate) -> Array:
        """The gradient of the Lagrangian, less the entries that press on a bound."""
        gradient = self.lagrangian_gradient(point)
        if not self.box.bounded:
            return gradient
        bound = np.where(gradient > 0, self.box.lower, self.box.upper)
        return np.where(point.x == bound, 0.0, gradient)

    def lagrangian_gradient(self, point: Iterate) -> Array:
        """∇f + Jᵀy; NaN if it is not known."""
        return np.full(point.x.size, np.nan) if point.gradient is None else point.gradient

    def progress(self, point: Iterate) -> float:
        """How far f has fallen."""
        return self.first_value - point.value

    def is_spent(self, point: Iterate) -> bool:
        """Whether f is as good as zero, so that its own rounding is no guide to its noise."""
        return abs(point.value) <= SPENT * self.progress(point)

    def differencing_point(self, point: Iterate) -> DifferencingPoint:
        """The point as differencing sees it."""
        hessian = None if point.curvature is None else point.curvature.matrix
        progress = self.progress(point)
        return DifferencingPoint(
            point.x, point.value, self.box, point.size, progress, point.gradient, hessian
        )

    @property
    def counts(self) -> tuple[int, int, int]:
        """Calls of fun, gradients given or differenced, and calls of hess or hessp."""
        calls = self.calls
        given = calls.jac.count if calls.functions.has_gradient else 0
        return calls.fun.count, given + self.differenced_gradients, calls.hessian_count

    def violation(self, point: Iterate) -> float:
        """The largest violation of a constraint."""
        return 0.0

    def conflicts(self, point: Iterate) -> list[str]:
        """The violated constraints, in words."""
        return []

    def feasible(self, point: Iterate, leniency: float = 1.0) -> bool:
        """Whether every constraint is within `leniency` times its tolerance."""
        return True

    def rank(self, point: Iterate) -> tuple[float, float]:
        """A key that sorts points from best to worst."""
        return 0.0, point.value

    def restarted(self, start: Iterate) -> Iterate:
        """The first point again, for another method to begin from."""
        return start

    def at_zero(self, point: Iterate) -> str | None:
        """In words, why f is as low as it could be anywhere, if the problem can tell."""
        return None

    def shortfall(self, point: Iterate) -> str | None:
        """In words, why the point is no answer even if it is a minimum, if that is so."""
        return None

    def abandon_claim(self, point: Iterate) -> bool:
        """Go on with differences in place of the given first derivatives. False if it cannot."""
        return False

    def curvature_check(self, point: Iterate) -> str:
        """How the curvature at a minimum was confirmed."""
        return "hessian" if point.fresh else "none"

    def merit(self, point: Iterate, x: Array) -> float:
        """The function that the point's model describes, at x."""
        return self.value(x)

    def escape_directions(self, point: Iterate) -> Array:
        """As rows, any directions worth probing that the model's eigenvectors would miss."""
        return np.zeros((0, point.x.size))

    def nearby(self, point: Iterate, x: Array) -> tuple[Array, float]:
        """The feasible point nearest x, and its merit, which is NaN if there is none."""
        x = self.box.clip(x)
        return x, self.value(x)

    @property
    def ceiling(self) -> float:
        """The highest that f may be at an iterate."""
        return self.first_value

    @property
    @abstractmethod
    def exact_gradient(self) -> bool:
        """Whether any first derivatives are given, so that there is a `claim`."""

    @property
    @abstractmethod
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""

    @property
    @abstractmethod
    def differenced_curvature(self) -> bool:
        """Whether the Hessian comes from differences."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""

    @abstractmethod
    def differentiate(self, point: Iterate) -> None:
        """Give the first point its first derivatives."""

    @abstractmethod
    def model(self, point: Iterate) -> QuadraticModel:
        """The quadratic model at a feasible point, with a fresh Hessian if one is due."""

    @abstractmethod
    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, with its gradient; None if that is not finite.

        `keep` says that the step is too short to matter to a differenced Hessian.
        """

    @abstractmethod
    def jump(self, point: Iterate, x: Array, value: float) -> Iterate | None:
        """The next point after a step that the model did not foresee."""

    @abstractmethod
    def trial_gradient(self, point: Iterate, x: Array, value: float) -> Array:
        """The gradient of the merit at x, near `point`. It may not be finite."""

    @abstractmethod
    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """Measure a Hessian that is stale, improvable, or differenced and `suspect`. True if so."""

    @abstractmethod
    def measure_noise(self, point: Iterate) -> bool:
        """Measure the noise here, if that has not been done. True if it changed the model."""

    @abstractmethod
    def claim(self, point: Iterate) -> UserDerivatives | None:
        """The first derivatives that could be wrong, if there are any."""
