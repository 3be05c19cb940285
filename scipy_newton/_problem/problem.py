"""Points with their derivatives, and the problem that makes and improves them."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._derivatives.noise import Noise, generic_weights
from scipy_newton._derivatives.secant import secant_update
from scipy_newton._derivatives.site import Curvature, Site
from scipy_newton._derivatives.stencil import TARGET_RESPONSE
from scipy_newton._problem.calls import Calls
from scipy_newton._problem.model import Model
from scipy_newton._problem.sources import Schemes, Sources
from scipy_newton._problem.strategy import Strategy
from scipy_newton._problem.variables import typical_size

# Noise that proves this many times its estimate calls for new differences.
_NOISE_SURPRISE = 5.0
# A frame is rebuilt from the Hessian that it measured at most this often at one point.
_REFINEMENTS = 2
# This fraction of the decrease so far is as good as nothing.
SPENT = 1e-18


class NotFinite(Exception):
    """There is no finite derivative at a point that the run cannot back away from."""


@dataclass(eq=False)
class Point:
    """An iterate, and all that is known there."""

    x: Array
    value: float
    extent: Array  # the largest |x| so far
    gradient: Array | None = None
    curvature: Curvature | None = None
    prior: Array | None = None  # the Hessian that was expected before it was measured
    previous_scale: Array | None = None
    model: Model | None = None
    refinements: int = 0

    @property
    def size(self) -> Array:
        """Each variable's typical magnitude."""
        return typical_size(self.extent)

    @property
    def fresh(self) -> bool:
        """Whether the Hessian was measured here, not carried by secant updates."""
        return self.curvature is not None and self.curvature.age == 0


class Problem:
    """Minimise f in a box. Derivatives are found when first needed, and kept on the point."""

    def __init__(self, calls: Calls, schemes: Schemes) -> None:
        self.calls, self.variables, self.budget = calls, calls.variables, calls.budget
        self.box = calls.variables.box
        self.noise = Noise()
        self.sources = Sources(calls, schemes, self.noise)
        self._strategy = None
        if schemes.strategy is not None:
            self._strategy = Strategy(schemes.strategy, self.variables)
        self.first_value = math.nan
        self.failed_trials = 0  # NaN or infinite values since the last step
        self.minus_infinities = 0
        self.steepest: Array = np.zeros(self.variables.count)  # the largest |gradient| so far

    def start(self) -> Point:
        """The first point, with its value alone."""
        x = self.variables.start
        self.budget.trials += 1
        self.first_value = float(self.calls.values(x[None])[0])
        return Point(x, self.first_value, np.abs(x))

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

    def displaced(self, point: Point, step: Array, margin: float = 1e-9) -> Array:
        """x after a step in the model's variables, exactly on each bound that it nearly reaches."""
        model = self.model(point)
        x = point.x + step / model.scale
        if not self.box.bounded:
            return x
        slack = margin * np.abs(step)
        x = np.where(step - slack <= model.box.lower, self.box.lower, x)
        return self.box.clip(np.where(step + slack >= model.box.upper, self.box.upper, x))

    def move(self, point: Point, x: Array, value: float, keep: bool = False) -> Point | None:
        """The next point, with its gradient; None if that is not finite.

        `keep` says that the step is too short to matter to a differenced Hessian.
        """
        model, old = self.model(point), point.curvature
        assert old is not None
        assert point.gradient is not None
        step = x - point.x
        new = Point(x, value, np.maximum(point.extent, np.abs(x)), previous_scale=model.scale)
        new.gradient = point.gradient + old.matrix @ step
        predicted = model.decrease(step * model.scale)
        foreseen = abs(point.value - value - predicted) <= 0.1 * predicted + 10 * model.noise
        if point.fresh and old.origin is not None and (keep or (foreseen and old.covers(x))):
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

    def jump(self, point: Point, x: Array, value: float) -> Point | None:
        """The next point after a step that the model did not foresee, so with a new Hessian."""
        new = self.move(point, x, value)
        if new is not None and new.curvature is not None and not new.fresh:
            new.curvature.age = max(new.curvature.age, self.sources.period)
        return new

    def trial_gradient(self, point: Point, x: Array, value: float) -> Array:
        """The gradient at a trial point near `point`, which may not be finite."""
        site = dataclasses.replace(self.site(point), x=x, value=value)
        return self.sources.gradient(site, abs(value - point.value))

    def differentiate(self, point: Point) -> None:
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

    def model(self, point: Point) -> Model:
        """The quadratic model at the point, with a fresh Hessian if one is due."""
        if point.model is None:
            if point.curvature is None or self._due(point):
                self.remeasure(point)
            site = self.site(point)
            noise = self.noise.level(point.value) + site.rounding
            point.model = Model(site, noise, point.previous_scale)
        return point.model

    def refresh(self, point: Point, suspect: bool = False) -> bool:
        """Measure a Hessian that is stale, ill-aimed, or differenced and `suspect`. True if so."""
        assert point.curvature is not None
        if point.fresh:
            wanted = point.curvature.improvable or (suspect and not self.sources.user_hessian)
            if not wanted or point.refinements == _REFINEMENTS:
                return False
            point.refinements += 1
        self.remeasure(point)
        return True

    def measure_noise(self, point: Point) -> bool:
        """Measure f's noise here, if that has not been done. True if it changed the model."""
        if self.noise.measured_at(point.x):
            return False
        model, site = self.model(point), self.site(point)
        span = math.sqrt(TARGET_RESPONSE * model.noise / point.x.size) / model.scale
        span = np.clip(span, 1e-9 * np.abs(point.x), 1e-3 * site.size) * generic_weights(span.size)
        self.noise.measure(self.calls.values, site, span)
        point.model = None
        change = self.model(point).noise / model.noise
        if 1 / _NOISE_SURPRISE < change < _NOISE_SURPRISE:
            return False
        if not (self.sources.exact_gradient and self.sources.user_hessian):
            self.remeasure(point)
        return True

    def abandon_user_gradient(self, point: Point) -> None:
        """Go on with differences of f in place of `jac`."""
        self.sources.user_gradient = False
        self.remeasure(point)

    def projected_gradient(self, point: Point) -> Array:
        """The measure of optimality: the gradient, less the entries that push on a bound."""
        if point.gradient is None:
            return np.full(point.x.size, np.nan)
        bound = np.where(point.gradient > 0, self.box.lower, self.box.upper)
        return np.where(point.x == bound, 0.0, point.gradient)

    def optimality(self, point: Point) -> float:
        """The largest entry of the projected gradient."""
        return float(np.abs(self.projected_gradient(point)).max(initial=0.0))

    @property
    def counts(self) -> tuple[int, int, int]:
        """Calls of fun, gradients given or differenced, and calls of hess or hessp."""
        calls = self.calls
        given = calls.jac.count if calls.functions.has_gradient else 0
        return calls.fun.count, given + self.sources.differenced_gradients, calls.hessian_count

    def is_spent(self, point: Point) -> bool:
        """Whether f is as good as zero, so that its own rounding is no guide to its noise."""
        return abs(point.value) <= SPENT * (self.first_value - point.value)

    def site(self, point: Point) -> Site:
        """The point as differencing sees it."""
        hessian = None if point.curvature is None else point.curvature.matrix
        progress = self.first_value - point.value
        return Site(point.x, point.value, self.box, point.size, progress, point.gradient, hessian)

    def _due(self, point: Point) -> bool:
        assert point.curvature is not None
        period = self.sources.period if self._strategy is None else self._strategy.period
        return point.curvature.age >= period

    def _last_step(self) -> bool:
        return self.budget.iterations + 2 > self.budget.maxiter

    def _find_gradient(self, point: Point, last_decrease: float) -> None:
        gradient = self.sources.gradient(self.site(point), last_decrease)
        if np.isfinite(gradient).all():
            point.gradient = gradient
            self.steepest = np.maximum(self.steepest, np.abs(gradient))
        elif self.sources.stencil_gives_both:  # a full stencil can step round NaN
            self.remeasure(point)
        else:
            point.gradient = self._steep_at_bounds(point, gradient)

    def _steep_at_bounds(self, point: Point, gradient: Array) -> Array:
        """Give a finite slope to variables held on a bound by an infinite one, as √x is at 0."""
        bound = np.where(gradient > 0, self.box.lower, self.box.upper)
        held = np.isinf(gradient) & (point.x == bound)
        broken = ~np.isfinite(gradient) & ~held
        if broken.any():
            index = int(np.argmax(broken))
            raise NotFinite(f"The gradient is {gradient[index]} for {self.variables.name(index)}")
        steep = 1e6 * (abs(point.value) + abs(self.first_value)) / point.size
        return np.where(held, np.copysign(steep, gradient), gradient)

    def _update(self, old: Point, new: Point, scale: Array) -> None:
        assert old.gradient is not None
        assert new.gradient is not None
        assert new.curvature is not None
        if new.fresh or self.sources.period == 1:
            return
        step, change = new.x - old.x, new.gradient - old.gradient
        if self._strategy is None:
            matrix = secant_update(new.curvature.matrix, step, change, scale)
        else:
            matrix = self._strategy.updated(step, change)
        new.curvature = dataclasses.replace(new.curvature, matrix=matrix)

    def remeasure(self, point: Point) -> None:
        """Measure the Hessian, in the frame that the best one known suggests."""
        curvature = self.sources.curvature(self.site(point))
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
