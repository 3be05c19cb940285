"""Exact derivatives by JAX, which is imported only when one is called."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from scipy_newton._core.returns import BadReturn

# What to compute from a function of x: (function, mode, x, *vectors).
Rule: TypeAlias = Callable[..., Any]

# Whether to compile, and which modes to use, best first. Python's `if` on a value defeats
# compiling. `lax.while_loop` has no reverse mode, and `custom_vjp`, as in `odeint`, no forward one.
_ATTEMPTS = [(jit, mode) for jit in (True, False) for mode in ("fastest", "forward", "reverse")]
# JAX, and numpy when handed a tracer, also complain by plain TypeErrors and ValueErrors.
_TRACING_WORDS = ("jax", "tracer", "custom_vjp", "autodiff")
# This many passes may go through the function at once. More would outgrow memory.
MOST_PASSES = 1000


def import_jax() -> Any:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module("jax")
    except ImportError as error:
        raise ImportError(
            "`derivatives='jax'` needs JAX. Install it with `pip install jax`."
        ) from error


@dataclass
class Source:
    """A user's function. Its `args` are constants to JAX, so they can be anything."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    name: str
    paired: bool = False  # only the first of its two results is wanted


class _Raised(Exception):
    """Carries an exception out through JAX, which would rewrite its traceback and notes."""


class Compiled:
    """A rule applied to a function, in the fastest way that the function allows."""

    def __init__(self, source: Source, rule: Rule, vectors: int = 0) -> None:
        self._source, self._rule, self._vectors = source, rule, vectors
        self._attempt = 0
        self._ready: Callable[..., Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ready": None}  # a worker compiles its own

    def __call__(self, x: Any, *rest: Any) -> Any:
        """The result as numpy arrays. What follows the vectors is `args`, already known."""
        jax = import_jax()
        inputs = [jax.numpy.asarray(array) for array in (x, *rest[: self._vectors])]
        while True:
            attempt = self._attempt
            try:
                return jax.tree_util.tree_map(np.asarray, self._prepared()(*inputs))
            except _Raised as carrier:
                error, inside = carrier.args[0], True
            except (TypeError, ValueError, NotImplementedError) as refusal:
                error, inside = refusal, False
            if inside and not _from_tracing(error):
                raise error
            # Uncompiled, `.item()` would be allowed, and would drop the derivative in silence.
            if attempt + 1 == len(_ATTEMPTS) or "item() method" in str(error):
                raise self._untraceable(x, error) from error
            self._attempt, self._ready = attempt + 1, None

    def _prepared(self) -> Callable[..., Any]:
        ready = self._ready
        if ready is None:
            compile_it, mode = _ATTEMPTS[self._attempt]
            ready = partial(self._rule, self._function, mode)
            ready = self._ready = import_jax().jit(ready) if compile_it else ready
        return ready

    def _function(self, x: Any) -> Any:
        source = self._source
        try:
            returned = source.function(x, *source.args)
        except Exception as error:
            raise _Raised(error) from None
        return returned[0] if source.paired else returned

    def _untraceable(self, x: Any, error: Exception) -> BadReturn:
        source = self._source
        source.function(np.array(x), *source.args)  # a fault of its own is raised from here
        headline = str(error).partition("\n")[0]
        if self._rule not in (value, gradient, jacobian):
            Compiled(source, gradient)(x)  # which raises if the first derivative is at fault
            return BadReturn(
                f"JAX can differentiate `{source.name}` once, but not twice. Pass `jax.grad` or "
                "`jax.jacrev` of it as its `jac`, and leave `derivatives` out. JAX raised "
                f"{type(error).__name__}: {headline}"
            )
        return BadReturn(
            f"With `derivatives='jax'`, JAX cannot trace `{source.name}`. Write it with "
            "`jax.numpy` in place of `numpy`, `scipy` and `math`, with no `float(...)`, `.item()` "
            "or assignment into arrays; or leave `derivatives` out, to use differences. JAX raised "
            f"{type(error).__name__}: {headline}"
        )


def value(function: Callable[..., Any], mode: str, x: Any) -> Any:
    """The function itself."""
    return function(x)


def gradient(function: Callable[..., Any], mode: str, x: Any) -> Any:
    """Of the sum of the outputs, of which there is usually one."""

    def total(y: Any) -> Any:
        return _flat(function, y).sum()

    return jacobian(total, mode, x)[0] if mode == "forward" else import_jax().grad(total)(x)


def jacobian(function: Callable[..., Any], mode: str, x: Any) -> Any:
    """One row for each output. The fastest mode is the one that needs fewer passes."""
    jax, flat = import_jax(), partial(_flat, function)
    outputs = flat(x).size
    reverse = outputs < x.size if mode == "fastest" else mode == "reverse"
    passes = outputs if reverse else x.size
    if passes <= max(MOST_PASSES, min(outputs, x.size)):
        return (jax.jacrev if reverse else jax.jacfwd)(flat)(x)
    # One pass at a time, since an identity matrix of this size would be larger than the answer.
    linear = (jax.vjp if reverse else jax.linearize)(flat, x)[1]
    places = jax.numpy.arange(passes)
    found = jax.lax.map(lambda index: linear((places == index).astype(x.dtype)), places)
    return found[0] if reverse else found.T


def hessian(function: Callable[..., Any], mode: str, x: Any) -> Any:
    """Of a function with one output."""
    jax = import_jax()
    return (jax.jacrev if mode == "reverse" else jax.jacfwd)(partial(gradient, function, mode))(x)


def product(function: Callable[..., Any], mode: str, x: Any, vector: Any) -> Any:
    """The Hessian times a vector, at the cost of a few gradients."""
    jax, first = import_jax(), partial(gradient, function, mode)
    if mode == "reverse":
        return jax.vjp(first, x)[1](vector)[0]
    return jax.jvp(first, (x,), (vector,))[1]


def weighted(rule: Rule, function: Callable[..., Any], mode: str, x: Any, *vectors: Any) -> Any:
    """A rule for one output, applied to the sum of many with the first vector as weights."""
    return rule(lambda y: _flat(function, y) @ vectors[0], mode, x, *vectors[1:])


def _flat(function: Callable[..., Any], x: Any) -> Any:
    """The outputs as one vector, from an array or a mixed list of numbers and arrays."""
    jax = import_jax()
    pieces = [jax.numpy.asarray(leaf).ravel() for leaf in jax.tree_util.tree_leaves(function(x))]
    return jax.numpy.concatenate([x[:0], *pieces])  # the empty piece makes integers floats


def _from_tracing(error: BaseException) -> bool:
    if not isinstance(error, TypeError | ValueError | IndexError | AttributeError):
        return type(error).__module__.startswith("jax")
    text = " ".join(f"{type(link).__module__} {link}" for link in (error, error.__cause__))
    return any(word in text.lower() for word in _TRACING_WORDS)
