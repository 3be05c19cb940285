"""The residuals and their Jacobian at a point, from whichever source there is."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._derivatives import band_sparsity, singular_steps
from scipy_newton._derivatives.band_sparsity import PatternSearch, column_sampler
from scipy_newton._derivatives.batches import MOST_KEPT
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._derivatives.columns import ColumnDifferences, Columns, Sensitivity
from scipy_newton._derivatives.extrapolation import extrapolated_derivatives
from scipy_newton._derivatives.sparse_hessian import differenced_operator
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._levels import COMPLEX_STEP, HARDLY
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.gram import Gram, triangular
from scipy_newton._linalg.matrices import (
    ALWAYS_DENSE,
    DENSE_LIMIT,
    SMALL,
    Matrix,
    column_lengths,
    dense,
    is_finite,
    is_operator,
    scaled,
    terms,
)

# Up to this many variables, all the second differences cost less than the Jacobians that they save.
_MOST_EXPANDED = 10
# Past ALWAYS_DENSE variables, n × n matrices are formed only if n ≤ this · the residuals.
_WIDE = 3


class Grade(IntEnum):
    """How good a Jacobian is."""

    UPDATED = 0  # carried from another point by Broyden's update
    FORWARD = 1
    FINE = 2  # given, or differenced as well as the scheme allows


@dataclass(eq=False)
class ResidualJacobian:
    """`raw` and `columns` are the user's; `residuals` and `jacobian` are weighted by the loss."""

    raw: Array
    columns: Columns
    grade: Grade
    residuals: Array
    jacobian: Matrix
    noise: Array  # in each weighted residual

    @cached
    def is_dense(self) -> bool:
        """Whether the Jacobian is an array, for which n × n matrices are affordable."""
        rows, size = self.jacobian.shape
        affordable = size <= ALWAYS_DENSE or size <= min(_WIDE * rows, DENSE_LIMIT)
        return affordable and isinstance(self.jacobian, np.ndarray)

    @cached
    def factors(self) -> tuple[Array, Array]:
        """R and Qᵀr, where QR is a dense Jacobian."""
        return triangular(self.jacobian, self.residuals)

    @cached
    def lengths(self) -> Array:
        """Those of the Jacobian's columns."""
        known = self.columns.sensitivity
        unweighted = known is not None and self.jacobian is self.columns.matrix
        return known.lengths if known and unweighted else column_lengths(self.jacobian)

    @cached
    def gram(self) -> Gram:
        """JᵀJ for a dense Jacobian, with its columns scaled to length 1."""
        return Gram(self.factors[0] / (self.lengths + TINY), self.columns.errors, True)

    @property
    def has_weak_directions(self) -> bool:
        """Whether a singular value is near its error, though there are residuals enough."""
        if not self.is_dense or self.raw.size < self.lengths.size:
            return False
        margin = singular_steps.WELL_RESOLVED
        if self.gram.definite and self.gram.relative_error * margin * margin < 1:
            return False
        return bool((self.gram.singular[1] < margin * self.gram.uncertainties).any())


class ResidualJacobians:
    """Measures Jacobians, and remembers the noise and the steps that suited the function."""

    def __init__(self, calls: ResidualCalls, schemes: Schemes) -> None:
        self._calls, self._scheme, variables = calls, schemes.gradient, calls.variables
        self.given = calls.functions.has_gradient
        self.differenced = 0
        self.noisy = False  # whether the residuals' noise has proved far above their rounding
        self.rounding_cost = 0.0  # the cost at which noise was measured that is only rounding
        pattern = calls.form.pattern
        colouring = Colouring(variables.count if pattern is None else pattern[:, variables.indices])
        self.differences = ColumnDifferences(calls.residuals, colouring, schemes.first_steps)
        self.products_beyond = math.inf  # variables past which an operator beats a dense Jacobian
        self._search = PatternSearch(None, symmetric=False)
        self._search.abandoned = pattern is not None or variables.count <= SMALL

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

    @property
    def expands(self) -> bool:
        """Whether the residuals' second derivatives are affordable, and need differences."""
        size, rows = self._calls.variables.count, self._calls.size or 0
        small = size <= min(_MOST_EXPANDED, rows) and rows * size * size <= MOST_KEPT
        return small and self.updates

    def abandon(self) -> None:
        """Go on with differences."""
        self.given, self._scheme = False, "auto"

    def forgo_patterns(self) -> None:
        """Use products from the start."""
        self._search.abandoned, self.products_beyond = True, SMALL

    def measure(
        self, base: DifferencingPoint, near: Columns | None, fine: bool, expand: bool = False
    ) -> ResidualJacobian:
        """A Jacobian measured here. Where the user's is not finite, differences serve.

        With `expand`, a `fine` one brings the second derivatives too, if they are affordable.
        """
        raw = self._calls.residuals_at(base.x)
        if base.value < HARDLY * self.rounding_cost:  # its terms may have been far larger
            self.differences.noise = self.rounding_cost = 0.0
        if self.given and is_finite(matrix := self._calls.jacobian(base.x)):
            return self.build(base.x, raw, Columns.exact(matrix), Grade.FINE)
        self.differenced += 1
        if self._scheme == "numdifftools" and base.x.size > DENSE_LIMIT:
            raise _too_large(base.x.size, "Leave `derivatives` out")
        if not self._search.abandoned and raw.size == base.x.size and self._scheme != "complex":
            measure = partial(self._checked, base, raw, near, fine)
            sampler = partial(column_sampler, self._calls.residuals, base)
            if found := self._search.explained(base.x, measure, sampler):
                return found
            self.differences.colouring = Colouring(base.x.size)
        if self.differences.colouring.pattern is None and base.x.size > self.products_beyond:
            operator = differenced_operator(self._calls.residuals, base, raw)
            return self.build(base.x, raw, Columns.exact(operator), Grade.FORWARD)
        self._check_size(raw.size, base.x.size)
        if expand and near is not None and self.expands and not near.ill_conditioned:
            columns = singular_steps.expanded(self.differences, base, raw, near)
            if columns is not None:
                return self._resolved(base, self.build(base.x, raw, columns, Grade.FINE))
        return self._differenced(base, raw, near, fine)

    def carried(self, old: ResidualJacobian, x: Array) -> ResidualJacobian:
        """With no call for the Jacobian, after a step that its expansion covers, or a tiny one."""
        columns = old.columns
        if (expansion := columns.expansion) is not None:
            columns = copy.copy(columns)
            columns.matrix = expansion.jacobian(x)
        return self.build(x, self._calls.residuals_at(x), columns, old.grade)

    def build(self, x: Array, raw: Array, columns: Columns, grade: Grade) -> ResidualJacobian:
        """These residuals with this Jacobian, weighted. A small sparse one is made dense."""
        matrix, weighting = columns.matrix, self._calls.weighting
        if type(matrix) is not np.ndarray and x.size <= SMALL:
            matrix = dense(matrix) if raw.size * x.size <= DENSE_LIMIT**2 else matrix
        if columns.sensitivity is not None:
            noise = columns.sensitivity.noise
        else:
            noise = EPSILON * (terms(matrix, np.abs(x)) + np.abs(raw)) + self.differences.noise
        if weighting is None:
            return ResidualJacobian(raw, columns, grade, raw, matrix, noise)
        residuals, factors = weighting(raw)
        matrix = scaled(matrix, rows=factors)
        return ResidualJacobian(raw, columns, grade, residuals, matrix, noise * np.abs(factors))

    def _checked(
        self,
        base: DifferencingPoint,
        raw: Array,
        near: Columns | None,
        fine: bool,
        guess: Colouring,
    ) -> tuple[ResidualJacobian, Array]:
        """The Jacobian on a guessed pattern, and how badly it predicts a step of another kind."""
        self.differences.colouring = guess
        found = self._differenced(base, raw, near, fine)
        step = found.columns.steps * generic_weights(base.x.size, 1)
        moved = base.x + base.box.turned_inward(base.x, step)
        change = self._calls.residuals(moved[None])[0] - raw
        return found, band_sparsity.misfits(found.columns.matrix, moved - base.x, change)

    def _differenced(
        self, base: DifferencingPoint, raw: Array, near: Columns | None, fine: bool
    ) -> ResidualJacobian:
        if self._scheme == "complex":
            return self.build(base.x, raw, self._complex_step(base), Grade.FINE)
        near = None if near is None or is_operator(near.matrix) else near
        fine = self._scheme != "forward" and (fine or self._scheme != "auto")
        if fine:
            near = near or self.differences.forward(base, raw, None)
            columns = self._central(base, raw, near)
            if is_finite(columns.matrix):
                return self._resolved(base, self.build(base.x, raw, columns, Grade.FINE))
        known = None if near is None else self._sensitivity(base, raw, near)
        grade = Grade.FINE if fine or self._scheme == "forward" else Grade.FORWARD
        found = self.build(base.x, raw, self.differences.forward(base, raw, known), grade)
        return self._resolved(base, found) if self._scheme == "forward" else found

    def _sensitivity(self, base: DifferencingPoint, raw: Array, near: Columns) -> Sensitivity:
        return near.sensitivity or self.differences.sensitivity(base, raw, near.matrix)

    def _central(self, base: DifferencingPoint, raw: Array, near: Columns) -> Columns:
        differences = self.differences
        columns = differences.central(base, raw, differences.sensitivity(base, raw, near.matrix))
        if self._scheme == "numdifftools" and is_finite(columns.matrix):
            steps = np.diag(columns.steps)
            columns.matrix = extrapolated_derivatives(self._calls.residuals, base, steps).T
        return columns

    def _resolved(self, base: DifferencingPoint, found: ResidualJacobian) -> ResidualJacobian:
        """The Jacobian, measured again along any direction that it leaves in doubt."""
        patterned = self.differences.colouring.pattern is not None  # which they would fill in
        if patterned or not (is_finite(found.jacobian) and found.has_weak_directions):
            return found
        columns = singular_steps.with_weak_directions(
            self.differences, base, found.raw, found.columns
        )
        return self.build(base.x, found.raw, columns, found.grade)

    def _complex_step(self, base: DifferencingPoint) -> Columns:
        lengths, masks = COMPLEX_STEP * base.size, self.differences.colour_masks(2)
        parts = [self._calls.residuals(base.x + 1j * (moved * lengths)).imag for moved in masks]
        return Columns.exact(self.differences.colouring.quotients(np.concatenate(parts), lengths))

    def _check_size(self, rows: int, size: int) -> None:
        pattern = self.differences.colouring.pattern
        if pattern is not None and pattern.shape[0] != rows:
            raise ValueError(
                f"`jac_sparsity` has {pattern.shape[0]} rows, but there are {rows} residuals."
            )
        if pattern is None and size > DENSE_LIMIT and rows * size > DENSE_LIMIT**2:
            raise _too_large(size, "Pass `jac_sparsity`")


def _too_large(size: int, advice: str) -> ValueError:
    return ValueError(
        f"This Jacobian would be differenced as a dense matrix, which limits it to {DENSE_LIMIT} "
        f"variables, but there are {size}. {advice}, or pass a sparse `jac`."
    )
