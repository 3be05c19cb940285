"""Checks on what the user's functions return. Each gives back an array or number of our own."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array

# numpy 1.23 only warns of a ragged list, and `-W error` raises that warning.
NOT_NUMBERS = (TypeError, ValueError, UserWarning)


def as_numbers(returned: Any, name: str, complex_step: bool = False) -> NDArray[Any]:
    """A float array, or a complex one if the function was given a complex step."""
    if type(returned) is np.ndarray and returned.dtype == float and not complex_step:
        return returned.copy()
    try:
        array = _as_array(returned)
        if returned is None or array.dtype.kind in "US":
            raise TypeError
        if array.dtype.kind != "c":
            array = as_floats(array)
    except NOT_NUMBERS:
        raise TypeError(f"`{name}` must return numbers, but returned {returned!r:.80}.") from None
    if complex_step:
        if array.dtype.kind != "c":
            raise ValueError(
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
    with np.errstate(all="ignore"):
        return array.astype(float)


def _as_array(returned: Any) -> NDArray[Any]:
    if sparse.issparse(returned):
        return np.asarray(returned.toarray())
    if np.ma.is_masked(returned):  # `np.ma.log(-1)` hides a zero, which is not its value
        return np.where(np.ma.getmaskarray(returned), np.nan, np.ma.getdata(returned))
    return np.asarray(returned)


def as_value(returned: Any, complex_step: bool = False) -> Any:
    """The objective's value, from anything of size 1."""
    if isinstance(returned, float) and not complex_step:
        return float(returned)
    pair = isinstance(returned, tuple) and len(returned) == 2
    array = np.empty(2) if pair else as_numbers(returned, "fun", complex_step)
    if array.size != 1:
        found = "a pair; if that is (value, gradient), pass `jac=True`"
        raise ValueError(
            "The user-provided objective function must return a scalar value. `fun` returned "
            f"{found if pair else f'an array of shape {array.shape}'}."
        )
    return array.item()


def as_vector(returned: Any, size: int, name: str, complex_step: bool = False) -> NDArray[Any]:
    """One entry for each variable, from a row, a column or (for one variable) a number."""
    array = as_numbers(_unwrapped(returned), name, complex_step)
    if array.size != size or max(array.shape, default=1) != size:
        raise ValueError(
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
        for entry in returned
    ]


def as_square(returned: Any, size: int, name: str = "hess") -> Array:
    """A dense Hessian, from an array, a sparse matrix, an operator or a number."""
    if hasattr(returned, "matvec") and getattr(returned, "shape", None) == (size, size):
        returned = np.column_stack([returned.matvec(column) for column in np.eye(size)])
    array = as_numbers(returned, name)
    if array.shape != (size, size) and not array.size == size == 1:
        raise ValueError(
            f"`{name}` must return a matrix of shape {(size, size)}, "
            f"but returned shape {array.shape}."
        )
    return array.reshape(size, size)
