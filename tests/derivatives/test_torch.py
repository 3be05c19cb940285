"""`derivatives="torch"`, against closed forms."""

import math
import pickle
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import (
    NonlinearConstraint,
    OptimizeWarning,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import scipy_newton
from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.functions import with_automatic
from scipy_newton._core.constraints import read_constraints
from scipy_newton._core.functions import Functions
from tests.support import START, run

torch = pytest.importorskip("torch")
TORCH = {"derivatives": "torch"}
TIMES = np.linspace(0, 2, 8)
SIGNAL = 3 * np.exp(-0.7 * TIMES) + 0.01 * np.cos(9 * TIMES)


def valley(x):
    assert x.dtype == torch.float64
    return torch.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, dim=0)


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3).map(np.array))
def test_derivatives_are_exact(x):
    assert_allclose(scipy_newton.gradient(valley, x, **TORCH), rosen_der(x), 1e-13, 1e-11)
    assert_allclose(scipy_newton.hessian(valley, x, **TORCH), rosen_hess(x), 1e-13, 1e-11)
    assert_allclose(scipy_newton.jacobian(torch.sin, x, **TORCH), np.diag(np.cos(x)), 1e-13)


def test_the_run_is_that_with_derivatives_by_hand(tmp_path):
    options = TORCH | {"return_all": True, "checkpoint": tmp_path / "run"}
    by_hand = scipy_newton.newton(
        lambda x: valley(torch.tensor(x)).item(), START, (), rosen_der, rosen_hess, return_all=True
    )
    for _ in range(2):
        result = run(valley, START, options)
        assert result.success
        assert "PyTorch gradient, PyTorch Hessian" in result.method
        assert_allclose(result.allvecs[:10], by_hand.allvecs[:10], rtol=1e-9)
        assert_allclose(result.hess, rosen_hess(np.ones(2)), rtol=1e-9)
    assert result.replayed > result.nfev


@pytest.mark.parametrize(
    ("fun", "options", "keywords"),
    [
        (valley, {}, {"jac": rosen_der}),
        (lambda x: (valley(x), torch.func.grad(valley)(x)), {}, {"jac": True}),
        (valley, {"vectorized": True}, {}),
        (lambda x: valley(x) if x[0] > -5 else x.sum(), {}, {}),
        (lambda x: valley(x.mul_(2) / 2), {}, {}),
    ],
)
def test_every_form_of_function_gets_a_tensor(fun, options, keywords):
    assert_allclose(run(fun, START, TORCH | options, **keywords).x, 1, atol=1e-7)


def test_with_workers():
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(run(valley, START, TORCH | {"workers": pool}, hess="3-point").x, 1, 1e-7)
    filled = with_automatic(backend_for("torch"), Functions(valley), [], 2)[0]
    assert_allclose(pickle.loads(pickle.dumps(filled.jac))(np.array(START)), rosen_der(START))


def test_constraints():
    constraints = [
        {"type": "ineq", "fun": lambda x, r: [r - x[:2] @ x[:2], x + 9], "args": (2.0,)},
        NonlinearConstraint(lambda x: torch.exp(x[2]), 2, 2),
    ]
    result = run(torch.sum, [0.3, 0.1, 0.0], TORCH, constraints=constraints)
    assert_allclose(result.x, [-1, -1, np.log(2)], rtol=1e-9)
    assert_allclose(result.hess, np.diag([1, 1, -1]), atol=1e-8)


def test_many_variables_get_products_and_no_matrix():
    x, vector = np.random.default_rng(0).normal(size=(2, 1001))
    cubes = read_constraints(NonlinearConstraint(lambda x: [torch.sum(x**3), x @ x], 0, 1))
    functions, (constraint,) = with_automatic(backend_for("torch"), Functions(valley), cubes, 1001)
    assert functions.hess is None
    assert_allclose(functions.hessp(x, vector), rosen_hess_prod(x, vector), atol=1e-9)
    assert_allclose(constraint.jac(x), [3 * x**2, 2 * x])
    assert_allclose(constraint.hess(x, np.array([2.0, 5.0])) @ vector, (12 * x + 10) * vector)


@pytest.mark.parametrize("sigma", [None, 1 + TIMES, np.eye(8) + 0.1])
def test_a_curve_and_its_intervals(sigma):
    def model(t, size, rate):
        return size * torch.exp(-rate * t)

    fit = scipy_newton.curve_fit(model, TIMES, SIGNAL, sigma=sigma, **TORCH)
    plain = scipy_newton.curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, SIGNAL, sigma=sigma)
    assert fit.result.names == ["size", "rate"]
    assert_allclose(fit[0], plain[0], rtol=1e-7)
    assert_allclose(fit[1], plain[1], rtol=1e-5)
    expected = scipy_newton.profile(plain, parameters=1).upper
    assert_allclose(scipy_newton.profile(fit, parameters=1, **TORCH).upper, expected, rtol=1e-4)
    logarithm = scipy_newton.propagate(lambda p: torch.log(p[1]), fit, **TORCH)
    assert_allclose(logarithm.errors, fit[1][1, 1] ** 0.5 / fit[0][1], rtol=1e-8)


def test_residuals_roots_and_profiles():
    fit = scipy_newton.least_squares(lambda x: torch.exp(x) - 2, [0.0, 1.0], **TORCH)
    assert_allclose(fit.jac, 2 * np.eye(2), atol=1e-12)
    assert_allclose(scipy_newton.root(lambda x: x.exp() - 2, [0.0], options=TORCH).x, math.log(2))
    result = run(lambda x: x.square().sum() / 2, START, TORCH)
    found = scipy_newton.profile(lambda x: x.square().sum() / 2, result, kind="nll", **TORCH)
    assert_allclose(found.upper, 1.959964, rtol=1e-3)


def test_a_glm_keeps_its_own_derivatives():
    model = scipy_newton.GLM([[1.0], [1.0]], [1, 3], "poisson")
    assert_allclose(scipy_newton.newton(model, [0.0], **TORCH).x, math.log(2))


def filling(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out @ out


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.cosh(np.asarray(x)).sum(),
        lambda x: math.cosh(x[0]) + x @ x,
        lambda x: float(x @ x),
        lambda x: (x @ x).item(),
        lambda x: torch.tensor([x[0], x[1]]).square().sum(),
        lambda x: torch.as_tensor([x[0], x[1]]).square().sum(),
        lambda x: np.cosh(x.detach().numpy()).sum(),
        filling,
    ],
)
def test_what_cannot_be_traced_is_named(fun):
    with pytest.raises(TypeError, match=r"PyTorch cannot trace `fun`. Write it with `torch`"):
        run(fun, START, TORCH)


@pytest.mark.parametrize("kind", [ZeroDivisionError, RuntimeError, ValueError])
@pytest.mark.parametrize("call", [1, 2, 4, 9])
def test_the_users_exception_is_unchanged(kind, call):
    error, calls = kind("mine"), []

    def fun(x):
        calls.append(1)
        if len(calls) == call:
            raise error
        return valley(x)

    with pytest.raises(kind) as caught:
        run(fun, START, TORCH)
    assert caught.value is error


@pytest.mark.parametrize("cast", [lambda x: x, lambda x: x.float()])
def test_single_precision_is_pointed_out_at_the_users_line(cast):
    layer = torch.nn.Linear(2, 2)
    layer.load_state_dict({"weight": torch.eye(2), "bias": -torch.ones(2)})
    with pytest.warns(OptimizeWarning, match="single precision") as caught:
        result = scipy_newton.newton(lambda x: layer(cast(x)).cosh().sum(), START, **TORCH)
    assert {warning.filename for warning in caught} == {__file__}
    assert_allclose(result.x, 1, atol=1e-3)


def test_the_example_trains_its_network():
    names = runpy.run_path(
        str(Path(__file__).parents[2] / "examples" / "derivatives" / "network_in_torch.py")
    )
    assert "PyTorch Hessian products" in names["result"].method
    assert names["error"] < 0.1  # from 0.7
