"""What `summary` returns."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.text import html_table, printable, text_table
from scipy_newton._inference.estimate import NoErrors
from scipy_newton._inference.from_hessian import kinked
from scipy_newton._inference.objective_kinds import usable_uncertainty

# The lines above the table are wrapped at this many columns.
_WIDTH = 96
# A longer table shows this many rows from each end.
_END_ROWS = 100
_SIDES = {-1: "on its lower bound, or fixed", 1: "on its upper bound"}


@dataclass(repr=False, eq=False)
class Summary:
    """A fit as a table, which prints in a terminal and in a notebook.

    Attributes
    ----------
    names : list of str
        The parameters' names.
    estimates : ndarray
        Their values.
    errors : ndarray or None
        Their standard errors, or None if the result has none.
    notes : list of str
        For each parameter, why its error is missing or in doubt; usually empty.
    facts : dict
        The lines above the table, under their labels.

    See Also
    --------
    summary : Makes the table.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: x @ x, [2.0, 3.0], bounds=[(1, 5), (-5, 5)])
    >>> scipy_newton.summary(result, kind="chi2").notes
    ['on its lower bound, or fixed', '']
    """

    names: list[str]
    estimates: Array
    errors: Array | None
    notes: list[str]
    facts: dict[str, str]

    def __repr__(self) -> str:
        indent = max(map(len, self.facts)) + 2
        facts = [
            textwrap.fill(f"{label:{indent}}{text}", _WIDTH, subsequent_indent=" " * indent)
            for label, text in self.facts.items()
        ]
        return "\n".join([*facts, "", text_table(self._rows())])

    def _repr_html_(self) -> str:
        headings, *rows = self._rows()
        return html_table(self.facts.items()) + html_table(rows, headings)

    def _rows(self) -> Iterator[list[str]]:
        middle = ["estimate"] if self.errors is None else ["estimate", "std. error"]
        yield ["parameter", *middle, ""]
        for index, name in enumerate(self.names):
            if not _END_ROWS <= index < len(self.names) - _END_ROWS:
                error = [] if self.errors is None else [_error_text(self.errors[index])]
                yield [name, f"{self.estimates[index]:.7g}", *error, self.notes[index]]
            elif index == _END_ROWS:
                hidden = self.notes[_END_ROWS:-_END_ROWS]
                note = f"{len(hidden)} more, {sum(map(bool, hidden))} of them flagged"
                yield ["...", *[""] * len(middle), note]


# Pickles record this path, so they survive any move of the private module.
Summary.__module__ = "scipy_newton"


def summarise(result: OptimizeResult, kind: Any, nobs: Any, names: Any) -> Summary:
    """The table, with the reason in place of errors if the result has none."""
    estimates = np.array(result.x, dtype=float).ravel()
    labels = read_names(result.get("names") if names is None else names, estimates.size)
    facts, errors = dict(_facts(result)), None
    try:
        uncertainty = usable_uncertainty(result, kind, nobs)
    except NoErrors as reason:
        failed = not result.get("success")  # and the verdict has already said why
        facts["errors"] = "None, as the run failed." if failed else f"None. {reason}"
    else:
        errors = np.sqrt(uncertainty.variances())
        facts["errors"] = f"From {uncertainty.basis}."
        if not math.isnan(condition := uncertainty.inverse.condition):
            facts["condition"] = f"{condition:.3g}, of the curvature scaled to a unit diagonal"
    sides = result.get("active_mask", np.zeros(estimates.size))
    shown = np.where(result.get("flat", sides * 0), np.inf, 0.0) if errors is None else errors
    notes = [_note(*row) for row in zip(sides, kinked(result), shown, strict=True)]
    return Summary(labels, estimates, errors, notes, facts)


def read_names(names: Any, size: int) -> list[str]:
    """A label for each parameter."""
    if names is None:
        return [f"x[{index}]" for index in range(size)]
    if isinstance(names, str | set) or not np.iterable(names):
        raise TypeError(f"`names` must be a sequence of labels, but is {names!r:.80}.")
    labels = [str(name) for name in names]
    if len(labels) != size:
        raise ValueError(f"`names` has {len(labels)} labels for {size} parameters.")
    return labels


def _facts(result: OptimizeResult) -> Iterator[tuple[str, str]]:
    verdict = "Success." if result.get("success") else "Failure."
    yield "verdict", printable(" ".join([verdict, *str(result.get("message", "")).split()]))
    if "method" in result:
        yield "method", str(result.method)
    value = result.get("cost", result.get("fun"))
    if value is not None and not np.ndim(value):
        yield "objective", f"{float(value):.10g}"
    if "deviance" in result:
        yield "deviance", f"{result.deviance:.10g}"
    counts = {"nit": "iterations", "nfev": "evaluations"}
    if work := [f"{result[field]} {noun}" for field, noun in counts.items() if field in result]:
        yield "work", ", ".join(work)
    if active := np.count_nonzero(result.get("multipliers", ())):
        yield "constraints", f"{active} active"


def _note(side: int, on_kink: bool, error: float) -> str:
    if side:
        return _SIDES[int(side)]
    if math.isinf(error):
        return "not identified"
    if on_kink:
        return "on a kink"
    return "held by constraints" if math.isnan(error) else ""


def _error_text(error: float) -> str:
    return f"{error:.4g}" if math.isfinite(error) else "-"
