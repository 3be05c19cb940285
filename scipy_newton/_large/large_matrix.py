"""The `hess` and `hess_inv` of a large problem's result."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import Array
from scipy_newton._large.restricted import Restricted
from scipy_newton._linalg.matrices import DENSE_LIMIT


class LargeMatrix(LinearOperator, NDArrayOperatorsMixin):  # type: ignore[misc]
    """A symmetric matrix that is worked out only as far as it is asked for.

    Products (``@``, ``matvec``, ``matmat``) work at any size, and so do columns, rows and single
    entries by indexing. Up to 10,000 variables it also stands in for an array, which
    ``todense`` returns.
    """

    def __init__(self, size: int, source: Restricted | None = None) -> None:
        super().__init__(np.dtype(float), (size, size))
        self._source = source
        self._entries: Array | None = None

    def todense(self) -> Array:
        """The whole matrix, as an array."""
        size = self.shape[0]
        if size > DENSE_LIMIT:
            raise ValueError(
                f"A dense matrix of {size} variables would take {8e-9 * size**2:.1f} GB. Take the "
                "products, the columns or the entries that you need, as in `matrix[:, 0]`."
            )
        if self._entries is None:
            with np.errstate(all="ignore"):
                self._entries = self._available().dense()
        return np.array(self._entries)

    toarray = todense

    def diagonal(self) -> Array:
        """The diagonal. Above 10,000 variables it takes a product for each entry."""
        if self.shape[0] <= DENSE_LIMIT:
            return self.todense().diagonal().copy()
        return np.array([self[index, index] for index in range(self.shape[0])])

    def __getitem__(self, key: Any) -> Any:
        indices = key if isinstance(key, tuple) else (key, slice(None))
        for line, along in (indices, indices[::-1]) if len(indices) == 2 else ():
            if isinstance(line, int | np.integer) and self._entries is None:
                axis = np.zeros(self.shape[0])
                axis[line] = 1.0
                return self._matvec(axis)[along]
        return self.todense()[key]

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other)  # an operator's own goes by way of `*`

    def __rmatmul__(self, other: Any) -> Any:
        return self.dot(np.asarray(other).T).T

    __call__ = __matmul__

    def __len__(self) -> int:
        return int(self.shape[0])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.todense().astype(dtype or float, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not isinstance(inputs[0], LargeMatrix):
            return self.__rmatmul__(inputs[0])
        arrays = [item.todense() if isinstance(item, LargeMatrix) else item for item in inputs]
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or "shape" not in vars(self):
            raise AttributeError(name)
        return getattr(self.todense(), name)

    def __reduce__(self) -> Any:
        """Plain data only. What rests on the user's functions is worked out first, if it fits."""
        source, size = self._source, self.shape[0]
        if source is not None and sparse.issparse(source.matrix):
            fields = {
                field.name: getattr(source, field.name) for field in dataclasses.fields(source)
            }
            return type(self), (size,), {"source": fields}
        return type(self), (size,), {"entries": self.todense() if size <= DENSE_LIMIT else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._source = Restricted(**state["source"]) if "source" in state else None
        self._entries = state.get("entries")

    def __deepcopy__(self, memory: Any) -> LargeMatrix:
        return self  # it never changes, and a copy would lose the user's functions

    def _matvec(self, vector: Array) -> Array:
        if sparse.issparse(vector):
            vector = vector.toarray()  # type: ignore[attr-defined]
        vector = np.ravel(vector).astype(float)
        with np.errstate(all="ignore"):
            product: Array = (
                self._available().apply(vector) if self._entries is None else self._entries @ vector
            )
        return product

    def _adjoint(self) -> LargeMatrix:
        return self

    _transpose = _adjoint

    def _available(self) -> Restricted:
        if self._source is None:
            raise ValueError(
                "This matrix needs your functions, which pickling dropped. Take the products that "
                "you need before pickling, or pass a sparse `hess`."
            )
        return self._source


# Arithmetic is an array's, entry by entry; only `@` is an operator's.
for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(LargeMatrix, _method, getattr(NDArrayOperatorsMixin, _method))

# Pickles record this path, so they survive any move of the private module.
LargeMatrix.__module__ = "scipy_newton"
