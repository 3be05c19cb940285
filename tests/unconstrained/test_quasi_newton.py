"""A dense Hessian is measured only when it pays, and once at the end."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from scipy_newton import newton, standard_errors


class Logistic:
    def __init__(self, size, change=0.0, dtype=float):
        random = np.random.default_rng(size)
        design = random.normal(size=(4 * size + 200, size))
        self.labels = random.random(len(design)) < expit(design.sum(axis=1) / np.sqrt(size))
        self.design = (design + change * random.normal(size=design.shape)).astype(dtype)
        self.start = np.zeros(size)

    def pair(self, x):
        x = x.astype(self.design.dtype)
        scores = self.design @ x
        value = np.logaddexp(0, scores).sum() - scores[self.labels].sum() + x @ x
        return value, self.design.T @ (expit(scores) - self.labels) + 2 * x

    def fun(self, x):
        return self.pair(x)[0]

    def hess(self, x):
        chances = expit(self.design @ x)
        return self.design.T * (chances * (1 - chances)) @ self.design + 2 * np.eye(x.size)

    def least(self):
        options = {"ftol": 0, "gtol": 1e-9}
        return minimize(self.pair, self.start, jac=True, method="L-BFGS-B", options=options).fun


def test_an_easy_problem_costs_its_steps_and_one_hessian():
    problem = Logistic(100)
    result = newton(problem.pair, problem.start, jac=True)
    assert (result.success, result.curvature_check) == (True, "hessian")
    assert_allclose(result.fun, problem.least(), rtol=1e-12)
    assert_allclose(result.hess, problem.hess(result.x), atol=1e-2)
    assert result.nfev < 100 + 50


def test_the_same_holds_from_values():
    problem = Logistic(30)
    result = newton(problem.fun, problem.start)
    assert result.success
    assert_allclose(result.hess, problem.hess(result.x), atol=5e-2)
    assert result.nfev < 30 * 35 / 2 + 20 * 31


def test_an_ill_conditioned_problem_still_gets_newtons_method():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    matrix = turn * np.logspace(0, 7, 20) @ turn.T
    result = newton(lambda x: (x @ matrix @ x / 2 + x.sum(), matrix @ x + 1), np.ones(20), jac=True)
    assert result.success
    assert_allclose(result.x, -np.linalg.solve(matrix, np.ones(20)), atol=1e-5)
    assert result.nfev < 7 * 20


def test_single_precision_costs_one_hessian_too():
    problem = Logistic(40, dtype=np.float32)
    result = newton(problem.pair, problem.start, jac=True, tol=1e-3)
    assert result.success
    assert_allclose(result.fun, Logistic(40).least(), rtol=1e-5)
    assert result.nfev < 4 * 40


@pytest.mark.parametrize("bounds", [None, [(0.1, None)] * 60])
def test_the_last_hessian_can_be_skipped(bounds):
    problem = Logistic(60)
    full = newton(problem.pair, problem.start, jac=True, bounds=bounds)
    result = newton(problem.pair, problem.start, jac=True, bounds=bounds, final_hessian=False)
    assert (result.success, result.curvature_check) == (True, "lanczos")
    assert_allclose(result.fun, full.fun, rtol=1e-12)
    assert result.nfev < 50
    with pytest.raises(ValueError, match="final_hessian"):
        standard_errors(result, kind="nll")


def test_lanczos_steps_find_a_saddle_that_the_path_never_leaves():
    problem = Logistic(40)

    def pair(x):
        value, gradient = problem.pair(x[1:])
        return value + 20 * (x[0] ** 2 - 1) ** 2, np.append(80 * x[0] * (x[0] ** 2 - 1), gradient)

    result = newton(pair, np.zeros(41), jac=True, final_hessian=False)
    assert result.success
    assert_allclose(abs(result.x[0]), 1, rtol=1e-6)


def test_a_refit_needs_no_hessian():
    first = newton(Logistic(50).pair, np.zeros(50), jac=True)
    changed = Logistic(50, change=0.01)
    result = newton(changed.pair, first.x, jac=True, hess_inv0=first.hess_inv, final_hessian=False)
    assert result.success
    assert_allclose(result.fun, changed.least(), rtol=1e-12)
    assert result.nfev <= 20


@pytest.mark.parametrize("factor", [1e-12, 1e8])
@pytest.mark.parametrize("final_hessian", [False, True])
def test_a_misleading_warm_start_costs_only_calls(factor, final_hessian):
    problem = Logistic(20)
    options = {"hess_inv0": factor * np.eye(20), "final_hessian": final_hessian}
    result = newton(problem.pair, problem.start, jac=True, **options)
    assert result.success
    assert_allclose(result.fun, problem.least(), rtol=1e-10)


def test_a_small_maxiter_is_not_all_spent_on_secant_steps():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    matrix = turn * np.logspace(0, 5, 40) @ turn.T
    result = newton(lambda x: (x @ matrix @ x / 2, matrix @ x), np.ones(40), jac=True, maxiter=20)
    assert result.success
