"""Products with a Hessian from differences of its gradient, and a sparse Hessian from a few."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import Array, Batch
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives import band_sparsity
from scipy_newton._derivatives.band_sparsity import (
    PatternSearch,
    Sampler,
    column_sampler,
    sampling_point,
)
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._levels import GRADIENT_STEP
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import Matrix, is_finite


def differenced_product(
    gradients: Batch,
    base: DifferencingPoint,
    vector: Array,
    lengths: Array | None = None,
    errors: Array | float = 0.0,
) -> Array:
    """H·vector, by a step in the box of about these `lengths`. A change below `errors` is none."""
    lengths = (first_lengths(base) if lengths is None else lengths) / 3
    size = length(vector / lengths) / math.sqrt(vector.size)
    if not size > 0:
        return np.zeros(vector.size)
    multiple = 1 / max(size, float(np.abs(vector / lengths).max()) / 30)
    ahead, behind = base.x + multiple * vector, base.gradient
    if base.box.bounded and (blocked := base.box.clip(ahead) != ahead).any():
        behind = gradients((base.x - multiple * vector * blocked)[None])[0]
        ahead = np.where(blocked, base.x, ahead)
    change = gradients(ahead[None])[0] - behind
    return np.where(np.abs(change) < errors, 0.0, change / multiple)


def differenced_operator(function: Batch, base: DifferencingPoint, centre: Array) -> Matrix:
    """The function's square Jacobian as an operator, each product of which takes one call."""
    base = dataclasses.replace(base, gradient=centre)
    return LinearOperator(
        (centre.size, base.x.size),
        matvec=lambda vector: differenced_product(function, base, np.ravel(vector)),
        dtype=float,
    )


def first_lengths(base: DifferencingPoint) -> Array:
    """Steps for a Hessian of which nothing is known. A lone small x is taken for an accident."""
    return GRADIENT_STEP * np.maximum(base.size, 0.1 * float(np.median(base.size)))


class SparseHessian:
    """Measures a Hessian on the pattern that its search finds, and keeps checking.

    `product` is the user's own, if there is one, and takes x and a vector.
    """

    def __init__(
        self,
        calls: Calls,
        gradients: Batch,
        product: Callable[[Array, Array], Array] | None,
        search: PatternSearch,
    ) -> None:
        self._calls, self._gradients, self._product, self.search = calls, gradients, product, search
        self.central = False

    def measure(self, base: DifferencingPoint, steps: Array | None = None) -> Matrix | None:
        """The Hessian; None if no pattern explains it. The `steps` may be left out."""
        steps = first_lengths(base) if steps is None else steps
        measure, sampler = partial(self._checked, base, steps), partial(self._column_sampler, base)
        matrix = self.search.explained(base.x, measure, sampler)
        if self.search.misfit is not None:
            name = self._calls.variables.name(self.search.misfit)
            self._calls.remarks["hess_sparsity"] = (
                f"`hess_sparsity` misses entries in the row of {name}, so it was set aside."
            )
        return matrix

    def _checked(self, base: DifferencingPoint, steps: Array, _: Colouring) -> tuple[Matrix, Array]:
        matrix = self.coloured(base, steps)
        return matrix, self.misfits(base, matrix, steps) if is_finite(matrix) else np.zeros(1)

    def _column_sampler(self, base: DifferencingPoint) -> Sampler:
        if self._product is None:
            return column_sampler(self._gradients, base)
        product, x = self._product, sampling_point(base)
        weights, places = generic_weights(x.size), np.arange(x.size)
        return lambda columns: product(x, weights * np.isin(places, columns))

    def coloured(self, base: DifferencingPoint, lengths: Array) -> Matrix:
        """The Hessian by steps of these lengths, on the present pattern and with no check."""
        colouring, x = cast(Colouring, self.search.colouring), base.x
        if self._product is not None:
            changes = np.array([self._product(x, step) for step in colouring.steps(lengths)])
            return colouring.quotients(changes, lengths)
        ahead = (x + base.box.turned_inward(x, lengths)) - x
        changes = self._gradients(x + colouring.steps(ahead))
        if not self.central:
            return colouring.quotients(changes - base.gradient, ahead)
        behind = base.box.clip(x - ahead) - x
        changes = changes - self._gradients(x + colouring.steps(behind))
        return colouring.quotients(changes, ahead - behind)

    def misfits(self, base: DifferencingPoint, matrix: Matrix, lengths: Array) -> Array:
        """How badly each row predicts a product along a direction of no special kind."""
        weights = generic_weights(lengths.size, 2)
        step = (base.x + base.box.turned_inward(base.x, lengths * weights)) - base.x
        if self._product is not None:
            change = self._product(base.x, step)
        else:
            change = self._gradients((base.x + step)[None])[0] - base.gradient
        # In the energy of each variable's step, so that a row with no curvature is not all error.
        return band_sparsity.misfits(matrix, step, change, np.abs(step))
