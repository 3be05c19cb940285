"""The residuals and their Jacobian at a point, from whichever source there is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._derivatives.band_sparsity import AGREEMENT, WIDENINGS, PatternGuess
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._derivatives.columns import ColumnDifferences, Columns
from scipy_newton._derivatives.extrapolation import extrapolated_derivatives
from scipy_newton._least_squares import unknown_pattern as unpatterned
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._linalg.gram import triangular
from scipy_newton._linalg.matrices import (
    DENSE_LIMIT,
    SMALL,
    Matrix,
    dense,
    is_finite,
    is_operator,
    terms,
)

# No subtraction is made, so the complex step can be far below any scale on which r bends.
_COMPLEX_STEP = 1e-30


class Grade(IntEnum):
    """How good a Jacobian is."""

    UPDATED = 0  # carried from another point by Broyden's update
    FORWARD = 1
    FINE = 2  # given, or differenced as well as the scheme allows


@dataclass(frozen=True, eq=False)
class ResidualJacobian:
    """`raw` and `columns` are the user's; `residuals` and `jacobian` are weighted by the loss."""

    raw: Array
    columns: Columns
    grade: Grade
    residuals: Array
    jacobian: Matrix
    noise: Array  # in each weighted residual

    @cached
    def factors(self) -> tuple[Array, Array]:
        """R and Qᵀr, where QR is a dense Jacobian."""
        return triangular(self.jacobian, self.residuals)


class ResidualJacobians:
    """Makes tangents, and remembers the noise and the steps that suited the function."""

    def __init__(self, calls: ResidualCalls, schemes: Schemes) -> None:
        self._calls, self._scheme, variables = calls, schemes.gradient, calls.variables
        self.given = calls.functions.has_gradient
        self.differenced = 0
        pattern = calls.form.pattern
        colouring = Colouring(variables.count if pattern is None else pattern[:, variables.indices])
        self.differences = ColumnDifferences(calls.residuals, colouring, schemes.first_steps)
        self.products_beyond = math.inf  # variables past which an operator beats a dense Jacobian
        self._guess: PatternGuess | None = None
        self._may_guess = pattern is None and variables.count > SMALL

    @property
    def exact(self) -> bool:
        """Whether the Jacobian is right to rounding."""
        return self.given or self._scheme == "complex"

    @property
    def updates(self) -> bool:
        """Whether a Jacobian is expensive enough to be worth carrying to the next point."""
        dense_differences = self.differences.colouring.pattern is None and not self.exact
        by_products = self._calls.variables.count > self.products_beyond
        return dense_differences and self._scheme == "auto" and not by_products

    def abandon(self) -> None:
        """Go on with differences."""
        self.given, self._scheme = False, "auto"

    def measure(
        self, base: DifferencingPoint, near: ResidualJacobian | None, fine: bool
    ) -> ResidualJacobian:
        """A tangent measured here. Where the user's Jacobian is not finite, differences serve."""
        raw = self._calls.residuals(base.x[None])[0]
        if self.given and is_finite(matrix := self._calls.jacobian(base.x)):
            return self.build(base.x, raw, Columns.exact(matrix), Grade.FINE)
        self.differenced += 1
        if self._may_guess and (guessed := self._with_guessed_pattern(base, raw, near, fine)):
            return guessed
        if self.differences.colouring.pattern is None and base.x.size > self.products_beyond:
            operator = unpatterned.differenced_operator(self._calls.residuals, base, raw)
            return self.build(base.x, raw, Columns.exact(operator), Grade.FORWARD)
        self._check_pattern(raw.size, base.x.size)
        return self._differenced(base, raw, near, fine)

    def forgo_patterns(self) -> None:
        """Use products from the start."""
        self._may_guess, self.products_beyond = False, SMALL

    def _with_guessed_pattern(
        self, base: DifferencingPoint, raw: Array, near: ResidualJacobian | None, fine: bool
    ) -> ResidualJacobian | None:
        """The tangent, if a pattern of diagonals explains a step that was not used to find it."""
        residuals, differences = self._calls.residuals, self.differences
        pattern = differences.colouring.pattern
        if self._guess is None and raw.size == base.x.size and self._scheme != "complex":
            self._guess = PatternGuess(unpatterned.column_sampler(residuals, base), raw.size, False)
            pattern = self._guess.first()
        for _ in range(WIDENINGS):
            if pattern is None or self._guess is None:
                break
            if pattern is not differences.colouring.pattern:
                differences.colouring = Colouring(pattern)
            tangent = self._differenced(base, raw, near, fine)
            misfits = unpatterned.misfits(residuals, base, raw, tangent.columns)
            if not misfits.max() > AGREEMENT:
                return tangent
            pattern = self._guess.widened(misfits)
        self._may_guess, differences.colouring = False, Colouring(base.x.size)
        return None

    def _differenced(
        self, base: DifferencingPoint, raw: Array, near: ResidualJacobian | None, fine: bool
    ) -> ResidualJacobian:
        if self._scheme == "complex":
            return self.build(base.x, raw, self._complex_step(base), Grade.FINE)
        known = None if near is None or is_operator(near.jacobian) else near.columns.matrix
        fine = self._scheme != "forward" and (fine or self._scheme != "auto")
        if fine:
            known = self.differences.forward(base, raw, None).matrix if known is None else known
            columns = self._central(base, raw, known)
            if is_finite(columns.matrix):
                return self.build(base.x, raw, columns, Grade.FINE)
        grade = Grade.FINE if fine or self._scheme == "forward" else Grade.FORWARD
        return self.build(base.x, raw, self.differences.forward(base, raw, known), grade)

    def updated(
        self, old: ResidualJacobian, x: Array, step: Array, scale: Array
    ) -> ResidualJacobian:
        """Broyden's update: the least change, in scaled variables, that fits the step."""
        raw, matrix = self._calls.residuals(x[None])[0], old.columns.matrix
        pull = step * scale * scale
        matrix = matrix + np.outer(raw - old.raw - matrix @ step, pull / (pull @ step))
        return self.build(x, raw, Columns(matrix, old.columns.errors, 0 * step), Grade.UPDATED)

    def carried(self, old: ResidualJacobian, x: Array) -> ResidualJacobian:
        """With the same Jacobian, after a step too short to change it."""
        return self.build(x, self._calls.residuals(x[None])[0], old.columns, old.grade)

    def build(self, x: Array, raw: Array, columns: Columns, grade: Grade) -> ResidualJacobian:
        """The tangent with this Jacobian. A small one is made dense."""
        matrix = columns.matrix
        if x.size <= SMALL and raw.size * x.size <= DENSE_LIMIT**2:
            matrix = dense(matrix)
        noise = EPSILON * (terms(matrix, np.abs(x)) + np.abs(raw)) + self.differences.noise
        if self._calls.weighting is not None:
            noise = noise * np.abs(self._calls.weighting(raw)[1])
        return ResidualJacobian(raw, columns, grade, *self._calls.weighted(raw, matrix), noise)

    def _central(self, base: DifferencingPoint, raw: Array, known: Matrix) -> Columns:
        columns = self.differences.central(base, raw, known)
        if self._scheme == "numdifftools" and is_finite(columns.matrix):
            steps = np.diag(columns.steps)
            columns.matrix = extrapolated_derivatives(self._calls.residuals, base, steps).T
        return columns

    def _complex_step(self, base: DifferencingPoint) -> Columns:
        colouring, lengths = self.differences.colouring, _COMPLEX_STEP * base.size
        changes = self._calls.residuals(base.x + 1j * colouring.steps(lengths)).imag
        return Columns.exact(colouring.quotients(changes, lengths))

    def _check_pattern(self, rows: int, size: int) -> None:
        pattern = self.differences.colouring.pattern
        if pattern is None and size > DENSE_LIMIT:
            raise ValueError(
                f"A differenced Jacobian is dense, which limits it to {DENSE_LIMIT} variables, "
                f"but there are {size}. Pass `jac_sparsity`, or a sparse `jac`."
            )
        if pattern is not None and pattern.shape[0] != rows:
            raise ValueError(
                f"`jac_sparsity` has {pattern.shape[0]} rows, but there are {rows} residuals."
            )
