"""The class of every result: an `OptimizeResult` that prints what a reader needs."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._core.text import html_table, listed, printable

# The width of the text to the right of the labels, so that a line fits in 100 columns.
_WIDTH = 88
# The most lines for each row; any other row has one. Together they come to at most 20.
_MOST_LINES = {"message": 7, "x": 3}
# A longer vector shows half this many entries from each end.
_MOST_ENTRIES = 12
_COUNTS = ("nit", "nfev", "njev", "nhev", "ncalls")
# Stands for a space at which a line must not break.
_TIE = "\N{NO-BREAK SPACE}"


class Result(OptimizeResult):  # type: ignore[misc]
    """An `OptimizeResult` that prints in at most 20 lines, and as a table in a notebook.

    Every method returns one, as do `least_squares` and `root`. It shows the verdict, ``fun``,
    ``x``, the counts, and anything that needs attention: variables that are on a bound, not
    determined or at a kink, and a constraint that is violated. All the other fields are still
    there, as attributes and as keys, and ``print(OptimizeResult(result))`` shows them.

    See Also
    --------
    summary : The estimates with their standard errors.
    scipy.optimize.OptimizeResult : The base class.

    Examples
    --------
    >>> import scipy_newton
    >>> result = scipy_newton.newton(lambda x: x @ x, [2.0, 3.0], bounds=(1, 5))
    >>> print(result)  # doctest: +ELLIPSIS
       success: True (CONVERGED)
       message: ...
           fun: 2
             x: [1, 1]
     on bounds: x[0] (lower), x[1] (lower)
    ...
    """

    def __repr__(self) -> str:
        lines = []
        for label, text in _rows(self):
            wrapped = textwrap.wrap(
                text,
                _WIDTH,
                max_lines=_MOST_LINES.get(label, 1),
                placeholder=" ...",
                break_on_hyphens=False,
            )
            lines.append(f"{label:>10}: " + f"\n{'':12}".join(wrapped))
        return "\n".join(lines).replace(_TIE, " ")

    def _repr_html_(self) -> str:
        return html_table(_rows(self))


# Pickles record this path, so they survive any move of the private module.
Result.__module__ = "scipy_newton"


def _rows(result: Result) -> list[tuple[str, str]]:
    """A label and a text for each row. Libraries change results, and printing must not fail."""
    try:
        rows = [*_verdict(result), *_answer(result), *_attention(result), *_work(result)]
    except (TypeError, ValueError, IndexError):
        rows = list(_verdict(result))
    return [*rows, ("fields", f"{len(result)} in all, listed by keys()")]


def _verdict(result: Result) -> Iterator[tuple[str, str]]:
    if "success" in result:
        status = result.get("status")
        yield "success", f"{result.success} ({getattr(status, 'name', f'status {status}')})"
    if "message" in result:
        yield "message", printable(" ".join(str(result.message).split()))


def _answer(result: Result) -> Iterator[tuple[str, str]]:
    if "cost" in result:
        yield "cost", f"{result.cost:.10g}"
    if np.ndim(value := result.get("fun")):
        largest = np.abs(value).max(initial=0)
        yield (
            "fun",
            f"a vector of length {np.size(value)}, whose largest magnitude is {largest:.3g}",
        )
    elif value is not None:
        yield "fun", f"{value:.10g}"
    if "x" in result:
        yield "x", _point(result.x, result.get("names"))


def _point(x: Any, names: Any) -> str:
    if not np.ndim(x):
        return f"{x:.7g}"
    values, half = np.ravel(x), _MOST_ENTRIES // 2

    def entry(index: int) -> str:
        label = "" if names is None else f"{printable(str(names[index]))}=".replace(" ", _TIE)
        return f"{label}{values[index]:.7g}"

    if values.size <= _MOST_ENTRIES:
        return f"[{', '.join(map(entry, range(values.size)))}]"
    entries = [*map(entry, range(half)), "...", *map(entry, range(-half, 0))]
    return f"[{', '.join(entries)}] ({values.size}{_TIE}entries)"


def _attention(result: Result) -> Iterator[tuple[str, str]]:
    names = result.get("names")

    def name(index: Any) -> str:
        return f"x[{index}]" if names is None else printable(str(names[index]))

    def flagged(field: str) -> list[str]:
        return [name(index) for index in np.flatnonzero(result.get(field, ()))]

    sides = np.ravel(result.get("active_mask", ()))
    words = {-1: "lower", 1: "upper"}
    if sides.any():
        yield "on bounds", listed([f"{name(i)} ({words[sides[i]]})" for i in np.flatnonzero(sides)])
    if flat := flagged("flat"):
        yield "flat", f"not determined: {listed(flat)}"
    if not result.get("smooth", True):
        kinked = flagged("kinked")
        yield "smooth", "False: there is a kink" + (f" in {listed(kinked)}" if kinked else " at x")
    if result.get("maxcv"):
        yield "maxcv", f"{result.maxcv:.3g}, the largest violation of a constraint"


def _work(result: Result) -> Iterator[tuple[str, str]]:
    counts = [f"{name}={result[name]}" for name in _COUNTS if result.get(name) is not None]
    if counts:
        yield "counts", ", ".join(counts)
    if algorithm := result.get("algorithm", result.get("method")):
        yield "method", str(algorithm)
