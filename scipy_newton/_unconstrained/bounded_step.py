"""The trust-region subproblem inside a box."""

from __future__ import annotations

import copy
import math

import numpy as np

from scipy_newton._base import TINY, Array, Mask
from scipy_newton._levels import TRIALS
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import all_of, any_of, length
from scipy_newton._linalg.polytope import BACKTRACKS
from scipy_newton._unconstrained.box_model import BoxModel


def bounded_step(model: BoxModel, radius: float) -> Array:
    """A step inside the box and the radius.

    Each round solves exactly for the free variables, follows the projected path towards that
    solution, and then fixes the variables that met a bound and releases those pulled off one.
    """
    if not model.box.bounded:
        return model.solve_free(model.free.landing, model.free.mask, radius)
    step = model.free.landing * (length(model.free.landing) < radius)
    free, releasing = model.free.mask, False
    for _ in range(TRIALS):
        target = _solve_free(model, step, free, radius)
        if any_of(model.box.clip(target) != target):
            moved = _projected_search(model, step, target)
            blocked = free & _on_bound(model, moved) & (moved != target)
            if not any_of(blocked):
                return max(moved, _cauchy_step(model, radius), key=model.decrease)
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
    return step


def confined_step(model: BoxModel, radius: float, limits: Array) -> Array:
    """The same with each variable also kept within its limit."""
    confined, box = copy.copy(model), model.box
    limits = np.maximum(limits, np.abs(model.free.landing))
    confined.box = Box(np.maximum(box.lower, -limits), np.minimum(box.upper, limits))
    return bounded_step(confined, radius)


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
    fractions = np.append(BACKTRACKS[first < BACKTRACKS], first)[:, None]
    path = np.where(fractions >= breaks, gaps, start + fractions * direction)
    return _best(model, np.vstack([model.box.clip(path), start]))


def _cauchy_step(model: BoxModel, radius: float) -> Array:
    """The best point on the projected path of steepest descent, which is sure to gain."""
    downhill = np.where(model.free.mask, -model.gradient, 0.0)
    distances = radius / (length(downhill) + TINY) * BACKTRACKS[:, None] ** 3
    return _best(model, model.box.clip(distances * downhill))


def _best(model: BoxModel, steps: Array) -> Array:
    values = np.einsum("ij,ij->i", steps, model.gradient + steps @ model.hessian / 2)
    return np.asarray(steps[np.argmin(values)])


def _on_bound(model: BoxModel, step: Array) -> Mask:
    return (step <= model.box.lower) | (step >= model.box.upper)
