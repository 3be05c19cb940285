"""Functions whose scatter is too large for differences, so that a regression ends the run."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from scipy_newton import newton, standard_errors
from scipy_newton._nonsmooth.regression import fit_quadratic

TIMES = np.linspace(0, 15, 30)
RATES = np.array([1.1, 0.4, 0.1, 0.4])


def populations(rates, **tolerances):
    def change(t, y):
        return [y[0] * (rates[0] - rates[1] * y[1]), y[1] * (rates[2] * y[0] - rates[3])]

    return solve_ivp(change, (0, 15), [10.0, 5.0], t_eval=TIMES, **tolerances).y.ravel()


@pytest.mark.parametrize("seed", range(2))
def test_a_fit_through_a_coarse_solver_ends_near_the_exact_fit(seed):
    random = np.random.default_rng(seed)
    counts = populations(RATES, rtol=1e-10, atol=1e-10) + random.normal(0, 0.5, 2 * TIMES.size)
    smooth = least_squares(lambda p: (populations(p, rtol=1e-10, atol=1e-10) - counts) / 0.5, RATES)
    expected = np.sqrt(np.linalg.inv(smooth.jac.T @ smooth.jac).diagonal())

    result = newton(lambda p: np.sum(((populations(p) - counts) / 0.5) ** 2) / 2, 1.05 * RATES)
    assert result.success
    assert (np.abs(result.x - smooth.x) < 2 * expected).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_errors_under_a_sawtooth_are_those_of_the_smooth_part(seed):
    random, hessian = np.random.default_rng(seed), np.array([[400.0, 150.0], [150.0, 200.0]])
    teeth = 100 * random.normal(size=(6, 2))

    def fun(x):
        return 20 + (x - 1) @ hessian @ (x - 1) / 2 + 0.1 * np.sum(teeth @ x % 1)

    result = newton(fun, [1.5, 0.7])
    assert result.success
    expected = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert (np.abs(result.x - 1) < expected).all()
    assert standard_errors(result, kind="nll") == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("seed", range(5))
def test_noise_that_is_drawn_afresh_is_averaged_out(seed):
    random, hessian = np.random.default_rng(seed), np.array([[4.0, 1.0], [1.0, 2.0]])
    result = newton(lambda x: (x - 1) @ hessian @ (x - 1) / 2 + 0.01 * random.normal(), [3.0, -2.0])
    assert result.success
    assert "fitted" in result.message
    assert (result.x - 1) @ hessian @ (result.x - 1) / 2 < 0.01
    assert result.hess.diagonal() == pytest.approx(hessian.diagonal(), rel=0.3)


def test_ripples_are_not_taken_for_jumps():
    def fun(x):
        return 1 + x @ x + 1e-3 * np.sin(300 * x).sum()

    result = newton(fun, [2.0, -1.0])
    assert result.success
    assert np.abs(2 * result.x + 0.3 * np.cos(300 * result.x)).max() < 1e-5


@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 4))
def test_the_regression_finds_a_quadratic_under_noise_and_outliers(seed, size):
    random = np.random.default_rng(seed)
    gradient, root = random.normal(size=size), random.normal(size=(size, size))
    points = random.uniform(-1, 1, (400, size))
    values = points @ gradient + np.sum((points @ root) ** 2, axis=1) / 2
    values += 0.01 * random.normal(size=400) + (np.arange(400) < 4)
    fit = fit_quadratic(points, values)
    assert fit.gradient == pytest.approx(gradient, abs=0.02)
    assert fit.hessian == pytest.approx(root @ root.T, abs=6 * fit.error)
    assert 0.005 < fit.scatter < 0.02
