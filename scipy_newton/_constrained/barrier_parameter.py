"""Chooses the barrier parameter at each iteration (Nocedal, Wächter and Waltz, 2009).

It is the value whose step leaves the least error to first order.
"""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.barrier import NewtonEquations, NewtonSteps, PrimalDual, longest_step
from scipy_newton._levels import MARGINAL, PRECISE, ROOT_EPSILON
from scipy_newton._linalg.box_interior import TO_BOUNDARY

_CENTRINGS = (1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0, 3.0, 10.0, 100.0)
# If the best step has the length α, the multiple is at least this times (1 − α)³. All short steps
# leave about the same error, but only those that centre the iterate lengthen the next one.
_RECENTRING = 0.3


class BarrierParameter:
    """`value` and `smallest` are in natural units, in which f's is 1."""

    def __init__(self, smallest: float) -> None:
        self.value, self._smallest = 0.1, smallest

    def candidates(self, steps: NewtonSteps, convex: bool) -> list[PrimalDual]:
        """Set the parameter, and give the directions to try: with Mehrotra's corrector first."""
        equations = steps.equations
        residuals, mean = equations.residuals, equations.complementarity
        scale = equations.objective_scale
        if not mean > 0:
            target = self.value * scale
            return [steps.direction(residuals, target, target)]
        # The direction is linear in the parameter, so two solves give it for every value.
        affine = steps.direction(residuals, 0.0, 0.0)
        centring = steps.direction(residuals, mean * scale, mean * scale).moved(affine, -1, -1)
        quality = _Quality(equations)
        (gaps, duals), (more_gaps, more_duals) = map(equations.rates, (affine, centring))
        best = min(
            _CENTRINGS,
            key=lambda share: quality(
                gaps + share * more_gaps, duals + share * more_duals, share * mean
            ),
        )
        reached = min(
            longest_step(gaps + best * more_gaps, 1.0), longest_step(duals + best * more_duals, 1.0)
        )
        best = max(best, _RECENTRING * (1 - reached) ** 3)
        # Once the complementarity is all but zero, f is too coarse to free a jammed iterate, so the
        # dual error counts too.
        error = equations.error if mean < ROOT_EPSILON else 0.0 if convex else equations.violation
        # Where the Hessian needs a shift, the linear model promises more than a step can give. The
        # parameter then keeps pace with the violation, lest the iterate jam at its bounds.
        floor = min(MARGINAL * error, self.value)
        self.value = min(max(best * mean, floor, self._smallest), PRECISE)
        target, share = self.value * scale, self.value / mean
        plain = affine.moved(centring, share, share)
        gaps, duals = equations.rates(plain)
        targets = target - gaps * duals * quality.products * scale
        corrected = steps.direction(residuals, targets, target)
        better = quality(*equations.rates(corrected), self.value) < quality(gaps, duals, self.value)
        return [corrected, plain][not better :]


class _Quality:
    """The mean squared errors that the longest step would leave, if the problem were linear."""

    def __init__(self, equations: NewtonEquations) -> None:
        primal, dual = equations.primal_errors, equations.dual_errors
        self._primal = float(primal @ primal) / max(primal.size, 1)
        self._dual = float(dual @ dual) / np.count_nonzero(~equations.barrier.fixed)
        self.products = equations.gaps * equations.iterate.duals / equations.objective_scale

    def __call__(self, gap_rates: Array, dual_rates: Array, parameter: float) -> float:
        fraction = to_boundary(parameter)
        primal, dual = longest_step(gap_rates, fraction), longest_step(dual_rates, fraction)
        left = self.products * (1 + primal * gap_rates) * (1 + dual * dual_rates)
        feasibility = (1 - primal) ** 2 * self._primal + (1 - dual) ** 2 * self._dual
        return feasibility + float(left @ left) / left.size


def to_boundary(parameter: float) -> float:
    """The fraction of the way to a bound that a step may use, for a parameter in natural units."""
    return max(TO_BOUNDARY, 1 - parameter)
