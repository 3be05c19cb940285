"""Switches between numpy's floating-point settings, at a tenth of the cost of `np.errstate`."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

import numpy as np


def _numpy_variable() -> ContextVar[Any] | None:
    """The context variable that `np.errstate` sets. There is none before numpy 2."""
    before = copy_context()
    with np.errstate(all="ignore"):
        changed = [key for key, value in copy_context().items() if before.get(key) is not value]
    return changed[0] if len(changed) == 1 else None


_VARIABLE = _numpy_variable()


class FloatSettings:
    """The settings in force where it is made. `leave(enter())` brackets their use elsewhere."""

    enter: Callable[[], Any]
    leave: Callable[[Any], Any]

    def __init__(self) -> None:
        if _VARIABLE is not None:
            self.enter, self.leave = partial(_VARIABLE.set, _VARIABLE.get()), _VARIABLE.reset
        else:
            self.enter, self.leave = partial(np.seterr, **np.geterr()), lambda old: np.seterr(**old)


with np.errstate(all="ignore"):
    SILENT = FloatSettings()
