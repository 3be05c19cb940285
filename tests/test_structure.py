"""Imports run one way, and stay off scipy's private modules and its minimisers."""

import ast
from pathlib import Path

import pytest

import scipy_newton

ROOT = Path(scipy_newton.__file__).parent
LAYERS = [
    "_base",
    "_linalg",
    "_core",
    "_parallel",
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
        if package == "scipy":
            assert not any(part.startswith("_") for part in rest)
            allowed = FROM_OPTIMIZE | ({"minimize"} if path.name == "compare.py" else set())
            assert rest[0] != "optimize" or rest[-1] in allowed
