"""CUTEst problems as fast Python callables with exact derivatives.

The problems are those of S2MPJ (Gratton and Toint), installed with the package
`optiprofiler`. Their own evaluator takes milliseconds a call, so each problem is
traced once into a CasADi graph, checked against that evaluator and cached.
"""

from __future__ import annotations

import os
import pickle
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.gauntlet.tracing import trace

CACHE = Path(os.environ.get("GAUNTLET_CACHE", Path.home() / ".cache" / "gauntlet"))


class Compiled:
    """One CasADi function with one output, called through fixed buffers."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, memoryview(array))
        self._buffer.set_res(0, memoryview(self._output))
        pattern = function.sparsity_out(0)
        self.shape = pattern.shape
        self.rows, self.cols = (np.array(i, dtype=int) for i in pattern.get_triplet())

    def values(self, *arguments: Any) -> np.ndarray:
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument
        self._evaluate()
        return self._output.copy()

    def dense(self, *arguments: Any) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.cols] = self.values(*arguments)
        return matrix


class Problem:
    """Minimise f(x) subject to lower <= x <= upper and c_lower <= c(x) <= c_upper."""

    def __init__(self, name: str, data: dict[str, Any]) -> None:
        self.name = name
        self.x0, self.lower, self.upper = data["x0"], data["lower"], data["upper"]
        self.c_lower, self.c_upper = data["c_lower"], data["c_upper"]
        self.linear = data["linear"]  # which constraints are linear
        self.n, self.m = self.x0.size, self.c_lower.size
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.graph = ca.Function.deserialize(data["graph"])
        compiled = {k: Compiled(ca.Function.deserialize(v)) for k, v in data["functions"].items()}
        self._f, self._g, self._c = compiled["f"], compiled["g"], compiled["c"]
        self.hess, self.c_jac = compiled["hess"], compiled["c_jac"]
        self.lagrangian_hess = compiled["lagrangian_hess"]  # (x, multipliers, weight of f)
        self.c_hess = compiled["c_hess"]  # (x, multipliers)

    def f(self, x: np.ndarray) -> float:
        return float(self._f.values(x)[0])

    def g(self, x: np.ndarray) -> np.ndarray:
        return self._g.values(x)

    def c(self, x: np.ndarray) -> np.ndarray:
        return self._c.values(x)

    def violation(self, x: np.ndarray) -> float:
        c = self.c(x)
        if not (np.isfinite(c).all() and np.isfinite(x).all()):
            return np.inf
        outside = np.maximum(self.lower - x, x - self.upper) / np.maximum(1.0, np.abs(x))
        gaps = [outside, self.c_lower - c, c - self.c_upper]
        return float(np.concatenate([[0.0], *gaps]).max())


def load(name: str) -> Problem:
    """Load `NAME`, or `NAME:a:b` for a problem that takes size arguments."""
    path = CACHE / f"{name.replace(':', '_')}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(trace(name)))
        partial.rename(path)
    return Problem(name, pickle.loads(path.read_bytes()))
