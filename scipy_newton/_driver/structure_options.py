"""Reads what the user knows of a large matrix: its pattern, or a preconditioner for it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.returns import NOT_NUMBERS, as_vector
from scipy_newton._core.variables import Variables
from scipy_newton._derivatives.colouring import as_pattern
from scipy_newton._derivatives.sources import UserPreconditioner
from scipy_newton._linalg.matrices import Matrix, is_operator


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


def read_preconditioner(given: Any, size: int) -> UserPreconditioner | None:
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
    with calls.as_user():
        if follows_x:
            returned = given(variables.expand(x), full, *calls.functions.args)
        else:
            returned = given.matvec(full) if is_operator(given) else given @ full
    solved = variables.restrict(as_vector(returned, variables.total, "preconditioner"))
    if np.isfinite(vector).all() and not float(solved @ vector) >= 0:
        raise ValueError(
            f"`preconditioner` must be positive definite, but gave vᵀMv = {solved @ vector:.3g}."
        )
    return solved
