"""Shows a method's options in its signature."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from scipy_newton._interface.options import DEFAULTS

_Method = TypeVar("_Method", bound=Callable[..., Any])


def shows_options(method: _Method) -> _Method:
    """Spell out `**options` for `help` and notebooks; type checkers read its annotation."""
    signature = inspect.signature(method)
    *named, rest = (p.replace(annotation=p.empty) for p in signature.parameters.values())
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in DEFAULTS.items()
    ]
    vars(method)["__signature__"] = signature.replace(parameters=[*named, *options, rest])
    method.__module__ = "scipy_newton"  # the path that pickles record
    return method
