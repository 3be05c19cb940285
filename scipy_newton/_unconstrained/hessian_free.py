"""A problem whose steps need at most products with the Hessian."""

from __future__ import annotations

from functools import partial

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate, NotFinite
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._large.objective import LargeProblem
from scipy_newton._unconstrained.objective import BoundedProblem
from scipy_newton._unconstrained.product_model import ProductModel

# Steps for differencing the gradient along a vector, as a fraction of the variables' sizes.
_PRODUCT_STEP = 1e-7


class HessianFreeProblem(BoundedProblem):
    """The whole Hessian is formed only when the stopping test asks for it."""

    hessian_free = True
    _last_model: tuple[Iterate, QuadraticModel] | None = None

    def differentiate(self, point: Iterate) -> None:
        """Give the first point its gradient."""
        self._find_gradient(point, 0.0)

    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, which is not worth judging until the steps have nothing left to gain."""
        new = Iterate(x, value, np.maximum(point.extent, np.abs(x)))
        try:
            self._find_gradient(new, point.value - value)
        except NotFinite:
            self.failed_trials += 1
            return None
        new.provisional, self.failed_trials = not self.is_spent(new), 0
        return new

    def step_model(self, point: Iterate) -> QuadraticModel:
        """A model that keeps its products for as long as the run stays at this point."""
        assert point.gradient is not None
        base = self.differencing_point(point)
        noise = self.noise.level(point.value) + base.rounding
        if self._last_model is None or self._last_model[0] is not point:
            self._last_model = point, ProductModel(base, noise, partial(self._product, point))
        model = self._last_model[1]
        model.noise, model.gradient = noise, point.gradient
        return self._with_relative_slope(model)

    def _product(self, point: Iterate, vector: Array) -> Array:
        if point.curvature is not None:
            return point.curvature.matrix @ vector
        if self.sources.user_hessian:
            return self.calls.moving_product(point.x, vector)
        assert point.gradient is not None
        multiple = _PRODUCT_STEP / float(np.abs(vector / point.size).max())
        ahead = self.trial_gradient(point, point.x + multiple * vector, point.value)
        return (ahead - point.gradient) / multiple


class LargeHessianFreeProblem(HessianFreeProblem, LargeProblem):
    """The same steps, with a stopping test that needs no dense matrix either."""

    def step_model(self, point: Iterate) -> QuadraticModel:
        """With the user's preconditioner, if there is one."""
        model = super().step_model(point)
        model.precondition = self._users(point)
        return model

    def _product(self, point: Iterate, vector: Array) -> Array:
        whole = self.calls.functions.hess is not None or self.sources.sparse.given
        if point.curvature is None and whole:
            self.remeasure(point)
        return super()._product(point, vector)

    @property
    def _uses_secants(self) -> bool:
        return False
