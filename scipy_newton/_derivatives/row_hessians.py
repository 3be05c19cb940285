"""Hessians of the rows of a vector function, from its Jacobian or from its values.

Differencing a Jacobian gives every row's Hessian at the price of one. Kept apart, they stay
right however the multipliers change, and a quadratic row's stays exact.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._derivatives.site import Site
from scipy_newton._derivatives.stencil import Stencil
from scipy_newton._linalg.dense import row_lengths

# An entry within this many times its noise is taken as zero, so that a linear row stays linear.
_VISIBLE = 10.0
# Stricter than for a single update: most rows bend in few directions, so most steps miss them.
_SKIP_BELOW = 1e-4


def from_jacobians(
    jacobian: Callable[[Array], Array], site: Site, lengths: Array, mix: Array | None, central: bool
) -> Array:
    """One Hessian for each row, or for each combination of rows in `mix`."""
    x, columns = site.x, []
    centre = jacobian(x)
    for index, step in enumerate(site.box.turned_inward(x, np.maximum(lengths, 1e-13 * np.abs(x)))):
        found: list[Array] = []
        for multiple in (1.0, -1.0):  # the other side also serves where the first is not finite
            moved = x.copy()
            moved[index] += multiple * step
            moved = site.box.clip(moved)
            if moved[index] == x[index] or (found and not central):
                continue
            change = jacobian(moved) - centre
            if np.isfinite(change).all():
                change[np.abs(change) <= _VISIBLE * EPSILON * np.abs(centre)] = 0.0
                found.append(change / (moved[index] - x[index]))
        column = sum(found) / len(found) if found else np.zeros(centre.shape)
        columns.append(column if mix is None else mix @ column)
    hessians = np.stack(columns, axis=2)
    symmetric: Array = (hessians + hessians.transpose(0, 2, 1)) / 2
    return symmetric


def from_values(
    evaluate: Batch, x: Array, centre: Array, stencil: Stencil, mix: Array | None
) -> Array:
    """The same from a calibrated stencil along the axes, and one more value for each pair."""
    steps, once = stencil.steps, stencil.rises[0]
    lengths = steps.diagonal()
    hessians = np.zeros((centre.size if mix is None else len(mix), x.size, x.size))
    for index in range(x.size):
        responses = stencil.second[index : index + 1]
        if index:
            mixed = evaluate(x + steps[index] + steps[:index]) - centre - once[index] - once[:index]
            responses = np.concatenate([mixed, responses])
        noise = np.maximum(stencil.noise[index], stencil.noise[: index + 1])
        visible = np.where(np.abs(responses) > _VISIBLE * noise, responses, 0.0)
        entries = visible.T / lengths[index] / lengths[: index + 1]
        entries = entries if mix is None else mix @ entries
        hessians[:, index, : index + 1] = hessians[:, : index + 1, index] = entries
    return hessians


def secant_updates(
    hessians: Array, step: Array, changes: Array, noise: Array, units: Array
) -> Array:
    """SR1 for each Hessian whose gradient `changes` by more than `noise` beyond its prediction."""
    misses = changes - hessians @ step
    denominators, sizes = misses @ step, row_lengths(misses * units)
    usable = np.abs(denominators) > _SKIP_BELOW * sizes * np.linalg.norm(step / units)
    rows = np.flatnonzero(usable & (sizes > _VISIBLE * row_lengths(noise * units)))
    updated = hessians.copy()
    updated[rows] += misses[rows, :, None] * (misses[rows] / denominators[rows, None])[:, None, :]
    return updated
