"""Array types and floating-point constants that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]

# Evaluates a function at each row of an array, so that a stencil can go out as one batch.
Batch: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]

EPSILON = float(np.finfo(float).eps)
# Far enough above the smallest float that a product with EPSILON does not underflow.
TINY = 1e-290
