"""Bad input gets an error that names the argument, and the user's own errors reach them."""

import re

import numpy as np
import pytest
from scipy.optimize import BFGS, minimize, rosen, rosen_der

import scipy_newton
from tests.support import START, Recorded


@pytest.mark.parametrize(
    ("keywords", "kind", "words"),
    [
        ({"x0": [1.0, np.nan]}, ValueError, "x0[1] is nan"),
        ({"x0": [np.inf, 1.0]}, ValueError, "x0[0] is inf"),
        ({"x0": []}, ValueError, "`x0` must be a non-empty vector"),
        ({"x0": [1j, 1]}, TypeError, "`x0` must hold real numbers"),
        ({"x0": np.zeros(10_001)}, ValueError, "`x0` has 10001 variables"),
        ({"bounds": [(0, 1), (3, 2)]}, ValueError, "`bounds` gives x[1] (3.0, 2.0)"),
        ({"bounds": [(0, 1), (np.inf, None)]}, ValueError, "No finite value"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "3 pairs for 2 variables"),
        ({"bounds": []}, ValueError, "0 pairs for 2 variables"),
        ({"bounds": [(0, 1, 2)] * 2}, ValueError, "`bounds` must be"),
        ({"fun": 3}, TypeError, "`fun` must be callable"),
        ({"fun": lambda x: x}, ValueError, "`fun` returned an array of shape (2,)"),
        ({"fun": lambda x: (rosen(x), x)}, ValueError, "pass `jac=True`"),
        ({"fun": lambda x: None}, TypeError, "`fun` must return numbers"),
        ({"jac": True}, ValueError, "`fun` must return (value, gradient)"),
        ({"jac": lambda x: np.ones(3)}, ValueError, "`jac` must return 2 entries"),
        ({"hess": lambda x: np.ones(2)}, ValueError, "`hess` must return a matrix of shape (2, 2)"),
        ({"hess": "4-point"}, ValueError, "`hess` must be callable"),
        ({"hess": BFGS}, ValueError, "`hess` must be callable"),
        ({"hess": np.eye(2)}, ValueError, "`hess` must be callable"),
        ({"hessp": lambda x, p: 1.0}, ValueError, "`hessp` must return 2 entries"),
        ({"hessp": 3}, TypeError, "`hessp` must be callable"),
        ({"callback": 3}, TypeError, "`callback` must be callable"),
        ({"options": {"derivatives": "backward"}}, ValueError, "`derivatives` must be one of"),
        ({"options": {"maxiter": "ten"}}, ValueError, "`maxiter` must be a number"),
        ({"options": {"xatol": np.nan}}, ValueError, "`xatol` must be a number"),
        ({"options": {"eps": np.inf}}, ValueError, "`eps` must be a finite number"),
        ({"options": {"max_trust_radius": -1}}, ValueError, "`max_trust_radius` must be positive"),
        ({"options": {"workers": 0}}, ValueError, "`workers` must be"),
        ({"options": {"workers": "all"}}, ValueError, "`workers` must be"),
        (
            {"fun": lambda x: abs(x[0]), "options": {"derivatives": "complex"}},
            ValueError,
            "keep the imaginary part",
        ),
    ],
)
def test_bad_input(keywords, kind, words):
    with pytest.raises(kind, match=re.escape(words)):
        minimize(**{"fun": rosen, "x0": START, "method": scipy_newton.newton, **keywords})


@pytest.mark.parametrize("kind", [ZeroDivisionError, ValueError, TypeError, StopIteration])
@pytest.mark.parametrize("call", [1, 3, 30])
@pytest.mark.parametrize("scheme", ["auto", "numdifftools"])
def test_an_exception_from_the_objective_reaches_the_user(kind, call, scheme):
    error = kind("mine")

    def failing(x):
        if fun.calls == call:
            raise error
        return rosen(x)

    fun = Recorded(failing)
    with pytest.raises(kind) as caught:
        scipy_newton.newton(fun, START, derivatives=scheme)
    assert caught.value is error


def test_the_users_floating_point_settings_apply_to_their_code_alone():
    seen = set()

    def watching(function):
        return lambda x: (seen.add(np.geterr()["over"]), function(x))[1]

    with np.errstate(all="raise"):
        result = scipy_newton.newton(
            watching(rosen), [0, 0], jac=watching(rosen_der), bounds=(0, 2), callback=watching(len)
        )
    assert result.success
    assert seen == {"raise"}
