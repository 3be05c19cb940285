"""The fits one by one, and their totals."""

from collections.abc import Callable
from statistics import geometric_mean

from benchmarks import markdown
from benchmarks.field.measure import Row

GROUPS: dict[str, Callable[[Row], bool]] = {
    "All": lambda row: True,
    "From values only": lambda row: "g" not in row.theirs.given,
    "With a gradient": lambda row: "g" in row.theirs.given,
    "With constraints": lambda row: "c" in row.theirs.given,
    "30 variables or more": lambda row: row.theirs.n >= 30,
}


def fits(rows: list[Row]) -> str:
    header = ["Fit", "Variables", "Given", "Its method", "Its calls", "Our calls", "Our f", "Note"]
    return markdown.table(header, map(_fit, rows))


def _fit(row: Row) -> list[object]:
    theirs, ours = row.theirs, row.ours
    notes = [f"we report a {row.flag}" if "failure" in row.flag else row.flag]
    notes.append("" if theirs.success else "the library reports a failure")
    figures = [theirs.n, theirs.given, theirs.method, theirs.calls, ours.calls]
    return [f"`{row.name}`", *figures, row.verdict, "; ".join(filter(None, notes))]


def totals(rows: list[Row]) -> str:
    header = ["Fits", "Count", "We end lower", "The same", "Higher", "Our calls", "Our time"]
    groups = {label: list(filter(belongs, rows)) for label, belongs in GROUPS.items()}
    lines = [[label, *_total(group)] for label, group in groups.items() if group]
    flags = [row.flag for row in rows]
    verdicts = (
        f"The libraries' own methods report success on {sum(row.theirs.success for row in rows)} "
        f"fits, and ours on {sum(row.ours.success for row in rows)}. Successes that we turn into "
        f"failures: {sum(row.theirs.success and not row.ours.success for row in rows)}.\n"
        f"Our false successes: {flags.count('false success')}. Our false failures: "
        f"{flags.count('false failure')}. Runs of ours that raised or ran out of time: "
        f"{sum(row.ours.ending != 'returned' for row in rows)}."
    )
    return f"{markdown.table(header, lines)}\n\n{verdicts}"


def _total(group: list[Row]) -> list[object]:
    verdicts = [row.verdict for row in group]
    calls = geometric_mean(max(row.ours.calls, 1) / row.theirs.calls for row in group)
    seconds = geometric_mean(row.ours.seconds / row.theirs.seconds for row in group)
    counts = [verdicts.count(verdict) for verdict in ("lower", "same", "higher")]
    return [len(group), *counts, f"{calls:.2f}", f"{seconds:.2f}"]
