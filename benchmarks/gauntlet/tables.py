"""The Markdown tables that compare us with the peers, a line for each setting."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks import markdown
from benchmarks.gauntlet.runs import Runs, Setting
from benchmarks.gauntlet.scores import Score, call_ratio, score, time_ratio

GIVEN = {"f": "values", "fg": "gradients", "fgh": "Hessians"}
NOTHING = "–"


@dataclass(frozen=True)
class Outcome:
    setting: Setting
    best: dict[str, float]
    ours: Runs
    peers: dict[str, Runs]

    @property
    def label(self) -> list[str]:
        setting = self.setting
        twist = "" if setting.twist == "none" else f", {setting.twist}"
        return [setting.set + twist, GIVEN[setting.given]]


def solved_table(outcomes: list[Outcome]) -> str:
    ours = [field.replace("_", " ").capitalize() for field in Score._fields]
    theirs = ["Best peer", "Its false successes", "Best peer by lowest"]
    return markdown.table(["Set", "Given", "Of", *ours, *theirs], map(_solved_line, outcomes))


def _solved_line(outcome: Outcome) -> list[object]:
    ours = score(outcome.ours, outcome.best) if outcome.ours else [NOTHING] * len(Score._fields)
    return [*outcome.label, len(outcome.best), *ours, *_best_peers(outcome)]


def _best_peers(outcome: Outcome) -> list[object]:
    scores = {name: score(runs, outcome.best) for name, runs in outcome.peers.items()}
    if not scores:
        return [NOTHING] * 3
    most = max(scores, key=lambda name: (scores[name].solved, -scores[name].false_successes))
    deepest = max(scores, key=lambda name: scores[name].lowest)
    return [
        f"{scores[most].solved} ({most})",
        scores[most].false_successes,
        f"{scores[deepest].lowest} ({deepest})",
    ]


def cost_table(outcomes: list[Outcome]) -> str:
    lines = [
        [*outcome.label, _ratios(outcome, call_ratio), _ratios(outcome, time_ratio)]
        for outcome in outcomes
    ]
    header = ["Set", "Given", "Our calls", "Our time"]
    if all(line[-1] == NOTHING for line in lines):  # no peer ran beside us
        return markdown.table(header[:-1], [line[:-1] for line in lines])
    return markdown.table(header, lines)


def _ratios(outcome: Outcome, measure: Callable[[Runs, Runs], float]) -> str:
    ratios = {name: measure(outcome.ours, runs) for name, runs in outcome.peers.items()}
    known = [f"{ratio:.2f} of {name}" for name, ratio in ratios.items() if not math.isnan(ratio)]
    return ", ".join(known) or NOTHING
