"""How a run ended."""

from __future__ import annotations

from dataclasses import dataclass

from scipy_newton._core.status import Status


@dataclass(frozen=True)
class TerminationReason:
    """The status, and a message that gives the cause, its figures, and what to try."""

    status: Status
    message: str
    flat: tuple[int, ...] = ()  # the variables that move along a flat direction at a minimum


def listed(names: list[str]) -> str:
    """A few names in running text."""
    shown = ", ".join(names[:5])
    return shown if len(names) <= 5 else f"{shown} and {len(names) - 5} more"
