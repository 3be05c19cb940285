"""The record of the calls that `patched` took over."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._core.text import html_table, text_table


@dataclass
class LoggedCall:
    """A row of a `CallLog`, whose docstring describes the fields."""

    caller: str
    function: str
    size: int
    calls: int | None = None
    fun: float = math.nan
    gain: float | None = None
    success: bool = False
    verdict: str = "raised"
    message: str = ""

    def _take(self, result: OptimizeResult) -> None:
        """Fill in what a run found."""
        self.size, self.calls = np.size(result.x), result.get("nfev")
        self.fun, self.success = float(np.squeeze(result.fun)), bool(result.get("success"))
        self.verdict = "converged" if self.success else "failed"
        self.message = str(result.get("message", ""))
        if self.function in ("root", "fsolve"):  # the run's own value is of weighted equations
            self.fun = float(np.linalg.norm(result.residuals))


class CallLog(list[LoggedCall]):
    """What `patched` yields: a list with a row for each call, which prints as a table.

    Each row has these attributes:

    - ``caller``: the module and line that made the call.
    - ``function``: the name of scipy's function.
    - ``size``: the number of variables.
    - ``calls``: how often our run called the objective, or None if it raised.
    - ``fun``: the value at which our run ended. For a fit it is half the sum of squares, and for
      a root it is ‖F‖.
    - ``gain``: with ``check=True``, how far our run lowered that value from scipy's answer.
    - ``verdict``: ``"converged"``, ``"failed"`` or ``"raised"``. With ``check=True`` it is about
      scipy's answer: ``"confirmed"``, ``"not a minimum"``, ``"not a root"`` or ``"unconfirmed"``.
    - ``success``: whether the verdict is ``"converged"`` or ``"confirmed"``.
    - ``message``: why our run ended.

    See Also
    --------
    patched : Fills the log.

    Examples
    --------
    >>> from scipy.optimize import fsolve
    >>> import scipy_newton
    >>> with scipy_newton.patched() as log:
    ...     x = fsolve(lambda x: x**3 - 8, 1.0)
    >>> [(row.function, row.size, row.verdict) for row in log]
    [('fsolve', 1, 'converged')]
    """

    def __repr__(self) -> str:
        return text_table(self._cells())

    def _repr_html_(self) -> str:
        headings, *rows = self._cells()
        return html_table(rows, headings)

    def _cells(self) -> list[list[str]]:
        forms = {"caller": "", "function": "", "size": "d", "calls": "d", "fun": ".8g"}
        if any(row.gain is not None for row in self):
            forms["gain"] = ".3g"
        rows = [
            [
                *(
                    "" if (cell := vars(row)[name]) is None else format(cell, form)
                    for name, form in forms.items()
                ),
                row.verdict if row.success else f"{row.verdict}: {row.message}",
            ]
            for row in self
        ]
        return [[*forms, "verdict"], *rows]
