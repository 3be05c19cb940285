"""Compares the model with f along short steps, so that a verdict rests on values that were seen."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._levels import AMPLE, CLEAR, NEARBY, PRECISE, SECOND_STEP, SIGNIFICANT
from scipy_newton._linalg.dense import unit_rows
from scipy_newton._linalg.generic import generic_weights

# The predicted rise ≥ this · the Newton decrement, so that a cubic term would outweigh it.
_DECREMENTS = 3e3
# Where f is as good as zero, its noise grows with the step, so the rise is this multiple instead.
_RISE_FROM_ZERO = 1e10
# The model holds if it predicts a change in f to this fraction.
_AGREEMENT = 0.2
# If it misses by more than the noise, it has to hold behind x too, at these shares of the steps.
_BEHIND = (1.5, 0.5)


class ModelCheck:
    """One step tests every direction of clear curvature at once, and bisection finds any at fault.

    Directions and steps are rows, in the user's units.
    """

    def __init__(self, problem: Problem, point: Iterate) -> None:
        self._problem, self._point, self._model = problem, point, point.model
        model, vanished = point.model, problem.trials.is_negligible(point.value)
        self._rise = AMPLE * model.noise
        if vanished:
            self._rise = max(_RISE_FROM_ZERO * model.noise, _DECREMENTS * point.value)
        self.trusted = True  # whether f has followed the model along a generic step
        self.accurate = True  # whether f has followed the model as closely as it should
        self.mispredicted: list[Array] = []  # the steps of clear curvature along which it has not
        self.miss = math.inf  # by how much the last check failed to predict f

    def suspects(self) -> Array:
        """The directions that have to be searched, unless the model is not `trusted` at all."""
        groups, doubtful = self._groups()
        generic, none = self._generic_step(0), doubtful[:0]
        # As a rule there is one group, and one call tests it along with the generic step.
        if groups and self._predicts(generic, groups[0]):
            groups = groups[1:]
        elif not self._predicts(generic, none):
            self.trusted = False
            return none
        accurate, miss = self.accurate, self.miss
        found = [step for group in groups for step in self._mispredicted(group)]
        self.accurate, self.miss, self.mispredicted = accurate, miss, found
        return np.vstack([doubtful, *found])

    def _groups(self) -> tuple[list[Array], Array]:
        """Groups of conjugate steps with equal predicted rises, and the other directions."""
        model, point, free = self._model, self._point, self._model.free
        directions, curvatures = self._conjugate()
        lengths = headroom(directions, NEARBY * np.maximum(point.size, 1.0))
        wanted = max(self._rise, _DECREMENTS * model.decrement)
        rises = np.minimum(curvatures * lengths * lengths / 2, wanted)
        # A curvature is small beside the largest. Beside the unit it is only if f cannot show it.
        soft = curvatures < free.softness * np.maximum(free.stiffest, rises < wanted)
        # A given Hessian has no error to hide in, so one test may clear its small curvatures too.
        problem = self._problem
        firm = (curvatures > 0) & ~(soft & problem.differenced_curvature)
        # An exact gradient resolves curvature that is too slight for f to show.
        firm &= rises > (0.0 if problem.exact_gradient else PRECISE / AMPLE * self._rise)
        # Directions are tested together if the rises that they allow are within a factor of 100.
        ranks = np.where(firm, np.ceil(np.log(wanted / rises) / math.log(CLEAR)), -1)
        groups = [
            directions[own] * np.sqrt(2 * rises[own].min() / curvatures[own])[:, None]
            for own in (ranks == rank for rank in sorted(set(ranks[firm])))
        ]
        # Where the steps had to be short of an inflection, follow the Newton step towards it.
        newton = -((directions * model.scale) @ model.gradient) / np.abs(curvatures)
        near = firm & (_DECREMENTS * curvatures * newton * newton / 2 > rises)
        onward = (newton[near] @ directions[near])[None][: int(near.any())]
        return groups, np.vstack([onward, directions[~firm]])

    def _conjugate(self) -> tuple[Array, Array]:
        """Directions of unit scaled length in which the curvature was measured, and its values."""
        model, free, sampled = self._model, self._model.free, self._point.curvature.sampled
        if sampled is not None:
            scaled = unit_rows(sampled * model.scale)
            return scaled / model.scale, np.einsum("ij,ij->i", scaled @ model.hessian, scaled)
        seen = ~free.factor.null
        vectors = free.expanded(free.factor.eigenvectors[:, seen]).T
        return vectors / model.scale, free.factor.eigenvalues[seen]

    def _mispredicted(self, steps: Array) -> list[Array]:
        if self._predicts(np.zeros(self._point.x.size), steps):
            return []
        if len(steps) == 1:
            return [steps[0]]
        return [step for half in np.array_split(steps, 2) for step in self._mispredicted(half)]

    def gradient_agrees(self) -> bool:
        """Whether the gradient predicts f's slope, whatever the curvature."""
        step = self._generic_step(0)
        measured = 4 * self._change(step / 2) - self._change(step)
        allowed = 1e-3 * abs(measured) + SIGNIFICANT * self._model.noise
        return abs(measured - self._terms(step)[0]) <= allowed

    def curvature_ratio(self, seed: int) -> float:
        """f's curvature over the model's along a generic step; NaN if f is not quadratic there."""
        step = self._generic_step(seed)
        step = np.where(self._problem.box.clearance(self._point.x) > 4 * np.abs(step), step, 0.0)
        near, far = (self._change(times * step) + self._change(-times * step) for times in (1, 4))
        quadratic = abs(far - 16 * near) < near / 10
        return float(np.divide(near, 2 * self._terms(step)[1])) if quadratic else math.nan

    def _generic_step(self, seed: int) -> Array:
        """It also leaves each active bound, which tests the sign of the gradient there."""
        model, point = self._model, self._point
        rise = self._rise / math.sqrt(point.x.size)
        # Where the scaled curvature is far above 1, a longer step would hide other errors.
        free = math.sqrt(rise / max(model.free.stiffest, 1.0))
        lengths = np.where(model.free.mask, free, rise / np.abs(model.gradient))
        lengths = np.minimum(lengths / model.scale, NEARBY * point.size)
        step = lengths * generic_weights(point.x.size, seed)
        if (sampled := point.curvature.sampled) is not None:  # elsewhere the model is a guess
            weights = generic_weights(len(sampled), seed) * headroom(sampled, lengths)
            step = np.where(model.free.mask, weights @ sampled, step)
        step = self._inward(step)
        across = step - self._problem.feasible_set.tangent(point, step)
        return step / max(float(np.abs(across / point.size).max()) / SECOND_STEP, 1.0)

    def _predicts(self, step: Array, conjugate: Array) -> bool:
        """Whether f follows the model over `step` plus a generic combination of conjugate ones."""
        count = len(conjugate)
        weights = generic_weights(count, 1)
        if not self._predicts_once(self._inward(step + weights @ conjugate), count):
            return False
        # A differenced Hessian can match a cubic term on one side, or a kink at one distance, and
        # a variable's parts in one combination can cancel.
        rough = self.miss > SIGNIFICANT * self._model.noise
        if not (rough and self._problem.differenced_curvature):
            return True
        behind = (weights * np.linspace(*_BEHIND, count)) @ conjugate
        return self._predicts_once(self._inward(_BEHIND[1] * step - behind), count)

    def _predicts_once(self, step: Array, count: int) -> bool:
        linear, quadratic = self._terms(step)
        self.miss = abs(self._change(step) - linear - quadratic)
        excess, size = self.miss - SIGNIFICANT * self._model.noise, abs(linear) + abs(quadratic)
        self.accurate = excess <= self._point.curvature.accuracy * size
        # The error allowed to the whole must not be able to hide that of any one direction.
        return excess <= min(_AGREEMENT, 1 / max(4 * count, 1)) * size

    def _inward(self, step: Array) -> Array:
        x, box = self._point.x, self._problem.box
        return (x + (box.turned_inward(x, step) if box.bounded else step)) - x

    def _terms(self, step: Array) -> tuple[float, float]:
        scaled = step * self._model.scale
        return float(self._model.gradient @ scaled), self._model.curvature_along(scaled) / 2

    def _change(self, step: Array) -> float:
        point = self._point
        x = self._problem.box.clip(point.x + step)
        with self._problem.calls.context.probing(silent=False):
            return self._problem.feasible_set.merit(point, x) - point.value
