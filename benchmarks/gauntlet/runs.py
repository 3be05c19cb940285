"""The list of problems, the record of one solver's run on one of them, and their CSV files."""

from __future__ import annotations

import csv
import math
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, fields
from pathlib import Path

FOLDER = Path(__file__).parent
SOLVED = 1e-6  # a point this close (in f, relative to max(1, |f|), and in violation) is solved
SOLVED_IN_SINGLE = 1e-4  # the same, where the objective is rounded to single precision
WRONG = 1e-3  # claiming success further off than this is a false success
KINDS = {
    "unconstrained": "minimize",
    "bounds": "minimize",
    "constrained": "minimize",
    "large-unconstrained": "minimize",
    "large-bounds": "minimize",
    "large-constrained": "minimize",
    "residuals": "residuals",
    "roots": "roots",
}


@dataclass(frozen=True)
class Setting:
    """Which problems, and how they are put to the solvers."""

    set: str
    given: str
    twist: str = "none"
    seed: int = 0

    @property
    def is_reseeded(self) -> bool:
        return self.seed != 0 and self.twist in ("units", "start")

    @property
    def is_large(self) -> bool:
        return self.set.startswith("large-")

    @property
    def name(self) -> str:
        seed = f"-{self.seed}" if self.is_reseeded else ""
        return f"{self.set}-{self.given}-{self.twist}{seed}"


@dataclass
class Run:
    problem: str
    given: str
    twist: str
    solver: str
    f: float = math.nan
    error: float = math.inf
    claimed: int = 0
    calls: int = 0
    left_bounds: int = 0
    seconds: float = math.nan
    note: str = ""
    batch: str = ""  # shared by runs made together, whose times can be compared

    @property
    def solved(self) -> bool:
        return self.error <= (SOLVED_IN_SINGLE if self.twist == "float32" else SOLVED)


Runs = dict[str, Run]  # one solver's, by problem


def by_solver(runs: Iterable[Run]) -> dict[str, Runs]:
    grouped: dict[str, Runs] = {}
    for run in runs:
        grouped.setdefault(run.solver, {})[run.problem] = run
    return grouped


def lowest_known(
    problem_set: str, only: Collection[str] | None = None, folder: Path = FOLDER
) -> dict[str, float]:
    """The problems of a set, each with its lowest known value."""
    with (folder / "problems.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["set"] == problem_set]
    return {row["name"]: float(row["best"]) for row in rows if not only or row["name"] in only}


def read_runs(path: Path) -> list[Run]:
    readers = {"str": str, "float": float, "int": int}
    types = {field.name: readers[str(field.type)] for field in fields(Run)}
    with path.open(newline="") as file:
        return [
            Run(**{name: read(row[name]) for name, read in types.items() if name in row})
            for row in csv.DictReader(file)
        ]


def write_runs(path: Path, runs: Iterable[Run]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, [field.name for field in fields(Run)], lineterminator="\n")
        writer.writeheader()
        writer.writerows(asdict(run) for run in runs)


def read_recorded(folder: Path, setting: Setting) -> list[Run]:
    """The runs of this setting in `peers-SET.csv`, which holds those of seed 0."""
    path = folder / f"peers-{setting.set}.csv"
    if setting.is_reseeded or not path.exists():
        return []
    wanted = (setting.given, setting.twist)
    return [run for run in read_runs(path) if (run.given, run.twist) == wanted]
