"""From `minimize`'s arguments to its result, for any method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._globalisation.stepper import StepLimits
from scipy_newton._interface.callbacks import Callback
from scipy_newton._interface.constraints import read_constraints
from scipy_newton._interface.evaluation import evaluation
from scipy_newton._interface.functions import read_functions, read_schemes
from scipy_newton._interface.inputs import read_bounds, read_point
from scipy_newton._interface.options import Settings
from scipy_newton._interface.progress import Progress
from scipy_newton._interface.result import final_result
from scipy_newton._interface.structured import Structured
from scipy_newton._loop.ending import Ending
from scipy_newton._loop.iterate import Run, Stage
from scipy_newton._loop.tolerances import Manner
from scipy_newton._problem.bounded import BoundedProblem, Hessians
from scipy_newton._problem.calls import Calls
from scipy_newton._problem.constrained import ConstrainedProblem
from scipy_newton._problem.hessian_free import bounded_problem
from scipy_newton._problem.variables import Variables
from scipy_newton._status import Status

# A run holds about ten dense matrices, which at this size take 8 GB.
DENSE_LIMIT = 10_000


@dataclass(frozen=True)
class Recipe:
    """All that tells one method from another."""

    name: str
    bounded: Callable[[BoundedProblem, StepLimits], list[Stage]] | None
    constrained: Callable[[ConstrainedProblem, StepLimits], list[Stage]] | None
    takes_bounds: bool = True
    manner: Manner = field(default_factory=Manner)
    hessians: Hessians = Hessians.UPDATED
    defaults: Mapping[str, Any] = field(default_factory=dict)  # of the common options
    objective: type = object  # the only kind of `fun` that it takes

    def refuse_what_it_cannot_take(self, fun: Any, variables: Variables, constrained: bool) -> None:
        """Raise, naming a method that can."""
        if not isinstance(fun, self.objective):
            raise TypeError(
                f"`{self.name}` needs `fun` to be a `{self.objective.__name__}`, but it is "
                f"{fun!r:.80}. `newton` takes any function."
            )
        if constrained and self.constrained is None:
            raise ValueError(f"`{self.name}` cannot take `constraints`. Use `newton` or `sqp`.")
        if variables.bounds.bounded and not self.takes_bounds:
            raise ValueError(f"`{self.name}` cannot take `bounds`. Use `newton` or `trust_exact`.")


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
    settings = Settings(request.options, recipe.defaults)
    tolerances = settings.tolerances(recipe.manner)
    functions = read_functions(request.fun, request.args, request.jac, request.hess, request.hessp)
    constraints = read_constraints(request.constraints)
    variables = _read_variables(request)
    recipe.refuse_what_it_cannot_take(request.fun, variables, bool(constraints))
    if isinstance(request.fun, Structured):
        functions = request.fun._functions(functions, variables)
    steps = settings.first_steps(variables.expand(variables.start))
    steps = None if steps is None else variables.restrict(steps)
    schemes = read_schemes(settings["derivatives"], request.jac, request.hess, steps)
    callback = None if request.callback is None else Callback(request.callback)
    progress = Progress(callback, bool(settings["disp"]), bool(settings["return_all"]))
    with evaluation(functions, constraints, variables, settings) as prepared:
        functions, constraints, spread = prepared
        calls = Calls(functions, variables, settings.budget(), spread)
        limits, tolerance = settings.step_limits(calls.budget), settings.feasibility_tol()
        # NaN and overflow are expected in our own arithmetic, and are handled where they arise.
        with np.errstate(all="ignore"):
            if recipe.constrained is not None and (constraints or recipe.bounded is None):
                general = ConstrainedProblem(calls, schemes, constraints, tolerance)
                run = Run(general, recipe.constrained(general, limits), tolerances)
            else:
                assert recipe.bounded is not None
                bounded = bounded_problem(calls, schemes, recipe.hessians)
                run = Run(bounded, recipe.bounded(bounded, limits), tolerances)
            result = _finish(run, progress)
            return request.fun._review(result) if isinstance(request.fun, Structured) else result


def _read_variables(request: Request) -> Variables:
    start = read_point(request.x0, "x0")
    if start.size > DENSE_LIMIT:
        raise ValueError(
            f"`x0` has {start.size} variables, but the Hessian is held as a dense matrix, which "
            f"limits them to {DENSE_LIMIT}. Use method='L-BFGS-B' for this problem."
        )
    return Variables(start, read_bounds(request.bounds, start.size))


def _finish(run: Run, progress: Progress) -> OptimizeResult:
    def result(ending: Ending) -> OptimizeResult:
        progress.finish(ending)
        built = final_result(run, ending)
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
