"""A user's function that takes many points at once, as the columns of an array."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._core.returns import BadReturn, unmasked


@dataclass
class Vectorized:
    """Also a plain function of one point, so that only `Counted` need know the difference."""

    function: Callable[..., Any]
    name: str
    many_outputs: bool = False
    paired: bool = False  # it returns (values, gradients)

    def __call__(self, x: NDArray[Any], *args: Any) -> Any:
        return self.at_rows(x[None], *args)[0]

    def at_rows(self, points: NDArray[Any], *args: Any) -> list[Any]:
        """What a plain function would have returned at each row, from one call."""
        count, size = points.shape
        returned = self.function(points.T, *args)
        if not self.paired:
            return self._by_point(returned, points, None if self.many_outputs else 1)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise BadReturn(
                f"With `vectorized=True` and `jac=True`, `fun` must return values of shape "
                f"{(count,)} and gradients of shape {(size, count)}, not {returned!r:.80}."
            )
        values = self._by_point(returned[0], points, 1)
        return list(zip(values, self._by_point(returned[1], points, size), strict=True))

    def _by_point(self, returned: Any, points: NDArray[Any], rows: int | None) -> list[Any]:
        count, returned = len(points), unmasked(returned)
        # Lists are taken apart, not converted, as they may mix shapes or hold traced arrays.
        nested = isinstance(returned, list | tuple) and any(np.ndim(item) for item in returned)
        if nested and rows in (None, len(returned)):
            pieces = [self._by_point(item, points, rows and 1) for item in returned]
            return pieces[0] if len(pieces) == 1 else list(map(list, zip(*pieces, strict=True)))
        array = returned if hasattr(returned, "reshape") else np.asarray(returned)
        shape = array.shape or (1,)
        if len(shape) > 2 or shape[-1] != count or rows not in (None, math.prod(shape) // count):
            expected = f"({count},)" if rows == 1 else f"({rows or 'm'}, {count})"
            raise BadReturn(
                f"With `vectorized=True`, `{self.name}` gets one point in each column of x, here "
                f"of shape {points.shape[::-1]}, and must return shape {expected}, but returned "
                f"shape {array.shape}. Reduce over the variables with `axis=0`."
            )
        return list(array.reshape(shape).swapaxes(0, -1))
