"""`patched`, on a small library that is written for each test, and on lmfit."""

import importlib
import inspect
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import OptimizeWarning, rosen

import scipy_newton
from scipy_newton import Result, patched

SOURCE = """
from functools import partial
import scipy.optimize as opt
from scipy.optimize import minimize as renamed, rosen

TABLE = {"solver": partial(renamed, method="BFGS")}
LAST = None

def inside():
    from scipy.optimize import minimize
    return minimize(rosen, [0, 0])

WAYS = [
    lambda: renamed(rosen, [0, 0]),
    lambda: opt.minimize(rosen, [0, 0]),
    lambda: TABLE["solver"](rosen, [0, 0]),
    lambda solver=renamed: solver(rosen, [0, 0]),
    inside,
]

def solve():
    return renamed(rosen, [0, 0])

class Model:
    def __init__(self, generator):
        self.seen, self.generator = [], generator

    def fit(self):
        calls = 0
        def objective(x):
            global LAST
            nonlocal calls
            calls, LAST, self.point = calls + 1, tuple(x), tuple(x)
            self.seen.append(self.generator.random())
            return rosen(x)
        x = renamed(objective, [0, 0]).x
        return tuple(x), calls, LAST, self.point, self.seen, self.generator.random()
"""
TIME = np.linspace(0, 4, 20)
SIGNAL = 3 * np.exp(-0.7 * TIME) + 0.01 * np.cos(37 * TIME)
START = [-1.2, 1.0]


def decay(time, height, rate):
    return height * np.exp(-rate * time)


def misfit(p):
    return decay(TIME, *p) - SIGNAL


CALLS = {
    "minimize": lambda: optimize.minimize(rosen, START, (), "Nelder-Mead").x,
    "minimize_scalar": lambda: optimize.minimize_scalar(np.cos, bounds=(0, 6)).x,
    "curve_fit": lambda: optimize.curve_fit(decay, TIME, SIGNAL, bounds=(0, 9), ftol=1e-9)[0],
    "least_squares": lambda: optimize.least_squares(misfit, [1, 1], loss="huber").x,
    "leastsq": lambda: optimize.leastsq(misfit, [1, 1])[0],
    "root": lambda: optimize.root(lambda x: x**3 - 8, [1.0], options={"xtol": 1e-9}).x,
    "fsolve": lambda: optimize.fsolve(lambda x: x**3 - 8, 1.0),
    "fmin": lambda: optimize.fmin(rosen, START, disp=0),
    "fmin_bfgs": lambda: optimize.fmin_bfgs(rosen, START, disp=0),
    "fmin_l_bfgs_b": lambda: optimize.fmin_l_bfgs_b(rosen, START, approx_grad=1)[0],
    "fmin_slsqp": lambda: optimize.fmin_slsqp(
        lambda x: x @ x, START, [lambda x: x.sum() - 1], iprint=0
    ),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the library under a name."""
    names = "library", "library_two"
    for name in names:
        (tmp_path / f"{name}.py").write_text(SOURCE, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module
    for name in names:
        sys.modules.pop(name, None)


def is_ours(result):
    return isinstance(result, Result)


@pytest.mark.parametrize("early", [True, False])
def test_every_way_of_importing_is_covered_and_then_restored(load, early):
    if early:
        load("library")
    with patched("library") as log:
        ways = load("library").WAYS
        assert all(is_ours(way()) for way in ways)
        assert not is_ours(load("library_two").solve())
    assert not any(is_ours(way()) for way in ways)
    assert [row.caller.partition(":")[0] for row in log] == ["library"] * len(ways)


@pytest.mark.parametrize("name", CALLS)
def test_each_function_is_replaced_or_checked(name, capsys):
    theirs = CALLS[name]()
    with patched() as log:
        assert_allclose(CALLS[name](), theirs, atol=1e-4)
    with patched(check=True) as checks:
        assert np.array_equal(CALLS[name](), theirs)
    rows = [(row.function, row.size, row.verdict) for row in log + checks]
    assert rows == [(name, np.size(theirs), "converged"), (name, np.size(theirs), "confirmed")]
    assert capsys.readouterr().out == ""


def test_scipys_functions_look_the_same_and_are_restored_after_an_exception():
    functions = [getattr(optimize, name) for name in CALLS]

    def insides():
        return [(f.__code__, f.__kwdefaults__, dict(vars(f))) for f in functions]

    before, signatures = insides(), list(map(inspect.signature, functions))
    with pytest.raises(ZeroDivisionError), patched() as log:
        assert list(map(inspect.signature, functions)) == signatures
        assert pickle.loads(pickle.dumps(functions)) == functions
        optimize.fsolve(lambda x: 1 // 0, 1.0)
    assert insides() == before
    assert log[0].verdict == "raised" and "ZeroDivisionError" in str(log)


def test_blocks_nest(load):
    one, two = load("library"), load("library_two")
    with patched(one) as outer:
        with patched(two) as inner:
            assert is_ours(one.solve()) and is_ours(two.solve())
        with patched(one, check=True) as checks:
            assert not is_ours(one.solve())
        assert is_ours(one.solve()) and not is_ours(two.solve())
    assert (len(outer), len(inner), len(checks)) == (3, 1, 1)


def test_other_threads_and_scipys_insides_keep_scipys(load):
    library = load("library")
    with patched() as log, ThreadPoolExecutor(1) as pool:
        assert not is_ours(pool.submit(library.solve).result())
        assert not is_ours(optimize.basinhopping(rosen, START, 1).lowest_optimization_result)
    assert log == []


def test_the_log_counts_the_calls_and_prints_as_a_table():
    points = []
    with patched() as log:
        optimize.minimize(lambda x: points.append(x) or rosen(x), START)
        with pytest.raises(RuntimeError):
            optimize.curve_fit(decay, TIME, SIGNAL, maxfev=2)
    assert (log[0].calls, log[0].success, log[1].success) == (len(points), True, False)
    heading, first, second = (line.split() for line in str(log).splitlines())
    assert heading == ["caller", "function", "size", "calls", "fun", "verdict"]
    assert first[1:4] == ["minimize", "2", str(len(points))] and second[5] == "failed:"
    assert log._repr_html_().count("<tr>") == 3


def test_a_caller_gets_the_conventions_of_the_method_that_it_names():
    with patched():
        for method in ("SLSQP", "trust-constr", "TNC", "BFGS"):
            limit = {"maxfun" if method == "TNC" else "maxiter": 2}
            found = optimize.minimize(rosen, START, method=method, options=limit)
            assert found.status == {"SLSQP": 9, "trust-constr": 0, "TNC": 3, "BFGS": 1}[method]
        found = optimize.minimize(
            rosen, START, method="trust-constr", callback=lambda *given: given[1].nit == 3
        )
        assert found.nit == 3
        assert optimize.minimize(rosen, START, method="COBYLA", options={"maxiter": 9}).nfev <= 9
        assert "sqp" in optimize.minimize(rosen, START, method=scipy_newton.sqp).method.lower()
        with pytest.raises(ValueError, match="Unknown method"):
            optimize.minimize(rosen, START, method="BGFS")


def test_a_fit_never_calls_the_model_on_a_bound():
    points = []
    with patched():
        fit = optimize.least_squares(
            lambda p: points.append(p) or p - [-1, 5], [0.0, 1.0], bounds=(0, 2)
        )
    assert_allclose(fit.x, [0, 2], atol=1e-10)
    assert np.min(points) > 0 and np.max(points) < 2


def test_a_library_that_aborts_is_not_called_again():
    class FitAborted(Exception):
        pass

    def objective(x):
        points.append(x)
        if len(points) >= limit:
            raise FitAborted
        return x[0] ** 2  # the variable with no effect is probed

    points, limit = [], np.inf
    with patched():
        for limit in range(1, optimize.minimize(objective, START).nfev + 1):
            points.clear()
            with pytest.raises(FitAborted):
                optimize.minimize(objective, START)
            assert len(points) == limit


def test_a_call_that_runs_nothing_of_ours_is_logged():
    def own_method(fun, x0, **rest):
        return optimize.OptimizeResult(x=x0, fun=fun(x0), success=True)

    with patched() as log:
        assert optimize.minimize(rosen, START, method=own_method).x.tolist() == START
        assert optimize.leastsq(lambda p: SIGNAL, [], full_output=True)[4] == 0
    assert [(row.size, row.verdict) for row in log] == [(2, "converged"), (0, "failed")]


def test_a_check_finds_false_successes_and_warns_once():
    with (
        pytest.warns(OptimizeWarning, match="3 of 4 answers") as caught,
        patched(check=True) as log,
    ):
        assert optimize.minimize(lambda x: 1e-9 * (x[0] - 5) ** 2, [0.0]).success
        assert optimize.minimize(lambda x: (x[0] ** 2 - 1) ** 2, [0.0], jac="3-point").success
        assert optimize.root(lambda x: x**2 + 1, [1.0], method="lm").success
        optimize.minimize(rosen, START)
    assert [warning.filename for warning in caught] == [__file__]
    assert [row.verdict for row in log] == [*["not a minimum"] * 2, "not a root", "confirmed"]
    assert_allclose([log[0].gain, log[1].gain], [25e-9, 1])


def test_a_check_raises_no_alarm_at_exact_answers():
    with patched(check=True) as log:
        for level in np.random.default_rng(0).uniform(0.1, 0.9, 15):
            optimize.root(lambda x, level: 1 - np.exp(-x) - level, level, (level,))
            optimize.curve_fit(decay, TIME, decay(TIME, 3, level))
    assert {row.verdict for row in log} == {"confirmed"}


def test_a_check_leaves_no_trace_in_the_library(load):
    library, seen = load("library"), []
    plain = library.Model(np.random.default_rng(0)).fit()
    with patched(check=True) as log:
        assert library.Model(np.random.default_rng(0)).fit() == plain
        found = optimize.minimize(rosen, START, callback=lambda x: seen.append(x))
    assert log[0].calls > 0 and len(seen) == found.nit


def test_a_check_restores_an_array_only_if_numpy_owns_its_memory():
    """Other memory may have been freed, as that of an x which MINPACK passed has."""
    own, foreign = np.zeros(2)[:1], np.frombuffer(bytearray(8))

    def objective(x):
        own[0] += 1
        foreign[0] += 1
        return rosen(x)

    with patched(check=True):
        counts = optimize.minimize(objective, START).nfev
    assert own[0] == counts < foreign[0]


def test_an_exception_in_a_check_does_not_reach_the_library():
    allowance = iter(range(optimize.minimize(rosen, START).nfev))
    with pytest.warns(OptimizeWarning, match="unconfirmed"), patched(check=True) as log:
        optimize.minimize(lambda x: rosen(x) + 0 * next(allowance), START)
    assert "StopIteration" in log[0].message


@pytest.mark.parametrize(
    ("packages", "keywords", "error"),
    [
        (["lmfitt"], {}, ModuleNotFoundError),
        ([["lmfit"]], {}, TypeError),
        (["scipy.stats"], {}, ValueError),
        ([], {"check": "yes"}, TypeError),
    ],
)
def test_bad_input_is_named(packages, keywords, error):
    with pytest.raises(error, match=r"`packages`|`check`"), patched(*packages, **keywords):
        pass


@pytest.mark.parametrize("method", ["leastsq", "least_squares", "nelder"])
def test_lmfit(method):
    model = pytest.importorskip("lmfit").Model(decay)

    def fit():
        return model.fit(SIGNAL, time=TIME, height=1, rate=1, method=method)

    theirs = fit()
    with patched("lmfit") as log:
        ours = fit()
    with patched("lmfit", check=True) as checks:
        assert fit().fit_report() == theirs.fit_report()
    assert [row.verdict for row in log + checks] == ["converged", "confirmed"]
    for name, parameter in theirs.params.items():
        assert_allclose(ours.params[name].value, parameter.value, rtol=1e-4)
        assert_allclose(ours.params[name].stderr, parameter.stderr, rtol=1e-3)
