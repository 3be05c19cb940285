"""The trust-region subproblem inside a box."""

from __future__ import annotations

import copy
import math

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import all_of, any_of, length
from scipy_newton._unconstrained.box_model import BoxModel

# Each round can fix or release many variables, so few are needed at any size.
_ROUNDS = 30
_BACKTRACKS = 0.5 ** np.arange(12)


def bounded_step(model: BoxModel, radius: float) -> Array:
    """A step inside the box and the radius, at least as good as the projected Cauchy step.

    Each round solves exactly for the free variables, follows the projected path towards that
    solution, and then fixes the variables that met a bound and releases those pulled off one.
    """
    if not model.box.bounded:
        return model.solve_free(model.free.landing, model.free.mask, radius)
    landing = model.free.landing * (length(model.free.landing) < radius)
    step, cut_short = _by_active_sets(model, landing, model.free.mask, radius)
    if not cut_short:
        return step
    cauchy = _cauchy_step(model, landing, radius)
    if model.decrease(step) >= model.decrease(cauchy):
        return step
    return _by_active_sets(model, cauchy, ~_on_bound(model, cauchy), radius)[0]


def confined_step(model: BoxModel, radius: float, limits: Array) -> Array:
    """The same with each variable also kept within its limit."""
    confined, box = copy.copy(model), model.box
    limits = np.maximum(limits, np.abs(model.free.landing))
    confined.box = Box(np.maximum(box.lower, -limits), np.minimum(box.upper, limits))
    return bounded_step(confined, radius)


def _by_active_sets(model: BoxModel, step: Array, free: Mask, radius: float) -> tuple[Array, bool]:
    """The step, and whether a bound got in its way."""
    cut_short, releasing = False, False
    for _ in range(_ROUNDS):
        target = _solve_free(model, step, free, radius)
        if any_of(model.box.clip(target) != target):
            cut_short = True
            moved = _projected_search(model, step, target)
            blocked = free & _on_bound(model, moved) & (moved != target)
            if not any_of(blocked):
                return moved, True
            step, free = moved, free & ~blocked
            continue
        so_far = model.decrease(step)
        gain = model.decrease(target) - so_far
        if releasing and gain <= 1e-6 * so_far:
            break
        step, releasing = target if gain >= 0 else step, True
        if all_of(free):
            break
        slopes = model.gradient + model.hessian @ step
        pulled = ~free & (np.where(slopes > 0, model.box.lower, model.box.upper) != step)
        if not any_of(pulled):
            break
        free = free | pulled
    return step, cut_short


def _solve_free(model: BoxModel, step: Array, free: Mask, radius: float) -> Array:
    """The best step that leaves the active variables where they are, ignoring the box."""
    target = np.where(free, 0.0, step)
    share = 1 - (length(target) / radius) ** 2
    if not any_of(free) or share <= 0:
        return step
    target[free] = model.solve_free(target, free, radius * math.sqrt(share))
    return target


def _projected_search(model: BoxModel, start: Array, target: Array) -> Array:
    """The best point on the projected path to `target` that has met a bound, or else `start`."""
    direction = target - start
    gaps = np.where(direction > 0, model.box.upper, model.box.lower)
    breaks = np.where(direction == 0, np.inf, (gaps - start) / direction)
    first = float(breaks.min())
    fractions = np.append(_BACKTRACKS[first < _BACKTRACKS], first)[:, None]
    path = np.where(fractions >= breaks, gaps, start + fractions * direction)
    return _best(model, np.vstack([model.box.clip(path), start]))


def _cauchy_step(model: BoxModel, landing: Array, radius: float) -> Array:
    downhill = np.where(model.free.mask, -model.gradient, 0.0)
    slope = length(downhill)
    if slope == 0:
        return landing
    direction = downhill / slope
    curvature = float(direction @ model.hessian @ direction)
    distance = min(radius, slope / curvature) if curvature > 0 else radius
    first_leg = min(distance, float(model.box.room(0 * downhill, direction)))
    distances = np.append(distance * _BACKTRACKS, first_leg)
    return _best(model, model.box.clip(landing + distances[:, None] * direction))


def _best(model: BoxModel, steps: Array) -> Array:
    values = np.einsum("ij,ij->i", steps, model.gradient + steps @ model.hessian / 2)
    return np.asarray(steps[np.argmin(values)])


def _on_bound(model: BoxModel, step: Array) -> Mask:
    return (step <= model.box.lower) | (step >= model.box.upper)
