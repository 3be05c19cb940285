"""Array types, floating-point constants and a decorator that every folder shares."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]

# Evaluates a function at each row of an array, so that a stencil can go out as one batch.
Batch: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]

EPSILON = float(np.finfo(float).eps)
# Far enough above the smallest float that a product with EPSILON does not underflow.
TINY = 1e-290

if TYPE_CHECKING:
    from functools import cached_property as cached
else:

    class cached:
        """`functools.cached_property` without its lock, which is slow before Python 3.12."""

        def __init__(self, method):
            self._method, self._name, self.__doc__ = method, method.__name__, method.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self._name] = self._method(instance)
            return value


__all__ = ["EPSILON", "TINY", "Array", "Batch", "Mask", "cached"]
