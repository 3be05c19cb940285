"""A primal active-set method for quadratic programs whose Hessian may be indefinite."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, Array, Mask, cached
from scipy_newton._levels import MINOR, PRECISE
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.polytope import (
    ActiveSet,
    Polytope,
    least_violating,
    limit_on,
    sides,
)

# A guess at the active set may be revised once for each this many variables.
_VARIABLES_PER_REVISION = 15
# A limit that a direction nears at less than this rate, for its length, does not block it.
_GRAZING = 1e-11


@dataclass
class Quadratic:
    """q(d) = gᵀd + ½dᵀHd, whose gradient is uncertain by `noise`."""

    gradient: Array
    hessian: Array
    noise: float = 0.0

    def __call__(self, step: Array) -> float:
        """The value at a step."""
        return float(step @ (self.gradient + self.hessian @ step / 2))


@dataclass
class Solution:
    """A step, its active set, and y such that g + Hd + Aᵀy = 0 on its free variables."""

    step: Array
    active_set: ActiveSet
    multipliers: Array

    @cached
    def size(self) -> float:
        """The step's largest entry."""
        return float(np.abs(self.step).max())


def solve_quadratic(
    quadratic: Quadratic, polytope: Polytope, hint: ActiveSet | None = None
) -> Solution:
    """A local minimum over a polytope whose box is finite and holds the origin.

    If the polytope is empty, its limits are first relaxed by the least-squares amount. `hint`
    is a guess at the answer's active set.
    """
    corner = origin = np.zeros_like(quadratic.gradient)
    guess: Solution | ActiveSet | None = hint
    # The search changes one limit for each factorisation, so first try changing many at once.
    if (most := origin.size // _VARIABLES_PER_REVISION) > 1 and hint is None:
        equalities = polytope.limits.lower == polytope.limits.upper
        guess = ActiveSet(polytope.matrix, -1 * equalities, np.zeros(origin.size, dtype=int))
    for revisions in reversed(range(most + 1)):
        if isinstance(guess, ActiveSet):
            corner = limit_on(polytope.box, guess.bounds)
            guess = _newton_step(quadratic, polytope, guess, revisions > 0)
    if isinstance(guess, Solution):
        return guess
    # Guesses that cycle still have most bounds right, but may lead to a poor local minimum.
    for start in (least_violating(polytope, near) for near in (corner, origin)):
        solution = _Search(quadratic, polytope.relaxed(start), start).run()
        if quadratic(solution.step) <= 0 or not corner.any() or polytope.excess(origin).any():
            break
    return solution


def _newton_step(
    quadratic: Quadratic, polytope: Polytope, guess: ActiveSet, revise: bool
) -> Solution | ActiveSet | None:
    """The minimum over the guessed active set, if that is a strict one of the whole program.

    Otherwise the guess may be revised, as in the primal-dual active-set method: it gains every
    limit that was crossed, and loses every one whose multiplier has the wrong sign.
    """
    hessian, null, matrix, box = quadratic.hessian, guess.null, polytope.matrix, polytope.box
    step = limit_on(box, guess.bounds)
    step += guess.reach(limit_on(polytope.limits, guess.rows) - matrix @ step)
    gradient = quadratic.gradient + hessian @ step
    noise = quadratic.noise + 10 * EPSILON * (length(gradient) + length(quadratic.gradient))
    if null.size:
        # A guess is taken only if its reduced Hessian stands well clear of rounding and noise.
        blur = PRECISE * (
            EPSILON * float(np.abs(hessian).max()) + noise / length(box.upper - box.lower)
        )
        factor, reduced = Symmetric(null.T @ hessian @ null, blur), gradient @ null
        if factor.cholesky is None:
            return None
        if length(reduced) > noise:
            step -= null @ factor.solve(reduced)
    crosses = length(box.clip(step) - step) or length(polytope.excess(step)) > polytope.rounding(
        step
    )
    if crosses and not revise:
        return None
    gradient = quadratic.gradient + hessian @ step
    multipliers = guess.multipliers(gradient)
    noise += 10 * EPSILON * length(multipliers)
    inequalities = guess.rows * (polytope.limits.lower < polytope.limits.upper)
    active = np.concatenate([inequalities, guess.bounds])
    signed = np.concatenate([multipliers, -gradient - multipliers @ matrix]) * active
    if (wrong := (active != 0) & (signed <= noise)).any() or crosses:
        before = np.append(guess.rows, guess.bounds)
        met = np.append(sides(matrix @ step, polytope.limits), sides(step, box))
        revised = np.split(np.where(before != 0, before * ~wrong, met), [len(matrix)])
        return ActiveSet(matrix, *revised) if revise else None
    if quadratic(step) > 0 and not polytope.excess(0 * step).any():
        return None
    return Solution(step, guess, multipliers)


class _Search:
    """Rows and bounds are kept in one list of limits, with the rows first."""

    def __init__(self, quadratic: Quadratic, polytope: Polytope, start: Array) -> None:
        self._quadratic, self._matrix, self._polytope = quadratic, polytope.matrix, polytope
        self._step, self._count = start, len(polytope.matrix)
        self._limits = Box(
            np.concatenate([polytope.limits.lower, polytope.box.lower]),
            np.concatenate([polytope.limits.upper, polytope.box.upper]),
        )
        slack = np.zeros(self._count + start.size)
        slack[: self._count] = polytope.rounding(start)
        self._sides = sides(self._along(start), self._limits, slack)
        self._equal: Mask = self._limits.lower == self._limits.upper
        self._reach = 1.01 * length(polytope.box.upper - polytope.box.lower)
        # Curvature that is rounding beside the whole Hessian must not pass for a direction.
        self._curvature_rounding = 10 * EPSILON * float(np.abs(quadratic.hessian).max())
        self._idle = 0
        self._last: Array = np.zeros(start.size)  # the last direction, if a limit blocked it

    def run(self) -> Solution:
        """Alternate minimising over an active set with dropping a limit of the wrong sign."""
        most = 50 + 5 * self._sides.size
        for remaining in range(most, -1, -1):
            active_set = ActiveSet(
                self._matrix, self._sides[: self._count].copy(), self._sides[self._count :].copy()
            )
            finished = not remaining or self._idle > most // 3
            if not finished and self._advance(self._direction(active_set)):
                continue
            gradient, noise = self._gradient()
            multipliers = active_set.multipliers(gradient)
            of_limits = np.concatenate([multipliers, -gradient - multipliers @ self._matrix])
            noise += 10 * EPSILON * length(multipliers)
            if finished or not self._release(of_limits * self._sides, noise):
                break
        box = self._polytope.box
        step = np.where(active_set.free, box.clip(self._step), limit_on(box, active_set.bounds))
        return Solution(step, active_set, multipliers)

    def _along(self, step: Array) -> Array:
        return np.concatenate([self._matrix @ step, step])

    def _gradient(self) -> tuple[Array, float]:
        gradient, change = self._quadratic.gradient, self._quadratic.hessian @ self._step
        rounding = 10 * EPSILON * (length(gradient) + length(change))
        return gradient + change, self._quadratic.noise + rounding

    def _direction(self, active_set: ActiveSet) -> Array:
        """The best step that keeps the active set, within a ball around the box."""
        null = active_set.null
        if not null.size:
            return np.zeros(self._step.size)
        gradient, noise = self._gradient()
        # While what is left of the last direction curves down, no decomposition is needed.
        rest = null @ (self._last @ null)
        size = length(rest)
        curves_down = rest @ self._quadratic.hessian @ rest < -self._curvature_rounding * size**2
        if curves_down and size > MINOR * self._reach and gradient @ rest < 0:
            return rest * (self._reach / size)
        hessian, reduced = null.T @ self._quadratic.hessian @ null, gradient @ null
        hessian.flat[:: len(hessian) + 1] += self._curvature_rounding + noise / self._reach
        flat = length(reduced) <= noise
        direction = null @ exact_step(reduced * (not flat), Symmetric(hessian), self._reach, noise)
        if flat and self._ratio(-direction)[0] > self._ratio(direction)[0]:
            return -direction  # pure negative curvature, which is as good either way
        return direction

    def _ratio(self, direction: Array) -> tuple[float, int, int]:
        """How far along the direction the first limit lies, which it is, and its side."""
        rates = self._along(direction)
        gaps = np.where(rates > 0, self._limits.upper, self._limits.lower) - self._along(self._step)
        nearing = (self._sides == 0) & (np.abs(rates) > _GRAZING * length(direction))
        ratios = np.where(nearing, np.maximum(gaps / rates, 0.0), math.inf)
        nearest = float(ratios.min())
        index = int(np.argmax(np.abs(rates) * (ratios == nearest)))  # the best pivot among ties
        return nearest, index, 1 if rates[index] > 0 else -1

    def _advance(self, direction: Array) -> bool:
        """Step as far as the limits allow. True if one of them blocked the way."""
        if not direction.any():
            return False
        fraction, index, side = self._ratio(direction)
        moved = min(fraction, 1.0) * direction
        self._idle = 0 if length(moved) > EPSILON * self._reach else self._idle + 1
        self._step, self._last = self._step + moved, direction * (fraction < 1)
        if fraction >= 1:
            return False
        self._sides[index] = side
        return True

    def _release(self, signed: Array, noise: float) -> bool:
        """Drop a limit whose multiplier has the wrong sign. False if none has."""
        wrong = np.flatnonzero((self._sides != 0) & ~self._equal & (signed < -noise))
        if wrong.size:
            self._sides[wrong[np.argmin(signed[wrong])]] = 0
            self._idle += 1
        return bool(wrong.size)
