"""Finds one point of a profile: by the corrector where that works, and otherwise by `newton`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.status import Status
from scipy_newton._inference.profile_corrector import Corrector, NoCorrection, NotAMinimum
from scipy_newton._inference.profile_problem import FitProblem, Refitter
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._linalg.dense import eigen, unit_diagonal
from scipy_newton._linalg.variances import holding

# A variance that is this fraction of the first fit's, of either sign, is rounding error.
_ROUNDING = 1e-10

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Optimum:
    """The fit from which every profile starts."""

    x: Array
    value: float
    noise: float  # in f
    unit: float  # the deviance is 2 (f - value) / unit
    covariance: Array | None  # with zeros for the variables on bounds; None if it is no guide


@dataclass(frozen=True)
class ProfilePoint:
    """The best fit that was found with one parameter fixed, or two."""

    x: Array
    deviance: float  # NaN outside the domain or the constraints
    status: Status = Status.CONVERGED

    @property
    def root(self) -> float:
        """The square root of the deviance, which is nearly linear in the parameter."""
        return math.sqrt(max(self.deviance, 0.0))


class ProfileRefits:
    """Refits with the same parameters fixed. Each starts with what the last one learnt."""

    def __init__(
        self, refitter: Refitter, optimum: Optimum, fixed: list[int], corrects: bool
    ) -> None:
        self.refitter, self._optimum, self._fixed = refitter, optimum, fixed
        self._corrector: Corrector | None = None
        self._inverse_hessian: Array | None = None
        # Whether the corrector may be used. It knows nothing of constraints or of sparsity.
        calls = refitter.calls
        patterned = isinstance(calls, ResidualCalls) and calls.form.pattern is not None
        plain = not (patterned or refitter.problem.constraints)
        self.corrects = corrects and plain and optimum.covariance is not None
        if optimum.covariance is not None:
            self._adopt(optimum.x, reduce(holding, fixed, optimum.covariance) / optimum.unit)

    def corrected(self, start: Array, is_end: Callable[[float], bool]) -> ProfilePoint | None:
        """The corrector's refit, if it works. `is_end` tells if a deviance ends the interval."""
        if not self.corrects or self._corrector is None:
            return None
        try:
            x, value = self._corrector.minimise(start, lambda f: is_end(self._deviance(f)))
        except NoCorrection:
            return None
        return ProfilePoint(x, self._deviance(value))

    def minimised(self, starts: list[Array]) -> ProfilePoint:
        """The refit by `newton`, from the lowest of these starts, which are the likeliest first."""
        finite = (x for x in starts if math.isfinite(self.refitter.value(x)))
        # Under constraints the lowest may only be the least feasible.
        if self.refitter.problem.constraints:
            start = next(finite, None)
        else:
            start = min(finite, key=self.refitter.value, default=None)
        if start is None:
            return ProfilePoint(starts[0], math.nan, Status.NOT_FINITE)
        return self._by_newton(start)

    def evaluated(self, x: Array) -> ProfilePoint:
        """The point as it is, with no refit. Outside the bounds its deviance is NaN."""
        inside = (self.refitter.problem.box.clip(x) == x).all()
        return ProfilePoint(x, self._deviance(self.refitter.value(x) if inside else math.nan))

    def _by_newton(self, start: Array) -> ProfilePoint:
        result = self.refitter.minimise(
            start, self._fixed, hess_inv0=self._inverse_hessian, final_hessian=self.corrects
        )
        self._corrector = None
        if _is_regular(result):
            self._adopt(result.x, np.array(result.hess_inv), result.noise)
        # A nuisance parameter that runs off to infinity leaves f at the limit that is wanted.
        status = Status.CONVERGED if result.status is Status.UNBOUNDED else result.status
        feasible = result.success or not result.maxcv
        deviance = self._deviance(result.fun) if feasible else math.nan
        return ProfilePoint(result.x, deviance, status if feasible else Status.INFEASIBLE)

    def _adopt(self, x: Array, inverse_hessian: Array, noise: float = 0.0) -> None:
        """Start the next refit from this curvature, with the bounds that are active at x."""
        box, optimum = self.refitter.problem.box, self._optimum
        on_bound = box.clearance(x) == 0
        for index in np.flatnonzero(on_bound):
            inverse_hessian = holding(inverse_hessian, int(index))
        on_bound[self._fixed] = True
        first = 0.0 if optimum.covariance is None else optimum.covariance.diagonal() / optimum.unit
        varies = ~on_bound & (inverse_hessian.diagonal() > _ROUNDING * first)
        inverse_hessian = np.where(varies & varies[:, None], inverse_hessian, 0.0)
        if varies.any() and not _is_semidefinite(inverse_hessian[np.ix_(varies, varies)]):
            return
        self._inverse_hessian = inverse_hessian if varies.any() else None
        if (varies | on_bound).all():
            active = on_bound & (box.lower < box.upper) & ~np.isin(np.arange(x.size), self._fixed)
            sides = np.where(x == box.lower, -1.0, 1.0) * active
            covariance, noise = inverse_hessian * optimum.unit, max(noise, optimum.noise)
            self._corrector = Corrector(self.refitter, covariance, sides, optimum.unit, noise)

    def _deviance(self, value: float) -> float:
        return 2 * (value - self._optimum.value) / self._optimum.unit


def searched(
    search: Callable[[ProfileRefits], _Found],
    problem: FitProblem,
    optimum: Optimum,
    fixed: list[int],
) -> _Found:
    """What a search finds. It starts again without the corrector if that follows saddle points."""
    refitter = Refitter(problem, optimum.x)
    with refitter.context:
        try:
            return search(ProfileRefits(refitter, optimum, fixed, corrects=True))
        except NotAMinimum:
            return search(ProfileRefits(refitter, optimum, fixed, corrects=False))


def _is_regular(result: OptimizeResult) -> bool:
    """Whether the refit ended at a smooth, isolated minimum, with a dense inverse Hessian."""
    dense = isinstance(result.hess_inv, np.ndarray) and np.isfinite(result.hess_inv).all()
    return bool(result.success and result.smooth and not result.singular and dense)


def _is_semidefinite(matrix: Array) -> bool:
    return bool(eigen(unit_diagonal(matrix)[1])[0][0] > -_ROUNDING)
