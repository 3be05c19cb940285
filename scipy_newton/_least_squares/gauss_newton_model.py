"""The Gauss-Newton model, ½‖Js + r‖², solved without ever forming JᵀJ."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import BoundedModel
from scipy_newton._linalg.gram import Gram


class GaussNewtonModel(BoundedModel):
    """`root` and `offset` are R and Qᵀr. `errors` are those of J's scaled columns."""

    # JᵀJ is small along a line of minima only if J itself is, so small eigenvalues are real.
    softness = 1e-16
    factor: Gram

    def __init__(
        self,
        base: DifferencingPoint,
        noise: float,
        scale: Array,
        root: Array,
        offset: Array,
        errors: Array,
    ) -> None:
        self._root, self._offset, self._errors = root / scale, offset, errors
        super().__init__(base, noise, scale)

    def _factorised(self, free: Mask) -> Gram:
        return Gram(self._root[:, free], self._errors[free])

    def solve_free(self, held: Array, free: Mask, radius: float) -> Array:
        """The free variables' best step within the radius, once the others have taken theirs."""
        return self._solved(self._offset + self._root @ held, free, radius)

    @cached_property
    def _free_step(self) -> Array:
        return self.expanded(self.solve_free(self.landing, self.free, np.inf))

    @property
    def _free_decrement(self) -> float:
        return self.curvature_along(self._free_step) / 2

    def curvature_along(self, step: Array) -> float:
        """‖Js‖²."""
        change = self._root @ step
        return float(change @ change)

    def decrease(self, step: Array) -> float:
        """How much the model falls over this scaled step."""
        change = self._root @ step
        return -float(change @ (self._offset + change / 2))

    def _solved(self, offset: Array, free: Mask, radius: float) -> Array:
        factor = self.factor if np.array_equal(free, self.free) else self._factorised(free)
        return factor.least_squares(offset, radius)
