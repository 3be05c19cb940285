"""Optimal control by implicit Euler steps, as large sparse constrained problems.

The variables come in stages: the state at the end of a step, then the control during it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from benchmarks.large_problems import Problem


@dataclass(frozen=True)
class Dynamics:
    """Functions of one stage. `outputs` are the states' rates, then quantities to keep ≥ 0."""

    initial: tuple[float, ...]
    duration: float
    outputs: Callable[..., list[np.ndarray]]
    slopes: Callable[..., dict[tuple[int, int], Any]]  # by (output, variable)
    curvatures: Callable[..., dict[tuple[int, int, int], Any]]  # by (output, variable, variable)


def van_der_pol(size: int) -> Problem:
    """Bring an oscillator to rest with a bounded force."""
    dynamics = Dynamics(
        initial=(1.0, 0.5),
        duration=10.0,
        outputs=lambda x, speed, force: [speed, (1 - x**2) * speed - x + force],
        slopes=lambda x, speed, force: {
            (0, 1): 1.0,
            (1, 0): -2 * x * speed - 1,
            (1, 1): 1 - x**2,
            (1, 2): 1.0,
        },
        curvatures=lambda x, speed, force: {
            (1, 0, 0): -2 * speed,
            (1, 0, 1): -2 * x,
            (1, 1, 0): -2 * x,
        },
    )
    steps = size // 3
    problem = _tracking(dynamics, np.zeros((steps, 3)), np.array([1.0, 1.0, 0.5]))
    limits = np.tile([np.inf, np.inf, 0.6], steps)
    return replace(problem, bounds=Bounds(-limits, limits))


def swerving_car(size: int) -> Problem:
    """Steer along a straight road at unit speed, keeping out of a disc that blocks it."""
    dynamics = Dynamics(
        initial=(0.0, 0.0, 0.0),
        duration=10.0,
        outputs=lambda x, y, heading, turn: [
            np.cos(heading),
            np.sin(heading),
            turn,
            (x - 5) ** 2 + (y + 1.5) ** 2 - 4,
        ],
        slopes=lambda x, y, heading, turn: {
            (0, 2): -np.sin(heading),
            (1, 2): np.cos(heading),
            (2, 3): 1.0,
            (3, 0): 2 * (x - 5),
            (3, 1): 2 * (y + 1.5),
        },
        curvatures=lambda x, y, heading, turn: {
            (0, 2, 2): -np.cos(heading),
            (1, 2, 2): -np.sin(heading),
            (3, 0, 0): 2.0,
            (3, 1, 1): 2.0,
        },
    )
    road = np.zeros((size // 4, 4))
    road[:, 0] = np.linspace(0, dynamics.duration, len(road) + 1)[1:]
    return _tracking(dynamics, road, np.array([0.1, 1.0, 0.1, 0.05]))


def _tracking(dynamics: Dynamics, reference: np.ndarray, weights: np.ndarray) -> Problem:
    """Minimise the integral of the weighted squares of the distance from `reference`."""
    steps, target = len(reference), reference.ravel()
    diagonal = np.tile(weights, steps) * dynamics.duration / steps
    return Problem(
        target.copy(),
        lambda z: float(diagonal @ (z - target) ** 2 / 2),
        lambda z: diagonal * (z - target),
        lambda z: sparse.diags(diagonal, format="csr"),
        constraints=_Transcription(dynamics, reference).constraint(),
    )


class _Transcription:
    """For each stage: step × rate - change of state = 0, then the inequalities."""

    def __init__(self, dynamics: Dynamics, stages: np.ndarray) -> None:
        self.dynamics, self.states = dynamics, len(dynamics.initial)
        self.steps, self.width = stages.shape
        self.height = len(dynamics.outputs(*stages.T))
        self.is_rate = np.arange(self.height) < self.states
        self.factors = np.where(self.is_rate, dynamics.duration / self.steps, 1.0)
        difference = sparse.eye(self.steps) - sparse.eye(self.steps, k=-1)
        states = np.eye(self.height, self.width) * self.is_rate[:, None]
        self.change = sparse.kron(difference, sparse.coo_matrix(states), format="csr")

    def constraint(self) -> NonlinearConstraint:
        upper = np.tile(np.where(self.is_rate, 0.0, np.inf), self.steps)
        lower = np.zeros(upper.size)
        return NonlinearConstraint(self.values, lower, upper, jac=self.jacobian, hess=self.hessian)

    def values(self, z: np.ndarray) -> np.ndarray:
        rows = np.column_stack(self.dynamics.outputs(*self._columns(z))) * self.factors
        rows[0, : self.states] += self.dynamics.initial
        return rows.ravel() - self.change @ z

    def jacobian(self, z: np.ndarray) -> sparse.csr_matrix:
        entries = [
            (output, variable, self.factors[output] * slope)
            for (output, variable), slope in self.dynamics.slopes(*self._columns(z)).items()
        ]
        return self._blocks(entries, self.height) - self.change

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> sparse.csr_matrix:
        weights = multipliers.reshape(self.steps, self.height) * self.factors
        curvatures = self.dynamics.curvatures(*self._columns(z))
        entries = [
            (row, column, weights[:, output] * curvature)
            for (output, row, column), curvature in curvatures.items()
        ]
        return self._blocks(entries, self.width)

    def _columns(self, z: np.ndarray) -> np.ndarray:
        return z.reshape(self.steps, self.width).T

    def _blocks(self, entries: list[tuple[int, int, Any]], height: int) -> sparse.csr_matrix:
        """A block for each stage, down the diagonal. Repeated entries add up."""
        stages = np.arange(self.steps)
        rows = np.concatenate([stages * height + row for row, _, _ in entries])
        columns = np.concatenate([stages * self.width + column for _, column, _ in entries])
        values = np.concatenate([np.broadcast_to(value, self.steps) for _, _, value in entries])
        shape = (self.steps * height, self.steps * self.width)
        return sparse.csr_matrix((values, (rows, columns)), shape=shape)
