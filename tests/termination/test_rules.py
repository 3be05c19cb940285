"""Small problems with a closed form, each for one rule of the stopping test."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import scipy_newton
from scipy_newton import Status, newton
from tests.support import Recorded

MATRIX = np.array([[3.0, 1], [1, 2]])


def bowl(x):
    return 1 + (x - 1) @ MATRIX @ (x - 1) / 2


def bowl_gradient(x):
    return MATRIX @ (x - 1)


def calls_after_the_last_step(result):
    return result.nfev - result.history["nfev"][-1]


@pytest.mark.parametrize("hess", [None, lambda x: MATRIX])
def test_one_call_confirms_a_quadratic_minimum(hess):
    result = newton(bowl, [3.0, -2], jac=bowl_gradient, hess=hess)
    assert result.success
    assert calls_after_the_last_step(result) == 1


def test_one_side_is_enough_to_check_a_given_hessian():
    result = newton(bowl, [1.0, 1], jac=bowl_gradient, hess=lambda x: 1.001 * MATRIX)
    assert result.success
    assert result.nfev == 2


@pytest.mark.parametrize(
    ("jac", "start", "most_calls"), [(bowl_gradient, [1 / 3, -1 / 3], 2), (None, [3.0, -2], 4)]
)
def test_a_regular_minimum_on_a_constraint_is_not_searched(jac, start, most_calls):
    result = newton(bowl, start, jac=jac, constraints=LinearConstraint([[1, 1]], 0, 0))
    assert_allclose(result.x, [1 / 3, -1 / 3], atol=1e-7)
    assert calls_after_the_last_step(result) <= most_calls


def test_a_textbook_method_reports_its_gradient_test():
    result = scipy_newton.pure_newton(bowl, [3.0, -2], jac=bowl_gradient, gtol=1e-3)
    assert "gtol=0.001 is met" in result.message


def test_a_textbook_method_heeds_another_tolerance_beside_gtol():
    result = scipy_newton.gradient_descent(bowl, [3.0, -2], jac=bowl_gradient, gtol=1e-9, ftol=1e-3)
    assert "ftol=0.001 is met" in result.message


def test_wrong_products_get_a_warning():
    result = newton(bowl, [3.0, -2], hessp=lambda x, p: 1.5 * MATRIX @ p)
    assert_allclose(result.x, 1, atol=1e-5)
    assert "do not trust `hess_inv`" in result.message


@pytest.mark.parametrize("start", [3.0, 0.3])
def test_a_kink_in_one_variable_is_a_minimum_for_a_textbook_method(start):
    result = scipy_newton.trust_exact(lambda x: abs(x[0] - 0.3) + x[0] ** 2 / 9 + 1, [start])
    assert result.success
    assert not result.smooth
    assert_allclose(result.x, 0.3, atol=1e-6)


def test_constraints_beyond_the_domain_are_not_said_to_conflict():
    beyond = LinearConstraint([[1, 0]], 3, np.inf)
    result = newton(lambda x: bowl(x) if x[0] <= 2 else math.nan, [2.0, 0], constraints=beyond)
    assert result.status is Status.NOT_FINITE
    assert "Stopped short of meeting" in result.message


@pytest.mark.parametrize("factor", [-2, 0])
def test_a_wrong_jacobian_is_blamed_before_the_constraints(factor):
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: factor * x[None])
    result = newton(bowl, [3.0, 2], jac=bowl_gradient, constraints=circle)
    assert "gradient is wrong" in result.message


def test_every_wrong_entry_is_named():
    result = newton(bowl, [3.0, -2], jac=lambda x: bowl_gradient(x) + np.array([5, -4]))
    assert "also wrong: jac[" in result.message


def test_every_wrong_entry_of_a_small_gradient_is_found():
    bias = np.isin(np.arange(30), [1, 9, 17]) * 1e-3
    scales = np.where(bias, 1e-2, 1.0)
    result = newton(lambda x: 1 + scales @ x**2, np.ones(30), jac=lambda x: 2 * scales * x + bias)
    assert all(f"jac[{index}]" in result.message for index in (1, 9, 17))


def test_a_wrong_operator_is_named():
    result = scipy_newton.least_squares(
        lambda x: np.append(MATRIX @ x - 1, 1),
        [3.0, -2],
        jac=lambda x: aslinearoperator(np.vstack([-MATRIX, [1, 1]])),
    )
    assert not result.success
    assert "is given for" in result.message


def test_a_direction_that_fails_is_not_replaced_in_a_textbook_method():
    result = scipy_newton.damped_newton(lambda x: np.cos(x[0]) + x[1] ** 2, [0.5, 0.0])
    assert result.status is Status.STALLED
    assert "does not lead downhill" in result.message
    assert_allclose(result.x, [0.5, 0], atol=1e-6)


def test_minus_infinity_just_downhill_is_a_pole():
    result = newton(lambda x: -math.inf if x[0] <= 1 else x[0] ** 2, [1 + 1e-12])
    assert result.status is Status.UNBOUNDED
    assert "-inf" in result.message


@pytest.mark.parametrize("size", [1, 2])
def test_a_slow_asymptote_with_nothing_determined_is_unbounded(size):
    result = newton(lambda x: np.sum(x**-0.1), np.ones(size), bounds=(1e-3, None))
    assert result.status is Status.UNBOUNDED
    assert result.x.max() < 1e20


def test_a_slow_asymptote_beside_a_bowl_ends_at_its_limit():
    result = newton(lambda x: 1 / x[0] + (x[1] - 1) ** 2, [1.0, 0], bounds=[(0.1, None), (-5, 5)])
    assert result.success
    assert result.flat.tolist() == [True, False]
    assert result.fun < 1e-12


def test_a_bound_determines_a_variable_beside_an_asymptote():
    result = newton(lambda x: 1 + np.exp(-x[0]) + x[1], [0.0, 1], bounds=[(None, None), (0, 5)])
    assert result.success
    assert result.flat.tolist() == [True, False]


def test_an_exponential_is_followed_only_until_it_underflows():
    result = newton(lambda x: np.exp(-x[0]), [500.0], jac=lambda x: -np.exp(-x))
    assert result.status is Status.UNBOUNDED
    assert result.fun > 1e-270


def test_an_equation_whose_root_is_at_infinity_ends_there():
    result = scipy_newton.root(lambda x: [1 / x[0], x[1] - 1], [1.0, 0.0])
    assert not result.success
    assert result.x[0] < 1e16


def test_an_infeasible_point_says_nothing_of_how_far_f_falls():
    limits = [
        NonlinearConstraint(lambda x: x[0], 100, 100),
        NonlinearConstraint(lambda x: x[1] ** 2, 4, 4),
    ]
    with np.errstate(over="ignore"):
        result = newton(lambda x: -np.exp(x[0]), [1.0, 1e3], constraints=limits)
    assert result.success
    assert_allclose(np.abs(result.x), [100, 2])


def test_a_falling_exponential_is_given_up_long_before_it_overflows():
    with np.errstate(over="ignore"):
        result = newton(lambda x: -np.exp(x[0]), [0.0])
    assert result.status is Status.UNBOUNDED
    assert result.fun > -1e100


@pytest.mark.parametrize("angle", [0.2, 2.42])
def test_a_fall_that_rounding_hides_far_out_is_no_minimum(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def fun(x):
        along, across = turn @ x
        return across**2 - np.log1p(along**2)

    assert not newton(fun, [1.0, 0.5], maxiter=300).success


def test_scatter_is_no_reason_to_search_far_away():
    random = np.random.default_rng(0)
    fun = Recorded(lambda x: 1e-3 * (x[1] - 1) ** 2 + 1 + 1e-7 * random.normal())
    result = newton(fun, [1.0, 0])
    assert result.success
    assert result.flat.tolist() == [True, False]
    assert np.abs(fun.points).max() < 100


def test_a_huge_scale_is_not_flat_when_it_starts_at_its_best():
    result = newton(lambda x: (x[0] / 1e15) ** 2 + (x[1] - 1) ** 2 + 1, [0.0, 0])
    assert not result.singular
    assert_allclose(result.hess_inv[0, 0], 1e30 / 2, rtol=1e-2)


def test_many_quartic_directions_are_not_measured_in_pairs():
    result = newton(lambda x: 1 + np.sum(x**4), np.zeros(40), jac=lambda x: 4 * x**3)
    assert result.success
    assert result.nfev < 40**2


def test_a_textbook_method_takes_no_step_once_gtol_is_met():
    assert scipy_newton.pure_newton(bowl, [1.001, 1], jac=bowl_gradient, gtol=0.01).nit == 0


@pytest.mark.parametrize("error", [ValueError, AssertionError, KeyError])
def test_an_error_at_a_probe_ends_that_probe_and_is_reported(error):
    def fun(x):
        if abs(x[1]) > 1e-4:
            raise error("a check of the user's")
        return 1 + (x[0] - 1) ** 2

    result = newton(fun, [1.0, 0], jac=lambda x: np.array([2 * (x[0] - 1), 0]), hess=diagonal(2, 0))
    assert result.success
    assert f"""raised {error.__name__}("a check of the user's")""" in result.message


def diagonal(*entries):
    return lambda x: np.diag(np.array(entries, dtype=float))


def test_two_level_axes_are_blended():
    def fun(x):
        return (x[0] - 1) ** 2 + 1 + x[1] ** 2 * x[2]

    assert newton(fun, [0.0, 0, 0], bounds=(-2, 2)).fun == pytest.approx(-7)


def test_a_gradient_that_fails_nearby_leaves_a_quartic_minimum_standing():
    def jac(x):
        return 4 * x**3 if np.abs(x).max() < 1e-3 else np.full(2, np.nan)

    result = newton(lambda x: 1 + np.sum(x**4), [0.0, 0], jac=jac)
    assert result.success
    assert result.singular


def test_a_gradient_is_never_differenced_far_from_a_curved_line_of_minima():
    for seed in range(10):
        jac = Recorded(lambda x: 4 * (x @ x - 1) * x)
        start = np.random.default_rng(seed).normal(size=20)
        result = newton(lambda x: (x @ x - 1) ** 2, start, jac=jac, tol=1e-7)
        assert result.success
        assert np.abs(jac.points).max() < 100


def test_a_tight_gradient_tolerance_is_met_by_steps_that_f_cannot_show():
    def fun(x):
        return 1e3 + rosen(x)

    result = newton(fun, [-1.2, 1], jac=rosen_der, gtol=1e-13)
    assert np.abs(result.jac).max() <= 1e-13


def test_noise_on_a_level_function_hides_nothing():
    random = np.random.default_rng(0)
    result = newton(lambda x: 1e-3 * random.normal(), [0.0, 0.0])
    assert result.success
    assert result.flat.all()


def test_a_tolerance_spares_the_descent_from_nearby():
    results = [
        newton(lambda x: 1 + np.sum(x**4), start, jac=lambda x: 4 * x**3, tol=1e-9)
        for start in 2 * np.random.default_rng(0).normal(size=(15, 2))
    ]
    assert sum("gtol" in result.message for result in results) >= 10
    assert np.median([result.nfev + result.njev for result in results]) <= 100


def test_a_regular_minimum_far_out_is_not_searched_on_the_way_back():
    result = newton(lambda x: bowl(x / 1e9), [0.0, 0], jac=lambda x: bowl_gradient(x / 1e9) / 1e9)
    assert_allclose(result.x, 1e9)
    assert calls_after_the_last_step(result) < 10


def test_a_large_problem_with_idle_variables_is_a_flagged_success():
    used = np.arange(600) < 598
    result = newton(
        lambda x: 1 + np.sum(used * (x - 1) ** 2),
        np.full(600, 1e-5),
        jac=lambda x: 2 * used * (x - 1),
        hessp=lambda x, p: 2 * used * p,
    )
    assert result.success
    assert result.singular
    assert not result.flat[used].any()
