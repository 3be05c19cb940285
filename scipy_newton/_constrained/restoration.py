"""Restoration: trust-region Newton steps on the squared violation, ignoring f."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.levels import ACCEPTABLE, BRISK, GOOD, GROWTH, POOR, SINGLE_PRECISION
from scipy_newton._core.problem import Move
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Step, StepLimits, accepted, improved, stalled
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import Matrix, gram, scaled, with_diagonal
from scipy_newton._linalg.polytope import Polytope
from scipy_newton._linalg.quadratic_program import Quadratic, solve_quadratic
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.box_model import BoxModel

# A step that promises less than this fraction of the squared violation is not worth trying.
_SETTLED = 1e-11
# Gauss-Newton steps converge only linearly, so they must promise this share of the violation².
_ROUGHLY_SETTLED = 1e-7
# The first damping of a sparse step, in natural units.
_FIRST_DAMPING = 1e-6
# The least damping.
_LEAST_DAMPING = 1e-14
# Stale derivatives are replaced after this many rejections in a row.
_PATIENCE = 3
# Distances, in units, at which a stationary point is tested for being a degenerate saddle.
_PROBES = (1e-2, 0.1, 1.0)


class RestorationStepper(ABC):
    """A stepper that stalls only where the violation is locally least."""

    radius = 1.0

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        self._problem, self._limits = problem, limits

    def advance(self, point: ConstrainedIterate) -> Step:
        """A point that violates the constraints less."""
        problem = self._problem
        residuals = self._residuals(point, point.first_order.values[1:])
        squares = float(residuals @ residuals) / 2
        for tries, (model, step) in enumerate(self._steps(point, residuals), 1):
            x = problem.box.landed(point.x + step / model.scale, step, model.box)
            actual = squares - self._squares(point, x)
            ratio = actual / model.decrease(step)
            if ratio > ACCEPTABLE and (new := self._accept(point, x)) is not None:
                self._adapt(step, ratio, actual / squares)
                return accepted(new)
            if tries == _PATIENCE and (better := problem.refreshed(point)):
                return improved(better)
        better = problem.refreshed(point)
        return improved(better) if better else self._probe(point, squares)

    @abstractmethod
    def _steps(
        self, point: ConstrainedIterate, residuals: Array
    ) -> Iterator[tuple[QuadraticModel, Array]]:
        """Ever shorter steps, each with its model, while they are worth trying."""

    @abstractmethod
    def _adapt(self, step: Array, ratio: float, removed: float) -> None:
        """Learn from an accepted step, which `removed` this fraction of the squared violation."""

    def _residuals(self, point: ConstrainedIterate, values: Array) -> Array:
        """The violations, less the rounding in some rows, which would hide a gain in the rest."""
        excess = values - point.feasibility.aims.clip(values)
        excess[np.abs(excess) <= point.feasibility.noise] = 0.0
        return excess / self._problem.units.rows[1:]

    def _noise(self, point: ConstrainedIterate, residuals: Array) -> float:
        return float(np.abs(residuals) @ (point.feasibility.noise / self._problem.units.rows[1:]))

    def _squares(self, point: ConstrainedIterate, x: Array) -> float:
        self._problem.budget.check_time()
        residuals = self._residuals(point, self._problem.trials.constraints(x))
        return float(residuals @ residuals) / 2

    def _accept(self, point: ConstrainedIterate, x: Array) -> ConstrainedIterate | None:
        if self._limits.overshoot(x - point.x) > 1:
            return None
        value = self._problem.trials.value(x)
        return self._problem.move(point, x, value, Move.JUMP) if np.isfinite(value) else None

    def _base_point(
        self, point: ConstrainedIterate, residuals: Array
    ) -> tuple[DifferencingPoint, Matrix]:
        """Half the squared violation, with its Gauss-Newton Hessian."""
        problem, squares = self._problem, float(residuals @ residuals) / 2
        jacobian = scaled(point.first_order.slopes, 1 / problem.units.rows[1:])
        violated = jacobian[problem.stack.equal | (residuals != 0)]
        hessian = gram(violated) if sparse.issparse(violated) else violated.T @ violated
        gradient = residuals @ jacobian
        base = DifferencingPoint(point.x, squares, problem.box, point.size, 0.0, gradient, hessian)
        return base, hessian

    def _probe(self, point: ConstrainedIterate, squares: float) -> Step:
        """xyz >= 1 has neither gradient nor curvature at the origin, yet it can be met."""
        problem = self._problem
        weights = [generic_weights(point.x.size, seed) for seed in range(3)]
        units = problem.units.variables
        # A variable that has stayed near zero has a tiny unit, whatever its true scale.
        wider = [np.maximum(units, 1.0)] if units.min() < _PROBES[1] else []
        for lengths in [distance * units for distance in _PROBES] + wider:
            for direction in (np.abs(weights[0]), *weights):
                for sign in (1, -1):
                    step = sign * direction * lengths
                    x = problem.box.clip(point.x + step)
                    lower = self._squares(point, x) < (1 - 1e-7) * squares
                    if lower and (new := self._accept(point, x)) is not None:
                        return accepted(new)
        return stalled(point)


class Restoration(RestorationStepper):
    """Trust-region steps: Gauss-Newton's while they are brisk, and then Newton's."""

    _slow = False

    def _steps(
        self, point: ConstrainedIterate, residuals: Array
    ) -> Iterator[tuple[QuadraticModel, Array]]:
        squares, noise = float(residuals @ residuals) / 2, self._noise(point, residuals)
        model, rejections = self._model(point, residuals, noise), 0
        # The radius is at least SINGLE_PRECISION times the violation, however far away the
        # constraints are.
        self.radius = max(self.radius, SINGLE_PRECISION * length(residuals))
        while True:
            step = self._step(point, model)
            predicted = model.decrease(step)
            if not self._slow and (predicted < BRISK * squares or rejections > 1):
                self._slow = True
                model = self._model(point, residuals, noise)
            elif predicted > max(noise, _SETTLED * squares):
                yield model, step
                self.radius, rejections = length(step) / 4, rejections + 1
            else:
                self.radius = 1.0
                return

    def _adapt(self, step: Array, ratio: float, removed: float) -> None:
        self._slow = removed < BRISK
        if ratio > GOOD:
            self.radius = max(self.radius, GROWTH * length(step))
        elif ratio < POOR:
            self.radius = length(step) / 2

    def _model(self, point: ConstrainedIterate, residuals: Array, noise: float) -> BoxModel:
        problem, rows = self._problem, self._problem.units.rows[1:]
        base, hessian = self._base_point(point, residuals)
        if self._slow:
            hessian += problem.weighted_hessian(point, np.append(0.0, residuals / rows))
        return BoxModel(base, hessian, noise + EPSILON * base.value, 1 / problem.units.variables)

    def _step(self, point: ConstrainedIterate, model: BoxModel) -> Array:
        kept = self._problem.stack.kept
        if not kept.any():
            return bounded_step(model, self.radius)
        cube = point.linearisation.within(self.radius / np.sqrt(point.x.size))
        limits = Box(cube.limits.lower[kept], cube.limits.upper[kept])
        quadratic = Quadratic(model.gradient, model.hessian, model.gradient_noise)
        return solve_quadratic(quadratic, Polytope(cube.matrix[kept], limits, cube.box)).step


class SparseRestoration(RestorationStepper):
    """Damped Gauss-Newton steps, since a convex model in a box can be solved at any size."""

    _damping = _FIRST_DAMPING

    def _steps(
        self, point: ConstrainedIterate, residuals: Array
    ) -> Iterator[tuple[QuadraticModel, Array]]:
        units, noise = self._problem.units.variables, self._noise(point, residuals)
        base, hessian = self._base_point(point, residuals)
        hessian, opening = scaled(hessian, units, units), self._damping
        while True:
            damped = with_diagonal(hessian, np.full(units.size, self._damping))
            model = LargeModel(base, noise, 1 / units, damped, QuadraticSolver())
            if model.decrease(model.newton_step) > max(noise, _ROUGHLY_SETTLED * base.value):
                yield model, model.newton_step
                self._damping *= 10
            elif opening == self._damping > _LEAST_DAMPING:  # it may hide a long way down
                opening = self._damping = _LEAST_DAMPING
            else:
                self._damping = _FIRST_DAMPING
                return

    def _adapt(self, step: Array, ratio: float, removed: float) -> None:
        change = 0.1 if ratio > GOOD else 3 if ratio < POOR else 1
        self._damping = max(change * self._damping, _LEAST_DAMPING)
