"""Searches for a lower point along directions in which the model cannot be taken at its word."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._linalg.dense import eigen, length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._termination.valley import valley_correction

# Curvature that was expected to be this many times what it is may be on its way through zero.
_FADING = 1.2
# A change in f counts if it is this many times the noise, beyond what the model concedes.
_SIGNIFICANT, _CONCEDED = 10.0, 3.0
_CLOSE = 0.05  # the share of a predicted rise that f may miss it by
# A valley along which f first shows a rise after this fraction of x is as good as level.
_UNDETERMINED = 1e-2
_STRIDE = 8.0


class Probes:
    """Looks around one point. Directions and steps are rows, in the user's units.

    `conceded` is a decrease that the model predicts, and that has been judged not worth having.
    """

    def __init__(self, problem: Problem, point: Iterate, conceded: float) -> None:
        self._problem, self._point = problem, point
        self._model = point.model
        self._reach = np.maximum(point.size, 1.0)
        self._threshold = _SIGNIFICANT * self._model.noise + _CONCEDED * conceded
        self.flat: list[Array] = []  # directions in which f is not the parabola that H describes
        self.level: list[Array] = []  # steps along which f never rises, though it does behind

    @cached
    def null_directions(self) -> Array:
        """Free directions whose curvature cannot be told from zero."""
        factor, curvature = self._model.free.factor, self._point.curvature
        if factor.definite and curvature.unresolved is None:
            return np.zeros((0, self._point.x.size))
        found = self._unscaled(factor.eigenvectors[:, factor.null])
        if curvature.unresolved is not None:
            found = np.vstack([found, curvature.unresolved])
        # One that needs a held variable to move is no freedom of the answer.
        scaled = found * self._model.scale
        inner = self._model.free.reduced(scaled)
        return self._unscaled(inner[(inner**2).sum(axis=1) > 0.99 * (scaled**2).sum(axis=1)].T)

    def _doubtful_directions(self) -> Array:
        """Those of negative or very small curvature, and those where it fell over the last step."""
        model, prior, factor = self._model, self._point.curvature.prior, self._model.free.factor
        if not factor.matrix.size:
            return np.zeros((0, self._point.x.size))
        soft = factor.eigenvalues < model.free.softness * max(1.0, model.free.stiffest)
        whitening = factor.eigenvectors[:, ~soft] / np.sqrt(factor.eigenvalues[~soft])
        if prior is not None and whitening.size:  # with no last step, any of them could be fading
            expected = model.free.reduced_matrix(prior / model.scale[:, None] / model.scale)
            ratios, turned = eigen(np.nan_to_num(whitening.T @ expected @ whitening))
            whitening = whitening @ turned[:, ratios > _FADING]
        return self._unscaled(np.hstack([factor.eigenvectors[:, soft & ~factor.null], whitening]))

    def all_directions(self) -> Array:
        """The eigenvectors of the free variables, and the axes of the held ones."""
        held = self._model.free.leaving_directions() / self._model.scale
        return np.vstack([self._unscaled(self._model.free.factor.eigenvectors), held])

    def around_minimum(self, everywhere: bool) -> Iterate | None:
        """A clearly lower point along a direction that is in doubt, or along any."""
        others = self.all_directions() if everywhere else self._doubtful_directions()
        escapes = self._problem.feasible_set.escape_directions(self._point)
        return self.lower_point(np.vstack([escapes, self.null_directions, others]))

    def lower_point(self, directions: Array) -> Iterate | None:
        """A clearly lower point along one of the directions, or a blend of the flat ones."""
        lower = self._search(directions)
        if lower is None and len(self.flat) > 1:
            # xyz is level along every axis through the origin, yet that is no minimum.
            flat = np.array(self.flat)
            weights = np.array([generic_weights(len(flat), seed) for seed in range(3)])
            alike = flat * headroom(flat, self._point.size)[:, None]
            lower = self._search(np.vstack([weights, np.abs(weights[0])]) @ alike)
            del self.flat[len(flat) :]
        return lower

    def _search(self, directions: Array) -> Iterate | None:
        for direction in directions:
            first = self._first_step(direction)
            if self._rises_as_predicted(first):
                continue
            flat = self._is_flat(first)
            if flat:
                self.flat.append(direction)
            level = []
            for step in (first, -first):
                x, value, never_rose = self._walk(step, bend=flat)
                level += [step] * never_rose
                if value < self._point.value - self._threshold:
                    lower = self._problem.objective.move(self._point, x, value, Move.JUMP)
                    if lower is not None:
                        return lower
            if len(level) == 1 and self._problem.box.room(self._point.x, level[0]) == np.inf:
                self.level += level
        return None

    def _unscaled(self, columns: Array) -> Array:
        return self._model.free.expanded(columns).T / self._model.scale

    def _model_curvature(self, step: Array) -> float:
        return self._model.curvature_along(step * self._model.scale)

    def _first_step(self, direction: Array) -> Array:
        """Where the model expects a clear rise, within sensible fractions of x."""
        unit = float(headroom(direction[None], self._point.size)[0])
        factor = np.sqrt(30 * self._threshold / np.abs(self._model_curvature(direction)))
        step: Array = np.clip(factor, 1e-11 * unit, 1e-3 * unit) * direction
        return step

    def _rises_as_predicted(self, step: Array) -> bool:
        """With an exact slope, a parabola that holds on one side holds on the other."""
        problem, point = self._problem, self._point
        if not problem.derivatives.exact_gradient:
            return False
        predicted = self._model_curvature(step) / 2
        inside = min(problem.box.room(point.x, step), problem.box.room(point.x, -step)) >= 1
        if not (inside and predicted > _SIGNIFICANT * self._threshold):
            return False
        rise = problem.feasible_set.project(point, point.x + step)[1] - point.value
        slope = float(self._model.gradient @ (step * self._model.scale))
        return abs(rise - slope - predicted) < _CLOSE * predicted

    def _is_flat(self, step: Array) -> bool:
        """Whether f fails to bend as the model says, at the first distance where either shows."""
        box, x = self._problem.box, self._point.x
        room = min(box.room(x, step), box.room(x, -step), headroom(step[None], self._reach)[0])
        multiple = shortest = (
            min(_STRIDE**3, room) if self._problem.trials.is_negligible(self._point.value) else 1.0
        )
        while 1 <= multiple <= room:
            bend, expected = self._bend(multiple * step), self._model_curvature(multiple * step)
            if not np.isfinite(bend):
                return False
            if not max(abs(bend), abs(expected)) < 10 * self._threshold:
                return not expected / 2 < bend < 2 * expected or self._climbs_out(multiple * step)
            multiple *= _STRIDE
        return bool(multiple > shortest)

    def _climbs_out(self, step: Array) -> bool:
        """Whether the rise is only that of leaving a level valley, which differences can miss."""
        model, point = self._model, self._point
        size = length(step * model.scale)
        if (
            self._problem.derivatives.exact_gradient
            or self._model_curvature(step) > model.free.softness * size * size
        ):
            return False
        if size > _UNDETERMINED * length(point.size * model.scale):
            return True
        x, value = self._problem.feasible_set.project(point, point.x + step)
        return self._back_to_valley(x, value)[1] - point.value < (value - point.value) / 2

    def _bend(self, step: Array) -> float:
        point = self._point
        values = [
            self._problem.feasible_set.project(point, point.x + sign * step)[1] for sign in (1, -1)
        ]
        return sum(values) - 2 * point.value

    def _walk(self, step: Array, bend: bool) -> tuple[Array, float, bool]:
        """Stride outward until f rises. Returns the lowest point, and whether f never rose."""
        point, lowest = self._point, (self._point.x, self._point.value)
        limit, previous = float(headroom(step[None], self._reach)[0]), point.x
        multiple = 1.0
        while True:
            x, value = self._problem.feasible_set.project(
                point, point.x + min(multiple, limit) * step
            )
            if multiple > 1 and np.array_equal(x, previous):
                return *lowest, True  # held by the bounds
            if bend and value > lowest[1] + self._threshold:
                x, value = self._back_to_valley(x, value)
                bend = value <= lowest[1] + self._threshold
            if not value <= lowest[1] + self._threshold:
                return *lowest, False
            if value < lowest[1]:
                lowest = (x, value)
            if multiple >= limit:
                return *lowest, True
            previous, multiple = x, multiple * _STRIDE

    def _back_to_valley(self, x: Array, value: float) -> tuple[Array, float]:
        """A straight line climbs out of a curved valley, even one that leads downhill."""
        problem, model, point = self._problem, self._model, self._point
        if model.free.dimension < 2:
            return x, value
        step = (x - point.x) * model.scale
        gradient = problem.derivatives.gradient_at(point, x, value) / model.scale
        correction, gain = valley_correction(model, step, gradient)
        if not gain > (value - point.value) / 2:
            return x, value
        return problem.feasible_set.project(point, problem.displaced(point, step + correction))
