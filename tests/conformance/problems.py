"""scipy's own test problems, taken from the installed scipy."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)  # scipy's own marks
    from scipy.optimize.tests import test_minimize_constrained, test_optimize, test_tnc


@dataclass
class Case:
    fun: Callable
    jac: Callable
    hess: Callable | None
    x0: Any
    lowest: float
    bounds: Any = None


def _from_tnc(number, x0, bounds, answer):
    suite = test_tnc.TestTnc()
    fun = getattr(suite, f"f{number}")
    return Case(fun, getattr(suite, f"g{number}"), None, x0, fun(answer), bounds)


def _from_class(problem, answer=None):
    lowest = problem.fun(problem.x_opt if answer is None else answer)
    return Case(problem.fun, problem.grad, problem.hess, problem.x0, lowest, problem.bounds)


def _entropy():
    suite = test_optimize.CheckOptimize()
    suite.setup_method()

    # Called through fresh instances, since each one limits its own calls.
    def fresh(name):
        def call(x):
            instance = test_optimize.CheckOptimize()
            instance.setup_method()
            return getattr(instance, name)(x)

        return call

    return Case(
        *map(fresh, ("func", "grad", "hess")), suite.startparams, suite.func(suite.solution)
    )


CASES = {
    "rosenbrock": Case(rosen, rosen_der, rosen_hess, [1.3, 0.7, 0.8], 0.0),
    "random rosenbrock": _from_class(test_minimize_constrained.Rosenbrock()),
    "bounded rosenbrock": _from_class(test_minimize_constrained.BoundedRosenbrock(), np.zeros(2)),
    "himmelblau": Case(
        test_optimize.himmelblau,
        test_optimize.himmelblau_grad,
        test_optimize.himmelblau_hess,
        test_optimize.himmelblau_x0,
        test_optimize.himmelblau_min,
    ),
    "maximum entropy": _entropy(),
    "tnc 1": _from_tnc(1, [-2, 1], [(None, None), (-1.5, None)], [1, 1]),
    "tnc 3": _from_tnc(3, [10, 1], [(None, None), (0, None)], [0, 0]),
    "tnc 4": _from_tnc(4, [1.125, 0.125], [(1, None), (0, None)], [1, 0]),
    "tnc 5": _from_tnc(5, [0, 0], [(-1.5, 4), (-3, 3)], np.array([0.5, -0.5]) - np.pi / 3),
    "tnc 38": _from_tnc(38, [-3, -1, -3, -1], [(-10, 10)] * 4, [1] * 4),
    "tnc 45": _from_tnc(45, [2] * 5, [(0, i + 1) for i in range(5)], [1, 2, 3, 4, 5]),
}

CONSTRAINED = {
    name: getattr(test_minimize_constrained, name)(*([2] if name == "Elec" else []))
    for name in ("Maratos", "HyperbolicIneq", "IneqRosenbrock", "EqIneqRosenbrock", "Elec")
}
