"""Catches a Hessian from the user that is so much too large that it would feign convergence."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._levels import CLEAR, HARMLESS, SINGLE_PRECISION
from scipy_newton._linalg.generic import generic_weights


def is_overstated(calls: Calls, gradients: Batch, base: DifferencingPoint, hessian: Array) -> bool:
    """Whether one difference of the gradient shows a row grossly too large. The result tells."""
    step = base.box.turned_inward(
        base.x, SINGLE_PRECISION * base.size * generic_weights(base.x.size)
    )
    change = gradients((base.x + step)[None])[0] - base.gradient
    terms = np.abs(hessian) @ np.abs(step)
    # A miss that is tiny beside the gradient's entry may be rounding.
    missed = np.abs(change - hessian @ step) > np.maximum(terms / 2, HARMLESS * abs(base.gradient))
    wrong = missed & (np.abs(change) < terms / CLEAR)
    if wrong.any():
        name = calls.variables.name(int(np.argmax(wrong)))
        calls.remarks["hess"] = (
            f"The Hessian that was given is far too large in {name}, so differences took its place."
        )
    return bool(wrong.any())
