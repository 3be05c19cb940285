"""The `hess` and `hess_inv` of a large problem's result."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import Array
from scipy_newton._large.restricted import Restricted
from scipy_newton._large.unchanged import FunctionsChanged, RecordedCall
from scipy_newton._linalg.matrices import DENSE_LIMIT


class LargeMatrix(LinearOperator, NDArrayOperatorsMixin):  # type: ignore[misc]
    """A symmetric matrix that is worked out only as far as it is asked for.

    The ``hess`` and ``hess_inv`` of a result with over 500 variables are of this type. Products
    (``@``, ``matvec``, ``matmat``) work at any size, and so do rows, columns and blocks by
    indexing. Up to 10,000 variables it also stands in for a read-only array: arithmetic, numpy's
    functions and an array's methods all work on the entries, which ``todense`` returns.

    Parameters
    ----------
    size : int
        The number of rows and of columns.
    source, records
        Private: the solvers make these matrices.

    Raises
    ------
    ValueError
        On use, if the matrix rests on your functions and they no longer give what they gave in
        the run, or if pickling has dropped them; and if all the entries are asked for past
        10,000 variables.

    See Also
    --------
    InverseHessian : The ``hess_inv`` of a smaller problem.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: x @ x, np.ones(1000), jac=lambda x: 2 * x)
    >>> result.hess_inv[:2, :2].round(6).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """

    def __init__(
        self, size: int, source: Restricted | None = None, records: Sequence[RecordedCall] = ()
    ) -> None:
        super().__init__(np.dtype(float), (size, size))
        self._source, self._records = source, records
        self._entries: Array | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self) ** 2

    def todense(self) -> Array:
        """The whole matrix, as a new array."""
        return np.array(self._all_entries())

    toarray = todense

    def diagonal(self, offset: int = 0) -> Array:
        """A diagonal. Above 10,000 variables it takes a product for each entry."""
        if len(self) <= DENSE_LIMIT:
            return self._all_entries().diagonal(offset).copy()
        source, depth = self._verified_source(), abs(offset)
        with np.errstate(all="ignore"):
            columns = (source.apply(self._axis(index)) for index in range(len(self) - depth))
            return np.array([column[index + depth] for index, column in enumerate(columns)])

    def dot(self, x: Any) -> Any:
        """The product with a vector or a matrix, as an array. With an operator it is one too."""
        if isinstance(x, LinearOperator) and not (
            isinstance(x, LargeMatrix) and len(x) <= DENSE_LIMIT
        ):
            return super().dot(x)
        x = x.toarray() if sparse.issparse(x) else np.asarray(x)
        return super().dot(x) if x.ndim in (1, 2) else self._all_entries().dot(x)

    def __getitem__(self, key: Any) -> Any:
        indices = key if isinstance(key, tuple) else (key, slice(None))
        indices = tuple(slice(None) if index is Ellipsis else index for index in indices)
        plain = len(indices) == 2 and not any(map(_reshapes, indices))
        if self._entries is not None or not plain:
            return self._all_entries()[key].copy()
        # The matrix is symmetric, so products give rows as well as columns: take the fewer.
        places = [np.arange(len(self))[index] for index in indices]
        axis = int(places[1].size < places[0].size)
        wanted, order = np.unique(places[axis], return_inverse=True)
        if wanted.size > DENSE_LIMIT**2 / len(self) or wanted.size == len(self):
            return self._all_entries()[key].copy()
        axes = np.zeros((len(self), wanted.size))
        axes[wanted, np.arange(wanted.size)] = 1.0
        columns, order = self._matmat(axes), order.reshape(places[axis].shape)
        if isinstance(indices[axis], slice):
            columns, order = columns[:, order], slice(None)  # type: ignore[assignment]
        return columns[indices[0], order] if axis else columns.T[order, indices[1]]

    def __setitem__(self, key: Any, value: Any) -> None:
        raise TypeError("A `LargeMatrix` is read-only. Change the array that `todense()` returns.")

    def __matmul__(self, other: Any) -> Any:
        if np.isscalar(other):
            raise ValueError("`@` needs a vector or a matrix. Use `*` to multiply by a number.")
        return self.dot(other)  # an operator's own goes by way of `*`

    def __rmatmul__(self, other: Any) -> Any:
        return (self @ (other.T if hasattr(other, "T") else np.transpose(other))).T

    __call__ = __matmul__

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Array]:
        if len(self) <= DENSE_LIMIT:
            return iter(self.todense())
        return (self[index] for index in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return value in self._all_entries()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.todense().astype(dtype or float, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not keywords:
            left, right = inputs
            return left @ right if left is self else self.__rmatmul__(left)
        if any(isinstance(item, LargeMatrix) for item in keywords.get("out", ())):
            self[...] = None
        arrays = [item.todense() if isinstance(item, LargeMatrix) else item for item in inputs]
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or "shape" not in vars(self):
            raise AttributeError(name)
        entries = self._all_entries().view()
        entries.flags.writeable = False  # `fill` and `sort` must not seem to work
        return getattr(entries, name)

    def __reduce__(self) -> Any:
        """Plain data only. What rests on the user's functions is worked out first, if it can be."""
        source, size = self._source, len(self)
        if source is not None and sparse.issparse(source.matrix):
            fields = {
                field.name: getattr(source, field.name) for field in dataclasses.fields(source)
            }
            return type(self), (size,), {"source": fields}
        if source is not None and size <= DENSE_LIMIT:
            with contextlib.suppress(FunctionsChanged):
                self._all_entries()
        return type(self), (size,), {"entries": self._entries}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._source = Restricted(**state["source"]) if "source" in state else None
        self._entries = state.get("entries")

    def __deepcopy__(self, memory: Any = None) -> LargeMatrix:
        return self  # it never changes, and a copy would lose the user's functions

    __copy__ = __deepcopy__

    def _matvec(self, vector: Any) -> Any:
        return self._matmat(vector.reshape(-1, 1))[:, 0]

    def _matmat(self, vectors: Any) -> Any:
        vectors = vectors.toarray() if sparse.issparse(vectors) else np.asarray(vectors)
        if np.iscomplexobj(vectors):
            return self._matmat(vectors.real) + 1j * self._matmat(vectors.imag)
        with np.errstate(all="ignore"):
            if self._entries is not None:
                return self._entries @ vectors
            source, images = self._verified_source(), np.empty(vectors.shape)
            for index, vector in enumerate(vectors.T):
                images[:, index] = source.apply(vector.astype(float))
        return images

    def _adjoint(self) -> LargeMatrix:
        return self

    _transpose, _rmatvec, _rmatmat = _adjoint, _matvec, _matmat

    def _axis(self, index: int) -> Array:
        return np.eye(1, len(self), index).ravel()

    def _all_entries(self) -> Array:
        size = len(self)
        if size > DENSE_LIMIT:
            raise ValueError(
                f"A dense matrix of {size} variables would take {8e-9 * size**2:.1f} GB. Take the "
                "products, the columns or the entries that you need, as in `matrix[:, 0]`."
            )
        if self._entries is None:
            with np.errstate(all="ignore"):
                self._entries = self._verified_source().dense()
        return self._entries

    def _verified_source(self) -> Restricted:
        if self._source is None:
            raise ValueError(
                "This matrix needs your functions, which pickling dropped. Take the products that "
                "you need before pickling, or pass a sparse `hess`."
            )
        for record in self._records:
            record.verify()
        return self._source


def _reshapes(index: Any) -> bool:
    """Whether an index adds an axis, or masks both at once."""
    return index is None or (np.asarray(index).dtype == bool and np.ndim(index) != 1)


def _negated(matrix: LargeMatrix) -> Any:
    """An array if one fits, and else an operator."""
    return -matrix.todense() if len(matrix) <= DENSE_LIMIT else LinearOperator.__neg__(matrix)


# Arithmetic is an array's, entry by entry; only `@` is an operator's. `matrix += 1` binds the name
# to a new array, as it would for a number.
LargeMatrix.__neg__ = _negated  # type: ignore[method-assign,assignment]
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    for _method, _model in (("", ""), ("r", "r"), ("i", "")):
        _operation = getattr(NDArrayOperatorsMixin, f"__{_model}{_name}__")
        setattr(LargeMatrix, f"__{_method}{_name}__", _operation)
LargeMatrix.__imatmul__ = LargeMatrix.__matmul__  # type: ignore[method-assign,assignment]

# Pickles record this path, so they survive any move of the private module.
LargeMatrix.__module__ = "scipy_newton"
