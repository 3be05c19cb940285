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
from scipy_newton._derivatives.row_stencil import VISIBLE
from scipy_newton._linalg.generic import generic_weights

# A carried Hessian that predicts a Jacobian's change to this fraction of its terms is still right.
_AGREEMENT = 1e-5
# A step moves its variable by at least this fraction, so that rounding leaves it its length.
_SHORTEST = 1e-13
# A Hessian is dense if more than this share of the entries that were sampled is not zero.
DENSE_SHARE = 0.6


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
    steps = _inward_steps(base, lengths)
    hessians = None
    if mix is None and not central and sparsity.serves(x.size):
        hessians = _by_sparsity(sparsity, jacobians, x, centre, base.box.clip(x + steps) - x)
    if hessians is None:
        hessians = _by_axes(jacobians, base, centre, steps, mix, central)
    symmetric: Array = (hessians + hessians.transpose(0, 2, 1)) / 2
    return symmetric


def still_hold(jacobians: Batch, base: DifferencingPoint, lengths: Array, hessians: Array) -> bool:
    """Whether these Hessians predict the Jacobian's change over one generic step."""
    x = base.x
    steps = base.box.clip(x + _inward_steps(base, lengths)) - x
    step = (x + np.abs(generic_weights(x.size)) * steps) - x
    centre, other = jacobians(np.array([x, x + step]))
    allowed = _AGREEMENT * (np.abs(hessians) @ np.abs(step)) + VISIBLE * EPSILON * np.abs(centre)
    return bool((np.abs(other - centre - hessians @ step) <= allowed).all())


def curvature_if_dense(jacobians: Batch, base: DifferencingPoint, lengths: Array) -> float | None:
    """The first row's typical sᵀHs for a step along one axis; None unless its Hessian is dense."""
    x, steps, total = base.x, _inward_steps(base, lengths), 0.0
    centre = jacobians(x[None])[0, 0]
    for axis in (x.size // 3, 2 * x.size // 3):
        moved = base.box.clip(x + steps * (np.arange(x.size) == axis))
        change = jacobians(moved[None])[0, 0] - centre
        if not np.mean(np.abs(change) > VISIBLE * EPSILON * np.abs(centre)) > DENSE_SHARE:
            return None
        total += abs(float(change[axis] * steps[axis]))
    return total / 2


def _inward_steps(base: DifferencingPoint, lengths: Array) -> Array:
    return base.box.turned_inward(base.x, np.maximum(lengths, _SHORTEST * np.abs(base.x)))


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
        _add_rates(found, jacobians, base, centre, axes, both * steps[axes])
        if not central:  # the other side serves where the first is not finite
            axes = np.array([axis for axis, rates in found.items() if not rates], dtype=int)
            _add_rates(found, jacobians, base, centre, axes, -steps[axes])
        for axis, rates in found.items():
            column = sum(rates) / len(rates) if rates else np.zeros(centre.shape)
            hessians[:, :, axis] = column if mix is None else mix @ column
    return hessians


def _add_rates(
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
