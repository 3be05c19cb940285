"""Minimise f in a box."""

from __future__ import annotations

import dataclasses
import math
from enum import Enum, auto

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import Curvature
from scipy_newton._core.problem import (
    NOISE_SURPRISE,
    REFINEMENTS,
    Iterate,
    NotFinite,
    Problem,
    UserDerivatives,
)
from scipy_newton._core.quadratic_model import (
    BoundedModel,
    QuadraticModel,
    curvature_scale,
    without_rounding,
)
from scipy_newton._derivatives.noise import generic_weights
from scipy_newton._derivatives.secant import secant_update
from scipy_newton._derivatives.sources import Schemes, Sources, describe
from scipy_newton._derivatives.stencil import TARGET_RESPONSE
from scipy_newton._derivatives.update_strategy import Strategy
from scipy_newton._linalg.dense import length

# A expensive `hess` is not called while the gradient misses its prediction by less than this fraction.
_FORESEEN = 0.4
# Nor is any after a step worth this many times the noise, if the miss is below the second figure.
_LAST_STEP, _UNCHANGED = 1e4, 1e-5


class Hessians(Enum):
    """What a method's steps need of the Hessian."""

    UPDATED = auto()  # secant updates may stand in for it between measurements
    FRESH = auto()
    PRODUCTS = auto()
    UNUSED = auto()


class BoundedProblem(Problem):
    """A problem with no constraints but bounds."""

    hessian_free = False

    def __init__(
        self, calls: Calls, schemes: Schemes, hessians: Hessians = Hessians.UPDATED
    ) -> None:
        super().__init__(calls)
        self.sources = Sources(calls, schemes, self.noise, hessians is Hessians.UPDATED)
        self._largest_slope = 0.0
        self._strategy = None
        if schemes.strategy is not None:
            self._strategy = Strategy(schemes.strategy, self.variables)
        self._steepest: Array = np.zeros(self.variables.count)

    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, which keeps a Hessian whose stencil it lies in."""
        model, old = self.model(point), point.curvature
        assert old is not None
        assert point.gradient is not None
        step = x - point.x
        new = Iterate(x, value, np.maximum(point.extent, np.abs(x)), previous_scale=model.scale)
        new.gradient = point.gradient + old.matrix @ step
        predicted = model.decrease(step * model.scale)
        foreseen = abs(point.value - value - predicted) <= 0.1 * predicted + 10 * model.noise
        if point.fresh and (keep or (foreseen and old.covers(x))) and self._may_keep(old):
            new.curvature, new.prior, new.refinements = old, point.prior, point.refinements
            if self.sources.stencil_gives_both:
                return new
        else:
            new.curvature = Curvature(old.matrix, old.age + 1)
        try:
            if self.sources.stencil_gives_both and self._due(new) and not self._last_step():
                self.remeasure(new)
            else:
                self._find_gradient(new, point.value - value)
                self._update(point, new, model.scale)
        except NotFinite:
            self.failed_trials += 1
            return None
        self.failed_trials = 0
        return new

    def step_model(self, point: Iterate) -> QuadraticModel:
        """The model that steps are taken from."""
        return self._with_relative_slope(self.model(point))

    def _with_relative_slope(self, model: QuadraticModel) -> QuadraticModel:
        slope = length(model.gradient)
        self._largest_slope = max(self._largest_slope, slope, TINY)
        model.relative_gradient = slope / self._largest_slope
        return model

    def jump(self, point: Iterate, x: Array, value: float) -> Iterate | None:
        """The next point after a step that the model did not foresee, so with a new Hessian."""
        new = self.move(point, x, value)
        if new is not None and new.curvature is not None and not new.fresh:
            new.curvature.age = max(new.curvature.age, self.sources.period)
        return new

    def trial_gradient(self, point: Iterate, x: Array, value: float) -> Array:
        """The gradient at a trial point near `point`, which may not be finite."""
        base = dataclasses.replace(self.differencing_point(point), x=x, value=value)
        return self.sources.gradient(base, abs(value - point.value))

    def differentiate(self, point: Iterate) -> None:
        """Give the first point its gradient."""
        if not self.variables.count:
            given = self.sources.user_gradient
            point.gradient = self.calls.gradients(point.x[None]).ravel() if given else np.zeros(0)
        elif self.sources.stencil_gives_both:
            self.remeasure(point)
        else:
            self._find_gradient(point, 0.0)
            if self._strategy is not None:
                point.curvature = Curvature(self._strategy.matrix(), age=1)

    def model(self, point: Iterate) -> QuadraticModel:
        """The quadratic model at the point, with a fresh Hessian if one is due."""
        if point.model is None:
            if point.curvature is None or self._due(point):
                self.remeasure(point)
            base = self.differencing_point(point)
            noise = self.noise.level(point.value) + base.rounding
            base = without_rounding(base, noise, self.sources.user_hessian)
            point.model = BoundedModel(base, noise, curvature_scale(base, point.previous_scale))
            assert point.curvature is not None
            unresolved = point.curvature.unresolved
            point.model.resolved = unresolved is None or not unresolved.size
        return point.model

    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """Measure a Hessian that is stale, ill-aimed, or differenced and `suspect`. True if so."""
        if point.curvature is None:
            return False
        if point.fresh:
            wanted = point.curvature.improvable or (suspect and not self.sources.user_hessian)
            if not wanted or point.refinements == REFINEMENTS:
                return False
            point.refinements += 1
        self.remeasure(point)
        return True

    def measure_noise(self, point: Iterate) -> bool:
        """Measure f's noise here, if that has not been done. True if it changed the model."""
        if self.noise.measured_at(point.x):
            return False
        model, base = self.model(point), self.differencing_point(point)
        span = math.sqrt(TARGET_RESPONSE * model.noise / point.x.size) / model.scale
        span = np.clip(span, 1e-9 * np.abs(point.x), 1e-3 * base.size) * generic_weights(span.size)
        self.noise.measure(self.calls.values, base, span)
        point.model = None
        change = self.model(point).noise / model.noise
        if 1 / NOISE_SURPRISE < change < NOISE_SURPRISE:
            return False
        if not (self.sources.exact_gradient and self.sources.user_hessian):
            self.remeasure(point)
        return True

    def claim(self, point: Iterate) -> UserDerivatives | None:
        """The gradient, unless it comes from differences."""
        if not self.sources.exact_gradient:
            return None
        assert point.gradient is not None
        values, noise = np.array([point.value]), np.array([self.model(point).noise])
        return UserDerivatives(
            self.calls.values,
            lambda x: self.trial_gradient(point, x, point.value)[None],
            values,
            point.gradient[None],
            noise,
            self._steepest[None],
            np.ones(1),
            1 / self.model(point).scale,
            lambda row: "jac",
        )

    def abandon_claim(self, point: Iterate) -> bool:
        """Go on with differences of f."""
        self.sources.exact_gradient = self.sources.user_gradient = False
        self.remeasure(point)
        return True

    @property
    def exact_gradient(self) -> bool:
        """Whether the gradient is right to rounding."""
        return self.sources.exact_gradient

    @property
    def differenced_gradients(self) -> int:
        """How many gradients have been found by differences."""
        return self.sources.differenced_gradients

    @property
    def differenced_curvature(self) -> bool:
        """Whether the Hessian comes from differences."""
        return not self.sources.user_hessian

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        return describe(self.calls.functions, self.sources.user_gradient)

    def _may_keep(self, curvature: Curvature) -> bool:
        """The entries of fixed variables come only with a call at the answer itself."""
        if self.sources.user_hessian and self.sources.exact_gradient:
            return self.variables.count == self.variables.total
        return curvature.origin is not None

    def _due(self, point: Iterate) -> bool:
        assert point.curvature is not None
        period = self.sources.period if self._strategy is None else self._strategy.period
        return point.curvature.age >= period

    def _last_step(self) -> bool:
        return self.budget.iterations + 2 > self.budget.maxiter

    def _find_gradient(self, point: Iterate, last_decrease: float) -> None:
        gradient = self.sources.gradient(self.differencing_point(point), last_decrease)
        if np.isfinite(gradient).all():
            point.gradient = gradient
            self._steepest = np.maximum(self._steepest, np.abs(gradient))
        elif self.sources.stencil_gives_both:  # a full stencil can step round NaN
            self.remeasure(point)
        else:
            point.gradient = self._steep_at_bounds(point, gradient)

    def _steep_at_bounds(self, point: Iterate, gradient: Array) -> Array:
        """Give a finite slope to variables held on a bound by an infinite one, as √x is at 0."""
        bound = np.where(gradient > 0, self.box.lower, self.box.upper)
        held = np.isinf(gradient) & (point.x == bound)
        broken = ~np.isfinite(gradient) & ~held
        if broken.any():
            index = int(np.argmax(broken))
            raise NotFinite(f"The gradient is {gradient[index]} for {self.variables.name(index)}")
        steep = 1e6 * (abs(point.value) + abs(self.first_value)) / point.size
        return np.where(held, np.copysign(steep, gradient), gradient)

    def _update(self, old: Iterate, new: Iterate, scale: Array) -> None:
        assert old.gradient is not None
        assert new.gradient is not None
        assert new.curvature is not None
        if new.fresh:
            return
        step, change = new.x - old.x, new.gradient - old.gradient
        if self.calls.functions.hess is not None:
            model = self.model(old)
            last = old.fresh and model.decrement < _LAST_STEP * model.noise
            if last and self._may_keep(new.curvature) and _foresaw(model, step, change, _UNCHANGED):
                new.curvature, new.prior = old.curvature, old.prior
                return
            if self.sources.period == 1 or not _foresaw(model, step, change, _FORESEEN):
                new.curvature.age = self.sources.period
                return
        if self.sources.period == 1 and self._strategy is None:
            return
        if self._strategy is None:
            matrix = secant_update(new.curvature.matrix, step, change, scale)
        else:
            matrix = self._strategy.updated(step, change)
        new.curvature = dataclasses.replace(new.curvature, matrix=matrix)

    def remeasure(self, point: Iterate) -> None:
        """Measure the Hessian, in the frame that the best one known suggests."""
        curvature = self.sources.curvature(self.differencing_point(point))
        if curvature.gradient is not None and not np.isfinite(curvature.gradient).all():
            raise NotFinite("f is NaN or infinite at the points needed for its gradient")
        if not np.isfinite(curvature.matrix).all():
            raise NotFinite("The Hessian is NaN or infinite, and differences of it are too")
        if point.curvature is not None and not point.fresh:
            point.prior = point.curvature.matrix
            if self.budget.iterations:  # it has had its turn, and would undo the measurement
                self._strategy = None
        if curvature.gradient is not None:
            point.gradient = curvature.gradient
        point.curvature, point.model = curvature, None


def _foresaw(model: QuadraticModel, step: Array, change: Array, fraction: float) -> bool:
    """Whether the model is convex, and missed the gradient's change by this fraction at most."""
    if not model.factor.definite:
        return False
    miss = model.reduced(change / model.scale - model.hessian @ (step * model.scale))
    return float(miss @ model.factor.solve(miss)) / 2 < fraction**2 * model.decrement
