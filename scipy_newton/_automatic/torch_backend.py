"""PyTorch as a back end, by `torch.func`."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from scipy_newton._automatic.backend import Backend
from scipy_newton._automatic.rules import MOST_PASSES
from scipy_newton._core.user_warnings import warn_user

torch = importlib.import_module("torch")
# At its first use, forward mode warns of a deprecation inside torch, which no user can act on.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.func.jvp(torch.sin, (torch.zeros(1),), (torch.zeros(1),))

# torch complains of what it cannot trace by plain RuntimeErrors.
_TRACING_WORDS = ("functorch", "vmap", "forward ad", "storage", "requires grad", "derivative")
# These take the numbers out of a tensor, and `torch.func` then treats them as constants in silence.
_DETACHING = ("item", "__float__", "tolist", "numpy", "__array__", "tensor", "new_tensor")


class _Screen(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined, misc]
    """Watches one call for what depends on x and loses its derivative or its precision."""

    single = False

    def __torch_function__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(operation, "__name__", "")
        # `as_tensor` keeps the derivative of a tensor, but not those of a list of them.
        listed = name in ("as_tensor", "asarray") and args and not torch.is_tensor(args[0])
        if (name in _DETACHING or listed) and _varies(args[name == "new_tensor" :]):
            raise RuntimeError(f"`{name}` drops the derivative of a tensor that depends on x.")
        result = operation(*args, **kwargs or {})
        self.single |= _varies(result, torch.float64)
        return result


class Torch(Backend):
    """Runs eagerly, so a function always sees today's data."""

    name, title, takes_numpy, second_forward = "torch", "PyTorch", False, False
    transforms, attempts = torch.func, ((False, "fastest"), (False, "reverse"))
    refusals = TypeError, ValueError, RuntimeError
    advice = (
        "Write it with `torch` in place of `numpy`, `scipy` and `math`, with no `float(...)` or "
        "`.item()`, and with `torch.stack` in place of `torch.tensor`"
    )

    def model(self, model: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(model)
        def adapted(xdata: Any, *parameters: Any) -> Any:
            xdata = self.plain(xdata) if isinstance(xdata, np.ndarray) else xdata
            if torch.is_tensor(parameters[0]):
                return model(xdata, *parameters)
            return _as_numpy(model(xdata, *self.plain(parameters)))

        return adapted

    def prepared(
        self, rule: Callable[..., Any], function: Callable[..., Any], compiles: bool, inputs: Any
    ) -> Callable[..., Any]:
        def in_single(x: Any) -> Any:
            return function(x.float())

        # The function gets a copy, which it is free to overwrite.
        chosen: Callable[..., Any] = lambda x: function(x.clone())  # noqa: E731
        with torch.enable_grad(), _Screen() as screen:
            try:
                chosen(self.plain(inputs[0]).requires_grad_())
            except Exception as error:  # a float32 module refuses a float64 tensor
                words = str(error).lower()
                if not ("float" in words and "double" in words):
                    raise
                (chosen := in_single)(self.plain(inputs[0]).requires_grad_())
        if screen.single:
            warn_user(
                "With `derivatives='torch'`, the function works in single precision, so it and its "
                "derivatives have only 7 digits. Call `.double()` on its modules and tensors, or "
                "`torch.set_default_dtype(torch.float64)` before making them."
            )

        def ready(*arrays: Any) -> Any:
            with torch.no_grad():  # a module's own parameters then build no graph
                return _as_numpy(rule(chosen, *map(self.plain, arrays)))

        return ready

    def flat(self, returned: Any, x: Any) -> Any:
        if isinstance(returned, list | tuple):
            return torch.cat([x[:0], *(self.flat(item, x) for item in returned)])
        return torch.as_tensor(returned, dtype=x.dtype).reshape(-1)

    def long_jacobian(
        self, function: Callable[..., Any], x: Any, reverse: bool, passes: int
    ) -> Any:
        return torch.func.jacrev(function, chunk_size=MOST_PASSES)(x)

    def from_tracing(self, error: Exception) -> bool:
        known = any(word in str(error).lower() for word in _TRACING_WORDS)
        return known and isinstance(error, RuntimeError)

    def plain(self, x: Any) -> Any:
        return torch.from_numpy(np.array(x))


def _varies(value: Any, unless: Any = None) -> bool:
    """Whether it holds a tensor that is being differentiated, and is not of the type `unless`."""
    if isinstance(value, list | tuple):
        return any(_varies(item, unless) for item in value)
    return bool(torch.is_tensor(value) and value.requires_grad and value.real.dtype != unless)


def _as_numpy(returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return tuple(map(_as_numpy, returned))
    return returned.numpy(force=True) if torch.is_tensor(returned) else returned


BACKEND = Torch()
