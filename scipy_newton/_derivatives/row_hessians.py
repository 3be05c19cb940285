"""Hessians of the rows of a vector function, from its Jacobian or from its values.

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
from scipy_newton._derivatives.stencil import Stencil
from scipy_newton._derivatives.value_sparsity import ValueSparsity

# An entry within this many times its noise is taken as zero, so that a linear row stays linear.
VISIBLE = 10.0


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
    steps = base.box.turned_inward(x, np.maximum(lengths, 1e-13 * np.abs(x)))
    hessians = None
    if mix is None and not central and sparsity.serves(x.size):
        hessians = _by_sparsity(sparsity, jacobians, x, centre, base.box.clip(x + steps) - x)
    if hessians is None:
        hessians = _by_axes(jacobians, base, centre, steps, mix, central)
    symmetric: Array = (hessians + hessians.transpose(0, 2, 1)) / 2
    return symmetric


def _by_sparsity(
    sparsity: GradientSparsity, jacobians: Batch, x: Array, centre: Array, steps: Array
) -> Array | None:
    found = sparsity.measure(jacobians, x, centre, steps)
    if found is None or not np.isfinite(hessians := found[0]).all():
        return None
    hessians[np.abs(hessians * steps) <= VISIBLE * EPSILON * np.abs(centre)[:, :, None]] = 0.0
    return hessians


def _by_axes(
    jacobians: Batch,
    base: DifferencingPoint,
    centre: Array,
    steps: Array,
    mix: Array | None,
    central: bool,
) -> Array:
    x = base.x
    hessians = np.zeros((len(centre) if mix is None else len(mix), x.size, x.size))
    for batch in batches(x.size, (1 + central) * centre.size):
        axes = np.arange(x.size)[batch]
        found: dict[int, list[Array]] = {axis: [] for axis in axes.tolist()}
        both = np.repeat([1.0, -1.0][: 1 + central], axes.size)
        axes = np.tile(axes, 1 + central)
        _add_slopes(found, jacobians, base, centre, axes, both * steps[axes])
        if not central:  # the other side serves where the first is not finite
            axes = np.array([axis for axis, slopes in found.items() if not slopes], dtype=int)
            _add_slopes(found, jacobians, base, centre, axes, -steps[axes])
        for axis, slopes in found.items():
            column = sum(slopes) / len(slopes) if slopes else np.zeros(centre.shape)
            hessians[:, :, axis] = column if mix is None else mix @ column
    return hessians


def _add_slopes(
    found: dict[int, list[Array]],
    jacobians: Batch,
    base: DifferencingPoint,
    centre: Array,
    axes: NDArray[Any],
    steps: Array,
) -> None:
    """Record the Jacobian's rate of change over each step that has room and a finite end."""
    places = np.arange(axes.size), axes
    moved = np.tile(base.x, (axes.size, 1))
    moved[places] += steps
    moved = base.box.clip(moved)
    taken = moved[places] - base.x[axes]
    usable = np.flatnonzero(taken)
    if not usable.size:
        return
    for index, change in zip(usable, jacobians(moved[usable]) - centre, strict=True):
        if np.isfinite(change).all():
            change[np.abs(change) <= VISIBLE * EPSILON * np.abs(centre)] = 0.0
            found[int(axes[index])].append(change / taken[index])


def from_values(
    evaluate: Batch,
    x: Array,
    centre: Array,
    stencil: Stencil,
    mix: Array | None,
    couplings: ValueSparsity,
) -> Array:
    """The same from a calibrated stencil along the axes, and one more value for each pair."""
    steps, once = stencil.steps, stencil.rises[0]
    lengths = steps.diagonal()
    hessians = np.zeros((centre.size if mix is None else len(mix), x.size, x.size))

    def fill(rows: NDArray[Any], columns: NDArray[Any], responses: Array) -> None:
        noise = np.maximum(stencil.noise[rows], stencil.noise[columns])
        visible = np.where(np.abs(responses) > VISIBLE * noise, responses, 0.0)
        entries = visible.T / lengths[rows] / lengths[columns]
        entries = entries if mix is None else mix @ entries
        hessians[:, rows, columns] = hessians[:, columns, rows] = entries

    def rises(moves: Array) -> Array:
        return evaluate(x + moves) - centre

    def mixed(rows: NDArray[Any], columns: NDArray[Any]) -> Array:
        responses: Array = rises(steps[rows] + steps[columns]) - once[rows] - once[columns]
        return responses

    fill(np.arange(x.size), np.arange(x.size), stencil.second)
    for rows, columns, responses in couplings.measure(rises, stencil, mixed, x.size + centre.size):
        fill(rows, columns, responses)
    return hessians
