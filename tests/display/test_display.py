"""`compare` and `plot`."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der, rosen_hess

import scipy_newton as sn
from scipy_newton import compare, gradient_descent, newton, plot, pure_newton
from tests.support import START, Recorded, run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def table():
    methods = [newton, "BFGS", "trust-exact", (gradient_descent, {"maxiter": 7})]
    return compare(lambda x: rosen(x), START, methods, jac=rosen_der, hess=rosen_hess)


@pytest.mark.parametrize("method", [newton, "BFGS", "Newton-CG", "trust-constr", "SLSQP", "TNC"])
def test_a_row_is_the_plain_run_with_its_real_calls(method):
    fun, jac = Recorded(rosen), Recorded(rosen_der)
    plain = minimize(fun, START, jac=jac, method=method)
    (result,) = compare(rosen, START, [method], jac=rosen_der).values()
    assert_array_equal(result.x, plain.x)
    assert result.ncalls == fun.calls + jac.calls
    assert_array_equal(result.history["fun"], [rosen(x) for x in result.allvecs])
    assert result.history["ncalls"][-1] <= result.ncalls


def test_the_table_in_a_terminal_and_a_notebook(table):
    heading, *rows = (line.split() for line in repr(table).splitlines())
    assert heading[:5] == ["method", "value", "success", "iterations", "calls"]
    assert [row[0] for row in rows] == ["newton", "BFGS", "trust-exact", "gradient_descent"]
    assert rows[3][2:5] == ["False", "7", str(table["gradient_descent"].ncalls)]
    assert "maxiter=7" in rows[3]
    assert table._repr_html_().count("<tr>") == 5
    assert "a&lt;b" in compare(rosen, START, {"a<b": newton})._repr_html_()


def test_a_method_that_cannot_take_the_problem_gets_a_row_that_says_why():
    table = compare(rosen, [0, 0], [newton, pure_newton, "BFGS", "Newton-CG"], bounds=(-1, 0.5))
    assert [bool(result.success) for result in table.values()] == [True, False, False, False]
    assert all("bounds" in table[name].message for name in ("pure_newton", "BFGS"))


def mine(x):
    return float("mine")


@pytest.mark.parametrize("method", [newton, "SLSQP"])
@pytest.mark.parametrize(
    "problem",
    [
        {"fun": mine},
        {"fun": sn.SumOfSquares(mine)},
        {"fun": rosen, "constraints": {"type": "eq", "fun": mine}},
        {"fun": rosen, "constraints": NonlinearConstraint(mine, 0, 1)},
    ],
)
def test_the_users_own_error_is_not_made_into_a_row(problem, method):
    with pytest.raises(ValueError, match="could not convert"):
        compare(x0=START, methods=[method], **problem)


def test_every_method_gets_what_came_from_an_iterator():
    limits = ({"type": "ineq", "fun": lambda x, a: a - x[0], "args": iter([a])} for a in (2, 0.5))
    methods, bounds = iter([newton, "SLSQP", sn.sqp]), zip([-1, 0.3], [1, 1], strict=True)
    table = compare(rosen, [0.0, 0.5], methods, constraints=limits, bounds=bounds)
    assert_allclose([result.x for result in table.values()], [[0.5, 0.3]] * 3, atol=1e-6)


def test_structured_objectives_reach_their_methods():
    residuals = Recorded(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    (fit,) = compare(sn.SumOfSquares(residuals), START, [sn.levenberg_marquardt]).values()
    assert fit.success and fit.ncalls == residuals.calls
    model = sn.GLM(np.c_[np.ones(6), np.arange(6.0)], [1, 2, 3, 5, 6, 7], "poisson")
    table = compare(model, [0.0, 0.0], [sn.irls, "BFGS", sn.gauss_newton])
    assert_allclose(table["irls"].x, table["BFGS"].x, atol=1e-4)
    assert table["irls"].ncalls > 0 and "SumOfSquares" in table["gauss_newton"].message


@pytest.mark.parametrize("method", [newton, "BFGS"])
def test_calls_in_workers_are_counted(method):
    if method == "BFGS" and tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 16):
        pytest.skip("scipy's methods take `workers` from 1.16")

    def elsewhere(function, points):  # it calls a copy, as another process does
        return map(pickle.loads(pickle.dumps(function)), points)

    with ThreadPoolExecutor(2) as pool:
        spreads = {"copy": elsewhere, "threads": pool.map, "one": 1}
        methods = {label: (method, {"workers": spread}) for label, spread in spreads.items()}
        table = compare(rosen, START, {"serial": method, **methods})
    for result in table.values():
        assert result.ncalls == table["serial"].ncalls
        assert_array_equal(result.history["ncalls"][1:], table["serial"].history["ncalls"][1:])


def test_the_process_keeps_its_warning_filters_meanwhile():
    """They are shared with other threads."""
    before = list(warnings.filters)

    def fun(x):
        assert warnings.filters == before
        return rosen(x), rosen_der(x)

    table = compare(fun, START, [newton, "Nelder-Mead", "BFGS"], jac=True, hess=rosen_hess)
    assert all(result.success for result in table.values())


def test_labels_stay_text():
    table = compare(rosen, START, {"a\nb\x1b[31m": newton})
    assert r"a\nb\x1b[31m" in repr(table) and r"a\nb\x1b[31m" in table._repr_html_()


@pytest.mark.parametrize(
    ("methods", "kind", "words"),
    [
        ([], ValueError, "is empty"),
        ([newton, newton], ValueError, "twice"),
        ([3], TypeError, "must hold methods"),
        (["BFSG"], ValueError, "Unknown solver"),
    ],
)
def test_bad_methods(methods, kind, words):
    with pytest.raises(kind, match=words):
        compare(rosen, START, methods)


def test_a_comparison_pickles_without_its_functions(table):
    stored = pickle.loads(pickle.dumps(table))
    assert repr(stored) == repr(table)
    with pytest.raises(ValueError, match="pass `fun`"):
        plot(stored, "path")
    assert plot(stored, "path", fun=rosen).collections


@pytest.mark.parametrize(("against", "column"), [("iterations", "nit"), ("calls", "ncalls")])
def test_convergence_is_drawn_on_the_given_axes(table, against, column):
    ax = pyplot.subplots()[1]
    assert plot(table, ax=ax, against=against, lowest=-1) is ax
    assert ax.get_yscale() == "log"
    for line, (label, result) in zip(ax.lines, table.items(), strict=True):
        assert line.get_label() == label
        assert_allclose(line.get_xydata().T, [result.history[column], result.history["fun"] + 1])


def test_one_result_against_calls():
    result = run(rosen, START, jac=rosen_der)
    calls = plot(result, against="calls").lines[0].get_xdata()
    assert_array_equal(calls, result.history["nfev"] + result.history["njev"])


def test_a_path_with_bounds_and_a_constraint():
    fun, bounds = Recorded(rosen), [(-2, 0.5), (None, None)]
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = run(rosen, [-0.5, 0.5], {"return_all": True}, bounds=bounds, constraints=disc)
    ax = plot(result, "path", fun=fun, bounds=bounds, constraints=disc, window=[(-1.5, 1.5)] * 2)
    bound, path, _ = ax.lines
    assert list(bound.get_xdata()) == [0.5, 0.5]
    assert_array_equal(path.get_xydata(), result.allvecs)
    assert fun.stayed_within([-2, -np.inf], [0.5, np.inf])
    outlines = [
        p.vertices for drawn in ax.collections for p in drawn.get_paths() if len(p.vertices)
    ]
    assert any(np.allclose(np.hypot(*outline.T), 1, atol=0.01) for outline in outlines)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plot(run(rosen, START), "path"), "`return_all`"),
        (lambda: plot(run(rosen, [0, 0, 0], {"return_all": True}), "path"), "needs 2 variables"),
        (lambda: plot(minimize(rosen, START)), "through `compare`"),
        (lambda: plot(run(rosen, START), "surface"), "`kind` must be one of"),
        (lambda: plot(run(rosen, START), against="time"), "`against` must be one of"),
    ],
)
def test_what_cannot_be_drawn(draw, words):
    with pytest.raises(ValueError, match=words):
        draw()
