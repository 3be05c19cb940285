"""What every method owes to `scipy.optimize.minimize` and its users."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, minimize

from scipy_newton import Status
from tests.conformance.methods import GENERAL, UNGUARDED, WITH_BOUNDS, each_method
from tests.conformance.problems import CASES, CONSTRAINED
from tests.support import Recorded, derivatives, each_level

pytestmark = each_method


def bowl(x, centre=1.0):
    return np.sum(np.cosh(x - centre)) + 0.1 * np.sum(x - centre) ** 2


def limits(bounds):
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    lower, upper = np.array(bounds or [(None, None)], dtype=float).T
    return np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        (name, given)
        for name, case in CASES.items()
        for given in ("values", "gradient", "hessian")
        if case.hess or given != "hessian"
    ],
)
def test_scipys_problems(method, name, given):
    case, iterates = CASES[name], []
    fun, jac, hess = Recorded(case.fun), Recorded(case.jac), Recorded(case.hess)
    x0, bounds = np.array(case.x0, dtype=float), copy.deepcopy(case.bounds)
    exact = derivatives(given, jac, hess)
    if bounds is not None and method.__name__ not in WITH_BOUNDS:
        with pytest.raises(ValueError, match="cannot take `bounds`"):
            minimize(fun, x0, method=method, bounds=bounds)
        return
    options = {"maxiter": 500} if method.__name__ in UNGUARDED else {}
    keywords = {"bounds": bounds, "callback": iterates.append, "options": options, **exact}
    result = minimize(fun, x0, method=method, **keywords)

    assert isinstance(result, OptimizeResult)
    assert result.success is (result.status == 0)
    assert result.success or method.__name__ in UNGUARDED
    assert isinstance(result.message, str)
    assert result.fun == case.fun(result.x)
    assert not result.success or result.fun == pytest.approx(case.lowest, abs=1e-7)
    assert result.x.shape == result.jac.shape == x0.shape
    assert_allclose(result.jac, np.ravel(case.jac(result.x)), atol=1e-5)
    assert result.hess_inv.shape == (x0.size, x0.size)
    assert (result.nit, result.nfev, result.nhev) == (len(iterates), fun.calls, hess.calls)
    assert result.njev == jac.calls if exact else result.njev > 0
    for function in (fun, jac, hess):
        assert len({x.tobytes() for x in function.points}) == function.calls
        assert function.stayed_within(*limits(bounds))
    assert_array_equal(x0, case.x0)
    assert_equal(limits(bounds), limits(case.bounds))


@each_level
def test_args_reach_every_function_and_each_may_overwrite_x(method, given):
    def overwriting(function):
        def call(x, centre):
            returned = function(x - centre)
            x[:] = np.nan
            return returned

        return call

    jac, hess = overwriting(np.sinh), overwriting(lambda x: np.diag(np.cosh(x)))
    fun = overwriting(lambda x: np.cosh(x).sum())
    result = minimize(fun, [0, 0], (0.5,), method, **derivatives(given, jac, hess))
    assert_allclose(result.x, 0.5, atol=1e-6)


def test_stop_iteration_from_the_callback(method):
    def stop(intermediate_result):
        assert intermediate_result.fun == bowl(intermediate_result.x)
        raise StopIteration

    result = minimize(bowl, [0, 3], method=method, callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 1)
    assert result.message == "`callback` raised `StopIteration`."


@pytest.mark.parametrize("budget", ["maxiter", "maxfev", "maxfun", "maxtime"])
def test_a_spent_budget(method, budget):
    result = minimize(bowl, [0, 3], method=method, options={budget: 0})
    assert (result.success, result.status) == (False, Status.BUDGET)
    assert result.x.tolist() == [0, 3]


def test_an_unknown_option_warns(method):
    with pytest.warns(OptimizeWarning, match="gtoll"):
        minimize(bowl, [0, 3], method=method, options={"gtoll": 1})


def test_the_method_and_its_result_pickle(method):
    assert pickle.loads(pickle.dumps(method)) is method
    result = minimize(lambda x: bowl(x), [0, 3], method=method)
    assert_equal(dict(pickle.loads(pickle.dumps(result))), dict(result))


def test_nested_calls(method):
    def profile(outer):
        return minimize(lambda x: bowl(np.r_[x, outer]), [0.0], method=method).fun

    result = minimize(profile, [2.0], method=method)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_threads_do_not_disturb_each_other(method):
    def solve(centre):
        return minimize(bowl, [0, 1.5], (centre,), method).x

    centres = np.linspace(0, 1, 8)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(solve, centres)), [solve(centre) for centre in centres])


@pytest.mark.parametrize("name", CONSTRAINED)
def test_scipys_constrained_problems(method, name):
    problem = CONSTRAINED[name]
    if method.__name__ not in GENERAL:
        with pytest.raises(ValueError, match="cannot take `constraints`"):
            minimize(problem.fun, problem.x0, method=method, constraints=problem.constr)
        return
    result = minimize(problem.fun, problem.x0, method=method, constraints=problem.constr)
    assert result.success
    if problem.x_opt is None:  # two electrons on a sphere end up opposite each other
        assert_allclose(result.x[::2], -result.x[1::2], atol=1e-5)
        assert result.nit < 20  # so it has not wandered along the sphere of answers
    else:
        assert_allclose(result.x, problem.x_opt, atol=1e-3)
