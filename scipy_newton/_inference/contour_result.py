"""What `contour` returns."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.text import printable
from scipy_newton._inference.profile_result import lower_minimum_remark
from scipy_newton._inference.summary import WIDTH

_REMARKS = {
    "bound": "It meets a bound.",
    "constraint": "It meets a constraint.",
    "domain": "It meets the edge of the domain of f.",
    "open": "It does not close, and is cut off.",
    "failed": "Part of its edge was not found.",
}


@dataclass(repr=False, eq=False)
class Contour:
    """The edge of the joint confidence region of two parameters.

    `contour` returns one, and `plot` draws it. It holds no function, so it pickles.

    Attributes
    ----------
    names : list of str
        The two parameters' names.
    indices : list of int
        Their places in ``x``.
    estimates : ndarray, shape (2,)
        Their values at the minimum.
    covariance : ndarray, shape (2, 2)
        Their covariance, which gives the ellipse that the region is compared with.
    points : ndarray, shape (k, 2)
        The edge, anticlockwise. The last row repeats the first, unless the search failed.
    x : ndarray, shape (k, n)
        All the parameters at each point.
    status : list of str
        Why the region ends at each point. ``"closed"``: the deviance reaches the threshold.
        ``"bound"`` or ``"constraint"``: one of these comes first. ``"domain"``: beyond it, f is
        not finite or jumps. ``"open"``: the region goes on, and is only cut off here.
        ``"failed"``: the edge was lost after this point.
    level : float
        The confidence level.
    threshold : float
        The deviance on the edge. The deviance is twice the drop in log-likelihood.
    lower_minimum : Result or None
        A better fit than the one that was given, if a refit found one. Start again from it.
    ncalls : int
        The calls of ``fun`` and ``jac``.

    See Also
    --------
    contour : Traces the edge.

    Examples
    --------
    >>> import scipy_newton
    >>> def chi2(x):
    ...     return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2
    >>> result = scipy_newton.newton(chi2, [3.0, 3.0], bounds=(0, None))
    >>> region = scipy_newton.contour(chi2, result, (0, 1), kind="chi2", bounds=(0, None))
    >>> region.closed, sorted(set(region.status))
    (False, ['bound', 'closed'])
    """

    names: list[str]
    indices: list[int]
    estimates: Array
    covariance: Array
    points: Array
    x: Array
    status: list[str]
    level: float
    threshold: float
    lower_minimum: OptimizeResult | None
    ncalls: int

    @property
    def closed(self) -> bool:
        """Whether the deviance reaches the threshold all the way round."""
        return set(self.status) == {"closed"}

    def __repr__(self) -> str:
        spans = zip(self.names, self.points.min(axis=0), self.points.max(axis=0), strict=True)
        remarks = [
            f"{100 * self.level:.6g}% confidence region, as {len(self.points)} points from "
            f"{self.ncalls} calls.",
            *(f"{printable(name)} runs from {low:.7g} to {high:.7g}." for name, low, high in spans),
            *(remark for status, remark in _REMARKS.items() if status in self.status),
            *([lower_minimum_remark(self.lower_minimum)] if self.lower_minimum else []),
        ]
        return "\n".join(textwrap.fill(remark, WIDTH) for remark in remarks)


# Pickles record this path, so they survive any move of the private module.
Contour.__module__ = "scipy_newton"
