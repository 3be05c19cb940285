"""A scalar function with bounds at most, whatever the size of its Hessian."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import UNKNOWN, Curvature, Iterate
from scipy_newton._core.noise_estimate import NOISE_SURPRISE
from scipy_newton._core.problem import Move, Problem, UserDerivatives, none_if_not_finite
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.trials import Trials
from scipy_newton._derivatives.sources import Sources, describe
from scipy_newton._unconstrained.hessian_free import ProductModel


@dataclass(eq=False)
class ScalarIterate(Iterate):
    """An iterate of a problem with bounds at most."""

    curvature: Curvature = dataclasses.field(default_factory=lambda: UNKNOWN)
    previous_scale: Array | None = None
    refinements: int = 0  # how often a fresh Hessian has been measured again at this x


class ScalarProblem(Problem):
    """All that does not depend on whether the Hessian is dense, sparse or an operator."""

    def __init__(
        self, calls: Calls, sources: Sources, hessian_free: bool, schemes: Schemes
    ) -> None:
        super().__init__(calls, Trials(calls), sources.noise)
        self.sources, self.hessian_free, self._schemes = sources, hessian_free, schemes

    @property
    def exact_gradient(self) -> bool:
        """Whether the gradient is right to rounding."""
        return self.sources.exact_gradient

    @property
    def differenced_curvature(self) -> bool:
        """Whether the Hessian comes from differences."""
        return not self.sources.user_hessian

    @property
    def differenced_gradients(self) -> int:
        """How many gradients have been found by differences."""
        return self.sources.differenced_gradients + self.sources.gradients.differenced

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        return describe(self.calls.functions, self.sources.user_gradient)

    def start(self) -> ScalarIterate:
        """The first iterate before any call."""
        x = self.variables.start
        return ScalarIterate(x, np.nan, np.abs(x), np.full(x.size, np.nan), self)

    @none_if_not_finite
    def move(
        self, point: ScalarIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ScalarIterate:
        """The next iterate, with its gradient."""
        new = ScalarIterate(x, value, np.maximum(point.extent, np.abs(x)), np.nan * x, self)
        if self.hessian_free:
            return self._with_gradient(new, point.value - value)
        return self._after_step(point, new, kind)

    def prepared(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian measured, if one is due."""
        return self.remeasured(point) if point.curvature.due else point

    def step_model(self, point: ScalarIterate) -> QuadraticModel:
        """If the steps do without a Hessian, a model that has only products with it."""
        if not self.hessian_free:
            return point.model
        base, given = self.differencing_point(point), self._schemes.preconditioner
        noise = self.noise.level(point.value) + base.rounding
        hessian = (
            self.sources.products(base) if point.curvature is UNKNOWN else point.curvature.matrix
        )
        return ProductModel(base, noise, hessian, given and partial(given, self.calls, point.x))

    @abstractmethod
    def model(self, point: ScalarIterate) -> QuadraticModel:
        """The quadratic model at the iterate."""

    @abstractmethod
    def differencing_point(self, point: ScalarIterate) -> DifferencingPoint:
        """The iterate as differencing sees it."""

    @abstractmethod
    def remeasured(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian measured now."""

    @abstractmethod
    def _after_step(self, point: ScalarIterate, new: ScalarIterate, kind: Move) -> ScalarIterate:
        """The new iterate with its gradient, and with what it inherits of the Hessian."""

    def _with_gradient(self, point: ScalarIterate, last_decrease: float = 0.0) -> ScalarIterate:
        """Where the gradient's own points fail, a Hessian's stencil may find a way round."""
        gradient = self.sources.finite_gradient(self.differencing_point(point), last_decrease)
        if gradient is None:
            return self.remeasured(point)
        return dataclasses.replace(point, gradient=gradient)

    def with_measured_noise(self, point: ScalarIterate) -> ScalarIterate | None:
        """With derivatives that suit the noise here, if it proves far from its estimate."""
        sources, model = self.sources, point.model
        if sources.noise.measured_at(point.x):
            return None
        before = sources.noise.level(point.value)
        sources.measure_noise(self.differencing_point(point), model.scale, model.noise)
        change = 1 + (sources.noise.level(point.value) - before) / model.noise
        if 1 / NOISE_SURPRISE < change < NOISE_SURPRISE:
            return None
        # Differences of a gradient find their own noise, but may have been too long.
        if sources.exact_gradient and (sources.user_hessian or change > 1):
            return dataclasses.replace(point)
        return self.remeasured(point)

    def differenced(self, point: ScalarIterate) -> ScalarIterate:
        """With differences of f, from now on."""
        self.sources.exact_gradient = self.sources.user_gradient = False
        return self.remeasured(point)

    def gradient_at(self, point: ScalarIterate, x: Array, value: float) -> Array:
        """The gradient at a trial point near the iterate, which may not be finite."""
        base = dataclasses.replace(self.differencing_point(point), x=x, value=value)
        return self.sources.gradient(base, abs(value - point.value))

    def given(self, point: ScalarIterate) -> UserDerivatives | None:
        """The gradient, unless it comes from differences."""
        if not self.sources.exact_gradient:
            return None
        return UserDerivatives(
            self.calls.values,
            lambda x: self.gradient_at(point, x, point.value)[None],
            np.array([point.value]),
            point.gradient[None],
            np.array([point.model.noise]),
            np.ones(1),
            1 / point.model.scale,
            lambda row: "jac",
        )
