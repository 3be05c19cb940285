"""The solvers to beat. Each takes a Task and returns (z, claimed success).

A name ending in `+` is that solver with tight tolerances and a generous iteration limit;
the others run on their defaults.
"""

from __future__ import annotations

import importlib
import importlib.util
import os
import pkgutil
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.gauntlet.task import Task
from benchmarks.race import filling

Answer = tuple[np.ndarray, bool]
Solver = Callable[[Task], Answer]

_TIGHT: dict[str, dict[str, Any]] = {
    "BFGS": {"gtol": 1e-8, "maxiter": 20_000},
    "L-BFGS-B": {"gtol": 1e-8, "ftol": 1e-15, "maxiter": 50_000, "maxfun": 10**6},
    "TNC": {"gtol": 1e-8, "ftol": 0, "xtol": 0, "maxfun": 10**5},
    "Newton-CG": {"xtol": 1e-10, "maxiter": 20_000},
    "trust-exact": {"gtol": 1e-8, "maxiter": 20_000},
    "trust-krylov": {"gtol": 1e-8, "maxiter": 20_000},
    "trust-ncg": {"gtol": 1e-8, "maxiter": 20_000},
    "trust-constr": {"gtol": 1e-10, "xtol": 1e-12, "barrier_tol": 1e-10, "maxiter": 3000},
    "SLSQP": {"ftol": 1e-10, "maxiter": 3000},
    "Ipopt": {"tol": 1e-9, "bound_relax_factor": 1e-11, "mu_strategy": "adaptive"},
    "Nelder-Mead": {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 10**5, "adaptive": True},
}


def installed(names: list[str]) -> list[str]:
    """Leave out, with a notice, the peers whose package is missing."""
    kept = []
    for name in names:
        module, _ = _OTHERS.get(name.rstrip("+"), ("scipy", None))
        package = module.partition(".")[0]
        if importlib.util.find_spec(package) is None:
            print(f"Skipping {name}: {package} is not installed.", file=sys.stderr)
        else:
            kept.append(name)
    return kept


def find(name: str, kind: str) -> Solver:
    """A peer by its name, or a callable of yours as `module:attribute`."""
    if ":" in name:
        yours = pkgutil.resolve_name(name)
        return partial(_minimize, yours, {}) if kind == "minimize" else partial(_residuals, yours)
    plain, tight = name.rstrip("+"), name.endswith("+")
    if kind == "roots":
        options = {"tol": 1e-13} if tight else {}
        return partial(_residuals, partial(optimize.root, method=plain, **options))
    if kind == "residuals":
        options = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 10**4} if tight else {}
        return partial(_residuals, partial(optimize.least_squares, method=plain, **options))
    if plain in _OTHERS:
        _import_unpinned(_OTHERS[plain][0])  # before the clock starts
        return partial(_ipopt, **_TIGHT[plain]) if name == "Ipopt+" else _OTHERS[name][1]
    return partial(_minimize, plain, _TIGHT[plain] if tight else {})


def _import_unpinned(module: str) -> None:
    """GALAHAD factorises only with OMP_PROC_BIND set, which pins the process to one core."""
    cores = os.sched_getaffinity(0)
    if module.startswith("galahad"):
        os.environ.update(OMP_PROC_BIND="TRUE", OMP_CANCELLATION="TRUE")
    importlib.import_module(module)
    os.sched_setaffinity(0, cores)


def _minimize(method: Any, options: dict[str, Any], task: Task) -> Answer:
    result = optimize.minimize(method=method, options=options, **task.for_minimize())
    return result.x, bool(result.success)


def _residuals(function: Any, task: Task) -> Answer:
    result = function(**task.for_residuals())
    return result.x, bool(result.success)


def _ipopt(task: Task, **extra: Any) -> Answer:
    import ipyopt

    p, options = task.problem, {"print_level": 0, "sb": "yes", **extra}
    if "h" not in task.given:
        options["hessian_approximation"] = "limited-memory"
    jac, hess = (p.c_jac.rows, p.c_jac.cols), (p.lagrangian_hess.rows, p.lagrangian_hess.cols)
    nlp = ipyopt.Problem(
        task.n, task.lower, task.upper, task.m, task.c_lower, task.c_upper, jac, hess,
        task.f, filling(task.g), filling(task.c), filling(task.c_jac_values),
        filling(task.lagrangian_values), ipopt_options=options,
    )  # fmt: skip
    z, _, status = nlp.solve(task.z0.copy())
    return z, status in (0, 1)


def _galahad(name: str, task: Task) -> Answer:
    solver = importlib.import_module(f"galahad.{name}")
    options = solver.initialize() | {"maxit": 20_000, "subproblem_direct": True}
    dense = {"symmetric_linear_solver": "sytr ", "definite_linear_solver": "potr "}  # padded
    for part in {"trs_options", "rqs_options"} & options.keys():
        options[part] |= dense  # its sparse default is slow at these sizes
    rows, cols = np.tril_indices(task.n)
    solver.load(task.n, "coordinate", rows.size, rows, cols, None, options=options)
    box = (task.lower, task.upper) if name == "trb" else ()
    functions = task.f, task.g, lambda z: task.hess(z)[rows, cols]
    z, _ = solver.solve(task.n, rows.size, *box, task.z0.copy(), *functions)
    return z, solver.information()["status"] == 0


def _minuit(task: Task) -> Answer:
    from iminuit import minimize

    result = minimize(
        task.f,
        task.z0.copy(),
        jac=task.g if "g" in task.given else None,
        bounds=list(zip(task.lower, task.upper, strict=True)) if task.problem.bounded else None,
        tol=1e-5,  # its default suits likelihoods, and stops well short of this judge's 1e-6
        options={"maxfun": 10**5},
    )
    return np.array(result.x), bool(result.success)


_OTHERS: dict[str, tuple[str, Solver]] = {
    "Ipopt": ("ipyopt", _ipopt),
    "Minuit": ("iminuit.minimize", _minuit),
    "TRU": ("galahad.tru", partial(_galahad, "tru")),
    "ARC": ("galahad.arc", partial(_galahad, "arc")),
    "TRB": ("galahad.trb", partial(_galahad, "trb")),
}
