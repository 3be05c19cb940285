"""Confirming a minimum costs one Hessian and a few calls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, logsumexp, softmax

from scipy_newton import curve_fit, least_squares, newton, profile
from tests.support import Recorded


class Logistic:
    def __init__(self, seed, size):
        random = np.random.default_rng(seed)
        self.design = random.normal(size=(40 * size, size))
        self.y = random.random(40 * size) < expit(self.design @ random.normal(0, 0.4, size))

    def fun(self, x):
        return np.logaddexp(0, self.design @ x).sum() - self.y @ (self.design @ x)

    def jac(self, x):
        return (expit(self.design @ x) - self.y) @ self.design


def test_a_restart_at_the_answer_takes_one_hessian():
    calls = []
    for seed in range(7):
        problem = Logistic(seed, 10)
        calls.append(newton(problem.fun, newton(problem.fun, np.zeros(10)).x).nfev)
    assert np.median(calls) <= 10 * 13 / 2 + 50


@pytest.mark.parametrize("size", [4, 10, 30])
def test_skipping_the_last_hessian_costs_no_more(size):
    problem = Logistic(0, size)
    whole, lean = (newton(problem.fun, np.zeros(size), final_hessian=on) for on in (True, False))
    assert lean.success
    assert lean.nfev <= whole.nfev


@pytest.mark.parametrize("size", [20, 100])
def test_a_convex_fit_in_a_ball_converges_fast(size):
    problem = Logistic(1, size)
    ball = {"type": "ineq", "fun": lambda x: 0.25 - x @ x, "jac": lambda x: -2 * x}
    result = newton(problem.fun, np.zeros(size), jac=problem.jac, constraints=ball)
    assert result.success
    assert result.nit <= 25
    assert_allclose(problem.jac(result.x), -2 * result.multipliers[0] * result.x, atol=1e-5)


def test_a_gradient_in_single_precision_needs_no_hessian_from_values():
    for seed in range(8):
        random = np.random.default_rng(seed)
        design = random.normal(size=(300, 20)).astype(np.float32)
        scores = design @ random.normal(0, 0.5, (20, 3)) + random.gumbel(size=(300, 3))
        chosen = np.eye(3, dtype=np.float32)[scores.argmax(axis=1)]

        def loss(x, design=design, chosen=chosen):
            weights = x.astype(np.float32).reshape(20, 3)
            logits = design @ weights
            value = np.mean(logsumexp(logits, axis=1) - (logits * chosen).sum(axis=1))
            slopes = design.T @ (softmax(logits, axis=1) - chosen) / 300 + weights / 500
            return float(value + np.sum(weights**2) / 1000), slopes.ravel().astype(float)

        result = newton(loss, np.zeros(60), jac=True)
        assert result.success
        assert result.nfev < 60 * 61 / 2


def test_a_profile_keeps_the_pattern_of_a_sparse_fit():
    """A slope that 100 lines share, each with an intercept of its own."""
    t, random = np.linspace(-1, 1, 5), np.random.default_rng(0)
    y = 2 * t + random.normal(size=(100, 5))
    residuals = Recorded(lambda p: (p[0] * t + p[1:, None] - y).ravel())
    pattern = sparse.hstack([np.ones((500, 1)), sparse.kron(sparse.eye(100), np.ones((5, 1)))])
    fit = least_squares(residuals, np.ones(101), jac_sparsity=pattern)
    found = profile(residuals, fit, kind="chi2", parameters=[0])
    assert_allclose(found.upper - found.estimates, 1.959964 / np.sqrt(100 * t @ t), rtol=1e-3)
    assert residuals.calls < 300


@pytest.mark.parametrize("seed", range(5))
def test_the_rounding_at_a_wild_start_is_not_taken_for_noise_at_the_answer(seed):
    t = np.linspace(0, 4, 15)
    y = 1e6 * (t + np.random.default_rng(seed).normal(size=15))
    line, covariance = np.polyfit(t, y, 1, cov=True)
    found, errors = curve_fit(lambda x, a, b: a + b * x, 1.7e9 + t, y, [0, 1e6])
    assert_allclose([found[1], errors[1, 1]], [line[0], covariance[0, 0]], rtol=1e-3)
