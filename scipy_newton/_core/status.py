"""Why a run ended."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The `status` of a result. Only `CONVERGED` goes with `success=True`."""

    CONVERGED = 0
    BUDGET = 1
    STALLED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    NOT_A_MINIMUM = 6
    CALLBACK = 99


# Pickles record this path, so they survive any move of the private module.
Status.__module__ = "scipy_newton"


@dataclass(frozen=True)
class TerminationReason:
    """The status, and a message that gives the cause, its figures, and what to try."""

    status: Status
    message: str
    flat: tuple[int, ...] = ()  # the variables that move along a flat direction at a minimum
    smooth: bool = True  # False if f or a constraint has a kink at x
    kinked: tuple[int, ...] = ()  # the variables whose directions cross that kink
    fields: Mapping[str, Any] = field(default_factory=dict)  # they replace the objective's own
