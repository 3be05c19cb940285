"""Run solvers over one set of CUTEst problems, and print their scores."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from benchmarks.gauntlet import peers
from benchmarks.gauntlet.runner import run_all
from benchmarks.gauntlet.runs import (
    FOLDER,
    KINDS,
    Run,
    Runs,
    Setting,
    by_solver,
    lowest_known,
    read_recorded,
    write_runs,
)
from benchmarks.gauntlet.scores import call_ratio, score, time_ratio
from benchmarks.gauntlet.task import TWISTS

COLUMNS = ["solved", "lowest", "false ok", "false fail", "no answer", "outside"]
NAME_WIDTH = 28


def _print_scores(runs: list[Run], best: dict[str, float], first: str | None) -> None:
    solvers = by_solver(runs)
    scores = {name: score(own, best) for name, own in solvers.items()}
    _print_line(f"{len(best)} problems", *COLUMNS, *(["calls", "time"] if first else []))
    for name in sorted(scores, key=lambda name: -scores[name].solved):
        measures = (call_ratio, time_ratio) if first else ()
        ratios = [measure(solvers[first], solvers[name]) for measure in measures]
        cells = ["-" if math.isnan(ratio) else f"{ratio:.2f}" for ratio in ratios]
        _print_line(name, *scores[name], *cells)
    _print_line("any of them", len({run.problem for run in runs if run.solved}))


def _print_line(name: str, *cells: object) -> None:
    print(name[-NAME_WIDTH:].ljust(NAME_WIDTH), *(f"{cell:>10}" for cell in cells))


def _print_misses(runs: Runs, best: dict[str, float]) -> None:
    for problem, run in runs.items():
        if not (run.solved and run.claimed):
            print(f"{problem:12} f={run.f:<14.8g} best={best[problem]:<14.8g}", end=" ")
            print(f"error={run.error:<8.1e} claimed={run.claimed} calls={run.calls} {run.note}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gauntlet", description=__doc__)
    add, twists = parser.add_argument, "; ".join(map(": ".join, TWISTS.items()))
    add("set", choices=KINDS)
    add("given", choices=["f", "fg", "fgh"], help="values, with gradients, with Hessians")
    add("solvers", nargs="*", help="module:attribute, or a peer's name")
    add("--twist", choices=TWISTS, default="none", help=twists.replace("%", "%%"))
    add("--seed", type=int, default=0, help="of the twist; recorded peers count only for 0")
    add("--only", nargs="+", metavar="PROBLEM")
    add("--misses", action="store_true", help="list what the first solver got wrong")
    add("--limit", type=float, help="processor seconds for one run: 5, or 15 in a large set")
    add("--jobs", type=int, help="processes; by default one for each core")
    add("--data", type=Path, default=FOLDER, help="holds problems.csv, and any peers-SET.csv")
    add("--save", type=Path, help="write the fresh runs to this CSV file")
    return parser


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    setting = Setting(options.set, options.given, options.twist, options.seed)
    best = lowest_known(options.set, options.only, options.data)
    if not best:
        parser.error(f"problems.csv lists no such problem in the set {options.set}")
    solvers = peers.installed(options.solvers)
    runs = run_all(setting, solvers, best, options.limit, options.jobs)
    if options.save:
        write_runs(options.save, runs)
    first = solvers[0] if solvers else None
    if options.misses and first:
        _print_misses(by_solver(runs)[first], best)
    recorded = read_recorded(options.data, setting)
    runs += [run for run in recorded if run.problem in best and run.solver not in solvers]
    _print_scores(runs, best, first)


if __name__ == "__main__":
    main()
