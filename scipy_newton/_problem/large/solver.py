"""Minimises each large quadratic model, choosing between iteration and factorisation."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._linalg.box_interior import interior_minimum
from scipy_newton._linalg.conjugate import (
    BoxQuadratic,
    Descent,
    Enough,
    Preconditioner,
    conjugate_descent,
)
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, scaled
from scipy_newton._linalg.sparse_factors import Solver, SparseFactors
from scipy_newton._tune import E

# Iteration gives way to a factorisation once it has cost this fraction of one. With bounds it
# goes on for longer, since finding the active set may then take ten of them.
_RENT, _BOUNDED_RENT = E("RENT", 0.3), E("BRENT", 8.0)
# An iteration with old factors costs about this fraction of making new ones.
_SOLVE_SHARE = 0.03
_UNAFFORDABLE = 1e5  # products; such factors would not fit in memory either
_SWEEPS, _MOST_ITERATIONS = 2, 20_000
_ROUNDS = 4  # of active sets, before the interior-point method is asked
_LEAST_SHIFT, _SHIFT_GROWTH = 16 * EPSILON, 10.0
_FORCING = E("FORC", 0.1)


class QuadraticSolver:
    """Remembers the last factors, which precondition the next matrices."""

    def __init__(self) -> None:
        self.outside: Preconditioner | None = None  # for a matrix that is not factorised
        self.softest = 1.0  # the least curvature along any step so far
        self._factors: SparseFactors | None = None
        self._solve: Solver | None = None
        self._rent, self._shift, self._steepest = 0.0, 0.0, 0.0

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
        hessian, size = quadratic.hessian, landing.size
        if not sparse.issparse(hessian) or self.outside is not None:
            self._factors = self._solve = None
        elif self._factors is None:
            self._factors = SparseFactors(hessian)
        slopes = quadratic.gradient + hessian @ landing if landing.any() else quadratic.gradient
        found = Descent(landing, slopes)
        if not self.cheap:
            enough = self._test(quadratic, found, noise, gradient_noise)
            allowance = self._allowance(quadratic.box.bounded)
            limit = min(allowance, _SWEEPS * size + 100, _MOST_ITERATIONS)
            found = conjugate_descent(quadratic, found, self.preconditioner, enough, limit)
            self._rent += found.iterations * self._iteration_cost
        if self.cheap or (not (found.converged or found.negative) and allowance < math.inf):
            found = self._direct(quadratic, found)
        if (bend := float(found.step @ (found.slopes - quadratic.gradient))) > 0:
            self.softest = min(self.softest, bend / float(found.step @ found.step))
        return found

    def shifted(self, hessian: Matrix, free: Mask, shift: Array | float) -> Solver | None:
        """A solver over the free variables, if this shift makes their block positive definite."""
        assert self._factors is not None
        if free.all():
            return self._factors.definite(hessian, shift)
        weights = free.astype(float)
        return self._factors.definite(scaled(hessian, weights, weights), shift + ~free)

    @property
    def _iteration_cost(self) -> float:
        return (
            1.0 if self._solve is None or not self._factors else _SOLVE_SHARE * self._factors.cost
        )

    def _allowance(self, bounded: bool) -> float:
        """How many iterations to try before factorising."""
        if self._factors is None or self._factors.cost > _UNAFFORDABLE:
            return math.inf
        if self._solve is not None:
            return 0.6 / _SOLVE_SHARE
        return max((_BOUNDED_RENT if bounded else _RENT) * self._factors.cost - self._rent / 2, 10)

    def _test(
        self, quadratic: BoxQuadratic, start: Descent, noise: float, gradient_noise: float
    ) -> Enough:
        slope = length(start.slopes * ~quadratic.held(start.step, start.slopes))
        self._steepest = max(self._steepest, slope, EPSILON**8)
        forcing = min(_FORCING**2, (slope / self._steepest) ** E("FP", 1.0))
        # What is left of the decrease is at most the squared residual over the least curvature.
        floor, sizes = max(noise * self.softest, gradient_noise**2), []

        def enough(size: float, residual: Array, fall: float) -> bool:
            sizes.append(size)
            if size <= forcing * sizes[0] and fall > 1e4 * noise:
                return True
            if self._solve is not None and size <= noise / 10 and len(sizes) > 1:
                return True
            return (size if self.preconditioner is None else float(residual @ residual)) <= floor

        return enough

    def _direct(self, quadratic: BoxQuadratic, start: Descent) -> Descent:
        found = self._by_active_sets(quadratic, start)
        if not found.converged and not found.negative:
            reach = float(np.abs(found.step).mean()) or 1.0
            everything = np.ones(found.step.size, dtype=bool)
            step = interior_minimum(
                quadratic, lambda extra: self._definite(quadratic.hessian, everything, extra), reach
            )
            interior = Descent(step, quadratic.gradient + quadratic.hessian @ step)
            again = self._by_active_sets(quadratic, interior)
            found = max(found, again, key=lambda descent: descent.decrease(quadratic))
        self._rent = 0.0
        return found

    def _by_active_sets(self, quadratic: BoxQuadratic, start: Descent) -> Descent:
        """Solve for the free variables; hold all that left the box, and release all pulled off."""
        box, gradient, hessian = quadratic.box, quadratic.gradient, quadratic.hessian
        best, step, slopes = start, start.step, start.slopes
        free = ~quadratic.held(step, slopes) if box.bounded else np.ones(step.size, dtype=bool)
        for _ in range(_ROUNDS):
            self._solve = None  # its memory is needed for the next
            solve = self._solve = self._definite(hessian, free)
            if solve is None:
                break
            target = step - solve(slopes * free) * free
            step, ahead = box.clip(target), gradient + hessian @ target
            inside = step == target
            slopes = ahead if inside.all() else gradient + hessian @ step
            pulled = ~free & ~quadratic.held(step, ahead) & (ahead != 0) if box.bounded else ~free
            found = Descent(step, slopes, converged=inside.all() and not pulled.any())
            found.exact = self._shift <= 100 * _LEAST_SHIFT
            found.negative = not found.exact
            if found.converged or found.decrease(quadratic) >= best.decrease(quadratic):
                best = found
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
        shift, self._shift, resume = 0.0, 0.0, self._shift / _SHIFT_GROWTH
        while (solve := self.shifted(hessian, free, shift + extra)) is None:
            if not shift:
                diagonal = hessian.diagonal()
                # Gershgorin's bound, which is sure to serve.
                ample = float((abs(hessian) @ free - np.abs(diagonal) - diagonal)[free].max())
                shift = min(max(resume, first), max(ample, _LEAST_SHIFT))
            else:
                shift *= _SHIFT_GROWTH if resume or shift > 1e-8 else 1e3
            if not shift < 1e20:
                return None
        self._shift = shift
        return solve
