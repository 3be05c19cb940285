"""Options, budgets, callbacks and interruption."""

import collections
import inspect
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess

from scipy_newton import Status
from scipy_newton._core.options import DEFAULTS, Options
from tests.conformance.methods import each_method
from tests.support import START, Recorded, derivatives, each_level, run

OLD_OPTIONS = {
    "BFGS": {"norm": 2, "xrtol": 0, "c1": 1e-4, "c2": 0.9, "hess_inv0": np.eye(2), "eps": 1e-8},
    "L-BFGS-B": {"maxcor": 10, "maxls": 20, "maxfun": 15000, "iprint": -1, "ftol": 2e-15},
    "TNC": {
        "scale": None,
        "offset": None,
        "mesg_num": 0,
        "maxCGit": -1,
        "eta": -1,
        "stepmx": 0,
        "accuracy": 0,
        "minfev": 0,
        "ftol": -1,
        "xtol": -1,
        "gtol": -1,
        "rescale": -1,
    },
    "trust": {"initial_trust_radius": 1, "max_trust_radius": 1e3, "eta": 0.15, "inexact": True},
    "trust-exact": {"subproblem_maxiter": 25, "maxiter": None, "workers": None},
    "trust-constr": {
        "barrier_tol": 1e-8,
        "sparse_jacobian": None,
        "factorization_method": None,
        "initial_constr_penalty": 1,
        "initial_barrier_parameter": 0.1,
        "verbose": 0,
        "initial_barrier_tolerance": 0.1,
        "initial_tr_radius": 1,
        "finite_diff_rel_step": None,
    },
    "Nelder-Mead": {"initial_simplex": None, "adaptive": True, "xatol": 1e-8, "fatol": 1e-12},
    "Powell": {"direc": None, "maxfev": np.int64(5000), "maxiter": 1e3},
}


@pytest.mark.parametrize("method", OLD_OPTIONS)
def test_options_written_for_another_method_are_taken_without_a_warning(method):
    result = run(rosen, START, OLD_OPTIONS[method])
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_a_misspelt_option_is_named_at_the_users_line():
    with pytest.warns(OptimizeWarning, match="maxitre. Did you mean `maxiter`") as caught:
        assert run(rosen, START, {"maxitre": 3}).success
    assert caught[0].filename.endswith("support.py")


@each_method
def test_the_signature_and_the_docstring_show_every_option(method):
    own = inspect.signature(method).parameters.values()
    shown = {option.name for option in own if option.kind is option.KEYWORD_ONLY}
    assert set(DEFAULTS) == set(Options.__annotations__) <= shown
    assert [name for name in shown if name not in method.__doc__] == []


@each_level
@pytest.mark.parametrize("limit", [-1, 0, 3, 3.5])
def test_maxiter(given, limit):
    result = run(rosen, START, {"maxiter": limit}, **derivatives(given, rosen_der, rosen_hess))
    assert (result.status, result.nit) == (Status.BUDGET, max(int(limit), 0))
    assert "maxiter" in result.message
    assert result.nhev <= result.nit
    assert result.curvature_check == "none"


@pytest.mark.parametrize("limit", [1, 2, 10, 50, 100])
def test_maxfev_counts_every_call_and_is_never_exceeded(limit):
    fun = Recorded(rosen)
    result = run(fun, START, {"maxfev": limit})
    assert result.status is Status.BUDGET
    assert "maxfev" in result.message
    assert limit - 10 < result.nfev == fun.calls <= limit
    assert result.fun == rosen(result.x) <= rosen(START)


def test_maxfun_leaves_out_differencing():
    result = run(rosen, START, {"maxfun": 10})
    assert result.status is Status.BUDGET
    assert "maxfun" in result.message
    assert 3 <= result.nit < 10 < result.nfev


def test_maxtime_is_checked_at_each_call():
    def slow_from_the_fifth_call(x):
        if fun.calls == 5:
            time.sleep(0.6)
        return rosen(x)

    fun = Recorded(slow_from_the_fifth_call)
    result = run(fun, START, {"maxtime": 0.5})
    assert result.status is Status.BUDGET
    assert "maxtime" in result.message
    assert fun.calls <= 5


@pytest.mark.parametrize("name", ["max_trust_radius", "stepmx"])
def test_the_largest_step(name):
    result = run(rosen, START, {name: 0.05})
    assert result.success
    assert result.history["step"][1:].max() <= 0.05


@pytest.mark.parametrize("name", ["initial_trust_radius", "initial_tr_radius"])
def test_the_first_step(name):
    steps = run(rosen, START, {name: 1e-3}).history["step"]
    assert 1e-4 < steps[1] <= 1e-3 < steps[2:].max()


def test_history_and_allvecs_cover_the_start_and_each_iteration():
    result = run(rosen, START, {"return_all": True})
    assert {len(column) for column in result.history.values()} == {result.nit + 1}
    assert_array_equal(result.history["fun"], [rosen(x) for x in result.allvecs])
    assert_array_equal([result.allvecs[0], result.allvecs[-1]], [START, result.x])
    assert "allvecs" not in run(rosen, START)


@pytest.mark.parametrize("options", [{"disp": True}, {"verbose": 2}, {"disp": False, "verbose": 1}])
def test_the_table_is_printed_as_the_run_goes(capsys, options):
    seen = []
    result = run(rosen, START, options, callback=lambda x: seen.append(capsys.readouterr().out))
    assert seen[0].split()[:3] == ["nit", "fun", "optimality"]
    assert [text.splitlines()[-1].split()[0] for text in seen] == [
        str(i + 1) for i in range(result.nit)
    ]
    assert capsys.readouterr().out.strip() == result.message


def test_nothing_is_printed_by_default(capsys):
    run(rosen, START)
    assert capsys.readouterr() == ("", "")


def test_a_callback_that_takes_the_state_stops_by_returning_true():
    result = run(rosen, START, callback=lambda x, state: state.niter == 3 and state.fun == rosen(x))
    assert (result.status, result.nit, result.success) == (Status.CALLBACK, 3, False)


@pytest.mark.parametrize("callback", [lambda x: True, lambda intermediate_result: True])
def test_what_the_other_forms_return_is_ignored(callback):
    assert run(rosen, START, callback=callback).success


def test_a_callback_with_no_signature():
    points = collections.deque()
    assert run(rosen, START, callback=points.append).nit == len(points)


def test_a_callback_cannot_disturb_the_run():
    def vandal(intermediate_result):
        for name in ("x", "jac", "grad", "lagrangian_grad"):
            intermediate_result[name][:] = 9

    plain = run(rosen, START, jac=rosen_der)
    assert_array_equal(run(rosen, START, jac=rosen_der, callback=vandal).x, plain.x)


@pytest.mark.parametrize("call", [1, 2, 60])
def test_ctrl_c_carries_the_best_result_so_far(call):
    def interrupted(x):
        if fun.calls == call:
            raise KeyboardInterrupt
        return rosen(x)

    fun = Recorded(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(fun, START)
    result = caught.value.result
    assert (result.success, result.nfev) == (False, call)
    assert_array_equal(result.fun, np.nan if call == 1 else rosen(result.x))
    assert (result.fun < rosen(START)) == (call == 60)


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_workers_change_nothing_but_who_calls(jac):
    serial, batches = run(rosen, START, jac=jac), []
    with ThreadPoolExecutor(2) as pool:

        def spread(function, points):
            batches.append(len(points))
            return pool.map(function, points)

        results = [run(rosen, START, {"workers": workers}, jac=jac) for workers in (spread, 2)]
    assert batches
    for result in results:
        assert_array_equal(result.x, serial.x)
        assert (result.nfev, result.njev) == (serial.nfev, serial.njev)
