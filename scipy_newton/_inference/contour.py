"""Joint confidence regions: finds how far each reaches, traces its edge, and checks the two."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._core.user_warnings import warn_user
from scipy_newton._inference.contour_result import Contour
from scipy_newton._inference.contour_search import Region, Walk
from scipy_newton._inference.estimate import with_variances
from scipy_newton._inference.fit_arguments import read_level
from scipy_newton._inference.objective_kinds import Kind
from scipy_newton._inference.profile_refits import Trace
from scipy_newton._inference.profile_search import Search, Side, end_values
from scipy_newton._inference.profiler import Profiler, read_fit
from scipy_newton._least_squares.curve_result import CurveFit
from scipy_newton._levels import MARGINAL, MINOR
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import cholesky

# A region that does not close is cut off at this multiple of its reach on the other side. One whose
# profile closes is cut off at the square of this, since a profile may miss an arm of it.
_OPEN_REACH = 10.0
# The Hessian's ellipse guides the search if its reach is within this factor of the region's.
_SIMILAR = 2.0
# The weights of the four profiles' directions in that of the first ray, which match no symmetry.
_AIM = np.array([0.07, 0.83, 0.21, 0.47])
# With fewer points, a step turns too far to follow the edge. With more, the refits' errors are
# as large as the bend of the edge over one step.
_FEWEST_POINTS, _MOST_POINTS = 20, 200


def contour(
    fun: Callable[..., Any] | CurveFit,
    result: OptimizeResult | CurveFit | Iterable[int | str] | None = None,
    parameters: Iterable[int | str] | None = None,
    *,
    level: float | Iterable[float] = 0.95,
    npoints: int = 40,
    kind: Kind | None = None,
    nobs: float | None = None,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    workers: Any = None,
    names: Iterable[object] | None = None,
    domain_errors: type[Exception] | tuple[type[Exception], ...] | None = None,
    derivatives: str = "auto",
    disp: bool = False,
) -> Any:
    """Trace the joint confidence region of two parameters, with the others fitted again.

    The region is where twice the drop in log-likelihood stays below a threshold. Unlike the
    ellipse from a covariance, it may bend, and it respects bounds and constraints.

    Parameters
    ----------
    fun : callable, SumOfSquares, GLM or CurveFit
        The objective that was minimised, as for `profile`. What `curve_fit` returns stands for
        both ``fun`` and ``result``, as in ``contour(fit, ("height", "rate"))``.
    result : OptimizeResult
        The successful fit.
    parameters : pair of int or str
        The two parameters, by index or by name. It may be left out if there are only two.
    level : float or sequence of floats
        The probability that the region holds both true values, or several such levels.
    npoints : int
        About how many points an ellipse gets, from 20 to 200. Corners and bends get more.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `covariance`. A plain objective needs it.
    nobs : float, optional
        The number of observations, for ``"mean_nll"`` and ``"squares"``.
    args : tuple
        Extra arguments for ``fun`` and ``jac``, as in the fit.
    jac : callable or bool, optional
        The gradient, as in the fit. It is not required, but it saves calls.
    bounds, constraints : optional
        Those of the fit, which a result does not record. No function is called outside the bounds.
    workers : int, map-like callable, executor or Dask client, optional
        Traces several levels in parallel, and the four profiles with which each begins.
    names : sequence, optional
        A label for each entry of ``result.x``. The default is ``result.names``, if there is one.
    domain_errors : exception class or tuple of them, optional
        Exceptions that mean that a point is outside the domain, as for `newton`.
    derivatives : str
        How the refits find their derivatives, as for `newton`. A function that takes tensors
        needs ``"torch"``.
    disp : bool
        Print a line as each refit ends.

    Returns
    -------
    Contour or list of Contour
        The ``points`` of the edge, and why the region ends at each; a list, for a sequence of
        levels. `plot` draws either.

    Raises
    ------
    ValueError
        If the fit failed, if the other arguments do not match it, or if a parameter cannot move.

    Warns
    -----
    OptimizeWarning
        If a refit finds a lower minimum than ``result``, or part of the edge could not be found.

    See Also
    --------
    profile : The interval of one parameter.

    Notes
    -----
    The threshold is the ``level`` quantile of χ² with two degrees of freedom. If the variance is
    estimated from the residuals, it is twice that of F, which makes the region exact for a linear
    model.

    Examples
    --------
    >>> import scipy_newton
    >>> def chi2(x):
    ...     return x[0] ** 2 + (x[1] - x[2]) ** 2 / 2 + x[2] ** 2 / 2
    >>> result = scipy_newton.newton(chi2, [1.0, 1.0, 1.0])
    >>> region = scipy_newton.contour(chi2, result, (0, 1), kind="chi2")
    >>> region.closed, region.points.max(axis=0).round().tolist()
    (True, [2.0, 5.0])
    """
    several = np.iterable(level) and not isinstance(level, str)
    given: Any = level if several else [level]
    if not (levels := [read_level(each) for each in given]):
        raise ValueError("`level` is empty. Leave it out for the 95% region.")
    if not (isinstance(npoints, numbers.Integral) and _FEWEST_POINTS <= npoints <= _MOST_POINTS):
        raise ValueError(
            f"`npoints` must be a whole number from {_FEWEST_POINTS} to {_MOST_POINTS}, but is "
            f"{npoints!r:.80}."
        )
    if isinstance(fun, CurveFit) and parameters is None:
        result, parameters = None, result
    problem, result = read_fit(
        fun, result, args, jac, bounds, constraints, domain_errors, derivatives
    )
    profiler = Profiler(problem, result, kind, nobs, names, parameters)
    if not len(profiler.indices) == len(set(profiler.indices)) == 2:
        raise ValueError(f"`parameters` must be two different ones, but is {parameters!r:.80}.")
    sides = [profiler.sides(profiler.uncertainty.threshold(each, 2), disp) for each in levels]
    traces = [profiler.spread(Search, four, workers) for four in sides]
    regions = [_region(profiler, *pair, npoints) for pair in zip(sides, traces, strict=True)]
    outlines = profiler.spread(Walk, regions, workers)
    found = [
        _contour(profiler, *parts) for parts in zip(levels, regions, traces, outlines, strict=True)
    ]
    return found if several else found[0]


def _region(profiler: Profiler, sides: list[Side], traces: list[Trace], npoints: int) -> Region:
    """The two profiles end where the region reaches furthest, or show that it does not close."""
    indices, threshold, problem = profiler.indices, sides[0].threshold, profiler.problem
    centre, guesses = profiler.optimum.x[indices], [side.guess for side in sides[::2]]
    reaches = abs(end_values(sides, traces) - centre)
    known = np.isfinite(reaches)
    if (stuck := ~reaches.any(axis=0)).any():
        name = profiler.labels[indices[int(stuck.argmax())]]
        raise ValueError(f"`parameters` holds {name!r}, which the bounds or constraints fix.")
    longest = np.where(known, reaches, 0.0).max(axis=0)
    longest = np.where(known.all(axis=0), longest, np.maximum(longest, guesses))
    below, above = np.where(known, _OPEN_REACH**2, _OPEN_REACH) * longest
    window = Box(
        np.maximum(centre - below, problem.box.lower[indices]),
        np.minimum(centre + above, problem.box.upper[indices]),
    )
    covariance = threshold * profiler.columns[:, indices]
    factor = cholesky(covariance) if np.isfinite(covariance).all() else None
    ratios = longest / np.sqrt(covariance.diagonal())
    similar = (known & (ratios > 1 / _SIMILAR) & (ratios < _SIMILAR)).all()
    halves = np.where(known, reaches, _OPEN_REACH * longest).mean(axis=0)
    axes = (
        factor.T if factor is not None and similar and not problem.constraints else np.diag(halves)
    )
    # Refits that are inside show a way in, even from a corner of the bounds or constraints.
    inside = [
        next((p for p in t.points[1:] if p.deviance < threshold), t.points[0]) for t in traces
    ]
    aim = _AIM @ [point.x[indices] - centre for point in inside]
    labels = sides[0].labels + sides[-1].labels
    return Region(indices, threshold, MARGINAL, labels, axes, window, aim, 2 * math.pi / npoints)


def _contour(
    profiler: Profiler, level: float, region: Region, traces: list[Trace], found: Trace
) -> Contour:
    indices, x = region.indices, np.array([vertex.x for vertex in found.edge])
    status, points = [vertex.status for vertex in found.edge], x[:, indices]
    refits = [point for side in traces for point in side.points]
    inside = [point.x[indices] for point in refits if point.deviance <= region.threshold]
    margin = MINOR * np.ptp(points, axis=0)
    outlined = Box(points.min(axis=0) - margin, points.max(axis=0) + margin)
    if any(region.window.clearance(p).min() >= 0 > outlined.clearance(p).min() for p in inside):
        status[-1] = "failed"  # the profiles reached a part of the region that the edge leaves out
    if "failed" in status:
        warn_user(
            "Part of the region's edge was not found: the refits did not converge, or the region "
            "is very thin or in pieces. Check `jac`, and pass the edges of f's domain as `bounds`."
        )
    covariance = profiler.columns[:, indices]
    return Contour(
        covariance=with_variances(covariance, covariance.diagonal().copy()),
        points=points,
        x=x,
        status=status,
        level=level,
        threshold=region.threshold,
        **profiler.shared_fields([*traces, found]),
    )
