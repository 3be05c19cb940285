"""Richardson extrapolation by numdifftools, on our steps.

Left to itself numdifftools steps a distance of about 1 whatever the units, and knows no bounds.
Here it differentiates along our own steps, and samples only where they have room.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Curvature
from scipy_newton._derivatives.stencil import LONGEST, Stencil
from scipy_newton._derivatives.step_basis import Resolution, dual, fitted, headroom
from scipy_newton._linalg.dense import any_of

# Extrapolation removes truncation error, so it does best with steps longer than a plain stencil's.
_STRETCH = 16.0
# Each step is taken at this many lengths, each half the one before.
_LENGTHS = 5
# If the longest ones leave the function's domain, they are dropped, down to this many.
_FEWEST_LENGTHS = 3


def extrapolated_derivatives(evaluate: Batch, base: DifferencingPoint, steps: Array) -> Array:
    """The derivative of each output (columns) along each axis (rows)."""
    steps, one_sided = _stretched(evaluate, base, steps)
    along = [
        _differentiate("Derivative", _restricted(evaluate, base, step[None]), 0.0, sided)
        for step, sided in zip(steps, one_sided, strict=True)
    ]
    return dual(steps) @ np.reshape(along, (len(steps), -1))


def extrapolated_curvature(evaluate: Batch, base: DifferencingPoint, stencil: Stencil) -> Curvature:
    """The Hessian of a scalar function."""
    steps, one_sided = _stretched(evaluate, base, stencil.steps)
    if one_sided.any():  # numdifftools then goes forward along every step
        steps = steps / 2
    function = _restricted(evaluate, base, steps)
    responses = _differentiate("Hessian", function, np.zeros(len(steps)), one_sided.any())
    responses = np.reshape(responses, (len(steps),) * 2)
    if not np.isfinite(responses).all():
        return Curvature(responses)
    curvature = Resolution(steps, responses, stencil.second_error[:, 0]).curvature()
    return dataclasses.replace(curvature, improvable=any_of(cast(Array, curvature.unresolved)))


def _stretched(evaluate: Batch, base: DifferencingPoint, steps: Array) -> tuple[Array, Any]:
    """Longer steps, except where they would leave the box or the function's domain."""
    stretch = np.clip(headroom(steps, LONGEST * base.reach), 1.0, _STRETCH)
    longer, one_sided = fitted(base, steps * stretch[:, None])
    ends = np.concatenate([longer, np.where(one_sided[:, None], longer, -longer)])
    finite = np.isfinite(evaluate(base.x + ends).reshape(2, len(steps), -1).sum(axis=(0, 2)))
    shorter, shorter_sided = fitted(base, steps)
    return np.where(finite[:, None], longer, shorter), np.where(finite, one_sided, shorter_sided)


def _restricted(evaluate: Batch, base: DifferencingPoint, steps: Array) -> Callable[[Any], Any]:
    return lambda multiples: evaluate((base.x + np.atleast_1d(multiples) @ steps)[None])[0]


def _differentiate(kind: str, function: Callable[[Any], Any], origin: Any, one_sided: Any) -> Any:
    """numdifftools warns when it meets NaN, so it gets zeros, and their results are discarded."""
    import numdifftools

    def finite_part(multiples: Any) -> Any:
        values = function(multiples)
        finite.append(np.isfinite(values))
        return np.where(finite[-1], values, 0.0)[()]

    best: Any = np.nan
    for dropped in range(_LENGTHS - _FEWEST_LENGTHS + 1):
        finite: list[Any] = []
        steps = numdifftools.MaxStepGenerator(
            base_step=0.5**dropped, step_ratio=2.0, num_steps=_LENGTHS - dropped, step_nom=1.0
        )
        method = "forward" if one_sided else "central"
        found = getattr(numdifftools, kind)(finite_part, step=steps, method=method)(origin)
        best = np.where(np.isnan(best) & np.all(finite, axis=0), found, best)
        if not np.isnan(best).any():
            break
    return best
