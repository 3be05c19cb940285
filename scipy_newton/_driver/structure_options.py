"""Reads what the user knows of a matrix: its pattern, a preconditioner, or a first inverse."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.returns import NOT_NUMBERS, as_square, as_vector
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._core.variables import Variables
from scipy_newton._derivatives.colouring import as_pattern
from scipy_newton._levels import ROOT_EPSILON
from scipy_newton._linalg.dense import eigen, symmetrised, unit_diagonal
from scipy_newton._linalg.matrices import DENSE_LIMIT, Matrix, is_operator


def read_pattern(given: Any, name: str) -> Matrix | None:
    """A sparse matrix with a 1 at each entry that may be non-zero."""
    if given is None:
        return None
    try:
        if sparse.issparse(given):
            return as_pattern(given)
        if np.ndim(given) == 2:
            return as_pattern(np.asarray(given, dtype=float))
    except NOT_NUMBERS:
        pass
    raise ValueError(f"`{name}` must be a matrix, dense or sparse, but is {given!r:.80}.")


def read_hess_sparsity(given: Any, variables: Variables) -> Matrix | None:
    """The symmetric pattern over the variables that move. One triangle is enough."""
    pattern, shape = read_pattern(given, "hess_sparsity"), (variables.total,) * 2
    if pattern is None:
        return None
    if pattern.shape != shape:
        raise ValueError(f"`hess_sparsity` must have shape {shape}, but has {pattern.shape}.")
    whole = as_pattern(pattern + pattern.T + sparse.identity(variables.total))
    return variables.restrict_matrix(whole).sorted_indices()  # type: ignore[attr-defined]


def read_hess_inv0(given: Any, variables: Variables) -> Array | None:
    """The Hessian that the option implies. It is only a hint, so a bad one gets a warning."""
    if given is None or not variables.count:
        return None
    if variables.total > DENSE_LIMIT:
        warn_user(f"`hess_inv0` is not used, since there are more than {DENSE_LIMIT} variables.")
        return None
    try:
        given = given.todense() if is_operator(given) and hasattr(given, "todense") else given
        inverse = symmetrised(variables.restrict_matrix(as_square(given, variables.total)))
    except NOT_NUMBERS:
        inverse = np.full((1, 1), np.nan)
    if np.isfinite(inverse).all():
        # A result has no variance across the bounds and constraints that were active.
        scale, scaled = unit_diagonal(inverse)
        values, vectors = eigen(scaled)
        # Rounding can leave an eigenvalue slightly negative.
        if values[-1] > 0 and values[0] > -ROOT_EPSILON * values[-1]:
            values = np.where(values > EPSILON * values.size * values[-1], values, 1.0)
            return symmetrised((vectors / values) @ vectors.T / scale[:, None] / scale)
    warn_user(
        "`hess_inv0` is not used, since it is not a positive definite matrix of shape "
        f"{(variables.total,) * 2}. Pass the `hess_inv` of a run that succeeded, or leave it out."
    )
    return None


def read_preconditioner(given: Any, size: int) -> Callable[[Calls, Array, Array], Array] | None:
    """From a matrix or an operator near H⁻¹, or a function of x and a vector."""
    if given is None:
        return None
    if callable(given) and not is_operator(given):
        return partial(_applied, given, True)
    if getattr(given, "shape", None) != (size, size):
        raise ValueError(
            f"`preconditioner` must be a matrix or an operator of shape {(size, size)} that is "
            f"near the Hessian's inverse, or a function of (x, vector), but is {given!r:.80}."
        )
    return partial(_applied, given, False)


def _applied(given: Any, follows_x: bool, calls: Calls, x: Array, vector: Array) -> Array:
    variables = calls.variables
    full = variables.expand(vector, 0.0)
    if follows_x:
        returned = calls.context.call(given, variables.expand(x), full, *calls.functions.args)
    else:
        returned = calls.context.call(given.matvec, full) if is_operator(given) else given @ full
    solved = variables.restrict(as_vector(returned, variables.total, "preconditioner"))
    if np.isfinite(vector).all() and not float(solved @ vector) >= 0:
        raise ValueError(
            f"`preconditioner` must be positive definite, but gave vᵀMv = {solved @ vector:.3g}."
        )
    return solved
