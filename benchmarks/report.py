"""Run the whole gauntlet, print its tables in Markdown, and draw its performance profiles.

Our solvers run every time. A peer runs only where the output folder has no runs of it yet.
Ratios are geometric means over the problems that both solve; times are compared only between
runs made together.
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks import markdown
from benchmarks.gauntlet import peers
from benchmarks.gauntlet.cache import Cache, covering
from benchmarks.gauntlet.pictures import draw_profiles
from benchmarks.gauntlet.runner import run_all
from benchmarks.gauntlet.runs import KINDS, Runs, Setting, by_solver, lowest_known, read_recorded
from benchmarks.gauntlet.tables import Outcome, cost_table, solved_table

OURS = {
    "minimize": "scipy_newton:newton",
    "residuals": "scipy_newton:least_squares",
    "roots": "scipy_newton:root",
}
ROWS = {
    Setting("unconstrained", "fgh"): "Ipopt Ipopt+ TRU ARC trust-exact trust-exact+ Newton-CG",
    Setting("unconstrained", "fg"): "BFGS BFGS+ L-BFGS-B L-BFGS-B+ Minuit Newton-CG",
    Setting("unconstrained", "f"): "BFGS BFGS+ L-BFGS-B Minuit Nelder-Mead+",
    Setting("unconstrained", "f", "units"): "BFGS BFGS+ Minuit",
    Setting("bounds", "fg"): "L-BFGS-B L-BFGS-B+ Minuit SLSQP+ TNC+",
    Setting("constrained", "fgh"): "Ipopt Ipopt+ trust-constr",
    Setting("constrained", "fg"): "Ipopt+ SLSQP SLSQP+",
    Setting("constrained", "f"): "SLSQP SLSQP+",
    Setting("large-unconstrained", "fgh"): "Ipopt+ Newton-CG+ trust-constr",
    Setting("large-bounds", "fgh"): "Ipopt+ trust-constr",
    Setting("large-constrained", "fgh"): "Ipopt+ trust-constr",
    Setting("residuals", "f"): "trf trf+",
    Setting("roots", "f"): "hybr hybr+ lm",
}
PICTURED = {Setting("unconstrained", "f"), Setting("constrained", "fg")}


def gather(setting: Setting, rivals: list[str], options: argparse.Namespace) -> Outcome:
    best, cache = lowest_known(setting.set, options.only), Cache(options.output, setting)
    ours = OURS[KINDS[setting.set]]
    recorded = by_solver(read_recorded(options.recorded, setting)) if options.recorded else {}
    known: dict[str, Runs] = {
        name: covering(cache.load(name), best) or covering(recorded.get(name, {}), best)
        for name in [ours, *rivals]
    }
    afresh = rivals if options.afresh == [] else options.afresh or []
    due = peers.installed([name for name in rivals if name in afresh or not known[name]])
    if not (options.reuse and known[ours]):
        due.insert(0, ours)
    print(f"{setting.name}: running {', '.join(due) or 'nothing'}", file=sys.stderr)
    for name, runs in by_solver(run_all(setting, due, best, jobs=options.jobs)).items():
        cache.store(name, runs)
        known[name] = runs
    return Outcome(
        setting, best, known.pop(ours), {name: own for name, own in known.items() if own}
    )


def _is_chosen(setting: Setting, options: argparse.Namespace) -> bool:
    words = set(setting.name.split("-"))
    named = not options.rows or any(words >= set(row.split("-")) for row in options.rows)
    return named and bool(lowest_known(setting.set, options.only))


def _parser() -> argparse.ArgumentParser:
    parser = markdown.parser("report", __doc__)
    add = parser.add_argument
    add("--rows", nargs="+", help="such as bounds, units, or constrained-fg-none; by default all")
    add("--only", nargs="+", metavar="PROBLEM")
    add("--afresh", nargs="*", metavar="PEER", help="run these peers again; with no name, all")
    add("--reuse", action="store_true", help="take our own runs from the output folder too")
    add("--recorded", type=Path, help="a folder of peers-SET.csv files, to spare running peers")
    add("--output", type=Path, default=Path("build/benchmarks"), help="for runs and pictures")
    add("--seed", type=int, default=0, help="of the twists")
    add("--jobs", type=int, help="processes; by default one for each core")
    return parser


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    if options.recorded and not any(options.recorded.glob("peers-*.csv")):
        parser.error(f"{options.recorded} holds no peers-SET.csv")
    if options.write and (options.rows or options.only):
        parser.error("--write needs every row; run some with --rows, and then add --reuse")
    outcomes = [
        gather(replace(setting, seed=options.seed), rivals.split(), options)
        for setting, rivals in ROWS.items()
        if _is_chosen(setting, options)
    ]
    if not outcomes:
        parser.error("no row matches --rows and --only")
    markdown.publish("gauntlet solved", solved_table(outcomes), options.write)
    markdown.publish("gauntlet cost", cost_table(outcomes), options.write)
    for outcome in outcomes:
        in_docs = options.write and outcome.setting in PICTURED
        folder = markdown.PAGE.with_name("pictures") if in_docs else options.output
        our_name = OURS[KINDS[outcome.setting.set]].partition(":")[2]
        draw_profiles(outcome, our_name, folder / f"profile-{outcome.setting.name}.png")


if __name__ == "__main__":
    main()
