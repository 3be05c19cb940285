"""Draw performance profiles."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.gauntlet.scores import profiles
from benchmarks.gauntlet.tables import Outcome

MULTIPLES = 2 ** np.linspace(0, 8, 257)  # by 256 times the fewest calls, the curves are level
TICKS = [1, 4, 16, 64, 256]


def draw_profiles(outcome: Outcome, our_name: str, path: Path) -> None:
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, shares in profiles({our_name: outcome.ours, **outcome.peers}, MULTIPLES).items():
        style = {"color": "black", "linewidth": 2.2, "zorder": 3} if name == our_name else {}
        axes.step(MULTIPLES, shares, where="post", label=name, **style)
    axes.set_xscale("log", base=2)
    axes.set_xticks(TICKS, map(str, TICKS))
    axes.set(xlim=(1, MULTIPLES[-1]), ylim=(0, 1.02), title="; ".join(outcome.label))
    axes.set_xlabel("Calls, as a multiple of the fewest that any solver needed")
    axes.set_ylabel(f"Share of {len(outcome.best)} problems solved")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small", ncols=2)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
