"""JAX as a back end."""

from __future__ import annotations

import hashlib
import importlib
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from scipy_newton._automatic.backend import Backend
from scipy_newton._core.user_warnings import warn_user

jax = importlib.import_module("jax")

# JAX, and numpy when handed a tracer, also complain by plain TypeErrors and ValueErrors.
_TRACING_WORDS = ("jax", "tracer", "custom_vjp", "autodiff")


class Jax(Backend):
    """Compiles what it can, and keeps the programs for later runs."""

    name, title, takes_numpy, second_forward, transforms = "jax", "JAX", True, True, jax
    refusals = TypeError, ValueError, NotImplementedError
    advice = (
        "Write it with `jax.numpy` in place of `numpy`, `scipy` and `math`, with no `float(...)`, "
        "`.item()` or assignment into arrays"
    )
    # Python's `if` on a value defeats compiling. `lax.while_loop` has no reverse mode, and
    # `custom_vjp`, as in `odeint`, no forward one.
    attempts = tuple((jit, m) for jit in (True, False) for m in ("fastest", "forward", "reverse"))

    def check_settings(self) -> None:
        if not jax.config.jax_enable_x64:
            warn_user(
                "JAX is in single precision, so with `derivatives='jax'` the function and its "
                "derivatives have only 7 digits. Call `jax.config.update('jax_enable_x64', True)` "
                "before making any JAX array."
            )

    def prepared(
        self, rule: Callable[..., Any], function: Callable[..., Any], compiles: bool, inputs: Any
    ) -> Callable[..., Any]:
        ready: Callable[..., Any] = partial(rule, function)
        if compiles:
            ready = _compiled(ready, list(map(jax.numpy.asarray, inputs)))
        return lambda *arrays: jax.tree_util.tree_map(
            np.asarray, ready(*map(jax.numpy.asarray, arrays))
        )

    def flat(self, returned: Any, x: Any) -> Any:
        pieces = [jax.numpy.asarray(leaf).ravel() for leaf in jax.tree_util.tree_leaves(returned)]
        return jax.numpy.concatenate([x[:0], *pieces])  # the empty piece makes integers floats

    def long_jacobian(
        self, function: Callable[..., Any], x: Any, reverse: bool, passes: int
    ) -> Any:
        linear = (jax.vjp if reverse else jax.linearize)(function, x)[1]
        places = jax.numpy.arange(passes)
        found = jax.lax.map(lambda index: linear((places == index).astype(x.dtype)), places)
        return found[0] if reverse else found.T

    def from_tracing(self, error: Exception) -> bool:
        if not isinstance(error, TypeError | ValueError | IndexError | AttributeError):
            return type(error).__module__.startswith("jax")
        text = " ".join(f"{type(link).__module__} {link}" for link in (error, error.__cause__))
        return any(word in text.lower() for word in _TRACING_WORDS)

    def plain(self, x: Any) -> Any:
        return np.array(x)


def _compiled(function: Callable[..., Any], inputs: list[Any]) -> Callable[..., Any]:
    """The function, compiled unless an earlier run has compiled the same program.

    It is traced afresh, so it sees today's data wherever it keeps them. The arrays that the trace
    meets become arguments of the program, whose text then depends only on their shapes.
    """
    traced, form = jax.make_jaxpr(function, return_shape=True)(*inputs)
    data, tree = jax.device_put(list(traced.consts)), jax.tree_util.tree_structure(form)
    program = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr), keep_unused=True)
    text = program.lower(data, *inputs).as_text()
    # The text shows neither which Python function is called back, nor a constant that JAX has
    # made a hidden argument, as newer versions do with the arrays inside a nested `jit`.
    if "callback" not in text and "jax.const" not in text:
        program = _slot(hashlib.sha256(text.encode()).digest()).setdefault("program", program)
    return lambda *arrays: tree.unflatten(program(data, *arrays))


@lru_cache
def _slot(digest: bytes) -> dict[str, Any]:
    """Where the program with this digest is kept, until 128 others have been used."""
    return {}


BACKEND = Jax()
