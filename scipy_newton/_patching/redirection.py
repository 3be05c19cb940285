"""Sends every call of a function elsewhere, by replacing the code of the function object itself.

Rebinding its names would miss a reference in a default argument, a `partial` or an object, and
would leave our stand-in behind wherever one was stored meanwhile.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import CodeType, FunctionType
from typing import Any


@contextmanager
def redirected(function: Any, handler: Callable[..., Any]) -> Iterator[None]:
    """Meanwhile a call runs `handler(original, args, kwargs)`, two frames below the caller."""
    code, defaults, signature = (
        function.__code__,
        function.__kwdefaults__,
        inspect.signature(function),
    )
    original = FunctionType(
        code, function.__globals__, None, function.__defaults__, function.__closure__
    )
    original.__kwdefaults__ = defaults
    attributes = vars(function)
    # In this order, and back in reverse, the function works at every moment for other threads.
    function.__dict__ = original.__dict__ = {**attributes, "__signature__": signature}
    function.__kwdefaults__ = {**(defaults or {}), "_handler": partial(handler, original)}
    try:
        function.__code__ = _forwarding_code(len(code.co_freevars))
        yield
    finally:
        function.__code__, function.__kwdefaults__, function.__dict__ = code, defaults, attributes


def _forwarding_code(cells: int) -> CodeType:
    """Python demands that new code name as many free variables as the function's closure has."""
    free = "".join(f"cell{index}, " for index in range(cells))
    inner = f"lambda *args, _handler, **kwargs: _handler(args, kwargs) if _handler else ({free})"
    code: CodeType = eval(f"lambda {free}: {inner}")(*range(cells)).__code__
    return code
