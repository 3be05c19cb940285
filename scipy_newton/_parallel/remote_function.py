"""A user's function as a worker runs it: under the caller's settings, with failure as a result."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._parallel.remote_errors import Failure


class RemoteFunction:
    """Takes the floating-point settings in force where it is made to wherever it is called."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._function, self._args = function, args
        self._errors: dict[str, Any] = dict(np.geterr())
        if {"call", "log"} & set(self._errors.values()):
            self._errors["call"] = np.geterrcall()
        jax = sys.modules.get("jax")
        self.double_jax = jax is not None and bool(jax.config.jax_enable_x64)

    def __call__(self, x: NDArray[Any]) -> Any:
        """What the function returned, or a `Failure`."""
        try:
            with np.errstate(**self._errors), jax_precision(self.double_jax):
                return snapshot(self._function(x, *self._args))
        except Exception as error:
            # Raised here, a StopIteration would end a map early, and others can break a pool.
            return Failure(error)


def jax_precision(double: bool) -> AbstractContextManager[Any]:
    """Double precision if the caller's JAX has it: a new process would start in single."""
    if not double or importlib.util.find_spec("jax") is None:
        return nullcontext()
    jax = importlib.import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    context: AbstractContextManager[Any] = home.enable_x64(True)
    return context


def snapshot(returned: Any) -> Any:
    """A copy, since the function's next call may reuse its buffer before this one is read."""
    if isinstance(returned, list | tuple):
        copies = [snapshot(item) for item in returned]
        return copies if isinstance(returned, list) else tuple(copies)
    if sparse.issparse(returned) or np.ma.isMaskedArray(returned):
        return returned.copy()
    if hasattr(returned, "__array__") and not isinstance(returned, np.generic):
        return np.asarray(returned).copy()
    return returned
