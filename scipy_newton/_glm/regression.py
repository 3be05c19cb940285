"""Weighted linear regressions on a model's design, and the starts that they give."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from scipy_newton._base import Array, Mask
from scipy_newton._core.variables import Variables
from scipy_newton._glm.likelihood import Fit, Likelihood
from scipy_newton._levels import ROUNDING
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, unit_diagonal
from scipy_newton._linalg.matrices import DENSE_LIMIT, is_operator, scaled
from scipy_newton._linalg.tall import Tall
from scipy_newton._linalg.variances import DECOMPOSED_LIMIT

# Each round of the search for the domain multiplies the weight of the rows outside it by this.
_EMPHASIS = 4.0
# That search gives up after this many rounds.
_ROUNDS = 60
# Conjugate gradients take at most this many steps for a regression too large to factorise.
_ITERATIONS = 1000


def is_wide(design: Tall) -> bool:
    """Whether it has too many columns for a dense decomposition."""
    return design.columns > (DECOMPOSED_LIMIT if design.is_sparse else DENSE_LIMIT)


def solve_weighted(design: Tall, weights: Array, penalty: Array, right: Array, free: Mask) -> Array:
    """(XᵀWX + diag(`penalty`))⁻¹ `right` over the free columns, and zero for the others.

    A ridge that just outweighs rounding keeps collinear columns from doing harm.
    """
    solution = np.zeros(free.size)
    if is_wide(design):
        diagonal = design.column_squares(weights) + penalty
        ridge = np.where(diagonal > 0, ROUNDING * diagonal, 1.0)
        gram = design.gram(weights, penalty + ridge)
        if is_operator(gram):
            block = scaled(gram, 1.0 * free, 1.0 * free)
            scaling = sparse.diags(1 / (diagonal + ridge))
            return np.asarray(cg(block, right * free, atol=0.0, maxiter=_ITERATIONS, M=scaling)[0])
        solution[free] = splu(sparse.csc_matrix(gram[free][:, free])).solve(right[free])
    elif free.any():
        scale, matrix = unit_diagonal(design.dense_gram(weights, penalty)[np.ix_(free, free)])
        factor = Symmetric(matrix + ROUNDING * np.eye(scale.size))
        solution[free] = factor.solve(right[free] / scale) / scale
    return solution


def data_start(data: Likelihood, x: Array, bounds: Box) -> Array:
    """The classical first step of IRLS, which sets out from means near the responses."""
    eta = data.family.link(data.family.safe_means(data.y, data.average))
    weights = data.weights * data.family.derivatives(eta, data.y).information
    return _regressed(data, eta, weights, data.penalty, x, bounds)


def start_in_domain(data: Likelihood, variables: Variables) -> Array:
    """The start, or if f is not finite there, a point within the bounds where it is."""
    x = variables.expand(variables.start)
    if not math.isfinite(value := Fit(data, x).value):
        x = _pressed_inside(data, data_start(data, x, variables.bounds), variables.bounds)
    elif data.family.has_poles:  # no descent crosses one, so a start among them would be trapped
        guess = data_start(data, x, variables.bounds)
        x = guess if Fit(data, guess).value < value else x
    return variables.restrict(x)


def _pressed_inside(data: Likelihood, guess: Array, bounds: Box) -> Array:
    """The guess, or if it is outside the domain, coefficients that are not."""
    weights = 1.0 * data.present
    for attempt in range(_ROUNDS):
        outside = ~np.isfinite(data.family.loss(Fit(data, guess).eta, data.y))
        if not outside.any():
            return guess
        # Aim every row at one safe mean, and after that press harder on those that still miss.
        weights[outside] *= _EMPHASIS if attempt else 1.0
        guess = _regressed(data, data.centre, weights, np.zeros(guess.size), guess, bounds)
    raise ValueError(
        f"No coefficients were found that put every mean in the family's domain; row "
        f"{int(np.argmax(outside))} stays outside it. Add a constant column to `X`, choose the "
        "family's log or logit `link`, or give an `x0` inside the domain."
    )


def _regressed(
    data: Likelihood, target: Array | float, weights: Array, penalty: Array, x: Array, bounds: Box
) -> Array:
    """The x that brings η nearest the target. An entry that meets a bound stays on it."""
    free = bounds.lower < bounds.upper
    while True:
        fixed = np.where(free, 0.0, x)
        gap = target - data.offset - (data.design.times(fixed) if fixed.any() else 0.0)
        right = data.design.transposed_times(weights * gap)
        wanted = fixed + solve_weighted(data.design, weights, penalty, right, free)
        x = bounds.clip(wanted)
        if not (free & (x != wanted)).any():
            return x
        free = free & (x == wanted)
