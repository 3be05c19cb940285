"""Race `newton` against scipy's minimisers and Ipopt on large problems, and print a table.

We run to our own end. A peer has tight tolerances and cached Hessian products, even where we
have only the gradient, and is timed until it first comes within 1e-8 (relative) of our value.
"""

from __future__ import annotations

import argparse
import importlib.util
import multiprocessing
import pkgutil
import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

from benchmarks import control_problems, markdown
from benchmarks import large_problems as problems
from benchmarks.race import Lap, run_ours, run_peer

Builder = Callable[[int], problems.Problem]
SHORTEST_CAP = 5.0  # seconds; below this, waiting for the exact figure costs little
SMALLEST_SIZE = 12  # leaves every builder a few nodes or stages
HEADER = ["Kind", "Problem", "Variables", "Value", "Ours", "Peers", "Result", "Notes"]


@dataclass(frozen=True)
class Kind:
    builders: tuple[Builder, ...]
    size: int
    peers: tuple[str, ...] = ("Newton-CG", "trust-ncg", "L-BFGS-B")
    patience: float = 5  # a peer is cut off at this multiple of our time
    dimensions: int = 1  # the problem grows as this power of `size`
    with_hessian: bool = True
    by_calls: bool = False
    with_growth: bool = False  # report memory, and the time against a tenth of the size

    def scaled(self, scale: float) -> int:
        return max(SMALLEST_SIZE, round(self.size * scale ** (1 / self.dimensions)))


_BANDED = (problems.spring_chain, problems.poisson_trend)
KINDS = {
    "banded": Kind(_BANDED, 1_000_000, patience=15, with_growth=True),
    "banded-gradient": Kind(_BANDED, 200_000, patience=10, with_hessian=False),
    "pde": Kind((problems.minimal_surface, problems.bratu), 300, dimensions=2),
    "obstacle": Kind((problems.torsion, problems.draped_film), 200, ("L-BFGS-B",), dimensions=2),
    "control": Kind(
        (control_problems.van_der_pol, control_problems.swerving_car), 30_000, ("Ipopt",)
    ),
    "logistic": Kind(
        (problems.correlated_logistic, problems.rare_event_logistic),
        50_000,
        ("trust-exact", "Newton-CG", "trust-ncg", "L-BFGS-B"),
    ),
    "dense": Kind(
        (problems.low_rank_quartic, problems.soft_maximum),
        5_000,
        ("L-BFGS-B",),
        with_hessian=False,
        by_calls=True,
    ),
}


@dataclass(frozen=True)
class Measurement:
    variables: int
    value: float
    iterations: int
    failure: str  # our message, unless we succeeded
    megabytes: float  # the process's peak before any peer ran, the problem's data included
    ours: Lap
    peers: list[Lap]


def measure(kind: Kind, builder: Builder, size: int, method: str) -> Measurement:
    problem = builder(size)
    ours, result = run_ours(pkgutil.resolve_name(method), problem, with_hessian=kind.with_hessian)
    megabytes = _peak_megabytes()
    cap, laps = max(SHORTEST_CAP, kind.patience * ours.seconds), []
    for name in kind.peers:
        laps.append(run_peer(name, problem, result.fun, cap))
        if laps[-1].ending == "arrived":
            cap = laps[-1].seconds  # only the fastest counts
    failure = "" if result.success else str(result.message)
    return Measurement(problem.x0.size, result.fun, result.nit, failure, megabytes, ours, laps)


def _peak_megabytes() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6


def _measure_apart(kind: Kind, builder: Builder, size: int, method: str) -> Measurement:
    """In a new process, so that the peak memory is this run's own and a crash costs one row."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, kind, builder, size, method).result()


def verdict(ours: Lap, peers: Sequence[Lap], *, by_calls: bool = False) -> str:
    """Against the fastest peer that arrived; failing that, a bound from those cut off."""
    arrived = [lap for lap in peers if lap.ending == "arrived"]
    rivals = arrived or [lap for lap in peers if lap.ending == "capped"]
    if not rivals:
        return "no peer reached our value" if peers else ""
    best = min(rivals, key=lambda lap: lap.seconds)
    more, less = ("", "") if arrived else ("more than ", "less than ")
    if by_calls:
        return f"{less}{ours.calls / best.calls:.2f} times the calls"
    if best.seconds < ours.seconds:
        return f"{less}{ours.seconds / best.seconds:.2f} times slower"
    return f"{more}{best.seconds / ours.seconds:.2f} times faster"


def _describe(lap: Lap, kind: Kind) -> str:
    cost = f"{lap.calls} calls" if kind.by_calls else f"{lap.seconds:.3g} s"
    wording = {"arrived": "", "capped": "more than ", "stopped": "stopped short after "}
    return f"{lap.solver} {wording[lap.ending]}{cost}"


def _cells(kind: Kind, builder: Builder, options: argparse.Namespace) -> list[str]:
    size = kind.scaled(options.scale)
    found = _measure_apart(kind, builder, size, options.method)
    notes = [f"FAILED: {found.failure}"] if found.failure else []
    if kind.with_growth:
        alone, tenth = replace(kind, peers=()), kind.scaled(options.scale / 10)
        small = _measure_apart(alone, builder, tenth, options.method)
        growth = found.ours.seconds / small.ours.seconds
        notes += [f"peak {found.megabytes:.0f} MB", f"{growth:.1f} times the time of n = {tenth:,}"]
        notes += [f"which FAILED: {small.failure}"] if small.failure else []
    return [
        f"{found.variables:,}",
        f"{found.value:.11g}",
        f"{found.ours.seconds:.3g} s, {found.iterations} steps, {found.ours.calls} calls",
        "; ".join(_describe(lap, kind) for lap in found.peers),
        verdict(found.ours, found.peers, by_calls=kind.by_calls),
        "; ".join(notes),
    ]


def _row(name: str, builder: Builder, options: argparse.Namespace) -> list[str]:
    kind = KINDS[name]
    print(f"{name}: {builder.__name__}", file=sys.stderr)
    if options.ours_only:
        kind = replace(kind, peers=())
    if "Ipopt" in kind.peers and importlib.util.find_spec("ipyopt") is None:
        print("Skipping Ipopt: ipyopt is not installed.", file=sys.stderr)
        kind = replace(kind, peers=())
    try:
        cells = _cells(kind, builder, options)
    except Exception as error:  # the other rows are still worth having
        cells = [""] * 5 + [f"RAISED {type(error).__name__}: {error}"]
    return [name, builder.__name__, *cells]


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    names = {builder.__name__ for kind in KINDS.values() for builder in kind.builders}
    add = parser.add_argument
    add("--only", nargs="+", choices=[*KINDS, *sorted(names)], help="kinds or single problems")
    add("--scale", type=float, default=1.0, help="multiplies the variables or the observations")
    add("--ours-only", action="store_true", help="leave out the peers")
    add("--method", default="scipy_newton:newton", help="ours, as module:attribute")
    return parser.parse_args()


def main() -> None:
    options = _parse()
    rows = [
        _row(name, builder, options)
        for name, kind in KINDS.items()
        for builder in kind.builders
        if not options.only or {name, builder.__name__} & set(options.only)
    ]
    print(markdown.table(HEADER, rows))


if __name__ == "__main__":
    main()
