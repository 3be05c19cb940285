"""What has been found out about an iterate, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scipy_newton._base import Mask
from scipy_newton._core.causes import Cause, Note
from scipy_newton._core.status import Status


@dataclass(frozen=True)
class Finding:
    """A reason to end a run. Its message is written only once the run has ended."""

    cause: Cause
    figures: Mapping[str, Any] = field(default_factory=dict)  # those that the message shows
    flat: tuple[int, ...] = ()  # the variables that move along a flat direction at a minimum
    running: tuple[int, ...] = ()  # those that run off to infinity
    smooth: bool = True  # False if f or a constraint has a kink at x
    kinked: tuple[int, ...] = ()  # the variables whose directions cross that kink
    note: Note | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)  # they replace the objective's own

    @property
    def status(self) -> Status:
        """That of the result."""
        return self.cause.status


def indices(mask: Mask) -> tuple[int, ...]:
    """The variables that a mask marks, in the form that a finding holds."""
    return tuple(np.flatnonzero(mask).tolist())
