"""From `minimize`'s arguments to its result, for any method."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.callbacks import Callback
from scipy_newton._core.calls import Calls
from scipy_newton._core.constraints import read_constraints
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import read_functions, read_schemes
from scipy_newton._core.inputs import read_bounds, read_names, read_point
from scipy_newton._core.loop import Run
from scipy_newton._core.options import Settings
from scipy_newton._core.progress import Progress
from scipy_newton._core.result import final_result
from scipy_newton._core.status import Status
from scipy_newton._core.structured import Structured
from scipy_newton._core.termination_reason import TerminationReason
from scipy_newton._core.variables import Variables
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._driver.evaluation import evaluation
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.structure_options import read_hess_sparsity, read_preconditioner
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import ResidualJacobians
from scipy_newton._least_squares.sum_of_squares import SumOfSquares


@dataclass(frozen=True)
class Request:
    """What `minimize` hands to a custom method, unchecked."""

    fun: Any
    x0: Any
    args: Any
    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any
    callback: Any
    options: Mapping[str, Any]


def solve(recipe: Recipe, request: Request) -> tuple[Run, OptimizeResult]:
    """Check the request, run the recipe, and build the result."""
    settings, fun = Settings(request.options, recipe.defaults), request.fun
    tolerances = settings.tolerances(recipe.termination)
    functions = read_functions(fun, request.args, request.jac, request.hess, request.hessp)
    constraints = read_constraints(request.constraints)
    start = read_point(request.x0, "x0")
    variables = Variables(start, read_bounds(request.bounds, start.size))
    recipe.refuse_what_it_cannot_take(fun, variables, bool(constraints))
    if isinstance(fun, Structured):
        functions = fun._functions(functions, variables)
    schemes = _read_schemes(request, settings, variables)
    callback = None if request.callback is None else Callback(request.callback)
    progress = Progress(callback, bool(settings["disp"]), bool(settings["return_all"]))
    with evaluation(functions, constraints, variables, settings) as prepared:
        functions, constraints, spread = prepared
        shared = functions, variables, settings.budget(), spread
        calls = (
            ResidualCalls(*shared, fun._form) if isinstance(fun, SumOfSquares) else Calls(*shared)
        )
        limits, tolerance = settings.step_limits(calls.budget), settings.feasibility_tol()
        # NaN and overflow are expected in our own arithmetic, and are handled where they arise.
        with np.errstate(all="ignore"):
            run = Run(*recipe.plan(calls, schemes, constraints, tolerance, limits), tolerances)
            result = _finish(run, schemes, progress)
    calls.release()
    result.update(read_names(request.x0))
    return run, fun._review(result) if isinstance(fun, Structured) else result


def _read_schemes(request: Request, settings: Settings, variables: Variables) -> Schemes:
    steps = settings.first_steps(variables.expand(variables.start))
    steps = None if steps is None else variables.restrict(steps)
    return dataclasses.replace(
        read_schemes(settings["derivatives"], request.jac, request.hess, steps),
        pattern=read_hess_sparsity(settings["hess_sparsity"], variables),
        preconditioner=read_preconditioner(settings["preconditioner"], variables.total),
    )


def _finish(run: Run, schemes: Schemes, progress: Progress) -> OptimizeResult:
    def result(ending: TerminationReason) -> OptimizeResult:
        progress.finish(ending)
        built = final_result(run, ending)
        built["history"] = progress.history()
        if progress.points is not None:
            built["allvecs"] = progress.points
        return built

    try:
        ending = run.iterate(progress)
        if ending.status is Status.CONVERGED:
            _ensure_jacobian(run, schemes)
        return result(ending)
    except KeyboardInterrupt as interrupt:
        # A run nested in the objective has attached its own; the outermost is the one to keep.
        vars(interrupt)["result"] = result(
            TerminationReason(Status.CALLBACK, "Interrupted by the user.")
        )
        raise


def _ensure_jacobian(run: Run, schemes: Schemes) -> None:
    """A method that saw only ½‖r‖² has no Jacobian, from which the standard errors come."""
    problem, point = run.problem, run.point
    if isinstance(problem.calls, ResidualCalls) and point.tangent is None and point.x.size:
        base = DifferencingPoint(point.x, point.value, problem.box, point.size)
        with contextlib.suppress(BudgetSpent):
            point.tangent = ResidualJacobians(problem.calls, schemes).measure(base, None, fine=True)
