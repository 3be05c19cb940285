"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings

from scipy.optimize import OptimizeWarning

# Frames of these packages lie between the user's call and any warning of ours.
_BETWEEN = ("scipy_newton", "scipy", "contextlib")


def warn_user(message: str, category: type[Warning] = OptimizeWarning) -> None:
    """A warning from the user's call, however deep below it we are."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
