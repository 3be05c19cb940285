"""What `profile` returns."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass

from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.text import html_table, text_table
from scipy_newton._inference.summary import WIDTH, error_text

_NOTES = {
    "bound": "on a bound",
    "constraint": "on a constraint",
    "domain": "at the edge of the domain of f",
    "open": "never closes",
    "failed": "not found, as the refits failed",
}


@dataclass(repr=False, eq=False)
class Profile:
    """Profile-likelihood intervals, which print as a table in a terminal and in a notebook.

    `profile` returns one, and `plot` draws it. It holds no function, so it pickles. Each array or
    list has an entry for each parameter that was profiled, in the order in which they were asked
    for.

    Attributes
    ----------
    names : list of str
        The parameters' names.
    indices : list of int
        Their places in ``x``.
    estimates : ndarray
        Their values at the minimum.
    errors : ndarray
        Their standard errors, which give the parabola that the profile is compared with.
    lower, upper : ndarray
        The ends of the intervals. An end is infinite if the interval never closes, and NaN if it
        was not found.
    lower_status, upper_status : list of str
        How each end arose. ``"closed"``: the deviance reaches the threshold there. ``"bound"`` or
        ``"constraint"``: one of these comes first. ``"domain"``: f is not finite beyond it.
        ``"open"``: the deviance stays below the threshold. ``"failed"``: the refits did not
        converge.
    curves : list of dict
        The refits, in the order of the parameter. Each dict has the arrays ``"value"`` of the
        parameter, ``"deviance"``, and ``"x"``, with all the parameters in each row.
    level : float
        The confidence level.
    threshold : float
        The deviance at the ends. The deviance is twice the drop in log-likelihood.
    lower_minimum : Result or None
        A better fit than the one that was profiled, if a refit found one. The intervals are still
        those about the first fit, so profile this one instead.
    ncalls : int
        The calls of ``fun`` and ``jac``.

    See Also
    --------
    profile : Computes the intervals.

    Examples
    --------
    >>> import scipy_newton
    >>> def chi2(x):
    ...     return (x[0] - 1) ** 2
    >>> result = scipy_newton.newton(chi2, [3.0], bounds=(0, None))
    >>> intervals = scipy_newton.profile(chi2, result, kind="chi2", bounds=(0, None))
    >>> intervals.lower_status, intervals.upper.round(2).tolist()
    (['bound'], [2.96])
    """

    names: list[str]
    indices: list[int]
    estimates: Array
    errors: Array
    lower: Array
    upper: Array
    lower_status: list[str]
    upper_status: list[str]
    curves: list[dict[str, Array]]
    level: float
    threshold: float
    lower_minimum: OptimizeResult | None
    ncalls: int

    def __repr__(self) -> str:
        remarks = [textwrap.fill(remark, WIDTH) for remark in self._remarks()]
        return "\n".join([*remarks, "", text_table(self._rows())])

    def _repr_html_(self) -> str:
        headings, *rows = self._rows()
        return html_table([remark] for remark in self._remarks()) + html_table(rows, headings)

    def _remarks(self) -> list[str]:
        title = f"{100 * self.level:.6g}% profile-likelihood intervals, from {self.ncalls} calls."
        return [title, lower_minimum_remark(self.lower_minimum)] if self.lower_minimum else [title]

    def _rows(self) -> list[list[str]]:
        rows = [["parameter", "estimate", "std. error", "lower", "upper", ""]]
        for place, name in enumerate(self.names):
            estimate, error = self.estimates[place], self.errors[place]
            ends = self.lower[place], self.upper[place]
            statuses = {"lower": self.lower_status[place], "upper": self.upper_status[place]}
            notes = [f"{end} end {_NOTES[why]}" for end, why in statuses.items() if why in _NOTES]
            digits = _digits(estimate, *ends)
            figures = [f"{value:.{digits}g}" for value in (estimate, *ends)]
            rows.append([name, figures[0], error_text(error), *figures[1:], "; ".join(notes)])
        return rows


# Pickles record this path, so they survive any move of the private module.
Profile.__module__ = "scipy_newton"


def lower_minimum_remark(better: OptimizeResult) -> str:
    """What to say when a refit has beaten the fit."""
    return (
        f"A refit found a lower minimum, with f = {better.fun:.10g}, so these confidence limits "
        "are not valid. Start again from the attribute `lower_minimum`."
    )


def _digits(estimate: float, *ends: float) -> int:
    """Enough significant digits to show the distance to the nearer end to four."""
    distances = [abs(end - estimate) for end in ends if 0 < abs(end - estimate) < math.inf]
    ratio = abs(estimate) / min(distances, default=math.inf)
    return min(4 + math.ceil(math.log10(max(ratio, 1.0))), 17) if distances else 7
