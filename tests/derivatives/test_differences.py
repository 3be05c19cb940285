"""`gradient`, `jacobian`, `hessian` and `check_derivatives`."""

import pickle

import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from scipy_newton import check_derivatives, gradient, hessian, jacobian
from tests.support import Recorded, scatter

X = np.array([-1.2, 0.8, 0.4])
# What each scheme's truncation and rounding allow, for first and for second derivatives.
ACCURACY = {
    "auto": (1e-9, 1e-6),
    "forward": (1e-6, 1e-4),
    "central": (1e-9, 1e-6),
    "complex": (1e-14, 1e-6),
    "numdifftools": (1e-10, 1e-6),
}
each_scheme = pytest.mark.parametrize("scheme", ACCURACY)
any_units = strategies.lists(strategies.floats(-8, 8), min_size=4, max_size=4)


def model(x):
    return np.array(
        [np.exp(x[0]) * x[1], 1e8 * np.sin(x[2]), 1e-8 * x[0] * x[2] ** 3, 5 + 0 * x[0]]
    )


def model_jacobian(x):
    return np.array(
        [
            [np.exp(x[0]) * x[1], np.exp(x[0]), 0],
            [0, 0, 1e8 * np.cos(x[2])],
            [1e-8 * x[2] ** 3, 0, 3e-8 * x[0] * x[2] ** 2],
            [0, 0, 0],
        ]
    )


@each_scheme
def test_each_scheme_reaches_its_accuracy(scheme):
    first, second = ACCURACY[scheme]
    assert_allclose(gradient(rosen, X, derivatives=scheme), rosen_der(X), rtol=first)
    sizes = np.array([[1], [1e8], [1e-8], [1]])
    found = jacobian(model, X, derivatives=scheme)
    assert_allclose(found / sizes, model_jacobian(X) / sizes, atol=first)
    for jac in (None, rosen_der):
        found = hessian(rosen, X, jac=jac, derivatives=scheme)
        assert_allclose(found, rosen_hess(X), atol=1e3 * second)


@each_scheme
def test_a_corner_of_the_bounds(scheme):
    fun, bounds = Recorded(rosen), [(-1.2, 0), (0, 0.8), (0.4, 0.5)]
    assert_allclose(gradient(fun, X, bounds=bounds, derivatives=scheme), rosen_der(X), rtol=1e-6)
    assert_allclose(hessian(fun, X, bounds=bounds, derivatives=scheme), rosen_hess(X), atol=0.1)
    assert fun.stayed_within(*np.transpose(bounds))


@given(exponents=any_units)
def test_any_units(exponents):
    units, weight = 10.0 ** np.array(exponents[:3]), 10.0 ** exponents[3]

    def fun(z):
        return weight * rosen(units * z)

    assert_allclose(gradient(fun, X / units) / units / weight, rosen_der(X), rtol=1e-8)
    found = hessian(fun, X / units) / np.outer(units, units) / weight
    assert_allclose(found, rosen_hess(X), atol=1e-2)


@pytest.mark.parametrize("x", [0.0, 1e-14, 1e-7])
def test_a_tiny_x_does_not_mean_a_tiny_step(x):
    assert gradient(lambda x: np.exp(x[0]), x)[0] == pytest.approx(np.exp(x), rel=1e-8)
    assert hessian(lambda x: np.exp(x[0]), x)[0, 0] == pytest.approx(np.exp(x), rel=1e-5)


@pytest.mark.parametrize(
    "fun",
    [lambda x: np.float32(rosen(x)), lambda x: rosen(x) + 1e-5 * scatter(x)],
    ids=["single precision", "noise"],
)
def test_steps_follow_the_noise(fun):
    assert_allclose(gradient(fun, X), rosen_der(X), rtol=1e-3)
    assert_allclose(hessian(fun, X), rosen_hess(X), atol=10)


def test_the_edge_of_a_domain_with_no_bounds():
    found = gradient(lambda x: x[0] ** 2 + 3 * x[0] if x[0] >= 1 else np.nan, [1.0])
    assert found[0] == pytest.approx(5, rel=1e-8)


def test_fixed_variables_and_arguments():
    keywords = {"args": (2.0,), "bounds": [(1, 1), (0, 5)]}
    assert_allclose(gradient(lambda x, a: a * x @ x, [1, 3], **keywords), [np.nan, 12])
    found = hessian(lambda x, a: a * x @ x, [1, 3], **keywords)
    assert_allclose(found, [[np.nan, np.nan], [np.nan, 4]], rtol=1e-6)


def test_the_shape_of_a_jacobian():
    assert jacobian(rosen, X).shape == (1, 3)
    assert jacobian(lambda x: np.outer(x, x[:2]), X).shape == (3, 2, 3)


@given(exponents=any_units, wrong=strategies.integers(0, 2))
def test_one_wrong_entry_is_found_in_any_units(exponents, wrong):
    units, weight = 10.0 ** np.array(exponents[:3]), 10.0 ** exponents[3]

    def check(factors):
        return check_derivatives(
            lambda z: weight * rosen(units * z),
            X / units,
            jac=lambda z: weight * units * rosen_der(units * z) * factors,
        )

    assert check(1.0)
    assert check(1 + 1e-4 * np.eye(3)[wrong]).wrong == {"jac": [(wrong,)]}


@pytest.mark.parametrize("x", [X, np.ones(3), np.zeros(3)])
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_right_derivatives_pass(x, jac):
    report = check_derivatives(rosen, x, jac=jac, hess=rosen_hess, hessp=rosen_hess_prod)
    assert report.ok, report
    assert {"hess", "hessp"} <= set(report.wrong)


@pytest.mark.parametrize("jac", [None, rosen_der, lambda x: -rosen_der(x)])
def test_a_wrong_hessian_entry_is_found_whatever_the_gradient(jac):
    slip = np.zeros((3, 3))
    slip[0, 1] = 5
    report = check_derivatives(rosen, X, jac=jac, hess=lambda x: rosen_hess(x) + slip)
    assert not report
    assert report.wrong["hess"] == [(0, 1)]
    assert "hess[0, 1] is 485" in str(pickle.loads(pickle.dumps(report)))


def test_a_jacobian_and_a_paired_gradient_are_checked_too():
    assert check_derivatives(model, X, jac=model_jacobian)
    slip = np.zeros((4, 3))
    slip[2, 1] = 1e-9
    assert check_derivatives(model, X, jac=lambda x: model_jacobian(x) + slip).wrong["jac"] == [
        (2, 1)
    ]
    report = check_derivatives(lambda x: (rosen(x), rosen_der(x) * [1, 2, 1]), X, jac=True)
    assert report.wrong["jac"] == [(1,)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gradient(rosen, X, bounds=(0, 1)), "`x` must lie within `bounds`"),
        (lambda: gradient(lambda x: np.nan, X), "`fun` must be finite"),
        (lambda: hessian(lambda x: np.inf, X), "`fun` must be finite"),
        (lambda: gradient(model, X), "must return a scalar"),
        (lambda: jacobian(lambda x: x[x > 0.4], X), "must keep its shape"),
        (lambda: check_derivatives(rosen, X), "nothing to check"),
        (lambda: check_derivatives(model, X, jac=lambda x: np.eye(3)), "must return shape"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
