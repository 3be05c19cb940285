"""Turn an S2MPJ problem into CasADi graphs, checked against its own evaluator."""

from __future__ import annotations

import builtins
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

INFINITE_BOUND = 1e20


def _source_folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        sys.exit("optiprofiler is missing: pip install -e '.[bench]'")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src"


def trace(name: str) -> dict[str, Any]:
    stem, *sizes = name.split(":")
    namespace, go_symbolic = _execute(stem)
    p = namespace[stem](*map(int, sizes))
    p.getglobs()
    objective_groups = [int(i) for i in getattr(p, "objgrps", [])]
    constraint_groups = [int(i) for i in getattr(p, "congrps", [])]
    has_objective = bool(objective_groups) or hasattr(p, "H")
    x0 = p.x0.ravel().astype(float)
    expected_f = p.fx(x0) if has_objective else 0.0
    expected_c = p.cx(x0).ravel() if constraint_groups else np.zeros(0)

    go_symbolic()
    x = ca.SX.sym("x", x0.size)
    entries = np.empty((x0.size, 1), dtype=object)
    for i in range(x0.size):
        entries[i, 0] = x[i]
    f = sum((_group(p, i, entries) for i in objective_groups), ca.SX(0))
    if hasattr(p, "H"):
        f += ca.bilin(ca.DM(sparse.csc_matrix(p.H)), x, x) / 2
    c = ca.vertcat(ca.SX(0, 1), *(_group(p, i, entries) for i in constraint_groups))
    f, c = ca.densify(f), ca.densify(c)
    graph = ca.Function("graph", [x], [f, c])
    traced_f, traced_c = graph(x0)
    np.testing.assert_allclose(float(traced_f), expected_f, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(traced_c.full().ravel(), expected_c, rtol=1e-8, atol=1e-8)

    return {
        "x0": x0,
        "lower": _bounds(p.xlower),
        "upper": _bounds(p.xupper),
        "c_lower": _bounds(p.clower) if constraint_groups else np.zeros(0),
        "c_upper": _bounds(p.cupper) if constraint_groups else np.zeros(0),
        "linear": ~np.array(ca.which_depends(c, x, 2, True), dtype=bool),
        "graph": graph.serialize(),
        "functions": _functions(x, f, c),
    }


def _functions(x: ca.SX, f: ca.SX, c: ca.SX) -> dict[str, str]:
    """The objective, the constraints and their derivatives, serialised."""
    y, weight = ca.SX.sym("y", c.numel()), ca.SX.sym("weight")
    hess, g = ca.hessian(f, x)
    c_hess = ca.hessian(ca.dot(y, c), x)[0]
    outputs = {
        "f": ([x], f),
        "g": ([x], ca.densify(g)),
        "c": ([x], c),
        "hess": ([x], hess),
        "c_jac": ([x], ca.jacobian(c, x)),
        "c_hess": ([x, y], c_hess),
        "lagrangian_hess": ([x, y, weight], ca.tril(weight * hess + c_hess)),
    }
    return {k: ca.Function("part", i, [o]).serialize() for k, (i, o) in outputs.items()}


def _bounds(values: np.ndarray) -> np.ndarray:
    values = values.ravel().astype(float)
    return np.where(np.abs(values) >= INFINITE_BOUND, np.copysign(np.inf, values), values)


def _group(p: Any, index: int, x: np.ndarray) -> ca.SX:
    """One SIF group: a scaled function of a linear part plus weighted elements."""

    def entry(table: str) -> Any:
        values = getattr(p, table, ())
        return values[index] if index < len(values) else None

    value = ca.SX(0)
    if entry("gconst") is not None:
        value -= np.asarray(entry("gconst"), dtype=float).item()
    if hasattr(p, "A") and index < p.A.shape[0]:
        row = slice(p.A.indptr[index], p.A.indptr[index + 1])
        for column, coefficient in zip(p.A.indices[row], p.A.data[row], strict=True):
            value += float(coefficient) * x[column, 0]
    elements, weights = entry("grelt"), entry("grelw")
    for k, element in enumerate([] if elements is None else elements):
        variables = x[np.array(list(p.elvar[element]), dtype=int)]
        term = _scalar(getattr(p, p.elftype[element])(p, 1, variables, element))
        value += term if weights is None else float(weights[k]) * term
    if entry("grftype") not in (None, "TRIVIAL"):
        value = _scalar(getattr(p, entry("grftype"))(p, 1, value, index))
    scale = entry("gscale")
    return value / float(scale) if scale is not None and abs(scale) > 1e-15 else value


def _scalar(value: Any) -> Any:
    return value.flat[0] if isinstance(value, np.ndarray) else value


def _execute(stem: str) -> tuple[dict[str, Any], Any]:
    """Run a problem's file; the returned switch makes its `numpy` accept symbols."""
    folder = _source_folder()
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    numpy = types.SimpleNamespace(**{k: getattr(np, k) for k in np.__all__})

    def import_(name: str, *arguments: Any) -> Any:
        return numpy if name == "numpy" else builtins.__import__(name, *arguments)

    namespace: dict[str, Any] = {"__builtins__": {**vars(builtins), "__import__": import_}}
    exec((folder / "python_problems" / f"{stem}.py").read_text(), namespace)

    def go_symbolic() -> None:
        renamed = {"absolute": "fabs", "abs": "fabs", "arctan2": "atan2"}
        renamed |= {"arctan": "atan", "arccos": "acos", "arcsin": "asin"}
        same = ["sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sign", "sinh", "cosh", "tanh"]
        for name in [*renamed, *same]:
            function = getattr(ca, renamed.get(name, name))
            setattr(numpy, name, lambda *a, _f=function: _f(*map(_scalar, a)))
        numpy.zeros = lambda shape: np.zeros(shape).astype(object)
        namespace.update(np=numpy, to_scalar=_scalar)

    return namespace, go_symbolic
