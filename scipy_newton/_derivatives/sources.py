"""Where each derivative comes from, given what the user supplied and asked for."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from scipy_newton._automatic.derivative import Automatic
from scipy_newton._base import Array, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Functions, Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._core.problem import NotFinite
from scipy_newton._derivatives.axis_differences import AxisDifferences
from scipy_newton._derivatives.band_sparsity import PatternSearch
from scipy_newton._derivatives.complex_step import complex_slopes
from scipy_newton._derivatives.extrapolation import (
    extrapolated_curvature,
    extrapolated_derivatives,
)
from scipy_newton._derivatives.from_gradients import GradientDifferences
from scipy_newton._derivatives.from_values import ValueDifferences
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._derivatives.lanczos import FEWEST_STEPS, Products, lanczos_corrected
from scipy_newton._derivatives.mixed_differences import rises_from
from scipy_newton._derivatives.noise import update_noise
from scipy_newton._derivatives.pricing import (
    EXPENSIVE_COST,
    guess_from_gradients,
    guess_from_values,
)
from scipy_newton._derivatives.row_stencil import RowStencil
from scipy_newton._derivatives.sparse_hessian import SparseHessian, differenced_product
from scipy_newton._derivatives.stencil import TARGET_RESPONSE
from scipy_newton._derivatives.step_basis import dual
from scipy_newton._derivatives.updates import patience
from scipy_newton._levels import MINUTE
from scipy_newton._linalg.dense import all_of, symmetrised
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import SMALL, Matrix, symmetric_operator

# With few variables, a Hessian at every other step costs more calls than it saves.
SHORTEST_PERIOD = 4
# The user's derivatives should predict f's curvature to this fraction, or else they are checked.
_ACCURACY = 2e-3


def describe(functions: Functions, user_gradient: bool) -> str:
    """The objective's derivatives, in the user's terms."""
    first = _origin(functions.jac, "gradient") or "jac"
    if functions.hess is not None:
        second = _origin(functions.hess, "Hessian") or "hess"
    elif functions.hessp is not None:
        second = _origin(functions.hessp, "Hessian products") or "hessp"
    else:
        second = "differenced Hessian"
    return f"{first if user_gradient else 'differenced gradient'}, {second}"


def _origin(function: Any, noun: str) -> str:
    """Such as "JAX gradient", for an automatic derivative, which a checkpoint may have wrapped."""
    function = getattr(function, "__wrapped__", function)
    return f"{function.source.backend.title} {noun}" if isinstance(function, Automatic) else ""


@dataclass
class ExactGradients:
    """The gradient at each row of points, right to rounding: the user's, or by the complex step."""

    calls: Calls
    differenced: int = 0

    def __call__(self, points: Array) -> Array:
        if self.calls.functions.has_gradient:
            return self.calls.gradients(points)
        self.differenced += len(points)
        return complex_slopes(self.calls.values, points, 1)[:, :, 0]


class Sources:
    """The gradient and the fresh Hessian at any point. If `large`, no basis of steps is held."""

    def __init__(self, calls: Calls, schemes: Schemes, updates: bool, large: bool = False) -> None:
        noise = self.noise = NoiseEstimate()
        self._calls, self._schemes, self._updates = calls, schemes, updates
        functions = calls.functions
        self.user_gradient = functions.has_gradient
        self.user_hessian = functions.hess is not None or functions.hessp is not None
        self.exact_gradient = self.user_gradient or schemes.gradient == "complex"
        self.gradients, self.differenced_gradients = ExactGradients(calls), 0
        central = schemes.hessian == "central"
        self._values = ValueDifferences(calls.values, noise, schemes.first_steps, schemes.hessian)
        self._gradients = GradientDifferences(self.gradients, noise, schemes.first_steps, central)
        if schemes.pattern is not None and calls.variables.count <= SMALL:
            self._gradients.sparsity = GradientSparsity(schemes.pattern.toarray() > 0)
        self.axes = (
            AxisDifferences(calls, noise, schemes.first_steps)
            if large and not self.exact_gradient
            else None
        )
        self.product = (
            calls.second.product if functions.hessp else getattr(self.axes, "product", None)
        )
        self.sparse = SparseHessian(
            calls, self.gradients, self.product, PatternSearch(schemes.pattern)
        )
        self.sparse.central = central

    @property
    def period(self) -> int:
        """Steps from one fresh Hessian to the next."""
        if not self._updates or (self._calls.functions.hess is not None and self.user_hessian):
            return 1
        # So many steps that a differenced Hessian costs one gradient for each.
        return max(self._calls.variables.count, SHORTEST_PERIOD)

    @property
    def hessian_cost(self) -> float:
        """What a Hessian costs, in gradients; 0 if the user gives it."""
        count = self._calls.variables.count
        if self.user_hessian or not self._updates:
            return 0.0
        if self.exact_gradient:
            return min(self._gradients.last_cost, count)
        return min(self._values.last_cost, (count + 5) / 2)

    @property
    def lanczos_cost(self) -> int:
        """The least that Lanczos steps cost, in gradients. From values they need a stencil."""
        return FEWEST_STEPS + 3 * (not self.exact_gradient)

    def first_guess(self, base: DifferencingPoint) -> Curvature | None:
        """The user's estimate, or a diagonal to start from if a Hessian proves expensive."""
        if (given := self._schemes.first_hessian) is not None and self.hessian_cost:
            if given.all():
                self._expect_dense()
            base = dataclasses.replace(base, hessian=given)
            slopes = None if self.exact_gradient else self.finite_gradient(base, math.inf)
            return Curvature(given, 1, False, patience(1, self.hessian_cost), gradient=slopes)
        chosen = (
            self._schemes.hessian in ("complex", "numdifftools")
            or self._schemes.pattern is not None
        )
        if chosen or self.hessian_cost < EXPENSIVE_COST:
            return None
        gradient = None
        if self.exact_gradient:
            diagonal = guess_from_gradients(self.gradients, base)
        else:
            stencil = self._values.stencil(base)
            rises, rows = rises_from(self._calls.values, base.x, base.value), RowStencil.of(stencil)
            finite = stencil.finite.all()
            diagonal = guess_from_values(rises, base, rows, np.ones(1)) if finite else None
            gradient = stencil.first[:, 0] / stencil.steps.diagonal()
            self.differenced_gradients += diagonal is not None
        if diagonal is None or not (np.isfinite(diagonal).all() and diagonal.all()):
            return None
        self._expect_dense()
        waiting = patience(1, self.hessian_cost)
        return Curvature(np.diag(diagonal), 1, False, waiting, guessed=True, gradient=gradient)

    def _expect_dense(self) -> None:
        """Spend no calls on guesses at the Hessian's sparsity."""
        self._gradients.sparsity.abandoned = self._values.dense = True

    def gradient(self, base: DifferencingPoint, expected_decrease: float) -> Array:
        """The gradient, as cheaply as the decrease still to come allows."""
        if self.exact_gradient:
            return self.gradients(base.x[None]).reshape(-1)
        self.differenced_gradients += 1
        if self._schemes.gradient == "numdifftools":
            return self._extrapolated_gradient(base, self._values.stencil(base).steps)
        return (
            self.axes.gradient(base)
            if self.axes
            else self._values.gradient(base, expected_decrease)
        )

    def finite_gradient(self, base: DifferencingPoint, expected_decrease: float) -> Array | None:
        """The same, or None if only a whole stencil could step round the values that are NaN."""
        gradient = self.gradient(base, expected_decrease)
        if all_of(np.isfinite(gradient)):
            return gradient
        return self._steep_at_bounds(base, gradient) if self.exact_gradient else None

    def products(self, base: DifferencingPoint) -> Matrix:
        """The Hessian as an operator, from `hessp` or else from differences."""
        differenced = partial(differenced_product, self.gradients, base)
        return symmetric_operator(
            base.x.size, partial(self.product, base.x) if self.product else differenced
        )

    def sparse_hessian(self, base: DifferencingPoint) -> Matrix | None:
        """The Hessian by coloured differences; None if no pattern explains it."""
        if self.axes is None:
            return self.sparse.measure(base)
        steps = self.axes.lengths  # they say more of the variables' scales than x does
        return self.sparse.measure(dataclasses.replace(base, size=steps / MINUTE), steps)

    def measure_noise(self, base: DifferencingPoint, scale: Array, expected: float) -> None:
        """Measure f's noise along a line as long as a stencil's steps would be."""
        span = math.sqrt(TARGET_RESPONSE * expected / base.x.size) / scale
        span = np.clip(span, 1e-12 * np.abs(base.x), 1e-3 * base.size) * generic_weights(span.size)
        update_noise(self.noise, self._calls.values, base, span)

    def curvature(self, base: DifferencingPoint) -> Curvature:
        """A fresh Hessian, which is finite."""
        curvature = self._curvature(base)
        if curvature.gradient is not None and not np.isfinite(curvature.gradient).all():
            raise NotFinite("f is NaN or infinite at the points needed for its gradient")
        if not all_of(np.isfinite(curvature.matrix)):
            raise NotFinite("The Hessian is NaN or infinite, and differences of it are too")
        if self.exact_gradient or self.user_hessian:
            curvature.accuracy = _ACCURACY
        return curvature

    def sampled_curvature(self, base: DifferencingPoint, free: Mask) -> Curvature | None:
        """The point's Hessian, corrected by Lanczos steps; None unless that halves the cost."""
        estimate, gradient, error, exact = base.hessian, base.gradient, 0.0, self.exact_gradient
        if estimate is None or self.hessian_cost <= 2 * self.lanczos_cost:
            return None
        if exact:
            products = Products(
                base.x, *self._gradients.conjugate_steps(base), self.gradients, True
            )
        elif (stencil := self._values.stencil(base)).finite.all():
            self.differenced_gradients += 1
            gradient, error = self._values.slopes(stencil, estimate)
            products = Products(base.x, stencil.steps, stencil.one_sided, self._calls.values, False)
        else:
            return None
        inside = np.asarray(~products.steps[:, ~free].any(axis=1))
        inverse = dual(products.steps)
        found = lanczos_corrected(estimate, gradient, products, inside, inverse)
        return found and dataclasses.replace(
            found, gradient=gradient, decrement_error=error, dual=inverse
        )

    def _steep_at_bounds(self, base: DifferencingPoint, gradient: Array) -> Array:
        """Give a finite slope to variables pressed on a bound by an infinite one, as √x is at 0."""
        bound = np.where(gradient > 0, base.box.lower, base.box.upper)
        active = np.isinf(gradient) & (base.x == bound)
        broken = ~np.isfinite(gradient) & ~active
        if broken.any():
            index = int(np.argmax(broken))
            name = self._calls.variables.name(index)
            raise NotFinite(f"The gradient is {gradient[index]} for {name}")
        steep = 1e6 * (abs(base.value) + abs(base.value + base.progress)) / base.size
        return np.where(active, np.copysign(steep, gradient), gradient)

    def _curvature(self, base: DifferencingPoint) -> Curvature:
        """A fresh Hessian. Where the user's is not finite, differences stand in for it."""
        if self.user_hessian:
            matrix = self._calls.second.matrix(base.x)
            if all_of(np.isfinite(matrix)):
                return self._with_gradient(base, Curvature(matrix))
        scheme = self._schemes.hessian
        if scheme == "complex" and self.user_gradient:
            matrix = complex_slopes(self._calls.gradients, base.x[None], base.x.size)[0]
            return Curvature(symmetrised(matrix))
        if scheme == "numdifftools":
            return self._with_gradient(base, self._extrapolated_curvature(base))
        if self.exact_gradient:
            curvature = self._gradients.curvature(base)
            if np.isfinite(curvature.matrix).all():
                return curvature
            # An infinite slope on a bound leaves nothing to difference but f.
            return dataclasses.replace(self._values.curvature(base), gradient=None)
        self.differenced_gradients += 1
        return self._values.curvature(base)

    def _with_gradient(self, base: DifferencingPoint, curvature: Curvature) -> Curvature:
        """Add a gradient, differenced accurately in the step basis that this Hessian gives."""
        if self.exact_gradient or not np.isfinite(curvature.matrix).all():
            return curvature
        base = dataclasses.replace(base, hessian=curvature.matrix)
        stencil = self._values.stencil(base)
        gradient, error = self._values.slopes(stencil, curvature.matrix)
        if self._schemes.gradient == "numdifftools" and stencil.finite.all():
            gradient = self._extrapolated_gradient(base, stencil.steps)
        self.differenced_gradients += 1
        return dataclasses.replace(curvature, gradient=gradient, decrement_error=error)

    def _extrapolated_gradient(self, base: DifferencingPoint, steps: Array) -> Array:
        return extrapolated_derivatives(self._calls.values, base, steps)[:, 0]

    def _extrapolated_curvature(self, base: DifferencingPoint) -> Curvature:
        stencil = self._values.stencil(base)
        if not stencil.finite.all():
            return Curvature(np.full((base.x.size,) * 2, np.nan))
        if not self.exact_gradient:
            return extrapolated_curvature(self._calls.values, base, stencil)
        matrix = extrapolated_derivatives(self.gradients, base, stencil.steps)
        return Curvature(symmetrised(matrix))
