"""What scipy documents, and existing code relies on without a second thought."""

import math
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import LinearConstraint, minimize, rosen

import scipy_newton
from scipy_newton import adapters, curve_fit, least_squares, newton, root
from tests.support import Recorded

START = [-1.2, 1.0]
TIME = np.linspace(0, 4, 20)
SIGNAL = 3 * np.exp(-0.7 * TIME) + 0.01 * np.cos(37 * TIME)


def decay(time, height, rate):
    return height * np.exp(-rate * time)


def misfit(p):
    return decay(TIME, *p) - SIGNAL


def test_lm_solves_more_equations_than_unknowns_by_least_squares():
    found = root(lambda x: [x[0] - 1, 10 * (x[0] - 2), x[0] - 10], [0.0], method="lm")
    assert found.success
    assert_allclose([found.x[0], found.cov_x[0, 0]], [211 / 102, 1 / 102])


def test_lm_fails_at_the_least_squares_point_of_a_square_system_with_no_root():
    equations = Recorded(lambda x: [x.sum() - 1, 10 * (x.sum() - 2)])
    found = root(equations, [0.0, 0.0], method="lm")
    assert not found.success and found.nfev == equations.calls
    assert_allclose(found.x.sum(), 201 / 101)


@settings(max_examples=10)
@given(st.floats(-10, -7), st.sampled_from(["lm", "hybr"]))
def test_root_takes_its_last_step(power, method):
    level = 10**power
    start = 1 - (level / 20) ** (1 / 3.5)
    found = root(lambda z: 30 * np.abs(1 - z) ** 3.5 - level, start, method=method)
    assert abs(found.fun[0]) < 1e-9 * level


def test_an_optional_state_is_passed_but_no_other_optional_argument():
    assert newton(rosen, START, callback=lambda x, state=None: state.nit == 3).nit == 3
    assert newton(rosen, START, callback=lambda x, opt_res=None: opt_res.nit == 3).nit == 3
    seen = []
    newton(rosen, START, callback=lambda x, axes=None: seen.append(axes))
    newton(rosen, START, callback=lambda x, res=seen: res.append(None))
    assert set(seen) == {None}


def test_initial_simplex_takes_the_place_of_x0():
    simplex = [[1.2, 1], [1, 1], [1, 1.2]]
    found = newton(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, START, initial_simplex=simplex)
    assert_allclose(found.x, [1, 0], atol=1e-6)
    with pytest.raises(ValueError, match="`initial_simplex` must have the shape"):
        newton(rosen, START, initial_simplex=simplex[:2])


def test_the_inequalities_of_a_mixed_constraint_come_last_in_multipliers():
    limits = [
        LinearConstraint([[0, 1, 0], [0, 0, 1]], [2, -5], [2, 0.5]),
        {"type": "ineq", "fun": lambda x: 1 - x[0]},
    ]
    found = newton(lambda x: (x - 3) @ (x - 3), np.zeros(3), constraints=limits)
    assert_allclose(found.multipliers, [-2, 4, 0, 5], atol=1e-5)


def test_minpack_takes_tolerances_below_the_machine_precision():
    tiny = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-16)
    expected = optimize.leastsq(misfit, [1, 1])[0]
    assert_allclose(curve_fit(decay, TIME, SIGNAL, **tiny)[0], expected, rtol=1e-6)
    assert_allclose(scipy_newton.leastsq(misfit, [1, 1], **tiny)[0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "run",
    [
        lambda ours: minimize(rosen, START, method=newton if ours else "BFGS"),
        lambda ours: (scipy_newton if ours else optimize).least_squares(
            misfit, [1, 1], jac_sparsity=np.ones((20, 2))
        ),
        lambda ours: (scipy_newton if ours else optimize).root(np.sin, [0.5], method="lm"),
    ],
)
def test_each_field_has_scipys_type(run):
    ours, theirs = run(True), run(False)
    assert [name for name, value in theirs.items() if not isinstance(ours[name], type(value))] == []


def test_the_polish_names_what_has_to_be_repeated():
    def search(**keywords):
        try:
            polish = adapters.for_differential_evolution(**keywords)
        except RuntimeError:
            pytest.skip("this scipy takes no function as its polish")
        return optimize.differential_evolution(
            lambda x: (x[0, :] - 1) ** 2,
            [(-2, 2)],
            polish=polish,
            vectorized=True,
            updating="deferred",
            maxiter=2,
            seed=1,
        )

    assert_allclose(search(vectorized=True).x, 1, rtol=1e-7)
    with pytest.raises(IndexError, match="`vectorized`"):
        search()


def test_minimize_scalar_takes_arrays_of_one_entry():
    ends = np.array([0.0]), np.array([5.0])
    for keyword in ("bounds", "bracket"):
        found = optimize.minimize_scalar(lambda x: (x - 2) ** 2, method=newton, **{keyword: ends})
        assert_allclose(found.x, 2)


def test_minimize_scalar_may_start_on_a_sloping_guard():
    fun = Recorded(lambda z: 1e300 * (3.5 - z) if z < 2.5 else (6 * z / (1 + z) ** 2 - 1) ** 2)
    found = optimize.minimize_scalar(fun, method=newton)
    assert found.success and found.nfev == fun.calls
    assert_allclose(found.x, 2 + math.sqrt(3), rtol=1e-6)


def test_a_fit_may_start_on_a_bound_where_the_model_raises():
    assert_allclose(least_squares(lambda p: [math.log(p[0]) - 1], [0], bounds=(0, 9)).x, math.e)


def test_labelled_input_goes_by_label():
    pandas = pytest.importorskip("pandas")
    start = pandas.Series({"a": 0.5, "b": 15.0})
    table = pandas.DataFrame({"min": {"b": 10, "a": 0}, "max": {"b": 20, "a": 1}})
    sides = table["min"], table["max"]
    answers = [
        newton(lambda p: (p[0] - 2) ** 2 + (p[1] - 12) ** 2, start, bounds=table).x,
        least_squares(lambda p: p - [2, 12], start, bounds=sides).x,
        curve_fit(lambda x, *p: np.tile(p, 2), None, [2, 12] * 2, start, bounds=sides)[0],
    ]
    assert_allclose(answers, [[1, 12]] * 3)
    with pytest.raises(ValueError, match="`bounds` has the labels"):
        newton(rosen, start, bounds=table.rename({"a": "c"}))


@pytest.mark.parametrize("keyword", ["fprime", "fprime2", "x1"])
def test_a_call_meant_for_scipys_newton_is_refused(keyword):
    with pytest.raises(TypeError, match=r"scipy_newton\.root"):
        newton(lambda x: x * x - 2, 1.0, **{keyword: abs})


def test_differences_stand_in_where_jax_gives_nan():
    jax = pytest.importorskip("jax")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    norm = jax.numpy.linalg.norm
    try:
        found = newton(lambda x: norm(x) + (x[0] - 2) ** 2, [0.0], derivatives="jax")
        fit = least_squares(lambda x: norm(x) + 2 * x - 3, [0.0], jac="jax")
    finally:
        jax.config.update("jax_enable_x64", before)
    assert_allclose([found.x[0], fit.x[0]], [1.5, 1])


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_was_not_imported():
    def model(time: Absent, height: Absent, rate: Absent):  # noqa: F821
        return decay(time, height, rate)

    def callback(intermediate_result: Absent):  # noqa: F821
        raise StopIteration(intermediate_result.x)

    assert_allclose(curve_fit(model, TIME, SIGNAL)[0], [3, 0.7], rtol=1e-2)
    assert newton(rosen, START, callback=callback).status == 99
    assert least_squares(misfit, [1, 1], callback=callback).status == -2
