"""The checkpoint's file: an SQLite database that one run holds at a time."""

from __future__ import annotations

import json
import os
import sqlite3
from typing import Any

from scipy_newton._core.budget import Unwinding

# SQLite's `application_id`, which is "SNck" in ASCII, and its `user_version`.
_APPLICATION, _FORMAT = 0x534E636B, 1
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_FORMAT}",
    "CREATE TABLE run (problem TEXT, start BLOB, iterate BLOB, iterations INTEGER, noise REAL)",
    "CREATE TABLE evaluations "
    "(id INTEGER PRIMARY KEY, function TEXT, x BLOB, form TEXT, value BLOB)",
)
_FOREIGN = "is not a checkpoint of scipy_newton, or is damaged. Give another path."


class StorageError(Unwinding, OSError):
    """The file cannot be read or written. No probe takes this for a fault of the function."""


class Store:
    """The open file. Each write is a transaction, so a kill or a full disk leaves it whole."""

    def __init__(self, path: Any) -> None:
        if not (isinstance(path, str | bytes | os.PathLike) and os.fspath(path)):
            raise TypeError(f"The option `checkpoint` must be a path, but is {path!r:.80}.")
        self._path = os.path.abspath(os.fsdecode(path))  # so that ":memory:" is a file too
        self.connection: sqlite3.Connection | None = None

    def open(self, problem: dict[str, Any]) -> None:
        """Take the file, or make it. Raises unless it is free, and holds this problem."""
        # The lock lasts until the file is closed, or the process dies.
        self.execute("PRAGMA locking_mode = EXCLUSIVE")
        self.execute("BEGIN EXCLUSIVE")  # which also undoes a creation that a kill cut short
        if os.path.getsize(self._path) == 0:
            for statement in _SCHEMA:
                self.execute(statement)
            self.execute("INSERT INTO run VALUES (?, NULL, NULL, 0, 0)", json.dumps(problem))
        if self.row("PRAGMA application_id") != (_APPLICATION,):
            raise ValueError(self._about(_FOREIGN))
        if (version := self.row("PRAGMA user_version")[0]) > _FORMAT:
            raise ValueError(
                self._about(
                    f"has format {version}, but this release reads up to {_FORMAT}. Upgrade "
                    "scipy_newton."
                )
            )
        stored = json.loads(self.row("SELECT problem FROM run")[0])
        if changed := [name for name in stored if stored[name] != problem[name]]:
            raise self.mismatch(f"it has other `{changed[0]}`")
        self.execute("COMMIT")
        # A commit then waits for no disk. A power cut can lose the last ones, but damages nothing.
        self.execute("PRAGMA journal_mode = WAL")
        self.execute("PRAGMA synchronous = NORMAL")

    def close(self) -> None:
        """Free the file for another run."""
        if self.connection is not None:
            self.connection.close()
            self.connection = None

    def execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        """Run a statement, with errors in the user's terms."""
        try:
            if self.connection is None:
                self.connection = sqlite3.connect(self._path, timeout=0, isolation_level=None)
            return self.connection.execute(statement, values)
        except (sqlite3.OperationalError, sqlite3.DataError) as error:
            cause = f"cannot be opened or written ({error}). What it holds is intact."
            busy = "is in use by another run. Give each run a path of its own."
            raise StorageError(self._about(busy if "locked" in str(error) else cause)) from error
        except sqlite3.DatabaseError as error:
            raise ValueError(self._about(_FOREIGN)) from error

    def row(self, statement: str, *values: Any) -> Any:
        """The first row that a query gives, or None."""
        return self.execute(statement, *values).fetchone()

    def mismatch(self, evidence: str) -> ValueError:
        """The error for a file that another problem wrote."""
        return ValueError(
            self._about(f"is from another problem: {evidence}. Delete it, or give another path.")
        )

    def _about(self, complaint: str) -> str:
        return f"The `checkpoint` file {self._path!r} {complaint}"
