"""Minimises each large quadratic model, choosing between iteration and factorisation."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, TINY, Array, Mask
from scipy_newton._levels import (
    ACTIVE_SETS,
    AMPLE,
    MARGINAL,
    NEAR_FLOOR,
    PRECISE,
    ROOT_EPSILON,
    SIGNIFICANT,
    SLIGHT,
)
from scipy_newton._linalg.box_interior import interior_minimum
from scipy_newton._linalg.conjugate import (
    BoxQuadratic,
    Descent,
    Enough,
    Preconditioner,
    conjugate_descent,
)
from scipy_newton._linalg.matrices import Matrix, scaled
from scipy_newton._linalg.multigrid import multigrid
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors
from scipy_newton._unconstrained.steihaug import SWEEPS

# Iteration gives way to a factorisation once it has cost this fraction of one.
_ITERATION_SHARE = 0.3
# With bounds it goes on for longer, since finding the active set may then take ten of them.
_BOUNDED_ITERATION_SHARE = 8.0
# So many iterations are tried before a multigrid cycle or new factors are made.
_FEW_ITERATIONS = 25
# Conjugate gradients take at most this many iterations in all.
_MOST_ITERATIONS = 20_000
# The least shift that is added to a scaled Hessian that is not positive definite.
_LEAST_SHIFT = 16 * EPSILON


class QuadraticSolver:
    """Remembers the last multigrid cycle or factors, which precondition the next matrices."""

    def __init__(self) -> None:
        self.outside: Preconditioner | None = None  # for a matrix that is not factorised
        self.softest = 1.0  # the least curvature along any step so far
        self._factors: SparseFactors | None = None
        self._solve: Solver | None = None
        self._meshlike = True  # until multigrid fails
        self._shift = self._largest_decrease = 0.0
        self.shortened = False  # whether the last step was only a part of its Newton step

    @property
    def cheap(self) -> bool:
        """Whether a factorisation costs about as little as a product."""
        return self._factors is not None and self._factors.narrow

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The best that there is."""
        solve = self._solve
        if solve is None:
            return self.outside
        return lambda vector, free: solve(vector) if free is None else solve(vector) * free

    def descent(
        self, quadratic: BoxQuadratic, landing: Array, noise: float, gradient_noise: float
    ) -> Descent:
        """The minimum, as accurately as is useful at this distance from the answer."""
        hessian = quadratic.hessian
        if not sparse.issparse(hessian) or self.outside is not None:
            self._factors = self._solve = None
        elif self._factors is None:
            self._factors = SparseFactors(hessian)
        residual = quadratic.gradient + hessian @ landing if landing.any() else quadratic.gradient
        found = Descent(landing, residual)
        if not self.cheap:
            enough = self._test(noise, gradient_noise)
            found = self._iterated(quadratic, found, enough)
            if _unfinished(found) and self._coarsens(quadratic):
                found = self._iterated(quadratic, found, enough)
                self._meshlike = not _unfinished(found)
        if self.cheap or (_unfinished(found) and self._affordable):
            found = self._direct(quadratic, found, noise)
        self._largest_decrease = max(self._largest_decrease, found.decrease(quadratic))
        if (curvature := float(found.step @ (found.gradient - quadratic.gradient))) > 0:
            self.softest = min(self.softest, curvature / (float(found.step @ found.step) + TINY))
        return found

    def shifted(self, hessian: Matrix, free: Mask, shift: Array | float) -> Solver | None:
        """A solver over the free variables, if this shift makes their block positive definite."""
        self._factors = self._factors or SparseFactors(hessian)
        if free.all():
            return self._factors.definite(hessian, shift)
        weights = free.astype(float)
        return self._factors.definite(scaled(hessian, weights, weights), shift + ~free)

    @property
    def _affordable(self) -> bool:
        # Factors that cost more products than this would not fit in memory either.
        return self._factors is not None and self._factors.cost <= AMPLE

    def _iterated(self, quadratic: BoxQuadratic, start: Descent, enough: Enough) -> Descent:
        allowance = self._allowance(quadratic.box.bounded)
        limit = min(allowance, SWEEPS * start.step.size + 100, _MOST_ITERATIONS)
        return conjugate_descent(quadratic, start, self.preconditioner, enough, limit)

    def _coarsens(self, quadratic: BoxQuadratic) -> bool:
        """Make a multigrid cycle the preconditioner, unless that has been found to fail."""
        if self._factors is None or not self._meshlike or quadratic.box.bounded:
            return False
        cycle = multigrid(quadratic.hessian)
        self._solve, self._meshlike = cycle, cycle is not None
        return self._meshlike or not self._affordable

    def _allowance(self, bounded: bool) -> float:
        """How many iterations to try before making a new preconditioner."""
        if self._factors is None or not (self._affordable or (self._meshlike and not bounded)):
            return math.inf
        if self._solve is not None or (self._meshlike and not bounded):
            return _FEW_ITERATIONS
        return (_BOUNDED_ITERATION_SHARE if bounded else _ITERATION_SHARE) * self._factors.cost

    def _test(self, noise: float, gradient_noise: float) -> Enough:
        # What is left of the decrease is at most the squared residual over the least curvature.
        floor = max(noise * self.softest, gradient_noise**2)
        first: dict[Solver | None, float] = {}

        def enough(size: float, residual: Array, decrease: float) -> bool:
            fresh = self._solve not in first  # each preconditioner has a measure of its own
            # The forcing term falls in proportion to the decrease, which keeps Newton's quadratic
            # rate.
            forcing = (
                min(MARGINAL, decrease / self._largest_decrease)
                if self._largest_decrease
                else MARGINAL
            )
            if (
                size <= forcing * first.setdefault(self._solve, size)
                and decrease > NEAR_FLOOR * noise
            ):
                return True
            # With factors or a cycle for a preconditioner, a solve is cheap enough to go below the
            # noise.
            if self._solve is not None and size <= SLIGHT * noise and not fresh:
                return True
            return (size if self.preconditioner is None else float(residual @ residual)) <= floor

        return enough

    def _direct(self, quadratic: BoxQuadratic, start: Descent, noise: float) -> Descent:
        found = self._by_active_sets(quadratic, start)
        # The exact active set is not worth a dozen factorisations if the step will be cut short.
        rough = self.shortened and found.decrease(quadratic) > NEAR_FLOOR**2 * noise
        if _unfinished(found) and not rough:
            reach = float(np.abs(found.step).mean()) or 1.0
            everything = np.ones(found.step.size, dtype=bool)
            step = interior_minimum(
                quadratic, lambda extra: self._definite(quadratic.hessian, everything, extra), reach
            )
            interior = Descent(step, quadratic.gradient + quadratic.hessian @ step)
            again = self._by_active_sets(quadratic, interior)
            found = max(found, again, key=lambda descent: descent.decrease(quadratic))
        return found

    def _by_active_sets(self, quadratic: BoxQuadratic, start: Descent) -> Descent:
        """Solve for the free variables; fix all that left the box, and release all pulled off."""
        box, gradient, hessian = quadratic.box, quadratic.gradient, quadratic.hessian
        best, step, residual = start, start.step, start.gradient
        free = ~quadratic.active(step, residual) if box.bounded else np.ones(step.size, dtype=bool)
        for _ in range(ACTIVE_SETS):
            self._solve = None  # its memory is needed for the next
            solve = self._solve = self._definite(hessian, free)
            if solve is None:
                break
            target = step - (solve(residual * free) * free if box.bounded else solve(residual))
            step, ahead = box.clip(target) if box.bounded else target, gradient + hessian @ target
            inside = step == target
            residual = ahead if inside.all() else gradient + hessian @ step
            pulled = ~free & ~quadratic.active(step, ahead) & (ahead != 0) if box.bounded else ~free
            found = Descent(step, residual, converged=inside.all() and not pulled.any())
            found.exact = self._shift <= 100 * _LEAST_SHIFT
            found.negative = not found.exact
            if found.converged or found.decrease(quadratic) >= best.decrease(quadratic):
                best = found
            elif best is start and (room := float(box.room(start.step, target - start.step))) > 0:
                # Clipping has ruined the step, but the part of it within the box is a descent.
                partial = box.clip(start.step + min(room, 1.0) * (target - start.step))
                best = Descent(partial, gradient + hessian @ partial, others=start.others)
            if found.negative:
                softer = solve(target * free) * free
                best.others.append((softer, hessian @ softer))
                best.negative = True
            if found.converged or (found.negative and best is found):
                break
            free = (free & inside) | pulled
        return best

    def _definite(self, hessian: Matrix, free: Mask, extra: Array | float = 0.0) -> Solver | None:
        """Factors of the least shifted matrix that is positive definite, or nearly the least."""
        first = _LEAST_SHIFT if self.cheap else 1e-6
        shift, self._shift, resume = 0.0, 0.0, self._shift / SIGNIFICANT
        while (solve := self.shifted(hessian, free, shift + extra)) is None:
            growth = SIGNIFICANT if resume or shift > ROOT_EPSILON else PRECISE
            shift = growth * shift or max(resume, first)
            if not shift < 1e20:
                return None
        self._shift = shift
        return solve


def _unfinished(descent: Descent) -> bool:
    return not (descent.converged or descent.negative)
