"""Updates of L, where LLᵀ stands for the inverse Hessian. Each keeps it positive definite."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack, qr

from scipy_newton._base import Array
from scipy_newton._levels import MINOR
from scipy_newton._linalg.dense import length

# A BFGS update lengthens L by about ‖s‖‖y‖ / sᵀy. After a failed step, this much is allowed.
_LARGEST_SHEAR = 10.0


def secant_updated(factor: Array, along: Array, change: Array) -> Array:
    """After the BFGS update, in product form, for the step L·`along` and its change in gradient."""
    change = change @ factor
    product = float(along @ change)
    if not product > 0:
        return factor
    row = change / product - along / (length(along) * math.sqrt(product))
    return _if_finite(factor - np.outer(factor @ along, row), factor)


def overshot(factor: Array, step: Array, change: Array) -> Array:
    """After a step that went too far: the BFGS update, or just its added term if it would shear."""
    along, product = _coordinates(factor, step), float(step @ change)
    if 0 < _LARGEST_SHEAR * product < length(along) * length(change @ factor):
        return narrowed(factor, change[None] / math.sqrt(product))
    return secant_updated(factor, along, change)


def resized(factor: Array, step: Array, size: float) -> Array:
    """Stretched or shrunk along a step, so that the step has this length in the new metric."""
    along = _coordinates(factor, step)
    norm = np.float64(length(along))
    return _if_finite(factor + np.outer(step, along) * ((norm / size - 1) / norm**2), factor)


def narrowed(factor: Array, rows: Array) -> Array:
    """With rowsᵀ·rows added to the Hessian."""
    stacked = np.vstack([np.eye(len(factor)), rows @ factor])
    triangle = qr(stacked, mode="r", check_finite=False)[0][: len(factor)]
    return _if_finite(lapack.dtrtrs(triangle, factor.T, trans=1)[0].T, factor)


def evened(factor: Array, units: Array) -> Array:
    """With a little of its typical length, in these units, added in every direction."""
    typical = math.exp(np.linalg.slogdet(factor / units[:, None])[1] / units.size)
    # L regains a tenth of its typical length in each step. Updates would otherwise close it for
    # good across a kink that the steps later have to leave.
    stacked = np.vstack([factor.T, np.diag(MINOR * typical * units)])
    triangle: Array = qr(stacked, mode="r", check_finite=False)[0]
    return triangle[: units.size].T


def _coordinates(factor: Array, step: Array) -> Array:
    spans = np.abs(factor).max(axis=1)
    *_, solution, singular = lapack.dgesv(factor / spans[:, None], step / spans)
    coordinates: Array = solution * (math.nan if singular else 1.0)
    return coordinates


def _if_finite(new: Array, old: Array) -> Array:
    return new if np.isfinite(new).all() else old
