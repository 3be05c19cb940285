"""From `minimize`'s arguments to its result, for any method."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from scipy_newton._checkpoint.encoding import digest
from scipy_newton._checkpoint.identity import described
from scipy_newton._checkpoint.replay import Checkpoint, Diverged
from scipy_newton._core.calls import Calls
from scipy_newton._core.causes import Cause
from scipy_newton._core.constraints import read_constraints
from scipy_newton._core.counted import CallContext, original
from scipy_newton._core.finding import Finding
from scipy_newton._core.functions import Schemes, read_functions, read_schemes
from scipy_newton._core.inputs import by_label, read_bounds, read_names, read_point, read_simplex
from scipy_newton._core.loop import Run
from scipy_newton._core.options import Settings, read_domain_errors
from scipy_newton._core.printed_result import Result
from scipy_newton._core.progress import Callback, Progress
from scipy_newton._core.result import final_result
from scipy_newton._core.structured import Structured
from scipy_newton._core.text import printable
from scipy_newton._core.variables import Variables
from scipy_newton._driver.evaluation import evaluation
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._driver.structure_options import (
    read_hess_inv0,
    read_hess_sparsity,
    read_preconditioner,
)

# Hears of each run that ends, whatever form the public function then gives to its result.
LISTENER: ContextVar[Callable[[tuple[Setup, OptimizeResult]], None] | None] = ContextVar(
    "listener", default=None
)
# The options that have an entry for each variable.
_STEPS = ("eps", "finite_diff_rel_step")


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
    scalar: bool = False  # whether the result's x is to be a number, as for `minimize_scalar`


def solve(recipe: Recipe, request: Request) -> tuple[Finding, OptimizeResult]:
    """Check the request, run the recipe, and build the result."""
    if (path := request.options.get("checkpoint")) is None:
        return _solve(recipe, request, None)
    with closing(Checkpoint(path)) as checkpoint:
        with suppress(Diverged):
            return _solve(recipe, request, checkpoint)
        return _solve(recipe, request, checkpoint)


def _solve(
    recipe: Recipe, request: Request, checkpoint: Checkpoint | None
) -> tuple[Finding, OptimizeResult]:
    options = {
        name: by_label(value, request.x0, name) if name in _STEPS else value
        for name, value in request.options.items()
    }
    settings, fun = Settings(options, recipe.defaults), request.fun
    tolerances = settings.tolerances(recipe.termination)
    functions = read_functions(fun, request.args, request.jac, request.hess, request.hessp)
    constraints = read_constraints(request.constraints)
    start = read_point(request.x0, "x0")
    if options.get("initial_simplex") is not None:
        start = read_simplex(options["initial_simplex"], start.size)
    names, bounds = read_names(request.x0), by_label(request.bounds, request.x0, "bounds")
    variables = Variables(start, read_bounds(bounds, start.size), names.get("names"))
    recipe.refuse_what_it_cannot_take(fun, variables, bool(constraints))
    if isinstance(fun, Structured):
        functions = fun._functions(functions, variables)
    schemes = _read_schemes(request, settings, variables)
    callback = None if request.callback is None else Callback(request.callback)
    progress = Progress(callback, bool(settings["disp"]), bool(settings["return_all"]))
    domain_errors = read_domain_errors(settings["domain_errors"])
    if checkpoint is not None:
        resumed = checkpoint.start(described(functions, constraints, start, variables.bounds))
        variables.start = variables.start if resumed is None else variables.restrict(resumed)
    with evaluation(functions, constraints, variables, settings) as prepared:
        functions, constraints, parallelism = prepared
        context = CallContext(variables, settings.budget(), parallelism, domain_errors)
        if checkpoint is not None:
            functions, constraints = checkpoint.attach(functions, constraints, context)
        structured = fun if isinstance(fun, Structured) else None
        calls = structured._calls(functions, context) if structured else Calls(functions, context)
        limits, feasibility_tol = settings.step_limits(calls.budget), settings.feasibility_tol()
        setup = Setup(recipe.name, calls, schemes, constraints, limits, tolerances, feasibility_tol)

        def result(finding: Finding) -> OptimizeResult:
            built = final_result(run, finding)
            built.update(progress.fields(), **names)
            if structured is not None:
                structured._review(built, calls, schemes)
            if checkpoint is not None:
                built.update(replayed=checkpoint.replayed, nfev=built.nfev - checkpoint.refused)
            if request.scalar:
                built["x"] = built.x[0]
            progress.finish(built.message)
            if (listener := LISTENER.get()) is not None and finding.cause is not Cause.EXCEPTION:
                listener((setup, built))
            return built

        def observe(run: Run) -> Finding | None:
            if checkpoint is not None:
                checkpoint.note(run)
            return progress(run)

        with context:
            run = Run(*recipe.plan(setup))
            try:
                finding = run.iterate(observe)
                if checkpoint is not None:  # the noise may have been measured since the last step
                    checkpoint.note(run)
                return finding, result(finding)
            except BaseException as error:
                _attach_result(original(error), result)
                raise


def _attach_result(error: BaseException, result: Callable[[Finding], OptimizeResult]) -> None:
    """Give an exception the best result so far, unless it has a `result` of its own.

    One from a run that is nested in the objective is replaced, so that the outermost is kept.
    """
    own = hasattr(error, "result") and not isinstance(vars(error).get("result"), Result)
    if own or isinstance(error, Diverged):
        return
    cause = Cause.INTERRUPT if isinstance(error, KeyboardInterrupt) else Cause.EXCEPTION
    with suppress(Exception):  # nothing may hide the exception itself
        vars(error)["result"] = result(Finding(cause, {"error": printable(f"{error!r:.200}")}))


def continued(recipe: Recipe, request: Request, first: OptimizeResult) -> OptimizeResult:
    """A new run from the end of the first, with the calls of both in its counts and its budget."""
    options = dict(request.options)
    if options.get("maxfev") is not None:
        options["maxfev"] -= max(first.nfev - first.get("replayed", 0), 0)
    if options.get("checkpoint") is not None:  # another start makes it another problem
        options["checkpoint"] = f"{os.fsdecode(options['checkpoint'])}.{digest(first.x):.8}"
    result = solve(recipe, dataclasses.replace(request, x0=first.x, options=options))[1]
    counts = {"nfev", "njev", "nhev", "replayed"} & first.keys()
    result.update({count: result[count] + first[count] for count in counts})
    return result


def _read_schemes(request: Request, settings: Settings, variables: Variables) -> Schemes:
    steps = settings.first_steps(variables)
    return dataclasses.replace(
        read_schemes(settings["derivatives"], request.jac, request.hess, steps),
        pattern=read_hess_sparsity(settings["hess_sparsity"], variables),
        preconditioner=read_preconditioner(settings["preconditioner"], variables.total),
        first_hessian=read_hess_inv0(settings["hess_inv0"], variables),
        final_hessian=settings.flag("final_hessian"),
    )
