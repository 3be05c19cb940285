"""Hessians of the rows of a vector function, from its Jacobian.

Differencing a Jacobian gives every row's Hessian at the price of one. Kept apart, they stay
right however the multipliers change, and a quadratic row's stays exact.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.batches import batches
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._levels import SHORTEST_STEP, SIGNIFICANT


def from_jacobians(
    jacobians: Batch,
    base: DifferencingPoint,
    lengths: Array,
    mix: Array | None,
    central: bool,
    sparsity: GradientSparsity,
) -> Array:
    """One Hessian for each row, or for each combination of rows in `mix`."""
    x = base.x
    centre = jacobians(x[None])[0]
    steps = base.box.turned_inward(x, np.maximum(lengths, SHORTEST_STEP * np.abs(x)))
    sparse = mix is None and not central and sparsity.serves(x.size)
    found = sparsity.measure(jacobians, x, centre, base.box.clip(x + steps) - x) if sparse else None
    if found is not None and np.isfinite(hessians := found[0]).all():
        hessians[np.abs(hessians * steps) <= SIGNIFICANT * EPSILON * np.abs(centre)[:, :, None]] = (
            0.0
        )
    else:
        hessians = _by_axes(jacobians, base, centre, steps, mix, central)
    return (hessians + hessians.transpose(0, 2, 1)) / 2


def _by_axes(
    jacobians: Batch,
    base: DifferencingPoint,
    centre: Array,
    steps: Array,
    mix: Array | None,
    central: bool,
) -> Array:
    x = base.x

    def rates(axes: NDArray[Any], sign: float) -> Array:
        """The Jacobian's rate of change along each axis; NaN without room or a finite end."""
        moved = base.box.clip(x + sign * steps * (np.arange(x.size) == axes[:, None]))
        changes = jacobians(moved) - centre
        changes[np.abs(changes) <= SIGNIFICANT * EPSILON * np.abs(centre)] = 0.0
        return np.asarray(changes / (moved - x).sum(axis=1)[:, None, None])

    hessians = np.zeros((len(centre) if mix is None else len(mix), x.size, x.size))
    for batch in batches(x.size, (1 + central) * centre.size):
        columns = rates(axes := np.arange(x.size)[batch], 1.0)
        # The other side serves where the first is not finite.
        if (both := ~np.isfinite(columns).all(axis=(1, 2)) | central).any():
            sides = np.ma.masked_invalid([columns[both], rates(axes[both], -1.0)])
            columns[both] = sides.mean(axis=0).filled(0.0)
        hessians[:, :, batch] = (columns if mix is None else mix @ columns).transpose(1, 2, 0)
    return hessians
