"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

_HEADINGS = ("method", "value", "success", "iterations", "calls", "time (s)", "")
_LONGEST_NOTE = 60


class Comparison(Mapping[str, OptimizeResult]):
    """Each method's result under its label. It prints as a table, in a notebook too.

    Each result also has ``ncalls``, the real calls of ``fun`` and its derivatives together, and
    ``execution_time``, ``allvecs`` and ``history``.
    """

    def __init__(self, results: dict[str, OptimizeResult], problem: dict[str, Any]) -> None:
        self._results, self._problem = results, problem

    def __getitem__(self, label: str) -> OptimizeResult:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's functions are left out, as they may not pickle."""
        return Comparison, (self._results, {})

    def __repr__(self) -> str:
        rows = [_HEADINGS, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]
            for row in rows
        )
        return "\n".join("  ".join(line).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        import html  # slow to import, and only notebooks need it

        def line(tag: str, row: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        body = "".join(line("td", row) for row in self._rows())
        return f"<table><thead>{line('th', _HEADINGS)}</thead><tbody>{body}</tbody></table>"

    def _rows(self) -> Iterator[tuple[str, ...]]:
        for label, result in self.items():
            note = "" if result.success else " ".join(str(result.message).split())
            yield (
                label,
                f"{float(result.fun):.10g}",
                str(bool(result.success)),
                str(result.nit),
                str(result.ncalls),
                f"{result.execution_time:.3f}",
                note if len(note) <= _LONGEST_NOTE else f"{note[: _LONGEST_NOTE - 3]}...",
            )


# Pickles record this path, so they survive any move of the private module.
Comparison.__module__ = "scipy_newton"


def problem_of(comparison: Comparison) -> dict[str, Any]:
    """`fun`, `args`, `bounds` and `constraints`; empty if the comparison has been pickled."""
    return comparison._problem
