"""Finds the active bounds at a quadratic's minimum, in a number of solves that hardly grows with n.

An active-set method moves the edge of a contact region by one variable for each solve.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from scipy_newton._base import Array
from scipy_newton._levels import HARMLESS
from scipy_newton._linalg.ball import MOST_ITERATIONS
from scipy_newton._linalg.conjugate import BoxQuadratic
from scipy_newton._linalg.sparse_factors import Solver

# A step uses at most this fraction of the way to a bound.
TO_BOUNDARY = 0.99
_SIGNS = np.array([[1.0], [-1.0]])  # how each side's gap changes with its variable


def interior_minimum(
    quadratic: BoxQuadratic, factorise: Callable[[Array], Solver | None], reach: float
) -> Array:
    """Mehrotra's method, with the variables that head for a bound put exactly on it.

    `factorise` takes a diagonal to add to the Hessian. `reach` is a typical entry of a step.
    """
    box, gradient = quadratic.box, quadratic.gradient
    present = np.isfinite([box.lower, box.upper])
    offsets = np.where(present, [-box.lower, box.upper], 0.0)
    step, gaps = np.zeros(gradient.size), np.maximum(offsets, reach)
    duals = present * float(np.abs(gradient).mean()) * reach / gaps
    closing = np.zeros(gaps.shape, dtype=bool)
    for _ in range(MOST_ITERATIONS):
        residual = gradient + quadratic.hessian @ step
        total = float((gaps * duals).sum())
        # The duality gap is negligible beside the decrease.
        if total <= HARMLESS * -float(step @ (gradient + residual)):
            break
        solve = factorise((duals / gaps).sum(axis=0))
        if solve is None:
            break
        misfit = (offsets + _SIGNS * step - gaps) * present
        targets: Array = np.zeros(gaps.shape)
        for predicting in (True, False):
            move = solve((_SIGNS * (targets - duals * misfit) / gaps).sum(axis=0) - residual)
            gap_move = (_SIGNS * move + misfit) * present
            dual_move = (targets - duals * gap_move) / gaps - duals
            rates = gap_move / gaps, dual_move / np.where(present, duals, 1.0)
            fraction = TO_BOUNDARY / max(-rates[0].min(), -rates[1].min(), TO_BOUNDARY)
            if predicting:
                left = ((gaps + fraction * gap_move) * (duals + fraction * dual_move)).sum()
                centre = (left / total) ** 3 * total / present.sum()
                targets = (centre - fraction * gap_move * dual_move) * present
        closing = rates[0] < rates[1]  # a gap that falls faster than its multiplier (Tapia)
        step, gaps = step + fraction * move, gaps + fraction * gap_move
        duals = duals + fraction * dual_move
    closing &= present
    return box.clip(np.where(closing[0], box.lower, np.where(closing[1], box.upper, step)))
