"""AᵀA, factorised through A, so that it keeps the digits that forming it would lose."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import EPSILON, TINY, Array, Mask, cached
from scipy_newton._levels import HARDLY, ROUNDING
from scipy_newton._linalg.ball import diagonal_step
from scipy_newton._linalg.dense import Symmetric, row_lengths
from scipy_newton._linalg.matrices import Matrix, column_lengths
from scipy_newton._linalg.tall import TallSparse
from scipy_newton._linalg.variances import PLAIN_SHARE, Inverse

# A factorisation changes each column by about this fraction of its length.
_ROUNDING = 8 * EPSILON
# A column whose relative error is above this says nothing about its variable.
_MOSTLY_ERROR = 0.5


def triangular(matrix: Array, vector: Array | float = 0.0) -> tuple[Array, Array]:
    """R and Qᵀ·vector, where QR is the matrix. R is square, with zeros for any missing rows."""
    rows, size = matrix.shape
    joined = np.zeros((max(rows, size), size + 1), order="F")
    joined[:rows, :size], joined[:rows, size] = matrix, vector
    packed, order = lapack.dgeqrf(joined, 32 * (size + 1), 1)[0][:size], np.arange(size + 1)
    top = np.where(order[:size, None] <= order, packed, 0.0)  # `np.triu` is slow when small
    return top[:, :size], top[:, size]


def column_errors(errors: Array) -> Array:
    """The error of each column, from either of the forms that `Gram` takes."""
    return errors if errors.ndim == 1 else column_lengths(errors)


class Gram(Symmetric):
    """RᵀR, with the one test of a Jacobian's rank.

    A singular vector v is null if ‖Rv‖ is no longer than the error that R has along v. `errors`
    is the length of the error in each column, or a matrix E for which that error is ‖Ev‖. No
    column of `root` is much longer than 1.
    """

    def __init__(self, root: Array, errors: Array, is_triangular: bool = False) -> None:
        self._root, self._errors = root, errors
        # R⁻¹, if that alone shows that R has full rank, which spares the SVD.
        self.inverse_root: Array | None = None
        self._relative_error = math.nan
        if is_triangular:
            inverse, singular = lapack.dtrtri(root)
            blurred = (inverse.T * errors if errors.ndim == 1 else errors.dot(inverse)).ravel("K")
            # R has full rank, with digits to spare, if Σ (error / singular value)² < 1e-4.
            if not singular and (squares := float(blurred.dot(blurred))) < HARDLY:
                self.inverse_root, self._relative_error = inverse, squares

    @cached
    def matrix(self) -> Array:  # type: ignore[override]
        """RᵀR."""
        return self._root.T @ self._root

    @cached
    def cholesky(self) -> None:
        """It is never formed."""

    @property
    def definite(self) -> bool:
        """Whether `root` has full rank."""
        return self.inverse_root is not None or not self.null.any()

    @property
    def relative_error(self) -> float:
        """Σ (error / singular value)², over the directions that are not null."""
        if self.inverse_root is not None:
            return self._relative_error
        return float(self.uncertainties**2 / self.eigenvalues @ ~self.null)

    def whitening(self) -> Array:
        """A matrix W whose columns span the directions that are not null, with RW orthonormal."""
        if self.inverse_root is not None:
            return self.inverse_root
        _, values, vectors = self.singular
        return vectors[:, ~self.null] / values[~self.null]

    @cached
    def singular(self) -> tuple[Array, Array, Array]:
        """The left vectors, the ascending singular values, and the right vectors as columns."""
        root = self._root
        if not root.size:
            return np.zeros((len(root), 0)), np.zeros(0), self.matrix
        left, values, right, failed = lapack.dgesdd(root, full_matrices=0)
        if failed:
            left, values, right, _ = lapack.dgesvd(root, full_matrices=0)
        return left[:, ::-1], values[::-1], right[::-1].T

    @cached
    def uncertainties(self) -> Array:
        """The error of each singular value."""
        (_, values, vectors), errors = self.singular, self._errors
        squares = errors**2 @ vectors**2 if errors.ndim == 1 else ((errors @ vectors) ** 2).sum(0)
        # The usual SVD has too few digits left for so small a singular value.
        if values.size and not values[0] > ROUNDING * values[-1]:
            lengths, least = column_lengths(self._root), _ROUNDING * max(values[-1], EPSILON)
            squares = (
                squares + np.where(lengths > least, _ROUNDING * lengths, least) ** 2 @ vectors**2
            )
        return np.sqrt(squares)

    @cached
    def _decomposition(self) -> tuple[Array, Array, Mask]:
        _, values, vectors = self.singular
        return np.maximum(values, self.uncertainties) ** 2, vectors, values <= self.uncertainties

    def least_squares(self, offset: Array, radius: float = np.inf) -> Array:
        """The shortest s that minimises ‖root·s + offset‖ within the radius."""
        if self.inverse_root is not None:
            whole: Array = -self.inverse_root.dot(offset)
            if whole.dot(whole) <= radius * radius:
                return whole
        left, values, vectors = self.singular
        gradient, eigenvalues = values * (offset @ left), self._decomposition[0]
        if not self.definite:
            gradient[self.null] = 0.0
        step: Array = -gradient / eigenvalues
        if step @ step > radius * radius:
            step = radius * diagonal_step(gradient / radius, eigenvalues)
        return vectors @ step


def normal_inverse(jacobian: Matrix, errors: Array) -> Inverse:
    """(JᵀJ)⁻¹ over the directions that `Gram` finds in an array or a sparse matrix.

    `errors` are those of J with its columns scaled to length 1.
    """
    rows, size = jacobian.shape
    if isinstance(jacobian, np.ndarray):
        root = triangular(jacobian)[0]
    else:
        root = TallSparse(jacobian).triangle(np.ones(rows), np.zeros(size))
    lengths = np.hypot.reduce(root, axis=0) + TINY  # no square can overflow
    # A column that is mostly error is left out, or it would spoil the others' variances.
    sound = column_errors(errors) < _MOSTLY_ERROR
    root, errors = root * (sound / lengths), errors * sound
    gram = Gram(root, errors, is_triangular=True)
    half, null, blur = gram.whitening(), np.zeros((size, 0)), np.zeros(size)
    if not gram.definite:
        # The error in J turns a null direction towards each variable by this much.
        turned = np.sqrt(gram.eigenvalues[gram.null].sum() + errors.max() ** 2) * row_lengths(half)
        null, blur = gram.eigenvectors[:, gram.null], np.minimum(10 * turned, PLAIN_SHARE)
    values = lapack.dgesdd(root, compute_uv=0)[1]
    ratio = float(values[0]) / float(values[-1]) if values[-1] else math.inf
    scale, undetermined = np.where(lengths > TINY, lengths, 1.0)[:, None], row_lengths(null) > blur
    half, null = half / scale, null / scale
    return Inverse(half @ half.T, undetermined, half.shape[1], ratio * ratio, half, null, blur)
