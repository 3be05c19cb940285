"""At a kink, the result and the options mean what they do elsewhere."""

import pickle

import numpy as np
import pytest
from scipy.optimize import rosen

import scipy_newton
from scipy_newton import Status
from tests.support import START, Recorded, run

CURVATURE = np.array([[2.0, 0.3, 0.1], [0.3, 3.0, 1.0], [0.1, 1.0, 5.0]])
ANSWER, FIRST = np.array([1.0, -2.0, 3.0]), np.array([4.0, 1.0, -1.0])


def fun(x):
    return 7 + 4 * abs(x[0] - 1) + (x - ANSWER) @ CURVATURE @ (x - ANSWER) / 2


def jac(x):
    return CURVATURE @ (x - ANSWER) + [4 * np.sign(x[0] - 1), 0, 0]


@pytest.fixture(scope="module")
def plain():
    return run(fun, FIRST)


@pytest.mark.parametrize("gradient", [None, jac])
def test_the_other_variables_keep_their_hessian(gradient):
    result = run(fun, FIRST, jac=gradient)
    assert result.success
    assert not result.smooth
    assert result.kinked.tolist() == [True, False, False]
    assert result.hess[1:, 1:] == pytest.approx(CURVATURE[1:, 1:], rel=1e-3)
    assert result.hess_inv[1:, 1:] == pytest.approx(np.linalg.inv(CURVATURE[1:, 1:]), rel=1e-3)
    assert np.isnan(result.hess_inv[0]).all()


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 10, 15, 17, 27, 50, 55])
def test_the_hessian_of_a_table_is_measured_above_its_kinks(seed):
    data, grid = np.random.default_rng(seed).normal(0.3, 1.2, 100), np.linspace(-6, 6, 60)

    def likelihood(p):
        return np.interp((data - p[0]) / p[1], grid, grid**2 / 2).sum() + 100 * np.log(p[1])

    result = run(likelihood, [0.5, 1.0], bounds=[(None, None), (0.01, None)])
    assert result.success
    assert result.smooth
    errors = np.sqrt(np.diag(result.hess_inv))
    assert errors == pytest.approx(data.std() / np.sqrt([100, 200]), rel=0.15)


def test_a_lone_kink_is_not_small_beside_a_large_constant():
    assert run(lambda x: fun(x) + 1e6, FIRST).kinked.tolist() == [True, False, False]


def test_the_words_name_the_kink(plain):
    assert "kink" in plain.message
    assert "x[0]" in plain.message
    assert plain.method.endswith("then a bundle method at a kink")
    assert pickle.loads(pickle.dumps(plain)).kinked[0]


def test_a_kink_is_never_called_flat():
    for start in 3 * np.random.default_rng(0).normal(size=(5, 2)):
        result = run(lambda x: abs(x[0] - 1) + x[1] ** 2, start)
        assert result.success
        assert not result.flat.any()


def test_a_variable_that_does_nothing_is_flat_beside_a_kink():
    result = run(lambda x: abs(x[0] - x[2]) + (x[2] - 1) ** 2, FIRST)
    assert result.success
    assert result.flat.tolist() == [False, True, False]
    assert abs(result.x[1] - FIRST[1]) < 1


def test_a_fixed_variable_is_not_kinked():
    result = run(lambda x: fun(x[1:]), [0, *FIRST], bounds=[(0, 0)] + [(None, None)] * 3)
    assert result.kinked.tolist() == [False, True, False, False]


def test_every_iterate_is_seen_and_is_lower():
    counted, seen = Recorded(fun), []
    result = run(counted, FIRST, callback=lambda x: seen.append(fun(x)))
    assert result.nfev == counted.calls
    assert seen == result.history["fun"][1:].tolist()
    assert len(seen) == result.nit
    assert (np.diff(seen) <= 0).all()
    assert result.fun == seen[-1] == fun(result.x)


def test_budgets_hold_during_the_finish(plain):
    result = run(fun, FIRST, {"maxiter": plain.nit - 2})
    assert (result.status, result.nit) == (Status.BUDGET, plain.nit - 2)
    assert "bundle" in result.method
    result = run(fun, FIRST, {"maxfev": plain.nfev - 40})
    assert result.status is Status.BUDGET
    assert result.nfev <= plain.nfev - 40


def test_a_budget_that_ends_at_the_answer_skips_the_hessian(plain):
    result = run(fun, FIRST, {"maxfev": plain.nfev - 1})
    assert result.success
    assert np.isnan(result.hess).all()


def test_a_callback_can_stop_the_finish(plain):
    def stop(intermediate_result):
        if intermediate_result.nit == plain.nit - 1:
            raise StopIteration

    assert run(fun, FIRST, callback=stop).status is Status.CALLBACK


def test_no_step_is_longer_than_the_limit():
    options = {"max_trust_radius": 0.2, "return_all": True}
    result = run(lambda x: 10 * abs(x[0] - x[1]) + (x[0] - 3) ** 2, [0.1, 0.0], options)
    assert result.success
    assert np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1).max() <= 0.2


def test_a_tolerance_ends_the_finish_early():
    def valley(x):
        return 2 * abs(x @ x - 1) - x[0]

    whole, early = (run(valley, [0.1, 1.2], options) for options in ({}, {"ftol": 1e-5}))
    assert early.success
    assert "ftol" in early.message
    assert early.nfev < whole.nfev
    assert early.fun == pytest.approx(-1, abs=1e-3)


def test_a_smooth_problem_is_left_alone():
    result = run(rosen, START)
    assert result.smooth
    assert not result.kinked.any()
    assert "bundle" not in result.method


def test_a_textbook_method_still_stops_at_a_kink():
    result = scipy_newton.trust_exact(lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, START)
    assert not result.success
    assert "bundle" not in result.method
