"""`workers` in every form, on real threads, processes and a Dask cluster on loopback."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from json import JSONDecodeError
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der

import scipy_newton
from scipy_newton import Status
from scipy_newton._parallel import serialisation
from scipy_newton._parallel.pools import Pool
from scipy_newton._parallel.remote_function import RemoteFunction
from tests.support import START, Recorded, run

# A fork of the test process could inherit another test's threads.
SPAWN = multiprocessing.get_context("spawn")
BEGIN = np.full(4, 0.5)


def start_cluster(size):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        n_workers=size,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client():
    with start_cluster(2) as cluster, cluster.get_client() as connected:
        yield connected


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def pool_map():
    with SPAWN.Pool(2) as pool:
        yield pool.map


@pytest.fixture
def plain_map():
    return map


@pytest.fixture(params=["plain_map", "threads", "processes", "pool_map", "client"])
def workers(request):
    return request.getfixturevalue(request.param)


def squares(x):
    return x @ x


def twice(x):
    return 2 * x[None]


def with_gradient(x):
    return rosen(x), rosen_der(x)


def assert_same_run(result, serial):
    assert serial.success
    assert_array_equal(result.allvecs, serial.allvecs)
    assert (result.nfev, result.njev) == (serial.nfev, serial.njev)


@pytest.mark.parametrize(
    "keywords",
    [
        {"fun": rosen},
        {"fun": with_gradient, "jac": True},
        {"fun": rosen, "constraints": NonlinearConstraint(squares, 0, 2)},
        {"fun": rosen, "jac": rosen_der, "constraints": NonlinearConstraint(squares, 0, 2, twice)},
    ],
    ids=["values", "paired", "constrained", "jacobians"],
)
def test_the_run_is_the_serial_one(workers, keywords):
    before = runs_held()
    result = run(x0=BEGIN, options={"workers": workers, "return_all": True}, **keywords)
    assert_same_run(result, run(x0=BEGIN, options={"return_all": True}, **keywords))
    assert runs_held() <= before


def batch_sizes(fun, size, options=None, **keywords):
    sizes = []

    def spread(function, points):
        sizes.append(len(points))
        return map(function, points)

    return sizes, run(fun, np.full(size, 0.5), {"workers": spread, **(options or {})}, **keywords)


def test_nearly_every_call_is_in_a_batch():
    sizes, result = batch_sizes(rosen, 20)
    assert max(sizes) >= 3 * 20  # a whole stencil along the axes
    # A gradient, or a band of a Hessian's pairs, is one batch of at least n - 1 points.
    assert sum(size for size in sizes if size >= 19) > 0.9 * result.nfev


def test_a_constraint_has_its_stencils_batched():
    exact = {"jac": lambda x: np.ones(9), "hess": lambda x: np.zeros((9, 9))}
    coupling = np.eye(9) + 1  # which leaves no difference to be spared
    quadratic = Recorded(lambda x: x @ coupling @ x)
    ellipsoid = NonlinearConstraint(quadratic, 0, 90)
    sizes, result = batch_sizes(np.sum, 9, constraints=ellipsoid, **exact)
    # The pairs come as the band beside the diagonal, and then all the others at once.
    assert max(sizes) >= 9 * 8 // 2 - 8
    large = sum(size for size in sizes if size >= 8)
    assert large >= 2 * 9 + 9 * 8 // 2 and large > 0.9 * sum(sizes)
    assert len(quadratic.points) - sum(sizes) <= 2 * result.nit  # only trial points go singly
    ellipsoid = NonlinearConstraint(ellipsoid.fun, 0, 90, lambda x: 2 * coupling @ x)
    sizes, result = batch_sizes(np.sum, 9, constraints=ellipsoid, **exact)
    assert 9 in sizes
    assert_allclose(result.x, -1, atol=1e-7)


def test_maxtime_is_checked_within_a_long_stencil():
    def slow_after_the_axes(x):
        if np.count_nonzero(x != 0.5) == 2:
            time.sleep(0 if mixed else 1)
            mixed.append(x)
        return rosen(x)

    mixed = []
    with ThreadPoolExecutor(1) as pool:
        result = run(slow_after_the_axes, np.full(20, 0.5), {"workers": pool, "maxtime": 1})
    assert result.status == Status.BUDGET
    assert 0 < len(mixed) <= 20


BUFFER = np.empty(4)


def into_one_buffer(x):
    BUFFER[:] = rosen_der(x)
    return BUFFER


def test_a_reused_buffer_is_copied_in_time(processes):
    start, options = [-1.0, 0.5, 0.2, 2.0], {"return_all": True}
    serial = run(rosen, start, options, jac=rosen_der)
    for workers in (processes, lambda function, points: list(map(function, points))):
        result = run(rosen, start, options | {"workers": workers}, jac=into_one_buffer)
        assert_same_run(result, serial)


class Refusal(Exception):
    """Like many exceptions, it cannot be rebuilt from its `args`."""

    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")
        self.code = code


def failing(x, kind, arguments):
    if x[2] != BEGIN[2]:
        raise kind(*arguments)
    return rosen(x)


@pytest.mark.parametrize(
    ("kind", "arguments"), [(ValueError, ["mine"]), (StopIteration, []), (Refusal, [7, "mine"])]
)
def test_the_users_exception_arrives(workers, kind, arguments):
    with pytest.raises(kind) as caught:
        run(failing, BEGIN, {"workers": workers}, args=(kind, arguments))
    expected = kind(*arguments)
    assert not vars(caught.value).pop("result").success
    assert (caught.value.args, vars(caught.value)) == (expected.args, vars(expected))
    here = any(entry.name == "failing" for entry in caught.traceback)
    assert here or "in failing" in str(caught.value.__cause__)
    assert run(squares, START, {"workers": workers}).success


@pytest.mark.parametrize(
    ("kind", "arguments", "attribute"),
    [
        (FileNotFoundError, [2, "No such file", "mesh.dat"], "filename"),
        (UnicodeDecodeError, ["ascii", b"\xff", 0, 1, "too high"], "reason"),
        (JSONDecodeError, ["mine", "{", 1], "colno"),
    ],
)
def test_an_exception_keeps_what_is_not_in_its_args(processes, kind, arguments, attribute):
    with pytest.raises(kind) as caught:
        run(failing, BEGIN, {"workers": processes}, args=(kind, arguments))
    expected = kind(*arguments)
    assert str(caught.value) == str(expected)
    assert getattr(caught.value, attribute) == getattr(expected, attribute)


def walled(x):
    if np.any(x[0] > BEGIN[0]):
        raise ArithmeticError("beyond the wall")
    return sum((part + 1) * (part + 1) for part in x)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_domain_error_spoils_only_its_own_point(workers, vectorized):
    options = {"domain_errors": ArithmeticError, "return_all": True}
    for spread in (workers, None):
        result = run(walled, BEGIN, options | {"workers": spread, "vectorized": vectorized})
        assert_same_run(result, run(walled, BEGIN, options))


def dividing(x):
    return rosen(x) + min(np.float64(1) / (x[2] == BEGIN[2]), 0)


def test_errstate_holds_in_the_workers(workers):
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError) as caught:
        minimize(dividing, BEGIN, method=scipy_newton.newton, options={"workers": workers})
    assert "_spread" in [entry.name for entry in caught.traceback]


class Data:
    """Leaves a line in a file each time that it is unpickled."""

    def __init__(self, log):
        self.log, self.target = log, np.arange(4.0)

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)


def distance(x, data):
    return np.cosh(x - data.target).sum()


def runs_held():
    return set(serialisation.held)


@pytest.mark.parametrize("as_map", [False, True])
@pytest.mark.parametrize("name", ["processes", "client"])
def test_args_reach_each_worker_once(name, as_map, request, tmp_path):
    pool, log = request.getfixturevalue(name), tmp_path / "log"
    result = run(distance, BEGIN, {"workers": pool.map if as_map else pool}, args=(Data(log),))
    assert_allclose(result.x, np.arange(4), atol=1e-6)
    arrivals = log.read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals))


def test_a_cluster_takes_closures_and_large_args_and_then_frees_them(client):
    data, shift = np.ones(2_000_000), 2.0  # above the size at which Dask warns of a task
    before = set().union(*client.run(runs_held).values())
    result = run(lambda x, a: squares(x - shift * a[0]), START, {"workers": client}, args=(data,))
    assert_allclose(result.x, 2, atol=1e-7)
    assert set().union(*client.run(runs_held).values()) <= before


def test_a_chunk_that_arrives_after_its_run_has_ended_leaves_nothing_behind():
    payload = serialisation.packed(RemoteFunction(squares, ()), by_name=True)
    assert serialisation.run_chunk("late", 0, [BEGIN], payload) == [1.0]
    assert "late" in runs_held()
    serialisation.forget("late")
    assert serialisation.run_chunk("late", 0, [BEGIN], payload) == [1.0]
    assert "late" not in runs_held()


def dying_once(x, home, marker):
    if os.getpid() != home and x[0] > 0.6 and not marker.exists():
        marker.touch()
        os._exit(1)
    return rosen(x)


def test_a_cluster_outlives_a_worker(client, tmp_path):
    marker, options = tmp_path / "died", {"return_all": True}
    result = run(dying_once, BEGIN, options | {"workers": client}, args=(os.getpid(), marker))
    assert marker.exists()
    assert_same_run(result, run(rosen, BEGIN, options))
    client.wait_for_workers(2)


def dying(x, home):
    return rosen(x) if os.getpid() == home else os._exit(1)


def test_a_function_that_kills_every_dask_worker_is_reported():
    dask = pytest.importorskip("dask")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        start_cluster(1) as cluster,
        cluster.get_client() as connected,
    ):
        with pytest.raises(BrokenExecutor, match="A process of `workers` died"):
            run(dying, [0.5, 0.5], {"workers": connected}, args=(os.getpid(),))
        connected.wait_for_workers(1)
    with pytest.raises(ValueError, match="must be running and synchronous, but is closed"):
        run(rosen, START, {"workers": connected})


def test_a_cluster_with_no_workers_is_reported_after_a_wait():
    dask = pytest.importorskip("dask")
    with (
        start_cluster(0) as cluster,
        cluster.get_client() as connected,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "500ms"}),
        pytest.raises(BrokenExecutor, match=r"has had no worker for 0\.5 seconds"),
    ):
        run(rosen, START, {"workers": connected})


def test_ctrl_c_cancels_the_calls_that_have_not_begun(monkeypatch):
    began, interrupted = [], threading.Event()

    def slow(x):
        if x.any():
            began.append(x)
            interrupted.wait()
        return rosen(x)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(serialisation, "_CHUNK_SECONDS", -1)  # every call is a slow one
    monkeypatch.setattr(Pool, "_finished", interrupt)
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(slow, np.zeros(60), {"workers": pool})
        interrupted.set()
    assert len(began) <= 2 and caught.value.result.fun == rosen(np.zeros(60))


def test_a_slow_chunk_is_handed_back_and_finished(monkeypatch, threads):
    monkeypatch.setattr(serialisation, "_CHUNK_SECONDS", -1)
    start, options = np.full(9, 0.5), {"return_all": True}
    assert_same_run(run(rosen, start, options | {"workers": threads}), run(rosen, start, options))


def masked_beyond_one(x):
    return 0 * np.ma.sqrt(1 - x[0]) + (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + 10


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_nan_in_a_worker_too(processes, vectorized):
    serial = run(masked_beyond_one, [0.0, 0.0])
    result = run(masked_beyond_one, [0.0, 0.0], {"workers": processes, "vectorized": vectorized})
    assert result.status == serial.status
    assert_array_equal(result.x, serial.x)


def test_a_dead_process_is_reported():
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(BrokenExecutor, match="died"):
        run(dying, START, {"workers": pool}, args=(os.getpid(),))


def test_what_cannot_be_sent_is_reported(processes, threads):
    arguments = {"fun": lambda x, lock: rosen(x), "x0": START, "args": (threading.Lock(),)}
    with pytest.raises(TypeError, match="must pickle"):
        run(options={"workers": processes}, **arguments)
    assert run(options={"workers": threads}, **arguments).success


def test_a_map_that_loses_results_is_reported():
    with pytest.raises(ValueError, match="one result for each item, but gave 5 for 6"):
        run(rosen, START, {"workers": lambda function, points: map(function, points[1:])})


# What a number does depends on the state of the process, so each case has a new one.
SCRIPT = """
import multiprocessing, os, sys, threading
{setup}
import numpy as np, scipy_newton
from scipy.optimize import rosen

def solve(workers, shift=0.5):
    def fun(x):
        with open("callers", "a") as file:
            print(os.getpid(), file=file)
        return rosen(x - shift)
    ball = dict(type="ineq", fun=lambda x: 4 - x @ x)
    return scipy_newton.newton(fun, np.zeros(3), constraints=ball, workers=workers)

serial, result = solve(None), solve(2)
assert result.success and result.nfev == serial.nfev and (result.x == serial.x).all()
callers = open("callers").read().split()
assert len(callers) == 2 * serial.nfev and len(set(callers)) > 1
assert not multiprocessing.active_children()

class InScript(Exception): pass
def local_class():
    class InFunction(Exception): pass
    return InFunction

for kind in (InScript, local_class()):
    def failing(x):
        if x[0]:
            raise kind("mine")
        return 0.0
    try:
        scipy_newton.newton(failing, np.zeros(2), workers=2)
    except kind as error:
        assert error.args == ("mine",)
    else:
        sys.exit("nothing was raised")
"""
NO_EXTRAS = "sys.modules['loky'] = sys.modules['cloudpickle'] = None\n"
THREAD = "threading.Thread(target=threading.Event().wait, daemon=True).start()\n"


def run_script(setup, folder, script=SCRIPT):
    (folder / "script.py").write_text(script.format(setup=setup))
    root = str(Path(scipy_newton.__file__).parent.parent)
    return subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "script.py"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": root},
        capture_output=True,
        text=True,
        check=False,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.parametrize("setup", [NO_EXTRAS, ""], ids=["without extras", "with them"])
def test_a_number_takes_closures_by_forking(setup, tmp_path):
    done = run_script(setup, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_number_takes_closures_among_threads_by_loky(tmp_path):
    pytest.importorskip("loky")
    done = run_script(THREAD, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_with_neither_a_fork_nor_loky_it_says_what_to_install(tmp_path):
    done = run_script(NO_EXTRAS + THREAD, tmp_path)
    assert "TypeError: To reach these `workers`" in done.stderr
    assert "pip install loky" in done.stderr


INITIALISED = """
import os
from concurrent.futures import ProcessPoolExecutor
import scipy_newton

def connect():
    global connection
    connection = os.getpid()

def fun(x):
    assert connection == os.getpid()
    return x @ x

if __name__ == "__main__":
    connect()
    with ProcessPoolExecutor(1, initializer=connect) as pool:
        pool.submit(int).result()
        assert scipy_newton.newton(fun, [1.0, 2.0], workers=pool.map).success
"""


def test_a_pools_initializer_keeps_its_globals(tmp_path):
    done = run_script("", tmp_path, INITIALISED)
    assert (done.returncode, done.stderr) == (0, "")


def failing_with_a_lock(x):
    return failing(x, ValueError, ["mine", threading.Lock()])


def test_an_exception_that_cannot_travel_is_quoted(processes):
    with pytest.raises(RuntimeError, match=r"(?s)cannot be pickled.*ValueError.*mine"):
        run(failing_with_a_lock, BEGIN, {"workers": processes})
