"""Models for methods whose steps need at most products with the Hessian."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.counted import MEMORY
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import UNKNOWN, Iterate
from scipy_newton._core.levels import GRADIENT_STEP
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.problem import ScalarIterate, ScalarProblem
from scipy_newton._unconstrained.trust_region import StepModels


class _Operator:
    """Remembers its products, since a shrunken trust region retraces the same path."""

    def __init__(self, product: Callable[[Array], Array]) -> None:
        self._product = product
        self._known: dict[bytes, Array] = {}

    def __matmul__(self, vector: Array) -> Array:
        key = vector.tobytes()
        if key in self._known:
            return self._known[key]
        image = self._product(vector) if vector.any() else vector
        if 2 * len(key) * len(self._known) < MEMORY:
            self._known[key] = image
        return image


class ProductModel(QuadraticModel):
    """With no diagonal to scale by, it is in the user's units. It has no factorisation."""

    def __init__(
        self,
        base: DifferencingPoint,
        noise: float,
        product: Callable[[Array], Array],
        precondition: Callable[[Array], Array] | None,
    ) -> None:
        self.noise, self.objective_scale = noise, base.objective_scale
        self.scale, self.precondition = np.ones(base.x.size), precondition
        self.gradient, self.hessian = base.gradient, cast(Any, _Operator(product))
        self.gradient_noise = 4 * noise * length(1 / base.reach)
        self._size = length(base.size)
        self.box = Box(base.box.lower - base.x, base.box.upper - base.x)

    def first_radius(self) -> float:
        """The distance over which the gradient alone would change f greatly."""
        return self.objective_scale / slope if (slope := length(self.gradient)) else 1.0

    def visible_radius(self) -> float:
        """A radius within which the gradient changes f by clearly more than its noise."""
        return min(1e3 * self.noise / max(length(self.gradient), TINY), 1e-3 * self._size)


class ProductModels(StepModels):
    """The models that such a method steps by. Each keeps its products while the run stays put.

    With `whole`, the Hessian is cheap enough to be measured for its products. `preconditioner`
    takes x and a vector.
    """

    def __init__(
        self,
        problem: ScalarProblem,
        whole: bool = False,
        preconditioner: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._problem, self._whole, self._preconditioner = problem, whole, preconditioner
        self._last: tuple[Iterate, QuadraticModel] | None = None

    def at(self, point: Any) -> QuadraticModel:
        """The model at the iterate."""
        base = self._problem.differencing_point(point)
        noise = self._problem.noise.level(point.value) + base.rounding
        if self._last is None or self._last[0] is not point:
            precondition = self._preconditioner and partial(self._preconditioner, point.x)
            product = partial(
                _product, self._problem, self._problem.prepared(point) if self._whole else point
            )
            self._last = point, ProductModel(base, noise, product, precondition)
        model = self._last[1]
        model.noise, model.gradient = noise, base.gradient
        return model

    def provisional(self, point: Iterate) -> bool:
        """An iterate is not worth a Hessian until the steps have nothing left to gain."""
        return not self._problem.trials.is_negligible(point.value)


def _product(problem: ScalarProblem, point: ScalarIterate, vector: Array) -> Array:
    if point.curvature is not UNKNOWN:
        return point.curvature.matrix @ vector
    if problem.sources.user_hessian:
        return problem.calls.second.product(point.x, vector)
    multiple = GRADIENT_STEP / float(np.abs(vector / point.size).max())
    x = point.x + multiple * vector
    ahead = problem.gradient_at(point, x, point.value)
    return (ahead - point.gradient) / multiple
