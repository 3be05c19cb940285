"""What to compute from a function of x. Each rule takes (backend, mode, function, x, *vectors)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from scipy_newton._automatic.backend import Backend

Function: TypeAlias = Callable[..., Any]

# This many passes may go through the function at once. More would outgrow memory.
MOST_PASSES = 1000


def value(backend: Backend, mode: str, function: Function, x: Any) -> Any:
    """The function itself."""
    return function(x)


def gradient(backend: Backend, mode: str, function: Function, x: Any) -> Any:
    """Of the sum of the outputs, of which there is usually one."""

    def total(y: Any) -> Any:
        return _flat(backend, function, y).sum()

    if mode == "forward":
        return jacobian(backend, mode, total, x)[0]
    return backend.transforms.grad(total)(x)


def jacobian(backend: Backend, mode: str, function: Function, x: Any) -> Any:
    """One row for each output. The fastest mode is the one that needs fewer passes."""
    flat = partial(_flat, backend, function)
    outputs, size = len(flat(x)), len(x)
    reverse = outputs < size if mode == "fastest" else mode == "reverse"
    passes = outputs if reverse else size
    if passes <= max(MOST_PASSES, min(outputs, size)):
        return (backend.transforms.jacrev if reverse else backend.transforms.jacfwd)(flat)(x)
    return backend.long_jacobian(flat, x, reverse, passes)


def hessian(backend: Backend, mode: str, function: Function, x: Any) -> Any:
    """Of a function with one output."""
    forward, transforms = mode != "reverse" and backend.second_forward, backend.transforms
    outer = transforms.jacfwd if forward else transforms.jacrev
    return outer(partial(gradient, backend, mode, function))(x)


def product(backend: Backend, mode: str, function: Function, x: Any, vector: Any) -> Any:
    """The Hessian times a vector, at the cost of a few gradients."""
    first = partial(gradient, backend, mode, function)
    if mode != "reverse" and backend.second_forward:
        return backend.transforms.jvp(first, (x,), (vector,))[1]
    return backend.transforms.vjp(first, x)[1](vector)[0]


def weighted(
    rule: Function, backend: Backend, mode: str, function: Function, x: Any, *vectors: Any
) -> Any:
    """A rule for one output, applied to the sum of many with the first vector as weights."""
    return rule(backend, mode, lambda y: _flat(backend, function, y) @ vectors[0], x, *vectors[1:])


def _flat(backend: Backend, function: Function, x: Any) -> Any:
    return backend.flat(function(x), x)
