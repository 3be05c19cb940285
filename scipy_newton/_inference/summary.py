"""What `summary` and `propagate` return."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array, cached
from scipy_newton._core.text import html_table, printable, text_table
from scipy_newton._inference.estimate import NoErrors, Uncertainty, check_order, with_variances
from scipy_newton._inference.fit_arguments import estimates, read_labels
from scipy_newton._inference.from_hessian import flagged
from scipy_newton._inference.objective_kinds import usable_uncertainty
from scipy_newton._linalg.variances import Inverse

# The lines above a table are wrapped at this many columns.
WIDTH = 96
# A longer table shows this many rows from each end.
_END_ROWS = 100


@dataclass(repr=False, eq=False)
class Summary:
    """A fit, or quantities derived from it, as a table for a terminal or a notebook.

    Attributes
    ----------
    names : list of str
        The names of the parameters, or of the outputs of the function that `propagate` was given.
    estimates : ndarray
        Their values.
    errors : ndarray or None
        Their standard errors, or None if the result has none.
    notes : list of str
        For each of them, why its error is missing or in doubt; usually empty.
    facts : dict
        The lines above the table, under their labels.
    lower, upper : ndarray or None
        The ends of the confidence intervals: at 95% from `summary`, and at the ``level`` that
        `propagate` was given.

    See Also
    --------
    summary, propagate : Make the table.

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
    lower: Array | None = None
    upper: Array | None = None
    # For derived quantities, tall matrices A and B for which ABᵀ is the covariance.
    _factors: tuple[Array, Array] | None = field(default=None, kw_only=True)

    @cached
    def covariance(self) -> Array | None:
        """The covariance of the estimates, with the flags that the function `covariance` sets.

        It is None if there are no errors, and for the parameters of a large sparse problem.
        """
        if self._factors is None or self.errors is None:
            return None
        check_order(self.errors.size, "Use `errors`, or propagate to fewer quantities.")
        return with_variances(self._factors[0] @ self._factors[1].T, self.errors**2)

    def __repr__(self) -> str:
        indent = max(map(len, self.facts)) + 2
        facts = [
            textwrap.fill(f"{label:{indent}}{text}", WIDTH, subsequent_indent=" " * indent)
            for label, text in self.facts.items()
        ]
        return "\n".join([*facts, "", text_table(self._rows())])

    def _repr_html_(self) -> str:
        headings, *rows = self._rows()
        return html_table(self.facts.items()) + html_table(rows, headings)

    def _rows(self) -> Iterator[list[str]]:
        columns: dict[str, Any] = {"estimate": self.estimates, "std. error": self.errors}
        if derived := self._factors is not None:
            columns.update(lower=self.lower, upper=self.upper)
        columns = {heading: column for heading, column in columns.items() if column is not None}
        yield ["quantity" if derived else "parameter", *columns, ""]
        for index, name in enumerate(self.names):
            if not _END_ROWS <= index < len(self.names) - _END_ROWS:
                texts = [
                    error_text(column[index]) if "error" in heading else f"{column[index]:.7g}"
                    for heading, column in columns.items()
                ]
                yield [name, *texts, self.notes[index]]
            elif index == _END_ROWS:
                hidden = self.notes[_END_ROWS:-_END_ROWS]
                note = f"{len(hidden)} more, {sum(map(bool, hidden))} of them flagged"
                yield ["...", *[""] * len(columns), note]


# Pickles record this path, so they survive any move of the private module.
Summary.__module__ = "scipy_newton"


def summarise(result: OptimizeResult, names: Any, *error_arguments: Any) -> Summary:
    """The table, with the reason in place of errors if the result has none."""
    table = Summary(read_labels(result, names), estimates(result), None, [], _facts(result))
    try:
        uncertainty = usable_uncertainty(result, *error_arguments)
    except NoErrors as reason:
        failed = not result.get("success")  # and the verdict has already said why
        table.facts["errors"] = "None, as the run failed." if failed else f"None. {reason}"
    else:
        table.facts.update(_goodness_of_fit(result, uncertainty))
        _add_errors(table, uncertainty.variances(), uncertainty, level=0.95)
        if isinstance(uncertainty.inverse, Inverse):
            table.covariance = uncertainty.covariance()
        condition = uncertainty.inverse.condition
        if not math.isnan(condition := condition() if callable(condition) else condition):
            table.facts["condition"] = (
                f"{condition:.3g}, of the curvature scaled to a unit diagonal"
            )
    table.notes = _notes(result, table.errors)
    table.facts = _renamed(table.facts, result.get("names", ()), table.names)
    return table


def summarise_derived(
    labels: list[str],
    values: Array,
    variances: Array,
    factors: tuple[Array, Array],
    uncertainty: Uncertainty,
    level: float,
) -> Summary:
    """The table of the outputs of a function of the parameters."""
    flags = [np.isinf(variances), np.isnan(variances)]
    notes = np.select(flags, ["not identified", "not finite beside the estimates"], "").tolist()
    table = Summary(labels, values, None, notes, {}, _factors=factors)
    _add_errors(table, variances, uncertainty, level)
    left = uncertainty.degrees_of_freedom
    source = (
        "the normal distribution"
        if math.isinf(left)
        else f"Student's t with {left:g} degrees of freedom"
    )
    table.facts["intervals"] = f"{100 * level:.6g}%, by the delta method and {source}."
    return table


def _add_errors(table: Summary, variances: Array, uncertainty: Uncertainty, level: float) -> None:
    errors, table.facts["errors"] = np.sqrt(variances), f"From {uncertainty.basis}."
    half = math.sqrt(uncertainty.threshold(level)) * errors
    table.errors, table.lower, table.upper = errors, table.estimates - half, table.estimates + half


def _renamed(facts: dict[str, str], own: Any, labels: list[str]) -> dict[str, str]:
    """With each x[0], or x['label'] for the result's `own` labels, replaced by its name."""
    names = {f"x[{index}]": label for index, label in enumerate(labels)}
    names |= {f"x['{printable(str(old))}']": new for old, new in zip(own, labels, strict=False)}
    mention = re.compile(r"\bx\[(\d+|'.*?')\]")
    return {
        label: mention.sub(lambda found: printable(names.get(found[0], found[0])), text)
        for label, text in facts.items()
    }


def _goodness_of_fit(result: OptimizeResult, uncertainty: Uncertainty) -> Iterator[tuple[str, str]]:
    if "absolute_sigma" in result and "loss_derivatives" not in result:
        left, squares = result.fun.size - uncertainty.inverse.rank, 2 * result.cost
        text = f"{squares:.6g} on {left} degrees of freedom"
        text += f", or {squares / left:.4g} for each" if left else ""
        known = left and result.absolute_sigma
        yield "chi-squared", text + (f"; p = {special.chdtrc(left, squares):.3g}" if known else "")
    if "pearson_chi2" in result and result.df_resid > 0:
        ratio = result.pearson_chi2 / result.df_resid
        text = f"{ratio:.6g} by Pearson's statistic, on {result.df_resid:g} degrees of freedom."
        if result.overdispersed and math.isinf(uncertainty.degrees_of_freedom):
            text += (
                f" The family takes it to be 1, so these errors are about {ratio**0.5:.2g} times "
                "too small. Pass the model as `sandwich`."
            )
        yield "dispersion", text


def _facts(result: OptimizeResult) -> dict[str, str]:
    """What the result has to say of the run. Another library's result may lack any field."""
    verdict = "Success." if result.get("success") else "Failure."
    value, counts = (
        result.get("cost", result.get("fun")),
        {"nit": "iterations", "nfev": "evaluations"},
    )
    active = np.count_nonzero(result.get("multipliers", ()))
    facts = {
        "verdict": printable(" ".join([verdict, *str(result.get("message", "")).split()])),
        "method": str(result.get("method", "")),
        "objective": "" if value is None or np.ndim(value) else f"{float(value):.10g}",
        "deviance": f"{result.deviance:.10g}" if "deviance" in result else "",
        "work": ", ".join(f"{result[key]} {noun}" for key, noun in counts.items() if key in result),
        "constraints": f"{active} active" if active else "",
    }
    return {label: text for label, text in facts.items() if text}


def _notes(result: OptimizeResult, errors: Array | None) -> list[str]:
    """For each parameter, the first reason that holds for its error to be missing."""
    sides = np.asarray(result.get("active_mask", 0))
    reasons = {
        "on its lower bound, or fixed": sides < 0,
        "on its upper bound": sides > 0,
        "not identified": flagged(result, "flat") if errors is None else np.isinf(errors),
        "on a kink": flagged(result, "kinked"),
        "held by constraints": errors is not None and np.isnan(errors),
    }
    return [str(note) for note in np.select(list(reasons.values()), list(reasons), "")]


def error_text(error: float) -> str:
    """A standard error, for a table."""
    return f"{error:.4g}" if math.isfinite(error) else "-"
