"""The exact minimum of a quadratic over a ball: the trust-region subproblem."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._levels import SINGLE_PRECISION
from scipy_newton._linalg.dense import Symmetric, length

# An iteration on a subproblem that converges superlinearly is given up after this many rounds.
MOST_ITERATIONS = 100


def exact_step(gradient: Array, hessian: Symmetric, radius: float, noise: float = 0.0) -> Array:
    """The global minimiser of gᵀs + ½sᵀHs over ‖s‖ ≤ radius.

    It solves (H + λI)s = -g with H + λI positive semidefinite, λ ≥ 0, and ‖s‖ = radius if
    λ > 0. A gradient below `noise` along a null direction counts as zero.
    """
    if hessian.cholesky is not None:
        step = -hessian.solve(gradient)
        if length(step) <= radius:
            return step
    # In units of the radius, so that no power of a very long or short one overflows.
    slopes = hessian.components(gradient, noise) / radius
    return radius * (hessian.eigenvectors @ diagonal_step(slopes, hessian.eigenvalues))


def diagonal_step(slopes: Array, curvatures: Array) -> Array:
    """The same for a diagonal Hessian in ascending order, and a radius of 1."""
    lowest = float(curvatures[0])
    gaps, downhill = curvatures - min(lowest, 0.0), -slopes
    # No entry may exceed the radius, which puts this shift at or below the one sought.
    shift = max(float((np.abs(slopes) - gaps).max()), EPSILON * -lowest, 0.0)
    for _ in range(MOST_ITERATIONS):
        shifted = gaps + shift
        step = downhill / shifted
        size = length(step)
        if size <= 1 + SINGLE_PRECISION:
            break
        # Newton's method on 1/‖s‖, which is concave in the shift, so it cannot overshoot.
        shift += (size - 1) * size * size / float(step.dot(step / shifted))
    if size > 1:
        return step / size
    if lowest < 0:  # the hard case: the gradient has nothing along the lowest eigenvector
        step[0] = math.copysign(math.sqrt(step[0] ** 2 + 1 - size * size), step[0])
    return step
