"""The phases of a stage, and the one table that says which may take over from which.

A stage begins with Newton's steps. At each event the table names the phases that are offered the
iterate, in order, and the first to accept takes over. It ends with a step, from which Newton's
method goes on, or with a finding, which is an event in its turn. A finding that no phase takes
up ends the stage. Each phase can be entered only so often, so no cycle lasts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, TypeAlias

from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.status import Status
from scipy_newton._core.stepper import Step, Stepper, Termination, Verdict


class Phase(IntEnum):
    """What a stage is doing."""

    NEWTON = auto()
    REGRESSION = auto()  # fits a quadratic through noise that defeats a stencil
    BUNDLE = auto()  # the bundle method, at a kink
    ROUGHNESS = auto()  # takes the derivatives at an answer from above many small kinks


class Event(IntEnum):
    """What has just happened."""

    ITERATE = auto()  # there is an iterate to examine
    STALL = auto()  # no step succeeds
    MINIMUM = auto()  # the finding is a smooth minimum
    KINK = auto()  # the finding is at a kink, which may or may not be a minimum
    FAILURE = auto()  # the finding is a stall, or constraints that cannot be met


TRANSITIONS: dict[tuple[Phase, Event | None], tuple[Phase, ...]] = {
    (Phase.NEWTON, Event.ITERATE): (Phase.BUNDLE, Phase.REGRESSION),
    (Phase.NEWTON, Event.STALL): (Phase.REGRESSION,),
    (Phase.NEWTON, Event.MINIMUM): (Phase.ROUGHNESS, Phase.BUNDLE),
    (Phase.NEWTON, Event.KINK): (Phase.BUNDLE,),
    (Phase.NEWTON, Event.FAILURE): (Phase.BUNDLE,),
    (Phase.ROUGHNESS, Event.MINIMUM): (Phase.BUNDLE,),
    (Phase.BUNDLE, Event.KINK): (Phase.ROUGHNESS,),
}
# How often one stage may enter each phase.
ENTRIES = {Phase.REGRESSION: 2, Phase.BUNDLE: 8, Phase.ROUGHNESS: 8}

_EVENTS = {
    Status.CONVERGED: Event.MINIMUM,
    Status.STALLED: Event.FAILURE,
    Status.INFEASIBLE: Event.FAILURE,
}

# The steps of a phase, and then its verdict; None if it has come to nothing.
Steps: TypeAlias = Generator[Step, None, Verdict | None]
# Offers a phase an iterate, with the event and its finding if it has one. None declines.
Offer: TypeAlias = Callable[[Any, Event, Finding | None], Steps | Verdict | None]


@dataclass(frozen=True)
class Stage:
    """An algorithm, and how many iterations it gets before the next stage has a turn."""

    name: str
    stepper: Stepper
    termination: Termination
    patience: float = math.inf
    leaves_start: bool = False  # whether x0 is only a hint, not worth examining
    sequel: Callable[[], str] = str  # what the result's `method` says after the derivatives
    offers: Mapping[Phase, Offer] = field(default_factory=dict)  # the phases that it can enter


class Phases:
    """Takes one stage through the table."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self._entries = stage, dict.fromkeys(Phase, 0)
        self.phase = Phase.NEWTON
        self._steps: Steps | None = None

    def examine(self, point: Iterate, provisional: bool) -> Verdict | None:
        """The verdict at an iterate, or None if the stage's stepper should take a step."""
        verdict = self._steps and self._continued(point, self._steps)
        verdict = verdict or self._offered(point, Event.ITERATE)
        return verdict or self._followed(point, self.stage.termination.examine(point, provisional))

    def after_stall(self, point: Iterate, blocked: bool) -> Verdict:
        """The verdict when no step succeeds."""
        if taken_over := self._offered(point, Event.STALL):
            return taken_over
        verdict = self.stage.termination.after_stall(point, blocked)
        return self._followed(point, verdict) or verdict

    def _offered(
        self, point: Iterate, event: Event | None, finding: Finding | None = None
    ) -> Verdict | None:
        """The first verdict of the phase that takes over, if any does."""
        for phase in TRANSITIONS.get((self.phase, event), ()):
            offer = self.stage.offers.get(phase)
            if not (event and offer and self._entries[phase] < ENTRIES[phase]):
                continue
            if (taken := offer(point, event, finding)) is None:
                continue
            self.phase = phase
            self._entries[phase] += 1
            follow = self._continued if isinstance(taken, Generator) else self._followed
            if verdict := follow(point, taken):  # type: ignore[arg-type]
                return verdict
        return None

    def _continued(self, point: Iterate, steps: Steps) -> Verdict | None:
        try:
            self._steps = steps
            return next(steps)
        except StopIteration as end:
            self._steps, verdict = None, end.value
        return self._followed(point, verdict)

    def _followed(self, point: Iterate, verdict: Verdict | None) -> Verdict | None:
        """What comes of a phase's verdict."""
        if not isinstance(verdict, Finding):
            self.phase = Phase.NEWTON
            return verdict
        event = _EVENTS.get(verdict.status) if verdict.smooth else Event.KINK
        return self._offered(point, event, verdict) or verdict
