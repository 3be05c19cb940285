"""The option `checkpoint`, against runs that were never interrupted."""

import os
import pickle
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import scipy_newton
from scipy_newton import Status, newton
from tests.support import START, Recorded

DISC = NonlinearConstraint(lambda x: x @ x, 0, 1, lambda x: 2 * x, lambda x, v: 2 * v * np.eye(2))


class Crash(BaseException):
    """Ends a run even at a probe."""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


def crashing(function, call, error=Crash):
    calls = []

    def fun(*arguments):
        calls.append(1)
        if len(calls) == call:
            raise error
        return function(*arguments)

    return fun


def query(path, statement):
    with closing(sqlite3.connect(path)) as file, file:
        return file.execute(statement).fetchall()


def assert_same(result, expected):
    assert_array_equal(result.x, expected.x)
    assert_array_equal(result.fun, expected.fun)
    assert (result.nfev, result.message) == (expected.nfev, expected.message)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_killed_process_resumes():
    done = subprocess.run(
        [sys.executable, "-m", "tests.checkpoint.kills"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert len(set(done.stdout.splitlines())) > 6  # the kills fell at different stages


def fails_in_places(x):
    if 0.3 < x[0] < 0.6 and x[1] < x[0] ** 2 - 0.01:
        raise ArithmeticError("no steady state")
    return rosen(x)


FORMS = [
    (rosen, {}),
    (rosen, {"derivatives": "complex"}),
    (rosen, {"vectorized": True}),
    (rosen, {"workers": map, "bounds": [(-2, 0.5), (None, None)]}),
    (rosen, {"jac": rosen_der, "hessp": rosen_hess_prod}),
    (rosen, {"jac": rosen_der, "hess": lambda x: sparse.coo_array(rosen_hess(x))}),
    (rosen, {"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))}),
    (rosen, {"constraints": [DISC, {"type": "ineq", "fun": lambda x: [x[0] + 5, x + 5]}]}),
    (lambda x: (rosen(x), rosen_der(x).tolist()), {"jac": True}),
    (fails_in_places, {"domain_errors": ArithmeticError}),
    (lambda x: abs(x[0] - 1) + (x[1] - 2) ** 2, {}),
]


@pytest.mark.parametrize(("fun", "keywords"), FORMS)
def test_slices_end_with_the_uninterrupted_answer(fun, keywords, path):
    expected = newton(fun, START, **keywords)
    limit = expected.nfev // 3 + 2
    for _ in range(4):
        result = newton(fun, START, checkpoint=path, maxfev=limit, **keywords)
    assert_same(result, expected)
    counted = Recorded(fun)
    again = newton(counted, START, checkpoint=path, **keywords)
    assert_same(again, expected)
    assert counted.calls == 1 and again.replayed >= expected.nfev


@settings(max_examples=8)
@given(st.integers(1, 60))
def test_a_crash_at_any_call_loses_that_call_alone(tmp_path_factory, call):
    path, counted = tmp_path_factory.mktemp("crash") / "run", Recorded(rosen)
    with pytest.raises(Crash):
        newton(crashing(rosen, call), START, checkpoint=path)
    result = newton(counted, START, checkpoint=path)
    assert_same(result, newton(rosen, START))
    assert (result.replayed, counted.calls) == (call - 1, result.nfev - call + 1 + (call > 1))


@pytest.mark.parametrize("workers", [None, map])
def test_a_slice_shorter_than_a_stencil_keeps_to_maxfev_and_gets_further(workers, path):
    bowl, start = lambda x: np.cosh(x - 1).sum() + x.sum() ** 2, np.zeros(5)
    expected, done = newton(bowl, start), 0
    while done < expected.nfev:
        counted = Recorded(bowl)
        result = newton(counted, start, checkpoint=path, maxfev=5, workers=workers)
        assert counted.calls <= 5 and result.replayed == done < result.nfev
        done = result.nfev
    assert_same(result, expected)


@pytest.mark.parametrize("limit", [{"maxtime": 0}, {"maxfun": 1}])
def test_the_other_limits_count_only_new_work(limit, path):
    counts = [newton(rosen, START, checkpoint=path, **limit).replayed for _ in range(5)]
    assert (np.diff(counts) > 0).all()
    assert_same(newton(rosen, START, checkpoint=path), newton(rosen, START))


def test_workers_lose_only_the_calls_in_progress(path):
    calls, lock = [], threading.Lock()

    def fun(x):
        with lock:
            calls.append(1)
            if len(calls) == 9:  # the last point of the first batch, or nearly
                raise ZeroDivisionError
        return rosen(x)

    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        newton(fun, np.full(9, 0.5), checkpoint=path, workers=pool)
    result = newton(rosen, np.full(9, 0.5), checkpoint=path, workers=2, maxiter=2)
    assert result.replayed == 8
    assert_same(result, newton(rosen, np.full(9, 0.5), maxiter=2))


@pytest.mark.parametrize("constraints", [(), DISC])
def test_a_path_that_diverges_goes_on_from_its_end(constraints, path):
    problem = {"constraints": constraints, "checkpoint": path, "return_all": True}
    first = newton(rosen, START, maxiter=5, eps=1e-3, **problem)
    second = newton(rosen, START, **problem)
    assert_array_equal(second.allvecs[0], first.x)
    assert_allclose(second.x, newton(rosen, START, constraints=constraints).x, atol=1e-6)
    counted = Recorded(rosen)
    assert_same(newton(counted, START, **problem), second)
    assert counted.calls == 1


@pytest.mark.parametrize("calls", [1, 10, 1000])
def test_random_noise_and_failures_are_not_another_problem(calls, path):
    random = np.random.default_rng(calls)

    def fun(x):
        fails = random.uniform() < 0.05 and x[0] != START[0]
        return np.nan if fails else np.cosh(x).sum() + 1e-6 * random.normal()

    newton(fun, START, checkpoint=path, maxfev=calls)
    assert_allclose(newton(fun, START, checkpoint=path).x, 0, atol=0.02)
    with pytest.raises(ValueError, match="another problem"):
        newton(lambda x: fun(x) + 0.01, START, checkpoint=path)


def test_the_namesakes(tmp_path):
    times = np.linspace(0, 2, 9)
    signal = 3 * np.exp(-times) + 0.01 * np.cos(9 * times)
    solvers = [
        lambda f, **k: scipy_newton.least_squares(lambda p: f(times, *p) - signal, [1, 3], **k),
        lambda f, **k: scipy_newton.curve_fit(f, times, signal, [1, 3], **k).result,
        lambda f, **k: scipy_newton.root(
            lambda p: f(times[:2], *p) - signal[:2], [1, 3], options=k
        ),
    ]
    model = lambda t, size, rate: size * np.exp(-rate * t)  # noqa: E731
    for index, solve in enumerate(solvers):
        path = tmp_path / str(index)
        with pytest.raises(Crash) as caught:
            solve(crashing(model, 8), checkpoint=path)
        assert np.ndim(caught.value.result.fun) == 1
        result = solve(model, checkpoint=path)
        assert_same(result, solve(model))
        assert result.replayed == 7
        with pytest.raises(ValueError, match="another problem"):
            solve(lambda *given: model(*given) + 1e-6, checkpoint=path)


def shifted(x, data):
    return rosen(x) + np.sum(data["shift"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": [0.0, 0.0]}, "other `x0`"),
        ({"bounds": (-9, 9)}, "other `bounds`"),
        ({"args": ({"shift": np.array([2.0, 1.0])},)}, "other `args`"),
        ({"constraints": ()}, "other `constraints`"),
        ({"fun": lambda x, data: shifted(x, data) + 1e-7}, "`fun` now gives"),
        ({"fun": lambda x, data: np.nan}, "`fun` now fails"),
        ({"jac": lambda x, data: 2 * rosen_der(x)}, "`jac` now gives"),
        ({"constraints": NonlinearConstraint(np.sum, 0, 1)}, r"`constraints\[0\].fun` now gives"),
        ({"constraints": NonlinearConstraint(np.abs, 0, 1)}, "gave 1 numbers, and now 2"),
    ],
)
def test_another_problem_is_refused(change, words, path):
    problem = {"fun": shifted, "x0": START, "args": ({"shift": np.array([1.0, 2.0])},)}
    problem |= {"jac": lambda x, data: rosen_der(x), "constraints": DISC, "checkpoint": path}
    newton(**problem, maxiter=3)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"is from another problem.*{words}"):
        newton(**problem | change)
    assert path.read_bytes() == before


def test_rounding_of_terms_that_cancel_is_not_another_problem(path):
    def solve(error):  # as another processor would add
        plane = {"type": "eq", "fun": lambda x: x[0] + x[1] + 0.2 + error}
        jac = lambda x: 1e6 * (rosen_der(x) + error)  # noqa: E731
        return newton(lambda x: 1e6 * rosen(x), START, (), jac, constraints=plane, checkpoint=path)

    assert_same(solve(0.0), solve(1e-15))


def test_a_root_in_large_units_allows_for_rounding_but_a_wild_start_hides_no_change(path):
    def solve(error):
        return scipy_newton.root(lambda x: 1e6 * (x**3 - 8 + error), [1e4], options=options)

    options = {"checkpoint": path}
    assert_same(solve(0.0), solve(2e-15))
    with pytest.raises(ValueError, match="another problem"):
        solve(1e-7)


def newer(path):
    newton(rosen, START, checkpoint=path, maxiter=1)
    query(path, "PRAGMA user_version = 2")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.write_text("x"), "is not a checkpoint"),
        (lambda path: path.write_text("notes\n" * 99), "is not a checkpoint"),
        (lambda path: query(path, "CREATE TABLE run (mine)"), "is not a checkpoint"),
        (newer, "has format 2"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_alone(make, words, path):
    make(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        newton(rosen, START, checkpoint=path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_bad_path(path):
    with pytest.raises(TypeError, match="`checkpoint` must be a path"):
        newton(rosen, START, checkpoint=True)
    with pytest.raises(OSError, match="cannot be opened or written"):
        newton(rosen, START, checkpoint=path / "missing" / "run")


def test_a_second_run_on_the_same_file_is_refused(path):
    def intrude(x):
        with pytest.raises(OSError, match="in use by another run"):
            newton(rosen, START, checkpoint=path)

    for _ in range(2):
        result = newton(rosen, START, checkpoint=path, callback=intrude)
        assert_same(result, newton(rosen, START))


def test_a_full_disk_keeps_what_was_stored(path, monkeypatch):
    def connect_to_little_room(*arguments, connect=sqlite3.connect, **keywords):
        connection = connect(*arguments, **keywords)
        connection.execute("PRAGMA max_page_count = 6")  # past which SQLite finds the disk full
        return connection

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full") as caught:
        patch.setattr(sqlite3, "connect", connect_to_little_room)
        newton(rosen, START, checkpoint=path)
    result = newton(rosen, START, checkpoint=path)
    assert caught.value.result.fun < rosen(START) and result.replayed > 10
    assert_same(result, newton(rosen, START))


def test_the_file_grows_in_proportion_to_the_calls(path):
    for _ in range(3):
        result = newton(rosen, np.zeros(10), checkpoint=path, maxfev=300)
        assert query(path, "SELECT count(*) FROM evaluations") == [(result.nfev,)]
        assert path.stat().st_size < 16_000 + 450 * result.nfev


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, SystemExit])
def test_any_exception_carries_the_best_result(kind):
    with pytest.raises(kind) as caught:
        newton(crashing(rosen, 12, kind), START, jac=rosen_der)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.fun == rosen(result.x) < rosen(START)
    assert result.status is Status.CALLBACK and kind.__name__ in result.message


def test_an_exception_keeps_a_result_of_its_own():
    error = ValueError()
    error.result = 3
    with pytest.raises(ValueError):
        scipy_newton.least_squares(crashing(np.sin, 3, error), START)
    assert error.result == 3
