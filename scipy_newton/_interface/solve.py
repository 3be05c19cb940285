"""From `minimize`'s arguments to its result, for any method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._globalisation.stepper import Stepper
from scipy_newton._interface.callbacks import Callback
from scipy_newton._interface.functions import read_functions, read_schemes
from scipy_newton._interface.inputs import read_bounds, read_point, refuse_constraints
from scipy_newton._interface.options import Settings
from scipy_newton._interface.progress import Progress
from scipy_newton._interface.result import final_result
from scipy_newton._interface.workers import worker_map
from scipy_newton._loop.ending import Ending
from scipy_newton._loop.iterate import Run
from scipy_newton._loop.stopping import StoppingTest
from scipy_newton._problem.calls import Calls
from scipy_newton._problem.problem import Problem
from scipy_newton._problem.variables import Variables
from scipy_newton._status import Status

# A run holds about ten dense matrices, which at this size take 8 GB.
DENSE_LIMIT = 10_000


@dataclass(frozen=True)
class Recipe:
    """All that tells one method from another."""

    name: str
    stepper: Callable[[Problem, Settings], Stepper]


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


def solve(recipe: Recipe, request: Request) -> OptimizeResult:
    """Check the request, run the recipe, and build the result."""
    settings = Settings(request.options)
    functions = read_functions(request.fun, request.args, request.jac, request.hess, request.hessp)
    refuse_constraints(request.constraints)
    variables = _read_variables(request)
    steps = settings.first_steps(variables.expand(variables.start))
    steps = None if steps is None else variables.restrict(steps)
    schemes = read_schemes(settings["derivatives"], request.jac, request.hess, steps)
    callback = None if request.callback is None else Callback(request.callback)
    progress = Progress(callback, bool(settings["disp"]), bool(settings["return_all"]))
    with worker_map(settings["workers"], functions) as spread:
        problem = Problem(Calls(functions, variables, settings.budget(), spread), schemes)
        test = StoppingTest(problem, settings.tolerances())
        run = Run(problem, recipe.stepper(problem, settings), test)
        # NaN and overflow are expected in our own arithmetic, and are handled where they arise.
        with np.errstate(all="ignore"):
            return _finish(run, progress, recipe.name)


def _read_variables(request: Request) -> Variables:
    start = read_point(request.x0, "x0")
    if start.size > DENSE_LIMIT:
        raise ValueError(
            f"`x0` has {start.size} variables, but the Hessian is held as a dense matrix, which "
            f"limits them to {DENSE_LIMIT}. Use method='L-BFGS-B' for this problem."
        )
    return Variables(start, read_bounds(request.bounds, start.size))


def _finish(run: Run, progress: Progress, method: str) -> OptimizeResult:
    def result(ending: Ending) -> OptimizeResult:
        progress.finish(ending)
        built = final_result(run, ending, method)
        built["history"] = progress.history()
        if progress.points is not None:
            built["allvecs"] = progress.points
        return built

    try:
        return result(run.iterate(progress))
    except KeyboardInterrupt as interrupt:
        # A run nested in the objective has attached its own; the outermost is the one to keep.
        vars(interrupt)["result"] = result(Ending(Status.CALLBACK, "Interrupted by the user."))
        raise
