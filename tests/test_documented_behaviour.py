"""Statements that the guides make in words, with no code beside them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.optimize import LinearConstraint, minimize, rosen

import scipy_newton
from scipy_newton import adapters, batch, newton

TIME = np.linspace(0, 4, 20)


def test_a_star_on_hess_inv_is_entrywise():
    inverse = newton(lambda x: x[0] ** 2 + 2 * x[1] ** 2, [1.0, 1.0]).hess_inv
    assert_allclose(inverse * [2, 4], np.eye(2), atol=1e-6)
    assert_allclose(inverse @ [2, 4], [1, 1], rtol=1e-6)


def test_only_a_callback_with_a_state_stops_by_returning_true():
    assert newton(rosen, [0.0, 0.0], callback=lambda intermediate_result: True).success
    stopped = newton(rosen, [0.0, 0.0], callback=lambda x, state=None: True)
    assert stopped.status == scipy_newton.Status.CALLBACK


def test_the_maxfev_of_curve_fit_leaves_out_differences():
    calls = []

    def decay(t, height, rate):
        calls.append(t)
        return height * np.exp(-rate * t)

    with pytest.raises(RuntimeError):
        scipy_newton.curve_fit(decay, TIME, 3 * np.exp(-0.7 * TIME), maxfev=3)
    assert len(calls) > 3


def test_which_results_have_errors_without_a_final_hessian():
    data = np.array([1.0, 2.0, 3.0, 6.0])
    fit = newton(scipy_newton.SumOfSquares(lambda x: x - data), [0.0], final_hessian=False)
    assert_allclose(scipy_newton.standard_errors(fit), stats.sem(data), rtol=1e-6)
    model = scipy_newton.GLM(np.ones((4, 1)), data, "poisson")
    fit = newton(model, [0.0], final_hessian=False)
    assert_allclose(scipy_newton.standard_errors(fit), data.sum() ** -0.5, rtol=1e-6)
    fit = newton(lambda x: np.cosh(x).sum(), np.ones(30), jac=np.sinh, final_hessian=False)
    with pytest.raises(ValueError, match="final_hessian=False"):
        scipy_newton.standard_errors(fit, kind="nll")


def test_a_refit_needs_no_hessian():
    random = np.random.default_rng(0)
    design, data = random.normal(size=(400, 50)), random.normal(size=400)

    def loss(x, data):
        residuals = design @ x - data
        return np.log(np.cosh(residuals)).sum(), design.T @ np.tanh(residuals)

    fit = newton(loss, np.zeros(50), (data,), jac=True)
    changed = data + 0.01 * random.normal(size=400)
    refit = newton(loss, fit.x, (changed,), jac=True, hess_inv0=fit.hess_inv, final_hessian=False)
    assert refit.success and refit.nfev <= 20


def test_a_constrained_refit_is_cheaper():
    random = np.random.default_rng(0)
    factors = random.normal(0.05, 0.1, (30, 3))
    covariance = factors @ factors.T + 0.04 * np.eye(30)

    def ratio(w, mean):
        return -(mean @ w) / np.sqrt(w @ covariance @ w)

    limits = {"bounds": (0, 1), "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    mean = random.normal(0.08, 0.02, 30)
    first = newton(ratio, np.full(30, 1 / 30), (mean,), **limits)
    mean += random.normal(0, 0.001, 30)
    hints = {"hess_inv0": first.hess_inv, "final_hessian": False}
    second = newton(ratio, first.x, (mean,), **limits, **hints)
    assert second.success and second.nfev < first.nfev


def test_a_dense_row_does_no_harm_to_a_large_problem():
    data = np.sin(np.linspace(0, 9, 20_000))
    weights = newton(
        lambda w: np.sum((w - data) ** 2),
        np.zeros(data.size),
        jac=lambda w: 2 * (w - data),
        bounds=(0, None),
        constraints=LinearConstraint(np.ones(data.size), 100, 100),
    )
    assert weights.success and (weights.x[data < 0.5] == 0).all()


def test_a_simulator_that_fails_now_and_then():
    random = np.random.default_rng(0)

    def simulate(x):
        if random.uniform() < 0.05:
            raise TimeoutError("The solver did not converge.")
        return rosen(x)

    assert_allclose(newton(simulate, [-1.2, 1.0], domain_errors=TimeoutError).x, 1, atol=1e-3)


def test_a_model_that_raises_outside_its_domain():
    def saturation(times, level, delay):
        return [level * math.sqrt(t + delay) for t in times]

    data = saturation(TIME, 2.0, 0.01)
    best, _ = scipy_newton.curve_fit(saturation, TIME, data, [1.0, 1.0], domain_errors=ValueError)
    assert_allclose(best, [2.0, 0.01], rtol=1e-5)


def test_unix_times_need_no_centring():
    steps = np.arange(5.0)
    (_, slope), _ = scipy_newton.curve_fit(lambda t, a, b: a + b * t, 1.7e9 + steps, steps)
    assert_allclose(slope, 1, rtol=1e-5)


def test_rows_of_starts_find_the_lowest_minimum():
    def waves(p):
        return np.cos(3 * p[0]) + (p[0] - 1) ** 2

    fits = batch.minimize(waves, np.linspace(-3, 3, 20)[:, None])
    lowest = optimize.minimize_scalar(lambda x: waves([x]), bounds=(0.5, 1.5)).fun
    assert_allclose(fits.fun[fits.success].min(), lowest, rtol=1e-6)


def test_global_searches_keep_their_bounds():
    def wells(x):
        return np.sum(x**4 - 16 * x**2 + 5 * x)

    bounds = [(-5, 5), (-2.8, 5)]
    local = {"method": newton, "bounds": bounds, "options": {"final_hessian": False}}
    sampled = {"minimizer_kwargs": adapters.for_shgo(), "sampling_method": "sobol"}
    results = [
        optimize.dual_annealing(wells, bounds, maxiter=50, minimizer_kwargs=local, seed=1),
        optimize.basinhopping(wells, [3, 3], 25, stepsize=6, minimizer_kwargs=local, seed=1),
        optimize.shgo(wells, bounds, **sampled),
    ]
    assert [result.x[1] for result in results] == [-2.8] * 3
    rough = optimize.differential_evolution(wells, bounds, polish=False, seed=1)
    assert minimize(wells, rough.x, method=newton, bounds=bounds).success


def test_a_triangular_distribution_is_fitted_at_its_kink():
    sample = stats.triang.rvs(0.3, size=200, random_state=0)
    fitted = stats.triang.fit(sample, optimizer=adapters.for_distribution_fit())
    assert_allclose(fitted, [0.3, 0, 1], atol=0.1)


def test_arima_takes_the_adapter_in_method_kwargs():
    arima = pytest.importorskip("statsmodels.tsa.arima.model")
    results = []

    def recorded(*arguments, **options):
        results.append(newton(*arguments, **options))
        return results[-1]

    model = arima.ARIMA(np.random.default_rng(0).normal(size=80), order=(1, 0, 0))
    fit = model.fit(method_kwargs=adapters.for_statsmodels(recorded))
    assert results[0].success
    assert_allclose(fit.params, model.fit().params, atol=1e-3)
