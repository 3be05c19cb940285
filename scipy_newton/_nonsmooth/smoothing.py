"""Wraps a termination, so that a regression ends the run where f's scatter defeats a stencil."""

from __future__ import annotations

import numpy as np

from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.noise_estimate import NOISE_SURPRISE
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Outcome, Step, Termination, Verdict, accepted, improved
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._linalg.dense import eigen
from scipy_newton._nonsmooth.regression import Regression
from scipy_newton._termination.roughness import is_discontinuous

# A quadratic in more variables than this has too many coefficients to fit.
_MOST_VARIABLES = 12
# Noise that comes of no jumps is heavy from this fraction of f's scale and its decrease so far.
_HEAVY = 1e-4
# Jumps below this fraction are only rounding.
_ROUNDING = 1e-13
# A stencil will do if its longest steps raise f by this many times the noise in every direction.
_CLEAR = 1e3
# The regression takes over once the Newton decrement is below this many times the noise.
_NEAR = 100.0
# It is tried at most this often in a run.
_ATTEMPTS = 2


class Smoothing:
    """The stage's own verdicts, until the regression is called for."""

    def __init__(self, problem: Problem, termination: Termination) -> None:
        self._problem, self._termination, self._attempts = problem, termination, 0
        self._ending: TerminationReason | None = None

    def examine(self, point: Iterate, provisional: bool) -> Verdict | None:
        """The verdict at an iterate, or None if the method should take a step."""
        if self._ending:
            return self._ending
        near = self._is_needed(point) and point.model.decrement < _NEAR * point.model.noise
        return (near and self._finish(point)) or self._termination.examine(point, provisional)

    def after_stall(self, point: Iterate, blocked: bool) -> Verdict:
        """The verdict when no step succeeds."""
        verdict = self._is_needed(point) and self._finish(point)
        return verdict or self._termination.after_stall(point, blocked)

    def _is_needed(self, point: Iterate) -> bool:
        problem = self._problem
        noise = problem.noise.level(point.value)
        least = _ROUNDING if problem.noise.rough else _HEAVY
        if not noise > least * problem.magnitude(point.value):
            return False
        if self._attempts == _ATTEMPTS or point.x.size > _MOST_VARIABLES:
            return False
        if problem.trials.is_negligible(point.value):
            return False
        if problem.derivatives.exact_gradient or not problem.feasible_set.contains(point):
            return False
        free, longest = point.model.free, LONGEST * point.size
        if not (free.only_bounds_active and isinstance(point.curvature.matrix, np.ndarray)):
            return False
        softest = eigen(point.curvature.matrix * longest[:, None] * longest)[0][0]
        return bool(softest < _CLEAR * noise)

    def _finish(self, point: Iterate) -> Step | None:
        """The step to the regression's answer, or else to a lower point that it came upon."""
        problem, noise = self._problem, self._problem.noise.level(point.value)
        self._attempts += 1
        if not is_discontinuous(problem, point, noise):
            return None
        search = Regression(
            problem.calls.values, problem.box, point.x, point.size, point.curvature.matrix, noise
        )
        settled = search.run()
        x, value = search.lowest(point.x, point.value)
        # The residuals also hold whatever part of f's own shape is no quadratic.
        if search.scatter < NOISE_SURPRISE * noise or is_discontinuous(
            problem, point, search.scatter
        ):
            problem.noise.record_roughness(search.scatter, value)
        else:
            settled = False
        new = problem.objective.move(point, x, value, Move.NEGLIGIBLE if settled else Move.JUMP)
        if new is None or not problem.feasible_set.contains(new):
            return None
        if not settled:
            return accepted(new) if value < point.value else improved(new)
        self._ending = TerminationReason(
            Status.CONVERGED,
            "Converged: no decrease is left above the scatter in f's values "
            f"({search.scatter:.1e}). That is large, so the minimum and the Hessian are those of a "
            "quadratic that was fitted through it.",
            fields={
                **dense_fields(problem.variables, x, search.hessian),
                "curvature_check": "hessian",
            },
        )
        return Step(Outcome.POLISHED if value < point.value else Outcome.IMPROVED, new)
