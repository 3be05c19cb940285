"""Compares the working tree with a commit, pair by pair, on populations of generated problems.

    python -m benchmarks.compare COMMIT [POPULATION ...] [--seeds FROM TO]

In place of a commit, `nudged` is the working tree with each value changed in its last bit, which
shows what chance alone does. `without:MECHANISM` is the working tree with that switched off.
"""

import argparse
import io
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import zipfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
SECONDS = 10  # of processor time, after which a run counts as endless


class Version(NamedTuple):
    """The folder that holds the package, and what is done to it."""

    folder: str = str(ROOT)
    nudge: bool = False
    without: str = ""


def version_of(name, scratch):
    """The version with this name. A commit's package is unpacked into the scratch folder."""
    if name == "nudged":
        return Version(nudge=True)
    if name.startswith("without:"):
        return Version(without=name.removeprefix("without:"))
    command = ["git", "-C", ROOT, "archive", "--format=zip", name, "scipy_newton"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"{name!r} names no commit of the package: {archive.stderr.decode()}")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(scratch)
    return Version(str(scratch))


def _solve(version, name, seed):
    """In a worker, which imports the package only now, and so from the version's folder."""
    sys.path[:1] = dict.fromkeys([version.folder, sys.path[0]])
    from benchmarks.populations import outcome
    from benchmarks.populations.mechanisms import switched_off
    from benchmarks.populations.meter import Fault

    def out_of_time(*_):
        raise Fault("out of time")

    with ExitStack() as stack:
        if version.without:
            stack.enter_context(switched_off(version.without))
        if hasattr(signal, "setitimer"):
            signal.signal(signal.SIGPROF, out_of_time)
            signal.setitimer(signal.ITIMER_PROF, SECONDS)
            stack.callback(signal.setitimer, signal.ITIMER_PROF, 0)
        return tuple(outcome(name, seed, version.nudge))


def measured(version, runs, jobs):
    """The fault, the calls and the seconds of each run, which is a population and a seed."""
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(_solve, [version] * len(runs), *zip(*runs, strict=True), chunksize=5)
        return dict(zip(runs, found, strict=True))


def row(pairs):
    """The figures for these pairs of outcomes, ours first. Costs count where both are right."""
    faults = [(ours[0], theirs[0]) for ours, theirs in pairs]
    right = [(ours, theirs) for ours, theirs in pairs if not (ours[0] or theirs[0])]

    def ratio(column):
        ratios = [a[column] / b[column] for a, b in right if a[column] and b[column]]
        return geometric_mean(ratios) if ratios else math.nan

    return {
        "runs": len(pairs),
        "faults": sum(bool(ours) for ours, _ in faults),
        "theirs": sum(bool(theirs) for _, theirs in faults),
        "new": sum(bool(ours and not theirs) for ours, theirs in faults),
        "gone": sum(bool(theirs and not ours) for ours, theirs in faults),
        "false": sum(ours == "false success" for ours, _ in faults),
        "theirs ": sum(theirs == "false success" for _, theirs in faults),
        "calls": f"{ratio(1):.3f}",
        "time": f"{ratio(2):.2f}",
    }


def report(ours, theirs, list_faults):
    """Print a line for each population, and one for them all."""
    names = list(dict.fromkeys(name for name, _ in ours))
    print(" " * 20, *(f"{heading:>7}" for heading in row([])))
    for name in [*names, "all"]:
        runs = [run for run in ours if name in (run[0], "all")]
        figures = row([(ours[run], theirs[run]) for run in runs])
        kinds = Counter(ours[run][0] for run in runs if ours[run][0] and name != "all")
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        print(f"{name:20}", *(f"{figure:>7}" for figure in figures.values()), "", listed)
    for run, (fault, calls, _) in ours.items() if list_faults else ():
        if fault:
            print(*run, f"{fault}, in {calls} calls; theirs: {theirs[run][0] or 'right'}")


def main():
    from benchmarks.populations import POPULATIONS
    from benchmarks.populations.mechanisms import MECHANISMS

    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"Populations: {', '.join(POPULATIONS)}.\n\nMechanisms: {', '.join(MECHANISMS)}.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("other", metavar="COMMIT")
    parser.add_argument("names", nargs="*", metavar="POPULATION")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 100], metavar=("FROM", "TO"))
    parser.add_argument("--faults", action="store_true", help="list the working tree's faults")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.names) - set(POPULATIONS):
        parser.error(f"There is no population named {', '.join(sorted(unknown))}.")
    if not range(*options.seeds):
        parser.error("`--seeds` must give a first seed, and then a larger number to stop before.")
    runs = [(name, seed) for name in options.names or POPULATIONS for seed in range(*options.seeds)]
    with tempfile.TemporaryDirectory() as scratch:
        other = version_of(options.other, scratch)
        if other.without and other.without not in MECHANISMS:
            parser.error(f"There is no mechanism named {other.without}.")
        theirs = measured(other, runs, options.jobs)
    report(measured(Version(), runs, options.jobs), theirs, options.faults)


if __name__ == "__main__":
    main()
