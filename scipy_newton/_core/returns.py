"""Checks on what the user's functions return. Each gives back an array or number of our own."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import Array
from scipy_newton._core.text import printable

# numpy 1.23 only warns of a ragged list, and `-W error` raises that warning.
NOT_NUMBERS = (TypeError, ValueError, UserWarning)


class BadReturn(ValueError, TypeError):
    """Our own complaint about a function's result. `domain_errors` never takes it for NaN."""


class Undefined:
    """Stands for the result of a call that raised one of `domain_errors`. It is read as NaN."""

    def __init__(self, error: Exception, lasting: bool = True) -> None:
        self.description = printable(f"{error!r:.200}")
        self.lasting = lasting  # False if the exception is excused only for the time being


def nan_like(example: Any, complex_step: bool = False) -> Any:
    """NaN in the form of a result that has been read."""
    nan = complex(math.nan, math.nan) if complex_step else math.nan
    if isinstance(example, tuple):
        return math.nan, nan_like(example[1], complex_step)
    if isinstance(example, np.ndarray):
        return np.full(example.shape, nan)
    if sparse.issparse(example):
        return type(example)(nan * sparse.eye(*example.shape) + example)
    if isinstance(example, LinearOperator):
        return nan * example
    return nan


def as_numbers(returned: Any, name: str, complex_step: bool = False) -> NDArray[Any]:
    """A float array, or a complex one if the function was given a complex step."""
    if type(returned) is np.ndarray and returned.dtype == float and not complex_step:
        return returned.copy()
    if isinstance(returned, Undefined):
        raise BadReturn(
            f"`{name}` raised {returned.description} at its first call. `domain_errors` marks such "
            "a point as outside the domain, so give an `x0` inside it."
        )
    try:
        array = np.asarray(returned.toarray() if sparse.issparse(returned) else unmasked(returned))
        if returned is None or array.dtype.kind in "US":
            raise TypeError
        if array.dtype.kind != "c":
            array = as_floats(array)
    except NOT_NUMBERS:
        raise BadReturn(f"`{name}` must return numbers, but returned {returned!r:.80}.") from None
    if complex_step:
        if array.dtype.kind != "c":
            if array.size and not np.isfinite(array).any():  # a guard such as `return np.inf`
                return np.full(array.shape, complex(math.nan, math.nan))
            raise BadReturn(
                f"The complex step needs `{name}` to keep the imaginary part of x, but it "
                "returned a real result. Remove `float`, `abs` and `.real` from it, or choose "
                "another scheme."
            )
        return array.astype(complex)
    if array.dtype.kind == "c":
        # A power of a negative float is complex in Python where numpy gives NaN.
        return as_floats(np.where(array.imag == 0, array.real, np.nan))
    return array


def as_floats(array: NDArray[Any]) -> Array:
    """A float64 copy. A wider float may round to zero or infinity, whatever `np.errstate` says."""
    if array.dtype.kind in "biuf" and array.itemsize <= 8:
        return array.astype(float)
    with np.errstate(all="ignore"):
        return array.astype(float)


def unmasked(returned: Any) -> Any:
    """With NaN for each masked entry, inside lists too. `np.ma.log(-1)` hides a false zero."""
    if isinstance(returned, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(returned), np.nan, returned.data)
    if isinstance(returned, list | tuple):
        return [item if isinstance(item, float) else unmasked(item) for item in returned]
    return returned


def joined(returned: Any) -> Any:
    """A list that mixes numbers and arrays, as one vector. Anything else is left as it is."""
    if not isinstance(returned, list | tuple):
        return returned
    if all(isinstance(item, float) for item in returned):
        return np.array(returned, dtype=float)
    return np.concatenate([np.ravel(item) for item in unmasked(returned)])


def read_gradient(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    """`as_vector` for a `Task`."""
    plain = type(returned) is np.ndarray and returned.dtype == x.dtype
    if plain and returned.shape == x.shape:
        return returned.copy()
    return as_vector(returned, x.size, "jac", complex_step)


def read_pair(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    """The value and the gradient from a function that returns both, for a `Task`."""
    try:
        value, gradient = (returned,) * 2 if type(returned) is Undefined else returned
    except (TypeError, ValueError):
        raise BadReturn(
            f"With `jac=True`, `fun` must return (value, gradient), not {returned!r:.80}."
        ) from None
    value = np.real(value) if complex_step and not isinstance(value, Undefined) else value
    return read_value(value, x, False), read_gradient(gradient, x, complex_step)


def read_value(returned: Any, x: Any = None, complex_step: bool = False) -> Any:
    """The objective's value, from anything of size 1."""
    if isinstance(returned, float) and not complex_step:
        return float(returned)
    if isinstance(returned, Undefined):
        return nan_like(0.0, complex_step)
    pair = isinstance(returned, tuple) and len(returned) == 2
    array = np.empty(2) if pair else as_numbers(returned, "fun", complex_step)
    if array.size != 1:
        found = "a pair; if that is (value, gradient), pass `jac=True`"
        raise BadReturn(
            "The user-provided objective function must return a scalar value. `fun` returned "
            f"{found if pair else f'an array of shape {array.shape}'}."
        )
    return array.item()


def as_vector(returned: Any, size: int, name: str, complex_step: bool = False) -> NDArray[Any]:
    """One entry for each variable, from a row, a column or (for one variable) a number."""
    if isinstance(returned, Undefined):
        return np.full(size, nan_like(0.0, complex_step))
    array = as_numbers(_unwrapped(returned), name, complex_step)
    if array.size != size or max(array.shape, default=1) != size:
        raise BadReturn(
            f"`{name}` must return {size} entries, one for each variable, "
            f"but returned shape {array.shape}."
        )
    return array.reshape(size)


def _unwrapped(returned: Any) -> Any:
    """A list that mixes numbers with arrays of size 1, as slices of x give, made uniform."""
    if not isinstance(returned, list | tuple):
        return returned
    return [
        entry.flat[0] if isinstance(entry, np.ndarray) and entry.size == 1 else entry
        for entry in unmasked(returned)
    ]


def as_square(returned: Any, size: int, name: str = "hess") -> Array:
    """A dense Hessian, from an array, a sparse matrix, an operator or a number."""
    if isinstance(returned, Undefined):
        return np.full((size, size), np.nan)
    if hasattr(returned, "matvec") and getattr(returned, "shape", None) == (size, size):
        returned = np.column_stack([returned.matvec(column) for column in np.eye(size)])
    array = as_numbers(returned, name)
    if array.shape != (size, size) and not array.size == size == 1:
        raise BadReturn(
            f"`{name}` must return a matrix of shape {(size, size)}, "
            f"but returned shape {array.shape}."
        )
    return array.reshape(size, size)
