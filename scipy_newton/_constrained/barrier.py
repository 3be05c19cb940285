"""The primal-dual iterate of the interior-point method, its equations and its barrier parameter."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.kkt import KktSystem
from scipy_newton._linalg.matrices import Matrix, scaled, with_diagonal

# A slight pull towards a lone bound, in units of the barrier, so that it cannot push for ever.
_DAMPING = 1e-4
# A bound's multiplier stays within this factor of the barrier weight over the gap.
_CENTRALITY = 1e10
_WILD = 1e7  # a multiplier, in natural units
_SIGNS = np.array([[1.0], [-1.0]])  # how each side's gap changes with its variable
# Mehrotra's weight is kept while the error beats the worst of this many before it.
_MEMORY = 4
_LEAST_FRACTION = 1e-3  # of the mean complementarity
# A steady weight falls once the error is within this many times it (Wächter and Biegler).
_SOLVED_WITHIN, _FALL = 10.0, 0.2
# Any faster, and a long arc of active constraints has to be moved one stage at a time.
_CAUTIOUS_FALL = 0.1
_LARGEST = 10.0


@dataclass
class PrimalDual:
    """A point or a direction. Each row has a slack, which for an equality never moves."""

    primal: Array  # x, then the slacks
    multipliers: Array  # of c(x) = slack
    duals: Array  # of the lower bounds, then of the upper ones; 0 where there is none


@dataclass
class Barrier:
    """The bounds on x and the slacks. `units` holds a typical step in each."""

    box: Box
    units: Array
    size: int  # how many of the primal variables are x

    def __post_init__(self) -> None:
        self.fixed: Mask = self.box.lower == self.box.upper
        self.present: Mask = np.isfinite([self.box.lower, self.box.upper]) & ~self.fixed
        lone = self.present & ~self.present[::-1]
        self._pull = _DAMPING * (lone * _SIGNS).sum(axis=0) / self.units

    def gaps(self, primal: Array) -> Array:
        """The distance from each bound, and 1 where there is none."""
        return np.where(self.present, [primal - self.box.lower, self.box.upper - primal], 1.0)

    def value(self, primal: Array) -> float:
        """The barrier function, for a weight of 1."""
        return float(self._pull @ primal - np.log(self.gaps(primal)).sum())

    def gradient(self, primal: Array, targets: Array | float, weight: float) -> Array:
        """Its gradient, when each bound has a weight of its own in `targets`."""
        gradient: Array = weight * self._pull - (
            self.present * _SIGNS * targets / self.gaps(primal)
        ).sum(axis=0)
        return gradient

    def complementarity(self, iterate: PrimalDual) -> float:
        """The mean product of a gap and its multiplier."""
        return float(
            (self.gaps(iterate.primal) * iterate.duals).sum() / max(int(self.present.sum()), 1)
        )

    def reach(self, step: Array) -> float:
        """The most units by which a primal step moves any entry of x."""
        return float(np.abs(step / self.units)[: self.size].max())

    def inside(self, primal: Array, push: float) -> Array:
        """The nearest point that is `push` units, or that fraction of the range, from any bound."""
        margins = push * np.minimum(self.units, self.box.upper - self.box.lower)
        return Box(self.box.lower + margins, self.box.upper - margins).clip(primal)

    def longest(
        self, iterate: PrimalDual, direction: PrimalDual, fraction: float
    ) -> tuple[float, float]:
        """The primal and dual step lengths that use at most this fraction of the way to a bound."""
        primal = np.where(self.present, -_SIGNS * direction.primal / self.gaps(iterate.primal), 0.0)
        dual = np.where(self.present, -direction.duals / iterate.duals, 0.0)
        return fraction / max(float(primal.max()), fraction), fraction / max(
            float(dual.max()), fraction
        )

    def centred(self, iterate: PrimalDual, weight: float, height: float) -> PrimalDual:
        """With no bound's multiplier wildly out of step with its gap."""
        central = self.present * weight / self.gaps(iterate.primal)
        duals = np.clip(iterate.duals, central / _CENTRALITY, central * _CENTRALITY)
        # Dependent equalities have no multipliers to speak of, and would poison the Hessian.
        wild = np.abs(iterate.multipliers * self.units[self.size :]) > _WILD * height
        multipliers = np.where(self.fixed[self.size :] & wild.any(), 0.0, iterate.multipliers)
        return PrimalDual(iterate.primal, multipliers, duals)


class NewtonEquations:
    """The primal-dual equations at one iterate, with the slacks and duals eliminated."""

    def __init__(
        self, barrier: Barrier, iterate: PrimalDual, first_order: ConstraintJacobian, height: float
    ) -> None:
        """The errors are in natural units, in which f's is `height`."""
        self.barrier, self.iterate, self.objective_scale = barrier, iterate, height
        gradient = self._gradient = first_order.gradient
        jacobian = self._jacobian = first_order.slopes
        self.residuals = first_order.values[1:] - iterate.primal[barrier.size :]
        self.violation = float(
            np.abs(self.residuals / barrier.units[barrier.size :]).max(initial=0.0)
        )
        self.complementarity = barrier.complementarity(iterate) / height
        self._gaps = barrier.gaps(iterate.primal)
        self._stiffness = (iterate.duals / self._gaps).sum(axis=0)
        # The gradient of the Lagrangian without the bounds.
        slope = np.concatenate([gradient + iterate.multipliers @ jacobian, -iterate.multipliers])
        self._slope = np.where(barrier.fixed, 0.0, slope)
        slacks = slice(barrier.size, None)
        loosest = 1e-20 * height / barrier.units[slacks] ** 2  # a row with no limits at all
        self._give = np.where(barrier.fixed[slacks], 0.0, 1 / (self._stiffness[slacks] + loosest))

    @property
    def dual_error(self) -> float:
        """The largest entry of the Lagrangian's gradient, excusing that of large multipliers."""
        units, iterate = self.barrier.units, self.iterate
        residual = self._slope - (_SIGNS * iterate.duals).sum(axis=0)
        largest = float(np.abs(iterate.multipliers * units[self.barrier.size :]).max(initial=0.0))
        return float(np.abs(residual * units).max()) / max(self.objective_scale, largest / 100)

    def slope_along(self, direction: PrimalDual, weight: float) -> float:
        """The derivative of f plus the weighted barrier."""
        barrier = self.barrier.gradient(self.iterate.primal, weight, weight) @ direction.primal
        return float(self._gradient @ direction.primal[: self.barrier.size] + barrier)

    def factorise(self, hessian: Matrix, system: KktSystem, least: float) -> bool:
        """Prepare to solve. False if no shift of the Hessian gives the right inertia."""
        size, height = self.barrier.size, self.objective_scale
        columns, rows = np.split(self.barrier.units, [size])
        block = scaled(with_diagonal(hessian, self._stiffness[:size]), columns, columns / height)
        matrix = scaled(self._jacobian, 1 / rows, columns)
        self._solve = system.factorise(block, matrix, self._give * height / rows / rows, least)
        return self._solve is not None

    def direction(self, residuals: Array, targets: Array | float, weight: float) -> PrimalDual:
        """The step that removes the rows' `residuals`, and takes each gap·dual to its target."""
        assert self._solve is not None
        barrier, iterate, size = self.barrier, self.iterate, self.barrier.size
        columns, rows = np.split(barrier.units, [size])
        slope = self._slope + barrier.gradient(iterate.primal, targets, weight)
        right = [
            slope[:size] * columns / self.objective_scale,
            (residuals + slope[size:] * self._give) / rows,
        ]
        solution = self._solve(-np.concatenate(right))
        multipliers = solution[size:] * self.objective_scale / rows
        primal = np.concatenate(
            [solution[:size] * columns, (multipliers - slope[size:]) * self._give]
        )
        duals = (targets - iterate.duals * _SIGNS * primal) / self._gaps - iterate.duals
        return PrimalDual(primal, multipliers, duals * barrier.present)

    def probe(self) -> tuple[float, Array]:
        """Mehrotra's probe: where a step with no barrier would lead, and its second-order error."""
        barrier, iterate = self.barrier, self.iterate
        affine = self.direction(self.residuals, 0.0, 0.0)
        reached = moved(iterate, affine, *barrier.longest(iterate, affine, 1.0))
        return barrier.complementarity(
            reached
        ) / self.objective_scale, _SIGNS * affine.primal * affine.duals


def moved(iterate: PrimalDual, direction: PrimalDual, primal: float, dual: float) -> PrimalDual:
    """The iterate after steps of these lengths."""
    return PrimalDual(
        iterate.primal + primal * direction.primal,
        iterate.multipliers + primal * direction.multipliers,
        iterate.duals + dual * direction.duals,
    )


class BarrierParameter:
    """All figures are in units of the objective's height."""

    def __init__(self, smallest: float, cautious: bool) -> None:
        self.value, self._smallest = 0.1, smallest
        self.adaptive, self._cautious = not cautious, cautious
        self._errors: deque[float] = deque(maxlen=_MEMORY)

    def review(self, residual: float, complementarity: float) -> None:
        """Choose the mode. `residual` is the larger of the primal and the dual error."""
        if self._cautious:
            if max(residual, complementarity - self.value) <= _SOLVED_WITHIN * self.value:
                self.value = max(_CAUTIOUS_FALL * self.value, self._smallest)
            return
        error = max(residual, complementarity)
        progressing = len(self._errors) < _MEMORY or error < 0.9999 * max(self._errors)
        if self.adaptive and not progressing:
            self.adaptive, self.value = (
                False,
                min(max(0.8 * complementarity, self._smallest), _LARGEST),
            )
        elif (
            not self.adaptive
            and max(residual, abs(complementarity - self.value)) <= _SOLVED_WITHIN * self.value
        ):
            self.adaptive = progressing
            self.value = max(min(_FALL * self.value, self.value**1.5), self._smallest)
        if self.adaptive:
            self._errors.append(error)

    def adapt(self, complementarity: float, predicted: float, violation: float) -> None:
        """Mehrotra's rule, kept from collapsing while the constraints are far from met."""
        fraction = min(max((max(predicted, 0.0) / complementarity) ** 3, _LEAST_FRACTION), 1.0)
        floor = max(self._smallest, min(_LEAST_FRACTION * violation, self.value))
        self.value = min(max(fraction * complementarity, floor), _LARGEST)
