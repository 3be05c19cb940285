"""The looser forms of input that scipy's own readers take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    Bounds,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
)

import scipy_newton as sn
from scipy_newton._core.inputs import read_inner_point
from scipy_newton._core.returns import as_numbers, as_vector, joined
from scipy_newton._driver.structure_options import read_hess_inv0
from tests.support import START, run


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": np.array([[None, 0.5], [0, None]], dtype=float)},
        {"bounds": [(np.nan, 0.5), (0, np.nan)]},
        {"bounds": Bounds([np.nan, 0], [0.5, np.nan])},
        {"bounds": pd.DataFrame({"low": [None, 0], "high": [0.5, None]})},
        {"bounds": np.ma.masked_equal([[9, 0.5], [0, 9]], 9)},
        {"constraints": NonlinearConstraint(lambda x: x, [np.nan, 0], [0.5, np.nan])},
    ],
)
def test_nan_is_no_limit_and_gets_a_warning_at_the_users_line(limits):
    with pytest.warns(OptimizeWarning, match="NaN, first at index 0") as caught:
        result = minimize(rosen, [0.0, 0.0], method=sn.newton, **limits)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


BUDGET = {"type": "ineq", "fun": lambda x: 1 - x.sum()}


@pytest.mark.parametrize("key", ["name", "label", "tags", "description", 3, "function_name"])
def test_a_constraint_may_carry_a_label(key):
    assert run(rosen, [0.0, 0.0], constraints=BUDGET | {key: "budget"}).success


@pytest.mark.parametrize(
    ("key", "meant"), [("jacobian", "jac"), ("Jac", "jac"), ("arg", "args"), ("agrs", "args")]
)
def test_a_near_miss_of_a_key_gets_a_warning(key, meant):
    with pytest.warns(OptimizeWarning, match=f"Did you mean '{meant}'"):
        assert run(rosen, [0.0, 0.0], constraints=BUDGET | {key: None}).success


@pytest.mark.parametrize("one", [1, np.int64(1), np.array([True])])
def test_one_and_zero_stand_for_true_and_false(one):
    assert sn.newton(lambda x: (rosen(x), rosen_der(x)), START, jac=one, final_hessian=one).success
    assert sn.newton(rosen, START, jac=0 * one, hess=False, hessp=False, vectorized=0 * one).success


@pytest.mark.parametrize("name", ["eps", "finite_diff_rel_step"])
def test_a_zero_step_is_the_default(name):
    assert_array_equal(run(rosen, START, {name: 0}).x, run(rosen, START).x)
    assert_allclose(run(rosen, START, {name: [0, 1e-6]}).x, 1, atol=1e-6)


def test_an_array_of_size_one_is_a_number():
    options = {"maxiter": 9, "gtol": 1e-3, "eps": 1e-6, "initial_trust_radius": 0.1, "workers": 1}
    arrays = {name: np.array([[value]]) for name, value in options.items()}
    assert_array_equal(run(rosen, START, arrays).x, run(rosen, START, options).x)


def test_cobylas_options_are_honoured():
    result = run(rosen, [0.0, 0.0], {"rhobeg": 1e-3, "catol": 0, "final_tr_radius": 1e-9})
    assert result.success and result.history["step"][1] <= 1e-3


def test_a_masked_entry_is_nan_inside_a_list_too():
    returned = [np.ma.log(np.array([-1.0])), np.ma.masked, 2.0]
    assert_array_equal(as_vector(returned, 3, "jac"), [np.nan, np.nan, 2])
    assert_array_equal(joined(returned), [np.nan, np.nan, 2])
    assert_array_equal(as_numbers([np.ma.log([-1.0, 1.0])], "hess"), [[np.nan, 0]])


def test_messages_use_a_series_labels():
    start = pd.Series([1.0, 1.0], index=["rate", "un\nused"])
    assert r"x['un\nused']" in sn.newton(lambda x: (x[0] - 2) ** 2, start).message


def test_hess_inv0_is_inverted_over_the_variables_that_move():
    hessian = rosen_hess(np.ones(3))
    inverse = np.full((3, 3), np.nan)
    inverse[:2, :2] = np.linalg.inv(hessian[:2, :2])
    variables = read_inner_point(np.ones(3), [(0, 2), (0, 2), (1, 1)])
    assert_allclose(read_hess_inv0(inverse, variables), hessian[:2, :2])


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", sn.newton])
def test_hess_inv0_takes_any_methods_hess_inv(method):
    given = minimize(rosen, START, method=method).hess_inv
    found = read_hess_inv0(given, read_inner_point(START, None))
    dense = given.todense() if hasattr(given, "todense") else given
    assert_allclose(found @ dense, np.eye(2), atol=1e-8)


@pytest.mark.parametrize("given", [-np.eye(2), np.eye(3), "identity", np.full((2, 2), np.nan)])
def test_a_bad_hess_inv0_is_left_out_with_a_warning(given):
    with pytest.warns(OptimizeWarning, match="`hess_inv0` is not used"):
        assert run(rosen, START, {"hess_inv0": given}).success
