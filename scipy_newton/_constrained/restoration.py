"""Restoration: trust-region Gauss-Newton steps on the squared violation, ignoring f."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.problem import Move
from scipy_newton._core.stepper import Step, StepLimits, accepted, improved, stalled
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._large.trust_region import best_step
from scipy_newton._levels import (
    ACCEPTABLE,
    PATIENCE,
    ROOT_EPSILON,
    ROUNDING,
    SHRINKAGE,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import gram, scaled, with_diagonal
from scipy_newton._linalg.polytope import Polytope
from scipy_newton._linalg.quadratic_program import Quadratic, solve_quadratic
from scipy_newton._unconstrained.box_model import BoxModel
from scipy_newton._unconstrained.trust_region import next_radius

# Distances, in units, at which a stationary point is tested for being a degenerate saddle.
_PROBES = (1e-2, 0.1, 1.0)


class Restoration:
    """A stepper that stalls only where the violation is locally least."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        self._problem, self._limits, self.radius = problem, limits, 1.0

    def advance(self, point: ConstrainedIterate) -> Step:
        """A point that violates the constraints less."""
        problem, model, rejections = self._problem, self._model(point), 0
        squares = self._squares(point, point.x)
        # The radius keeps in step with the violation, however far away the constraints are.
        self.radius = max(self.radius, SINGLE_PRECISION * math.sqrt(squares))
        while (predicted := model.decrease(step := self._step(point, model))) > model.noise:
            x = problem.box.landed(point.x + step / model.scale, step, model.box)
            ratio = (squares - self._squares(point, x)) / predicted
            self.radius = next_radius(self.radius, length(step), ratio)
            if ratio > ACCEPTABLE and (new := self._accept(point, x)) is not None:
                return accepted(new)
            self.radius, rejections = SHRINKAGE * length(step), rejections + 1
            if rejections > PATIENCE and (better := problem.refreshed(point)):
                return improved(better)
        self.radius, better = 1.0, problem.refreshed(point)
        return improved(better) if better else self._probe(point, squares)

    def _model(self, point: ConstrainedIterate) -> BoxModel | LargeModel:
        """That of half the squared violation, in natural units."""
        problem, units, rows = (
            self._problem,
            self._problem.units.variables,
            self._problem.units.rows[1:],
        )
        residuals = self._residuals(point, point.first_order.values[1:])
        squares, jacobian = (
            float(residuals @ residuals) / 2,
            scaled(point.first_order.slopes, 1 / rows),
        )
        violated = jacobian[problem.stack.equal | (residuals != 0)]
        # Gauss-Newton steps converge only linearly to a violation that is not zero.
        noise = float(np.abs(residuals) @ (point.feasibility.noise / rows)) + ROOT_EPSILON * squares
        base = DifferencingPoint(
            point.x, squares, problem.box, point.size, 0.0, residuals @ jacobian
        )
        if not sparse.issparse(violated):
            return BoxModel(base, violated.T @ violated, noise, 1 / units)
        hessian = with_diagonal(scaled(gram(violated), units, units), np.full(units.size, ROUNDING))
        return LargeModel(base, noise, 1 / units, hessian, QuadraticSolver())

    def _step(self, point: ConstrainedIterate, model: BoxModel | LargeModel) -> Array:
        kept = self._problem.stack.kept
        if isinstance(model, LargeModel) or not kept.any():
            return best_step(model, self.radius)
        cube = point.linearisation.within(self.radius / np.sqrt(point.x.size))
        limits = Box(cube.limits.lower[kept], cube.limits.upper[kept])
        quadratic = Quadratic(model.gradient, model.hessian, model.gradient_noise)
        return solve_quadratic(quadratic, Polytope(cube.matrix[kept], limits, cube.box)).step

    def _residuals(self, point: ConstrainedIterate, values: Array) -> Array:
        """The violations, less the rounding in some rows, which would hide a gain in the rest."""
        excess = values - point.feasibility.aims.clip(values)
        excess[np.abs(excess) <= point.feasibility.noise] = 0.0
        return excess / self._problem.units.rows[1:]

    def _squares(self, point: ConstrainedIterate, x: Array) -> float:
        self._problem.budget.check_time()
        residuals = self._residuals(point, self._problem.trials.constraints(x))
        return float(residuals @ residuals) / 2

    def _accept(self, point: ConstrainedIterate, x: Array) -> ConstrainedIterate | None:
        if self._limits.overshoot(x - point.x) > 1:
            return None
        value = self._problem.trials.value(x)
        return self._problem.move(point, x, value, Move.JUMP) if np.isfinite(value) else None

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
