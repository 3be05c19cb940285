"""A problem as one solver sees it: counted, perhaps twisted, in scipy's terms."""

from __future__ import annotations

import zlib
from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.gauntlet.cutest import Compiled, Problem

SPARSE_FROM = 200  # variables; from here on, Hessians and Jacobians are passed as sparse matrices

TWISTS = {
    "none": "the problem as published",
    "units": "variables rescaled by up to 1e3 either way, the objective 1e4, constraints 1e2",
    "start": "the starting point moved by about 30%",
    "float32": "the objective rounded to single precision (use with values only)",
}


class Task:
    """The solver's variable is z, and the problem's own is x = units * z."""

    def __init__(self, problem: Problem, given: str, twist: str, seed: int) -> None:
        self.problem, self.given = problem, given
        self.n, self.m = problem.n, problem.m
        self.units, self.weight, x0 = np.ones(self.n), 1.0, problem.x0
        self.c_units = np.ones(self.m)
        self._single = twist == "float32"
        rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
        if twist == "units":
            self.units, self.weight = 10 ** rng.uniform(-3, 3, self.n), 10 ** rng.uniform(-4, 4)
            self.c_units = 10 ** rng.uniform(-2, 2, self.m)
        if twist == "start":
            x0 = x0 + 0.3 * rng.normal(size=self.n) * np.where(x0 == 0, 0.1, np.abs(x0))
        self.lower, self.upper = problem.lower / self.units, problem.upper / self.units
        self.c_lower, self.c_upper = self.c_units * problem.c_lower, self.c_units * problem.c_upper
        self.z0 = np.clip(x0 / self.units, self.lower, self.upper)
        self.left_bounds = False
        self._calls: Counter[str] = Counter()
        self._last: dict[str, bytes] = {}

    @property
    def calls(self) -> int:
        """Values, first and second derivatives asked for; constraints ride along."""
        pairs = (("f", "c"), ("g", "c_jac"), ("hess", "c_hess"))
        return sum(max(self._calls[a], self._calls[b]) for a, b in pairs)

    def _at(self, z: np.ndarray, what: str) -> np.ndarray:
        z = np.asarray(z, dtype=float)
        if what in ("f", "g", "hess"):
            self._calls[what] += 1
        elif self._last.get(what) != (key := z.tobytes()):
            self._calls[what] += 1
            self._last[what] = key
        if self.problem.bounded and not self.left_bounds:
            self.left_bounds = bool((z < self.lower).any() or (z > self.upper).any())
        return self.units * z

    def f(self, z: np.ndarray) -> float:
        value = self.weight * self.problem.f(self._at(z, "f"))
        return float(np.float32(value)) if self._single else value

    def g(self, z: np.ndarray) -> np.ndarray:
        return self.weight * self.units * self.problem.g(self._at(z, "g"))

    def hess(self, z: np.ndarray) -> np.ndarray:
        x = self._at(z, "hess")
        return self._matrix(self.problem.hess, self.weight * self.units, x)

    def c(self, z: np.ndarray) -> np.ndarray:
        return self.c_units * self.problem.c(self._at(z, "c"))

    def c_jac(self, z: np.ndarray) -> np.ndarray:
        return self._matrix(self.problem.c_jac, self.c_units, self._at(z, "c_jac"))

    def c_jac_values(self, z: np.ndarray) -> np.ndarray:
        j = self.problem.c_jac
        return self.c_units[j.rows] * j.values(self._at(z, "c_jac")) * self.units[j.cols]

    def c_hess(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        x = self._at(z, "c_hess")
        return self._matrix(self.problem.c_hess, self.units, x, self.c_units * y)

    def lagrangian_values(self, z: np.ndarray, y: np.ndarray, weight: float) -> np.ndarray:
        h = self.problem.lagrangian_hess
        values = h.values(self._at(z, "hess"), self.c_units * y, weight * self.weight)
        return values * self.units[h.rows] * self.units[h.cols]

    def _matrix(self, function: Compiled, row_units: np.ndarray, *arguments: Any) -> Any:
        if self.n < SPARSE_FROM:
            return row_units[:, None] * function.dense(*arguments) * self.units
        rows, cols = function.rows, function.cols
        values = row_units[rows] * function.values(*arguments) * self.units[cols]
        return sparse.csr_matrix((values, (rows, cols)), shape=function.shape)

    def for_minimize(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {"fun": self.f, "x0": self.z0.copy()}
        if "g" in self.given:
            arguments["jac"] = self.g
        if "h" in self.given:
            arguments["hess"] = self.hess
        if self.problem.bounded:
            arguments["bounds"] = Bounds(self.lower, self.upper)
        if self.m:
            arguments["constraints"] = self._constraints()
        return arguments

    def for_residuals(self) -> dict[str, Any]:
        """Arguments for `root` or `least_squares`: the equality constraints as residuals."""
        self.c_units[:] = np.sqrt(self.weight)  # a weight for each residual would move the fit
        target = self.c_units * self.problem.c_lower
        arguments: dict[str, Any] = {"fun": lambda z: self.c(z) - target, "x0": self.z0.copy()}
        if "g" in self.given:
            arguments["jac"] = self.c_jac
        if self.problem.bounded:
            arguments["bounds"] = (self.lower, self.upper)
        return arguments

    def _constraints(self) -> list[Any]:
        p, constraints = self.problem, []
        linear, curved = p.linear, ~p.linear
        if linear.any():
            a = self._matrix(p.c_jac, self.c_units, p.x0)[linear]
            offset = (self.c_units * p.c(np.zeros(self.n)))[linear]
            sides = self.c_lower[linear] - offset, self.c_upper[linear] - offset
            constraints.append(LinearConstraint(a, *sides))
        if curved.any():

            def hess(z: np.ndarray, v: np.ndarray) -> np.ndarray:
                y = np.zeros(self.m)
                y[curved] = v
                return self.c_hess(z, y)

            extra: dict[str, Any] = {"hess": hess} if "h" in self.given else {}
            if "g" in self.given:
                extra["jac"] = lambda z: self.c_jac(z)[curved]
            sides = self.c_lower[curved], self.c_upper[curved]
            constraints.append(NonlinearConstraint(lambda z: self.c(z)[curved], *sides, **extra))
        return constraints
