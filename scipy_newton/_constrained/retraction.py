"""Brings a point that has drifted off curved constraints back onto them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.feasibility import Feasibility
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.polytope import limit_on

_ROUNDS = 6
_OVERCORRECTION = 1.1  # of a row that is merely crossed, so as to land inside it


def retracted(
    x: Array,
    constraints: Callable[[Array], Array],
    box: Box,
    model: LagrangianModel,
    feasibility: Feasibility,
) -> tuple[Array, bool]:
    """x after chord steps onto the face, and whether it is as feasible as the point it left."""
    face = model.active_set
    held, aims, previous = face.rows != 0, feasibility.aims, math.inf
    x, settled = box.clip(x), 10 * feasibility.noise
    for _ in range(_ROUNDS):
        values = constraints(x)
        inward = _OVERCORRECTION * (aims.clip(values) - values)
        gaps = np.where(held, limit_on(aims, face.rows) - values, inward)
        size = length(gaps / model.norms)
        if (np.abs(gaps) <= settled).all() or not size < previous / 2:
            break
        crossed = (face.rows == 0) & (gaps != 0)
        if crossed.any():
            face = face.including(crossed)
        x = box.clip(x + model.units * face.reach(gaps / model.norms))
        previous = size
    # Only the held rows have a multiplier to price a small violation.
    allowed = np.maximum(
        np.where(held, feasibility.tolerances, settled), np.abs(feasibility.excess)
    )
    values = constraints(x)
    return x, bool((np.abs(values - aims.clip(values)) <= allowed + feasibility.margins).all())
