"""A fit made ready for refits: reads the arguments that `profile` and `contour` share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON
from scipy_newton._core.functions import AUTOMATIC, read_schemes
from scipy_newton._core.options import read_domain_errors
from scipy_newton._core.structured import Structured
from scipy_newton._core.text import printable
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._core.variables import typical_size
from scipy_newton._inference.estimate import NoErrors, Uncertainty
from scipy_newton._inference.fit_arguments import (
    estimates,
    fit_box,
    listed_constraints,
    read_labels,
    read_result,
)
from scipy_newton._inference.from_hessian import lacks_final_hessian
from scipy_newton._inference.objective_kinds import read_uncertainty
from scipy_newton._inference.profile_problem import FitProblem
from scipy_newton._inference.profile_refits import Optimum, Trace, traced
from scipy_newton._inference.profile_result import lower_minimum_remark
from scipy_newton._inference.profile_search import Side
from scipy_newton._least_squares.curve_result import CurveFit
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._levels import CERTAIN, MINOR, MINUTE, SIGNIFICANT
from scipy_newton._linalg.matrices import SMALL, as_csr, with_entries
from scipy_newton._linalg.variances import Inverse

# A deviance within this fraction of the threshold ends the search for the end of an interval. The
# last interpolation then leaves an error of about 1e-6.
_PRECISION = 2e-3


class Profiler:
    """The checked problem, its optimum, and the `indices` of the parameters that were asked for."""

    def __init__(
        self,
        problem: FitProblem,
        result: OptimizeResult,
        kind: Any,
        nobs: Any,
        names: Any,
        parameters: Any,
    ) -> None:
        self.problem, self.labels = problem, read_labels(result, names)
        self.indices = _read_parameters(parameters, self.labels)
        _check_fit(result, problem, self.labels)
        self.optimum, self.uncertainty = _optimum(problem, result, kind, nobs)
        self.columns = np.array([self.uncertainty.column(index) for index in self.indices])

    def sides(self, threshold: float, disp: bool) -> list[Side]:
        """The lower and the upper side of each parameter."""
        sides, sizes = [], typical_size(self.optimum.x)
        for index, column in zip(self.indices, self.columns, strict=True):
            guess, tangent = MINOR * float(sizes[index]), None
            # The first step follows the parameter's column of the covariance, if it has one.
            if math.isfinite(variance := column[index]):
                guess, tangent = math.sqrt(threshold * variance), column / variance
            labels = [printable(self.labels[index])] if disp else []
            sides += [
                Side([index], threshold, _PRECISION, labels, sign, guess, tangent)
                for sign in (-1, 1)
            ]
        return sides

    def spread(self, search: Callable[..., Any], tasks: list[Any], workers: Any) -> list[Trace]:
        """What the search finds for each task."""
        if workers is None:
            return [traced(task, search, self.problem, self.optimum) for task in tasks]
        from scipy_newton._parallel.remote_errors import Failure
        from scipy_newton._parallel.remote_function import RemoteFunction
        from scipy_newton._parallel.workers import worker_map  # multiprocessing is slow to import

        library = self.problem.derivatives if self.problem.derivatives in AUTOMATIC else None
        with worker_map(workers, library) as spread:
            remote = RemoteFunction(traced, (search, replace(self.problem), self.optimum))
            outcomes = list((spread or map)(remote, tasks))
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                raise outcome.error
        return outcomes

    def shared_fields(self, traces: list[Trace]) -> dict[str, Any]:
        """The fields that a `Profile` and a `Contour` share. It warns of a lower minimum."""
        points = [point for trace in traces for point in trace.points]
        lowest, better = min(points, key=lambda point: point.deviance), None
        # A difference in deviance of 0.001 moves an end by about 1e-4 of its distance.
        if lowest.deviance < -max(MINUTE, CERTAIN * self.optimum.noise / self.optimum.unit):
            better = self.problem.minimise(lowest.x)
            warn_user(lower_minimum_remark(better))
        return {
            "names": [self.labels[index] for index in self.indices],
            "indices": self.indices,
            "estimates": self.optimum.x[self.indices],
            "lower_minimum": better,
            "ncalls": self.problem.count + sum(trace.calls for trace in traces),
        }


def read_fit(
    fun: Any,
    res: Any,
    args: Any,
    jac: Any,
    bounds: Any,
    constraints: Any,
    domain_errors: Any,
    derivatives: Any,
) -> tuple[FitProblem, OptimizeResult]:
    """What was minimised, and its result. What `curve_fit` returns may stand for both."""
    if isinstance(fun, CurveFit) and res is None:
        fun, res = None, fun
    result = read_result(res)
    read_schemes(derivatives, None, None, None)
    if isinstance(res, CurveFit):
        source = res._fitted()
        curve, domain_errors = source.curve, domain_errors or source.domain_errors
        models = None, curve.model, getattr(curve.model, "__wrapped__", None)
        if fun not in models or jac is not None or not isinstance(args, tuple) or args:
            raise ValueError("A `CurveFit` knows its model, so leave out `fun`, `args` and `jac`.")
        fun, jac = curve.residuals, curve.jacobian if callable(curve.model_jacobian) else None
    if residuals := "cost" in result and not isinstance(fun, Structured):
        # The pattern is where the Jacobian stores entries, even those that happen to be zero.
        matrix, jac = result.jac, jac if callable(jac) else None
        patterned = jac is None and sparse.issparse(matrix)
        pattern = with_entries(as_csr(matrix), np.ones(matrix.nnz)) if patterned else None
        fun, jac = SumOfSquares(fun, jac, jac_sparsity=pattern), None
    box, errors = fit_box(res, bounds, residuals), read_domain_errors(domain_errors)
    listed = listed_constraints(constraints)
    return FitProblem(fun, args, jac, box, listed, errors, derivatives, estimates(result)), result


def _read_parameters(parameters: Any, labels: list[str]) -> list[int]:
    parameters = range(len(labels)) if parameters is None else parameters
    several = np.iterable(parameters) and not isinstance(parameters, str)
    indices = [_read_parameter(item, labels) for item in (parameters if several else [parameters])]
    if not indices:
        raise ValueError("`parameters` is empty. Leave it out to profile them all.")
    return indices


def _read_parameter(item: Any, labels: list[str]) -> int:
    if isinstance(item, str) and labels.count(item) == 1:
        return labels.index(item)
    is_index = isinstance(item, numbers.Integral) and not isinstance(item, bool)
    if is_index and -len(labels) <= item < len(labels):
        return int(item) % len(labels)
    raise ValueError(
        f"`parameters` must hold indices below {len(labels)}, or names that each belong to one "
        f"parameter, but holds {item!r:.80}."
    )


def _check_fit(result: OptimizeResult, problem: FitProblem, labels: list[str]) -> None:
    """Raise if the result cannot be profiled, or came from other bounds or constraints."""
    if "cost" not in result and np.ndim(result.get("fun")):
        raise ValueError("`res` solves equations, so it has no profile. Fit with `least_squares`.")
    if not result.get("success"):
        raise ValueError(f"The fit failed, so it has no profile. {result.get('message', '')}")
    if "loss_derivatives" in result:
        raise ValueError(
            "A robust `loss` is not a log-likelihood, so its profile has no known threshold. Use "
            "`standard_errors`, or minimise a likelihood with heavy tails."
        )
    x, box, pressed = problem.estimate, problem.box, np.asarray(result.get("active_mask", 0)) != 0
    ours = "flat" in result  # scipy's `least_squares` also flags a variable that is near a bound
    wrong = (box.clip(x) != x) | (pressed & ours & (box.clearance(x) > 16 * np.spacing(np.abs(x))))
    if wrong.any():
        index = int(np.argmax(wrong))
        raise ValueError(
            f"`bounds` must be those of the fit, but give {printable(labels[index])} the range "
            f"({box.lower[index]}, {box.upper[index]}). The fit ended at {x[index]:.7g}, "
            + ("on a bound." if box.lower[index] < x[index] < box.upper[index] else "outside it.")
        )
    if np.size(result.get("multipliers", ())) and not problem.constraints:
        raise ValueError("The fit had constraints, so pass the same `constraints` again.")


def _optimum(
    problem: FitProblem, result: OptimizeResult, kind: Any, nobs: Any
) -> tuple[Optimum, Uncertainty]:
    """The fit as the profiles need it, once `fun` is seen to give the value that it reports."""
    with problem.calls.context:
        value, reported = problem.value(problem.estimate), float(result.get("cost", result.fun))
    if "flat" not in result or lacks_final_hessian(result):
        result = problem.minimise(problem.estimate)
    uncertainty = read_uncertainty(result, kind, nobs)
    unit, noise = uncertainty.factor, result.get("noise", EPSILON * abs(value))
    if not abs(value - reported) <= max(MINUTE * unit, CERTAIN * noise):
        raise ValueError(
            f"`fun` gives {value:.10g} at `res.x`, but the fit ended with {reported:.10g}. Pass "
            "the same `fun` and `args`, with the same data."
        )
    if not unit > SIGNIFICANT * noise:
        raise NoErrors(
            f"The noise in f ({noise:.1e}) hides the rise that would end an interval ({unit:.1e}). "
            "Either the model fits the data exactly, or `fun` must be computed more precisely."
        )
    inverse, value = uncertainty.inverse, float(result.get("cost", result.fun))
    regular = result.get("smooth", True) and not inverse.undetermined.any()
    guides = regular and problem.estimate.size <= SMALL
    covariance = unit * inverse.matrix if guides and isinstance(inverse, Inverse) else None
    return Optimum(estimates(result), value, noise, unit, covariance), uncertainty
