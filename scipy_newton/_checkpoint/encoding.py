"""What a function returned, as a JSON form and a run of `.npy` arrays. Nothing is pickled."""

from __future__ import annotations

import hashlib
import io
import json
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._core.returns import NOT_NUMBERS, Undefined, as_numbers, unmasked


def packed(arrays: Any) -> bytes:
    """The arrays, one after another in numpy's `.npy` format."""
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


def unpacked(data: bytes) -> Iterator[NDArray[Any]]:
    """The inverse of `packed`."""
    stream = io.BytesIO(data)
    while stream.tell() < len(data):
        yield np.load(stream, allow_pickle=False)


def dumped(returned: Any) -> tuple[str, bytes]:
    """The columns `form` and `value` for what a function returned."""
    arrays: list[Any] = []
    try:
        return json.dumps(_encoded(returned, arrays)), packed(arrays)
    except NOT_NUMBERS:  # an operator, or a fault that the function's reader will report
        return "null", b""


def loaded(form: str, value: bytes) -> Any:
    """The inverse of `dumped`. It is None for what could not be stored."""
    return None if form == "null" else _decoded(json.loads(form), unpacked(value))


def _encoded(returned: Any, arrays: list[Any]) -> Any:
    """Its form, with its numbers added to `arrays`. Raises `BadReturn` if it is not numbers."""
    if isinstance(returned, Undefined):
        return {"error": returned.description, "domain": returned.lasting}
    if sparse.issparse(returned):
        matrix = returned.tocsr()
        arrays += [matrix.data, matrix.indices, matrix.indptr]
        return {"sparse": type(matrix).__name__, "shape": list(map(int, matrix.shape))}
    if isinstance(returned, list | tuple) and not all(map(np.isscalar, returned)):
        return [_encoded(item, arrays) for item in returned]
    array = np.asarray(unmasked(returned))
    arrays.append(array if array.dtype.kind in "fc" else as_numbers(returned, "fun"))
    return "array"


def _decoded(form: Any, arrays: Iterator[NDArray[Any]]) -> Any:
    """The inverse of `_encoded`."""
    if form == "array":
        return next(arrays)[()]
    if isinstance(form, list):
        return [_decoded(item, arrays) for item in form]
    if "sparse" in form:
        kind = sparse.csr_array if form["sparse"] == "csr_array" else sparse.csr_matrix
        return kind((next(arrays), next(arrays), next(arrays)), shape=tuple(form["shape"]))
    undefined = Undefined(Exception(), form["domain"])
    undefined.description = form["error"]
    return undefined


def digest(value: Any) -> str:
    """Of the numbers and text in it. Any other object counts as the same as every other."""
    if sparse.issparse(value):
        value = [value.shape, *sparse.find(value)]
    if isinstance(value, Mapping):
        value = sorted(map(digest, value.items()))
    if isinstance(value, list | tuple):
        data = " ".join(map(digest, value)).encode()
    elif isinstance(value, str | bytes | numbers.Number) or hasattr(value, "__array__"):
        array = np.asarray(value.numpy(force=True) if hasattr(value, "detach") else value)
        if array.dtype.hasobject:
            return digest(array.tolist() if array.ndim else str(value))
        data = str(array.shape).encode() + array.tobytes()
    else:
        data = b""
    return hashlib.sha256(data).hexdigest()
