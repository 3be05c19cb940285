"""Keep each solver's runs in each setting, so that the peers need running only once."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from benchmarks.gauntlet.runs import Runs, Setting, read_runs, write_runs


class Cache:
    def __init__(self, folder: Path, setting: Setting) -> None:
        self.folder = folder / setting.name

    def load(self, solver: str) -> Runs:
        path = self._path(solver)
        return {run.problem: run for run in read_runs(path)} if path.exists() else {}

    def store(self, solver: str, runs: Runs) -> None:
        """Runs on other problems stay, so that trying a few does not lose the rest."""
        self.folder.mkdir(parents=True, exist_ok=True)
        write_runs(self._path(solver), (self.load(solver) | runs).values())

    def _path(self, solver: str) -> Path:
        return self.folder / f"{solver.replace(':', '.')}.csv"


def covering(runs: Runs, problems: Collection[str]) -> Runs:
    """The runs on these problems, or none if one is missing: a partial score would mislead."""
    return {name: runs[name] for name in problems} if runs.keys() >= set(problems) else {}
