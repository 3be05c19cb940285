"""Corrects a quasi-Newton Hessian in the few directions where it is most wrong."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._core.iterate import Curvature
from scipy_newton._levels import MINUTE, SINGLE_PRECISION
from scipy_newton._linalg.dense import eigen, length, symmetrised
from scipy_newton._linalg.generic import generic_weights

# This many steps are always taken.
FEWEST_STEPS = 4
# Up to this many steps are taken while the least Ritz value's error bound reaches below zero.
_MOST_STEPS = 12


@dataclass(frozen=True)
class Products:
    """Products with a Hessian H, from differences of `function`: the gradient, or else f itself.

    The steps should be conjugate in the estimate of H, which so preconditions it.
    """

    x: Array
    steps: Array  # S, as rows
    one_sided: Mask  # the steps that have no room behind them
    function: Batch
    is_gradient: bool

    def times(self, weights: Array) -> Array:
        """SHSᵀw for any w of unit length."""
        shift = self.one_sided * float((weights[self.one_sided] < 0).any())
        return self._forward(weights + shift) - (self._forward(shift) if shift.any() else 0.0)

    def _forward(self, weights: Array) -> Array:
        """The same for weights that are positive where the step is one-sided."""
        ends = np.array([self.x, self.x + weights @ self.steps])
        if self.is_gradient:
            return np.asarray(self.steps @ np.diff(self.function(ends), axis=0)[0])
        near, far = (self.function(np.vstack([end + self.steps, end])) for end in ends)
        return np.asarray((far[:-1] - far[-1]) - (near[:-1] - near[-1]))


def lanczos_corrected(
    estimate: Array, gradient: Array, products: Products, inside: Mask, duals: Array
) -> Curvature | None:
    """The estimate after a block BFGS update over a Krylov space; None if that is not finite.

    The space keeps to the steps that are `inside`. It starts from the gradient, along which too
    large a curvature would feign convergence, and from a generic vector, which has a part in any
    negative curvature. `duals` is a right inverse of the steps.
    """
    steps = products.steps
    if not inside.any():
        return Curvature(estimate, origin=products.x, sampled=steps[:0])
    slopes = np.where(inside, steps @ gradient, 0.0)
    start = inside * generic_weights(len(steps)) / np.sqrt(inside.sum())
    steps_taken = lanczos_steps(products.times, start + slopes / (length(slopes) or 1.0), inside)
    for basis, images, rest in itertools.islice(steps_taken, _MOST_STEPS):
        values, vectors = eigen(symmetrised(basis @ images.T))
        if len(basis) >= FEWEST_STEPS and rest * abs(vectors[-1, 0]) < abs(values[0]):
            break
    if not np.isfinite(images).all():
        return None
    # A Ritz value that is tiny beside the largest is lost in the error of the differences.
    lost = np.abs(values) <= SINGLE_PRECISION * np.abs(values).max(initial=0.0)
    ritz, changes = vectors.T @ basis @ steps, (vectors.T @ images)[~lost] @ duals.T
    expected = ritz @ estimate @ steps.T @ duals.T
    matrix = estimate - expected.T @ np.linalg.lstsq(expected @ ritz.T, expected, rcond=None)[0]
    matrix += (changes.T / values[~lost]) @ changes
    return Curvature(symmetrised(matrix), origin=products.x, unresolved=ritz[lost], sampled=ritz)


def lanczos_steps(
    product: Callable[[Array], Array], vector: Array, inside: Mask | None = None, least: float = 0.0
) -> Iterator[tuple[Array, Array, float]]:
    """After each step: an orthonormal basis and its images as rows, and what is left of the last.

    The basis keeps to the coordinates that are `inside`. Once what is left is below `least`, or all
    but nothing, a generic vector continues it. A product that is not finite is the last.
    """
    inside = np.ones(vector.size, dtype=bool) if inside is None else inside
    basis, images = np.zeros((2, 0, vector.size))
    while len(basis) < inside.sum() and np.isfinite(images).all():
        basis = np.vstack([basis, vector / length(vector)])
        images = np.vstack([images, product(basis[-1])])
        vector = _orthogonal(images[-1] * inside, basis)
        yield basis, images, length(vector)
        # The Krylov space is exhausted once next to nothing is left of a product.
        if length(vector) <= max(least, MINUTE * length(images[-1])):
            vector = _orthogonal(inside * generic_weights(vector.size, len(basis)), basis)


def _orthogonal(vector: Array, basis: Array) -> Array:
    """Twice is enough (Parlett)."""
    once = vector - (basis @ vector) @ basis
    return once - (basis @ once) @ basis
