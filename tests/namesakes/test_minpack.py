"""`fsolve` and `leastsq`, beside scipy's."""

import inspect
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from scipy_newton import fsolve, leastsq

TIME = np.linspace(0, 4, 20)
SIGNAL = 3 * np.exp(-0.7 * TIME) + 0.01 * np.cos(37 * TIME)


def misfit(p, signal=SIGNAL):
    return p[0] * np.exp(-p[1] * TIME) - signal


def misfit_slopes(p, signal=SIGNAL):
    return np.array([np.exp(-p[1] * TIME), -p[0] * TIME * np.exp(-p[1] * TIME)])


def crossing(x):
    return [x[0] ** 2 + x[1] ** 2 - 25, x[0] - x[1] + 1]


def crossing_slopes(x):
    return [[2 * x[0], 2 * x[1]], [1, -1]]


def forms(details):
    return {name: (type(value), np.shape(value)) for name, value in details.items()}


@pytest.mark.parametrize("ours", [fsolve, leastsq])
def test_the_signature_is_scipys(ours):
    own, theirs = (
        inspect.signature(f).parameters for f in (ours, getattr(optimize, ours.__name__))
    )
    assert [(p.name, p.default) for p in own.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]


@pytest.mark.parametrize("fprime", [None, crossing_slopes])
def test_fsolve_has_scipys_full_output(fprime):
    x, details, flag, message = fsolve(crossing, [[1, 1]], fprime=fprime, full_output=True)
    theirs = optimize.fsolve(crossing, [[1, 1]], fprime=fprime, full_output=True)
    assert_allclose(x, [3, 4], rtol=1e-13)
    assert (forms(details), flag, message) == (forms(theirs[1]), *theirs[2:])
    upper = np.zeros((2, 2))
    upper[np.triu_indices(2)] = details["r"]
    # The step to the root shows a Broyden matrix little of the other direction.
    assert_allclose(details["fjac"].T @ upper, crossing_slopes(x), rtol=1e-6 if fprime else 0.5)


@pytest.mark.parametrize(
    ("equations", "keywords", "flag", "words"),
    [
        (lambda x: x**2 + 1, {}, 5, "not making good progress"),
        (lambda x: x * math.nan, {}, 5, "not making good progress"),
        (lambda x: x**3 - 1e6, {"maxfev": 3}, 2, "number of calls"),
    ],
)
def test_fsolve_warns_or_flags(equations, keywords, flag, words):
    with pytest.warns(RuntimeWarning, match=words) as caught:
        fsolve(equations, 1.0, **keywords)
    assert caught[0].filename == __file__
    _, details, found, _ = fsolve(equations, 1.0, full_output=True, **keywords)
    assert (found, set(details)) == (flag, {"nfev", "fjac", "r", "qtf", "fvec"})


@pytest.mark.parametrize("keywords", [{}, {"Dfun": misfit_slopes, "col_deriv": 1}])
def test_leastsq_has_scipys_full_output(keywords):
    x, covariance, details, _, flag = leastsq(misfit, [1, 1], SIGNAL, full_output=1, **keywords)
    theirs = optimize.leastsq(misfit, [1, 1], SIGNAL, full_output=1, **keywords)
    assert flag in (1, 2) and forms(details) == forms(theirs[2])
    assert_allclose(x, theirs[0], rtol=1e-7)
    assert_allclose(covariance, theirs[1], rtol=1e-5)
    assert_allclose(details["ipvt"], theirs[2]["ipvt"])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_a_covariance_can_be_rebuilt_from_the_factors(seed, size):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(9, size)) * 10 ** generator.uniform(-2, 2, size)
    data = generator.normal(size=9)
    x, covariance, details, *_ = leastsq(lambda p: matrix @ p - data, np.ones(size), full_output=1)
    permutation = np.eye(size)[details["ipvt"] - details["ipvt"].min()]
    factor = np.triu(details["fjac"].T[:size]) @ permutation
    expected = np.linalg.inv(matrix.T @ matrix)
    units = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    for found in (covariance, np.linalg.inv(factor.T @ factor)):
        assert_allclose(found / units, expected / units, atol=1e-5)
    assert_allclose(matrix @ x, matrix @ expected @ matrix.T @ data, atol=1e-6)


@pytest.mark.parametrize(
    ("residuals", "keywords", "flag"),
    [(misfit, {"maxfev": 2}, 5), (lambda p: misfit(p) * math.nan, {}, 6)],
)
def test_leastsq_warns_or_flags(residuals, keywords, flag):
    with pytest.warns(RuntimeWarning):
        assert leastsq(residuals, [1, 1], **keywords)[1] == flag
    _, covariance, _, _, found = leastsq(residuals, [1, 1], full_output=True, **keywords)
    assert (covariance, found) == (None, flag)


def test_leastsq_has_no_covariance_for_redundant_or_absent_parameters():
    assert leastsq(lambda p: (p[0] + p[1]) * TIME - SIGNAL, [1, 2], full_output=True)[1] is None
    _, covariance, _, _, flag = leastsq(lambda p: SIGNAL, [], full_output=True)
    assert (covariance, flag) == (None, 0)


def test_leastsq_takes_the_step_that_meets_xtol():
    x = np.linspace(1, 10, 1000)
    y = 5 * x**3 + 1e-4 * np.random.default_rng(1).normal(size=x.size)
    ours, theirs = (
        np.linalg.norm(
            fit(lambda p: p[0] * x ** p[1] - y, [2, 8], xtol=1e-7, full_output=1)[2]["fvec"]
        )
        for fit in (leastsq, optimize.leastsq)
    )
    assert ours < 1.001 * theirs
