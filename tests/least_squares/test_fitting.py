"""Least squares: `SumOfSquares`, its methods, and the namesakes of scipy's functions."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import OptimizeWarning, lsq_linear, minimize
from scipy.sparse.linalg import aslinearoperator, spsolve

import scipy_newton
from scipy_newton import SumOfSquares, curve_fit, least_squares
from tests.support import START, Recorded, scatter

METHODS = [scipy_newton.newton, scipy_newton.levenberg_marquardt, scipy_newton.gauss_newton]
TIMES = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(0, 0.05, TIMES.size)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}

each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def valley_slopes(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


def decay(times, height, rate, floor):
    return height * np.exp(-rate * times) + floor


def decay_slopes(times, height, rate, floor):
    fall = np.exp(-rate * times)
    return np.column_stack([fall, -height * times * fall, np.ones(times.size)])


DATA = decay(TIMES, 2.5, 1.3, 0.5) + NOISE


@each_method
@pytest.mark.parametrize("jac", [None, valley_slopes])
def test_a_zero_residual_problem(method, jac):
    residuals = Recorded(valley)
    result = minimize(SumOfSquares(residuals, jac), START, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-9)
    np.testing.assert_allclose(result.residual_jac, valley_slopes([1, 1]), atol=1e-5)
    assert result.nfev == residuals.calls


def test_newton_uses_the_structure_and_any_scipy_method_can_do_without():
    objective = SumOfSquares(lambda p: decay(TIMES, *p) - DATA)
    seeing = minimize(objective, np.ones(3), method=scipy_newton.newton)
    blind = minimize(lambda p: objective(p), np.ones(3), method=scipy_newton.newton)
    assert seeing.method.startswith("levenberg_marquardt")
    assert seeing.nfev < blind.nfev
    np.testing.assert_allclose(seeing.x, minimize(objective, np.ones(3), tol=1e-9).x, rtol=1e-5)


@each_method
def test_digits_that_the_normal_equations_would_lose(method):
    matrix = np.vander(np.linspace(0, 1, 30), 13)
    assert np.linalg.cond(matrix) ** 2 > 1e17
    data = matrix.sum(axis=1)
    result = minimize(
        SumOfSquares(lambda x: matrix @ x - data, lambda x: matrix), np.zeros(13), method=method
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@each_method
def test_a_redundant_parameter_is_flagged(method):
    result = minimize(
        SumOfSquares(lambda p: p[0] * p[1] * TIMES + p[2] - DATA), [1, 2, 0], method=method
    )
    assert result.success
    np.testing.assert_allclose([result.x[0] * result.x[1], result.x[2]], np.polyfit(TIMES, DATA, 1))
    assert result.flat.tolist() == [True, True, False]


@each_method
def test_fewer_residuals_than_variables(method):
    result = minimize(SumOfSquares(lambda x: [x @ x - 4]), [1.0, 2.0, 3.0], method=method)
    assert result.success
    assert result.x @ result.x == pytest.approx(4, abs=1e-9)


def test_large_residuals_converge_fast():
    """Brown and Dennis's problem, whose minimum Moré, Garbow and Hillstrom give as 85822.2."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(residuals, [25, 5, -5, -1])
    assert fit.success
    assert 2 * fit.cost == pytest.approx(85822.2, abs=0.01)
    assert fit.nit < 40


def test_a_maximum_that_the_jacobian_cannot_see_is_left():
    fit = least_squares(lambda x: [x[0] ** 2 - 4, x[1]], [0.0, 0.0])
    assert fit.success
    assert abs(fit.x[0]) == pytest.approx(2)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_bounded_linear_fits_in_any_units(seed, with_jacobian):
    random = np.random.default_rng(seed)
    matrix, data, units = (
        random.normal(size=(12, 5)),
        random.normal(size=12),
        10 ** random.uniform(-4, 4, 5),
    )
    residuals = Recorded(lambda z: matrix @ (z * units) - data)
    jac = (lambda z: matrix * units) if with_jacobian else "2-point"
    fit = least_squares(residuals, 0.1 / units, jac, (-0.2 / units, 0.2 / units))
    assert fit.success
    expected = lsq_linear(matrix, data, (-0.2, 0.2), method="bvls")
    np.testing.assert_allclose(fit.x * units, expected.x, atol=1e-7)
    assert residuals.stayed_within(-0.2 / units, 0.2 / units)
    assert fit.ncalls == residuals.calls


@pytest.mark.parametrize("form", ["sparse", "operator", "pattern"])
def test_a_large_sparse_fit(form):
    size = 12_000
    rough = sparse.diags([-5.0, 5.0], [0, 1], (size - 1, size))
    matrix = sparse.vstack([sparse.identity(size), rough], format="csr")
    data = np.append(2 + np.sin(np.arange(size)), np.zeros(size - 1))
    keywords = {
        "sparse": {"jac": lambda x: matrix @ sparse.diags(np.exp(x))},
        "operator": {"jac": lambda x: aslinearoperator(matrix @ sparse.diags(np.exp(x)))},
        "pattern": {"jac_sparsity": matrix},
    }[form]
    fit = least_squares(lambda x: matrix @ np.exp(x) - data, np.zeros(size), **keywords)
    assert fit.success, fit.message
    expected = spsolve((matrix.T @ matrix).tocsc(), matrix.T @ data)
    np.testing.assert_allclose(np.exp(fit.x), expected, rtol=1e-6)
    assert fit.ncalls < 200


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(loss):
    spoiled = DATA + 3 * (np.arange(TIMES.size) % 9 == 4)
    arguments = lambda p: decay(TIMES, *p) - spoiled, [2.0, 1.0, 0.4]
    ours = least_squares(*arguments, loss=loss, f_scale=0.1)
    theirs = optimize.least_squares(*arguments, "3-point", loss=loss, f_scale=0.1, **TIGHT)
    assert ours.success
    assert set(ours) >= set(theirs)
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-6)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-10)


def test_noisy_residuals_end_in_success():
    exact = least_squares(lambda p: decay(TIMES, *p) - DATA, np.ones(3))
    noisy = least_squares(lambda p: decay(TIMES, *p) - DATA + 1e-7 * scatter(p) * NOISE, np.ones(3))
    assert noisy.success
    np.testing.assert_allclose(noisy.x, exact.x, rtol=1e-3)


def test_a_wrong_jacobian_is_named():
    fit = least_squares(
        lambda p: decay(TIMES, *p) - DATA,
        np.ones(3),
        lambda p: decay_slopes(TIMES, *p) * [1, -1, 1],
    )
    assert not fit.success
    assert "jac[" in fit.message


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_covariance_of_a_curve_has_its_closed_form(absolute, correlation):
    errors = 0.05 * (1 + TIMES)
    lags = np.abs(np.subtract.outer(*[np.arange(TIMES.size)] * 2))
    matrix = correlation**lags * np.outer(errors, errors)
    best, covariance = curve_fit(
        decay, TIMES, DATA, None, matrix if correlation else errors, absolute
    )
    slopes, misfits = decay_slopes(TIMES, *best), decay(TIMES, *best) - DATA
    expected = np.linalg.inv(slopes.T @ np.linalg.solve(matrix, slopes))
    np.testing.assert_allclose(expected @ slopes.T @ np.linalg.solve(matrix, misfits), 0, atol=1e-8)
    scale = 1 if absolute else misfits @ np.linalg.solve(matrix, misfits) / (TIMES.size - 3)
    np.testing.assert_allclose(covariance, scale * expected, rtol=1e-7)


def test_a_curve_in_awkward_units():
    best, _ = curve_fit(decay, TIMES * 1e-9, DATA * 1e12, [1e12, 1e9, 1e12])
    np.testing.assert_allclose(
        best / [1e12, 1e9, 1e12], curve_fit(decay, TIMES, DATA)[0], rtol=1e-7
    )


def test_parameters_that_the_data_cannot_separate_get_no_covariance():
    with pytest.warns(OptimizeWarning, match="do not determine"):
        _, covariance = curve_fit(lambda t, a, b: (a + b) * t, TIMES, DATA)
    assert np.isinf(covariance).all()


def test_a_fit_that_fails_keeps_its_last_state():
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        curve_fit(decay, TIMES, DATA, maxfev=2)
    assert caught.value.result.cost < np.sum((decay(TIMES, 1, 1, 1) - DATA) ** 2) / 2


def test_a_fit_of_a_lambda_pickles_with_its_errors():
    fit = least_squares(lambda p: p[0] * TIMES + p[1] - DATA, [0, 0])
    errors = scipy_newton.standard_errors(pickle.loads(pickle.dumps(fit)))
    np.testing.assert_allclose(errors, np.sqrt(np.polyfit(TIMES, DATA, 1, cov=True)[1].diagonal()))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: minimize(sum, START, method=scipy_newton.gauss_newton), TypeError, "SumOfSquares"),
        (lambda: SumOfSquares(3), TypeError, "`residuals` must be callable"),
        (lambda: least_squares(lambda x: [1, np.nan], START), ValueError, "row 1"),
        (
            lambda: least_squares(valley, START, lambda x: np.eye(3)),
            ValueError,
            "`jac` must return",
        ),
        (lambda: least_squares(valley, START, bounds=(0, 1)), ValueError, r"x0\[0\]"),
        (lambda: least_squares(lambda x: 1 / 0, START), ZeroDivisionError, "division"),
        (lambda: curve_fit(decay, TIMES, DATA, sigma=0 * DATA), ValueError, r"sigma\[0\]"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
