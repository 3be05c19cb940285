"""The `hess_inv` of a result."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scipy_newton._base import Array, Mask
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.dense import Symmetric, symmetrised, unit_diagonal


class InverseHessian(np.ndarray[Any, np.dtype[np.float64]]):
    """The ``hess_inv`` of a result: an array that can also be used as an operator.

    scipy's BFGS returns an array, and its L-BFGS-B an operator with ``todense`` and ``matvec``.
    This class has both interfaces, except that ``hess_inv * v`` is entrywise, as for any array:
    write ``hess_inv @ v``. Arithmetic on it gives a plain array.

    See Also
    --------
    LargeMatrix : Takes its place in a large problem.
    covariance : Scales it to the covariance of the estimates.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: x[0] ** 2 + 2 * x[1] ** 2, [1.0, 1.0])
    >>> result.hess_inv.diagonal().round(4).tolist()
    [0.5, 0.25]
    >>> result.hess_inv.todense().shape
    (2, 2)
    >>> result.hess_inv.matvec([2.0, 4.0]).round(4).tolist()
    [1.0, 1.0]
    """

    def todense(self) -> Array:
        """A plain array with the same entries."""
        return np.array(self)

    def matvec(self, vector: ArrayLike) -> Array:
        """The product with a vector, or with each column of a matrix."""
        return np.asarray(np.asarray(self) @ np.asarray(vector))

    # The matrix is symmetric, so the transposed products are the same.
    __call__ = matmat = rmatvec = rmatmat = matvec

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is no longer an inverse Hessian."""
        return array[()] if array.ndim == 0 else np.asarray(array)


# Pickles record this path, so they survive any move of the private module.
InverseHessian.__module__ = "scipy_newton"


def invert(hessian: Array, active: Mask, always_fix: bool = False) -> Array:
    """The inverse, in which a direction with no curvature has a huge variance, not a zero one.

    On a bound the whole Hessian need not be positive definite. If it is not, the `active`
    variables count as constants, with rows and columns of zeros.
    """
    if not hessian.size or not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan)
    scale, scaled = unit_diagonal(hessian)
    factor = Symmetric(scaled)
    if active.any() and (always_fix or factor.cholesky is None):
        inverse, free = np.zeros(hessian.shape), np.ix_(~active, ~active)
        inverse[free] = invert(hessian[free], active[~active])
        return inverse
    inverse = factor.inverse() / scale[:, None] / scale
    return symmetrised(inverse)


def dense_fields(
    variables: Variables, x: Array, hessian: Array, inverse: Array | None = None
) -> dict[str, Any]:
    """The result's `hess` and `hess_inv`, as arrays in the user's variables."""
    if inverse is None:
        inverse = invert(hessian, variables.box.clearance(x) == 0)
    return {
        "hess": variables.expand_matrix(hessian, np.nan),
        "hess_inv": variables.expand_matrix(inverse, 0.0).view(InverseHessian),
    }
