"""The barrier function of the interior-point method, its iterate and its Newton equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scipy_newton._base import Array, Mask, cached
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._levels import HARDLY, MARGINAL, MINOR, ROOT_EPSILON
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.kkt import KktSystem
from scipy_newton._linalg.matrices import Matrix, absolute, scaled
from scipy_newton._linalg.sparse_factors import Solver

# A bound's multiplier stays within this factor of the barrier parameter over its gap.
_CENTRALITY = 1e10
# A multiplier above this many natural units comes from equalities that are dependent.
_MEANINGLESS_MULTIPLIER = 1e7
# The curvature, in natural units, that the slack of a row with no limits is given.
_LEAST_STIFFNESS = 1e-20


@dataclass
class PrimalDual:
    """A point or a direction. Each row has a slack, which for an equality never moves."""

    primal: Array  # x, then the slacks
    multipliers: Array  # of c(x) = slack
    duals: Array  # the multipliers of the bounds on x and the slacks, in the barrier's order

    def moved(self, direction: PrimalDual, primal: float, dual: float) -> PrimalDual:
        """The point after steps of these lengths."""
        return PrimalDual(
            self.primal + primal * direction.primal,
            self.multipliers + primal * direction.multipliers,
            self.duals + dual * direction.duals,
        )


class Barrier:
    """The bounds on x, which has `size` entries, and on the slacks.

    `units` holds a typical step in each. Bound k is on the entry `owners[k]`, and its gap grows
    with that entry if `signs[k]` is 1.
    """

    def __init__(self, box: Box, units: Array, size: int) -> None:
        self._box, self.units, self.size = box, units, size
        self.fixed: Mask = box.lower == box.upper
        limits = np.array([box.lower, box.upper])
        present = np.isfinite(limits) & ~self.fixed
        sides, self.owners = np.nonzero(present)
        self.signs, self._limits = 1.0 - 2 * sides, limits[present]
        # A slight pull towards a variable's only bound keeps the barrier from pushing it away for
        # ever (Wächter and Biegler, section 3.7).
        self._damping = HARDLY * self.gathered(self.signs) / units

    def gathered(self, values: Array) -> Array:
        """For each primal entry, the sum of the values of its bounds."""
        return np.asarray(np.bincount(self.owners, values, self.units.size), dtype=float)

    def gaps(self, primal: Array) -> Array:
        """The distance from each bound."""
        return np.asarray(self.signs * (primal[self.owners] - self._limits))

    def value(self, primal: Array) -> float:
        """The barrier function, for a barrier parameter of 1."""
        return float(self._damping @ primal - np.log(self.gaps(primal)).sum())

    def gradient(self, gaps: Array, targets: Array | float, parameter: float) -> Array:
        """Its gradient, when each bound has a barrier parameter of its own in `targets`."""
        return parameter * self._damping - self.gathered(self.signs * targets / gaps)

    def reach(self, step: Array) -> float:
        """The most units by which a primal step moves any entry of x."""
        return float(np.abs(step / self.units)[: self.size].max())

    def inside(self, primal: Array, push: float) -> Array:
        """The nearest point that is `push` units, or that fraction of the range, from any bound."""
        box = self._box
        margins = push * np.minimum(self.units, box.upper - box.lower)
        return Box(box.lower + margins, box.upper - margins).clip(primal)

    def centred(self, iterate: PrimalDual, parameter: float, objective_scale: float) -> PrimalDual:
        """The iterate, with multipliers that are in step with the gaps and with each other."""
        central, slacks = parameter / self.gaps(iterate.primal), slice(self.size, None)
        duals = np.clip(iterate.duals, central / _CENTRALITY, central * _CENTRALITY)
        sizes = np.abs(iterate.multipliers * self.units[slacks])
        dependent = sizes.max(initial=0.0) > _MEANINGLESS_MULTIPLIER * objective_scale
        # An inequality takes its slack's multiplier. Its own may have the wrong sign, which would
        # give the Hessian of the Lagrangian a false negative curvature.
        of_slacks = -self.gathered(self.signs * duals)[slacks]
        of_equalities = 0.0 if dependent else iterate.multipliers
        multipliers = np.where(self.fixed[slacks], of_equalities, of_slacks)
        return PrimalDual(iterate.primal, multipliers, duals)


class NewtonEquations:
    """The primal-dual equations at one iterate. Their errors are in natural units."""

    def __init__(
        self,
        barrier: Barrier,
        iterate: PrimalDual,
        first_order: ConstraintJacobian,
        objective_scale: float,
    ) -> None:
        self.barrier, self.iterate, self.objective_scale = barrier, iterate, objective_scale
        self._gradient, self._jacobian = first_order.gradient, first_order.slopes
        self.residuals = first_order.values[1:] - iterate.primal[barrier.size :]
        self.gaps = barrier.gaps(iterate.primal)
        self.complementarity = (
            float(self.gaps @ iterate.duals) / max(self.gaps.size, 1) / objective_scale
        )
        # The gradient of the Lagrangian, without the terms of the bounds.
        in_x = self._gradient + iterate.multipliers @ self._jacobian
        self._lagrangian = np.where(barrier.fixed, 0.0, np.append(in_x, -iterate.multipliers))
        self.primal_errors = self.residuals / barrier.units[barrier.size :]
        self.violation = float(np.abs(self.primal_errors).max(initial=0.0))

    @cached
    def dual_errors(self) -> Array:
        """The gradient of the whole Lagrangian."""
        barrier = self.barrier
        gradient = self._lagrangian - barrier.gathered(barrier.signs * self.iterate.duals)
        return gradient * barrier.units / self.objective_scale

    @cached
    def error(self) -> float:
        """The largest primal or dual error, excusing that of large multipliers."""
        units = self.barrier.units[self.barrier.size :]
        largest = np.abs(self.iterate.multipliers * units).max(initial=0.0) / self.objective_scale
        # The dual error is relative to max(f's unit, 1% of the largest multiplier).
        excuse = max(1.0, MARGINAL * float(largest))
        return max(self.violation, float(np.abs(self.dual_errors).max()) / excuse)

    def rates(self, direction: PrimalDual) -> tuple[Array, Array]:
        """The relative change that a whole step makes in each gap, and in each dual."""
        gap_changes = self.barrier.signs * direction.primal[self.barrier.owners]
        return gap_changes / self.gaps, direction.duals / self.iterate.duals

    def derivative_along(self, direction: PrimalDual, parameter: float) -> float:
        """The directional derivative of f plus the barrier."""
        barrier = self.barrier.gradient(self.gaps, parameter, parameter) @ direction.primal
        return float(self._gradient @ direction.primal[: self.barrier.size] + barrier)

    def factorised(self, hessian: Matrix, system: KktSystem, shift: float) -> NewtonSteps | None:
        """With this Hessian plus `shift`; None if no further shift gives the right inertia."""
        barrier, scale, size = self.barrier, self.objective_scale, self.barrier.size
        columns, rows = barrier.units[:size], barrier.units[size:]
        stiffness = barrier.gathered(self.iterate.duals / self.gaps) * barrier.units**2 / scale
        compliance = np.where(barrier.fixed[size:], 0.0, 1 / (stiffness[size:] + _LEAST_STIFFNESS))
        block = scaled(hessian, columns, columns / scale)
        solve = system.factorise(
            block,
            scaled(self._jacobian, 1 / rows, columns),
            compliance,
            stiffness[:size] + shift,
            lambda: self._shift_shares(block),
        )
        if solve is None:
            return None
        return NewtonSteps(self, solve, self._lagrangian, compliance * rows * rows / scale)

    def _shift_shares(self, block: Matrix) -> Array | float:
        """How a shift that corrects the inertia is shared among the variables.

        One shift for all lets the most concave variable damp every other, so each gets it in
        proportion to its row of the Hessian. Far from the constraints, though, it is the shift
        that keeps a variable with no curvature from a huge step.
        """
        if not sparse.issparse(block):
            return 1.0
        sizes = absolute(block) @ np.ones(block.shape[0])
        # The share that all have in common grows with the violation, and is never zero.
        common = min(self.violation / MINOR + ROOT_EPSILON, 1.0)
        return np.asarray(common + (1 - common) * sizes / (sizes.max() or 1.0))


@dataclass
class NewtonSteps:
    """The equations once factorised, with the slacks and the duals eliminated."""

    equations: NewtonEquations
    solve: Solver
    lagrangian: Array  # its gradient, without the terms of the bounds
    compliance: Array  # how far each slack moves for a unit change in its multiplier

    def direction(self, residuals: Array, targets: Array | float, parameter: float) -> PrimalDual:
        """The step that removes the rows' `residuals`, and takes each gap·dual to its target."""
        equations, barrier = self.equations, self.equations.barrier
        size, scale, duals = barrier.size, equations.objective_scale, equations.iterate.duals
        columns, rows = barrier.units[:size], barrier.units[size:]
        gradient = self.lagrangian + barrier.gradient(equations.gaps, targets, parameter)
        right = (
            gradient[:size] * columns / scale,
            (residuals + gradient[size:] * self.compliance) / rows,
        )
        solution = self.solve(-np.concatenate(right))
        multipliers = solution[size:] * scale / rows
        slacks = (multipliers - gradient[size:]) * self.compliance
        primal = np.concatenate([solution[:size] * columns, slacks])
        changes = (
            targets - duals * barrier.signs * primal[barrier.owners]
        ) / equations.gaps - duals
        return PrimalDual(primal, multipliers, changes)


def longest_step(rates: Array, fraction: float) -> float:
    """The longest step, up to 1, that uses at most this fraction of any gap or dual."""
    return fraction / max(-float(rates.min(initial=0.0)), fraction)
