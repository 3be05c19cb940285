"""`vectorized=True`, and the batches that it and `workers` are given."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from scipy_newton._core.budget import Budget
from scipy_newton._core.counted import CallContext, Counted, Task
from scipy_newton._core.functions import Functions
from scipy_newton._core.inputs import read_bounds
from scipy_newton._core.options import Settings
from scipy_newton._core.variables import Variables
from scipy_newton._derivatives.batches import pair_batches
from scipy_newton._driver.evaluation import evaluation
from tests.support import START, Recorded, run

ON = {"vectorized": True}


def valley(x, depth=100.0):
    """Rosenbrock's function in products alone, which round alike for numbers and arrays."""
    return sum(depth * (b - a * a) * (b - a * a) + (1 - a) * (1 - a) for a, b in pairs(x))


def pairs(x):
    return [(x[i], x[i + 1]) for i in range(len(x) - 1)]


def widths(recorded):
    return [x.shape[1] for x in recorded.points]


@given(st.lists(st.floats(-2, 2), min_size=2, max_size=4), st.sampled_from(["auto", "central"]))
def test_the_run_is_the_serial_one(start, scheme):
    fun, options = Recorded(valley), {"derivatives": scheme, "maxiter": 6}
    serial = run(valley, start, options, args=(10.0,))
    result = run(fun, start, options | ON, args=(10.0,))
    assert_array_equal(result.x, serial.x)
    assert result.nfev == serial.nfev == sum(widths(fun))
    assert {x.shape[0] for x in fun.points} == {len(start)}


@pytest.mark.parametrize(("scheme", "sides"), [("forward", 1), ("central", 2)])
def test_all_the_mixed_differences_are_one_call_once_they_are_known_to_be_needed(scheme, sides):
    fun = Recorded(lambda x: np.sum((x - 1) ** 2, axis=0) + np.sum(x, axis=0) ** 4)
    run(fun, np.full(12, 0.1), ON | {"derivatives": scheme})
    # The first time, four pairs show that the Hessian is dense, and the others follow at once.
    assert str([sides * 4, sides * (12 * 11 // 2 - 4)])[1:-1] in str(widths(fun))
    assert sides * 12 * 11 // 2 in widths(fun)


@given(st.integers(0, 40), st.integers(1, 3_000_000))
def test_batches_cover_each_pair_once_in_bounded_memory(size, entries):
    found = list(pair_batches(size, entries))
    listed = [pair for rows, columns in found for pair in zip(rows, columns, strict=True)]
    assert listed == [(row, column) for row in range(size) for column in range(row)]
    assert all(len(rows) == 1 or len(rows) * entries <= 2_000_000 for rows, _ in found)


def test_the_complex_step_is_batched_too():
    fun = Recorded(rosen)
    result = run(fun, np.full(5, 0.5), ON | {"derivatives": "complex"})
    assert_allclose(result.x, 1, atol=1e-9)
    assert 5 * 5 in widths(fun)


def test_bounds_hold_and_fixed_variables_are_in_every_column():
    fun, lower, upper = (
        Recorded(valley),
        np.array([[-2], [-2], [0.3]]),
        np.array([[0.5], [2], [0.3]]),
    )
    bounds = np.hstack([lower, upper])
    result = run(fun, [0, 0, 0.3], ON, bounds=bounds)
    assert fun.stayed_within(lower, upper)
    assert_array_equal(result.x, run(valley, [0, 0, 0.3], bounds=bounds).x)


def test_jac_takes_one_point():
    jac = Recorded(rosen_der)
    assert_allclose(run(rosen, START, ON, jac=jac).x, 1, atol=1e-8)
    assert {x.shape for x in jac.points} == {(2,)}


@pytest.mark.parametrize("form", [np.array, list])
def test_a_paired_gradient_has_a_column_for_each_point(form):
    fun = Recorded(lambda x: (np.cosh(x - 2).sum(axis=0), form(np.sinh(x - 2))))
    assert_allclose(run(fun, [0.0, 1.0, 3.0], ON, jac=True).x, 2, atol=1e-8)
    assert max(widths(fun)) >= 3


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: 3 - (x * x).sum(axis=0),
        lambda x: np.array([3 - (x * x).sum(axis=0), x[0] + 5]),
        lambda x: [3 - (x * x).sum(axis=0), x + 5],
    ],
    ids=["one row", "array", "mixed list"],
)
def test_constraints(rows):
    rows = Recorded(rows)
    constraint = {"type": "ineq", "fun": rows}
    result = run(lambda x: x.sum(axis=0), [0.1, 0.2, 0.3], ON, constraints=constraint)
    assert result.success
    assert_allclose(result.x, -1, atol=1e-7)
    sizes = widths(rows)
    assert sizes[1] >= 2 * 3  # the first central stencil, whole
    assert sum(size >= 3 for size in sizes) >= 2  # and later ones too
    assert sizes.count(1) < 3 * result.nit  # only trial points go singly


def test_with_workers_each_gets_one_block():
    fun, start = Recorded(valley), np.full(6, 0.5)
    with ThreadPoolExecutor(3) as pool:
        result = run(fun, start, ON | {"workers": pool})
    serial = run(valley, start)
    assert_array_equal(result.x, serial.x)
    assert result.nfev == serial.nfev == sum(widths(fun))
    assert widths(fun)[:4] == [1, 6, 6, 6]


def test_maxfev_counts_points():
    fun = Recorded(rosen)
    result = run(fun, np.zeros(5), ON | {"maxfev": 100})
    assert 80 < result.nfev == sum(widths(fun)) <= 100


@pytest.mark.parametrize("workers", [None, map])
def test_residuals_are_read_point_by_point(workers):
    variables = Variables(np.zeros(2), read_bounds(None, 2))
    fun, settings = Recorded(lambda x: [x[0], x[1], x[0] * x[1]]), ON | {"workers": workers}
    with evaluation(Functions(fun, residuals=True), [], variables, Settings(settings, {})) as ready:
        context = CallContext(variables, Budget(), ready[2])
        task = Task(ready[0].fun, (), lambda returned, x, _: np.array(returned))
        found = Counted(task, context, True)(np.array([[1.0, 2.0], [3.0, 4.0]]))
    assert_array_equal(found, [[1, 2, 2], [3, 4, 12]])
    assert {x.ndim for x in fun.points} == {2}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (
            {"fun": lambda x: np.sum(x * x)},
            "shape (2, 6), and must return shape (6,), but returned",
        ),
        ({"fun": lambda x: x * x}, "`fun` gets one point in each column"),
        ({"fun": lambda x: (x * x).sum(axis=1)}, "returned shape (2,)"),
        ({"fun": rosen, "jac": True}, "gradients of shape (2, 1)"),
        ({"fun": lambda x: (rosen(x), x.T), "jac": True}, "must return shape (2, 1)"),
        ({"constraints": NonlinearConstraint(lambda x: x.T, 0, 1)}, "`constraints[0].fun` gets"),
        ({"options": {"vectorized": "yes"}}, "`vectorized` must be True or False"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        run(**{"fun": rosen, "x0": START, "options": ON, **keywords})
