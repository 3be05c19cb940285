"""Imports run one way, and stay off scipy's private modules and its minimisers."""

import ast
import gc
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

import scipy_newton

ROOT = Path(scipy_newton.__file__).parent
LAYERS = [
    "_base",
    "_levels",
    "_linalg",
    "_core",
    "_parallel",
    "_automatic",
    "_checkpoint",
    "_derivatives",
    "_termination",
    "_driver",
    "_unconstrained",
    "_large",
    "_constrained",
    "_nonsmooth",
    "_least_squares",
    "_roots",
    "_textbook",
    "_newton",
    "_inference",
    "_glm",
    "_batch",
    "_display",
    "batch",
    "_namesakes",
    "legacy",
    "_patching",
    "adapters",
    "__init__",
]
FROM_OPTIMIZE = {"LinearConstraint", "NonlinearConstraint", "OptimizeResult", "OptimizeWarning"}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports(path):
    layer = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
    for package, *rest in imported_names(path):
        if package == "scipy_newton":
            assert LAYERS.index(rest[0]) <= layer
        if package == "scipy" and rest:
            assert not any(part.startswith("_") for part in rest)
            allowed = FROM_OPTIMIZE | ({"minimize"} if path.name == "compare.py" else set())
            if path.parent.name == "_patching":  # it stands between scipy and its callers
                allowed |= {"optimize", "minimize", "minimize_scalar", "show_options"}
            assert rest[0] != "optimize" or rest[-1] in allowed


# The numerical core, and the most that it may hold: 3% above what it did when these were set.
CORE = [
    "_core",
    "_derivatives",
    "_termination",
    "_unconstrained",
    "_constrained",
    "_large",
    "_least_squares",
]
LIMITS = {"statements": 10_417, "constants": 297, "calls": 248}


def statements_in(path):
    """Those that do something: neither imports nor docstrings."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        imports = isinstance(node, ast.Import | ast.ImportFrom)
        if isinstance(node, ast.stmt) and not (text or imports):
            yield node


def is_named_number(node):
    if not (isinstance(node, ast.Assign) and node.col_offset == 0):
        return False
    values = [part.value for part in ast.walk(node.value) if isinstance(part, ast.Constant)]
    return ast.unparse(node.targets[0]).isupper() and any(type(v) in (int, float) for v in values)


def test_the_core_does_not_grow():
    paths = [path for folder in CORE for path in (ROOT / folder).glob("*.py")]
    paths.append(ROOT / "_levels.py")
    statements = [node for path in paths for node in statements_in(path)]
    assert len(statements) <= LIMITS["statements"]
    assert sum(map(is_named_number, statements)) <= LIMITS["constants"]


def test_an_iteration_makes_few_python_calls():
    """Only the package's own frames count, and several starts average out the paths."""
    calls = iterations = 0

    def count(frame, event, _):
        nonlocal calls
        calls += event == "call" and frame.f_code.co_filename.startswith(str(ROOT))

    scipy_newton.newton(rosen, [-1.2, 1.0], jac=rosen_der)  # which imports what it needs
    for shift in range(20):
        sys.setprofile(count)
        try:
            iterations += scipy_newton.newton(rosen, [-1.2, 1 + shift / 100], jac=rosen_der).nit
        finally:
            sys.setprofile(None)
    assert calls / iterations <= LIMITS["calls"]


@pytest.mark.parametrize("kind", ["values", "gradient", "constrained", "large", "fit", "root"])
def test_a_finished_run_frees_its_data(kind):
    data = np.full(600 if kind == "large" else 3, 2.0)
    start, alive = np.ones(data.size), weakref.ref(data)
    options = {} if kind == "values" else {"jac": lambda x, data: 4 * x * (x**2 - data)}
    if kind == "constrained":
        options["constraints"] = NonlinearConstraint(np.sum, 0, 4, keep_feasible=True)
    gc.disable()
    try:
        if kind in ("fit", "root"):
            solve = scipy_newton.root if kind == "root" else scipy_newton.least_squares
            assert solve(lambda x, data: x**2 - data, start, args=(data,)).success
        else:
            assert scipy_newton.newton(
                lambda x, data: np.sum((x**2 - data) ** 2), start, (data,), **options
            ).success
        del data
        assert alive() is None
    finally:
        gc.enable()
