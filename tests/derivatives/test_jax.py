"""`derivatives="jax"`, against closed forms."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    BFGS,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import scipy_newton
from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.functions import with_automatic
from scipy_newton._core.constraints import read_constraints
from scipy_newton._core.functions import Functions
from tests.support import START, Recorded, run

jax = pytest.importorskip("jax")
jnp = jax.numpy
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # it has moved

JAX = {"derivatives": "jax"}


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    with enable_x64(True):
        yield


def with_jax(*arguments):
    return with_automatic(backend_for("jax"), *arguments)


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


def test_the_run_is_that_with_derivatives_by_hand():
    result = run(valley, START, JAX | {"return_all": True})
    by_hand = run(valley, START, {"return_all": True}, jac=rosen_der, hess=rosen_hess)
    assert result.success
    assert "JAX gradient, JAX Hessian" in result.method
    assert_allclose(result.allvecs[:10], by_hand.allvecs[:10], rtol=1e-9)
    assert_allclose(result.hess, rosen_hess(np.ones(2)), rtol=1e-9)


@pytest.fixture(scope="module")
def filled(double_precision):
    return with_jax(Functions(valley), [], 3)[0]


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3).map(np.array))
def test_derivatives_are_exact(filled, x):
    assert_allclose(filled.jac(x), rosen_der(x), rtol=1e-13, atol=1e-11)
    assert_allclose(filled.hess(x), rosen_hess(x), rtol=1e-13, atol=1e-11)


def test_a_function_is_compiled_once_for_each_derivative():
    traces = []
    result = run(lambda x: traces.append(1) or valley(x), START, JAX)
    assert len(traces) == 3 < result.nit


def test_what_the_user_gave_is_kept():
    jac, hess, hessp = Recorded(rosen_der), Recorded(rosen_hess), Recorded(rosen_hess_prod)
    for keywords, words in [
        ({"jac": jac}, "jac, JAX Hessian"),
        ({"hess": hess}, "JAX gradient, hess"),
        ({"hessp": hessp}, "JAX gradient, hessp"),
        ({"hess": "3-point"}, "JAX gradient, differenced Hessian"),
        ({"hess": BFGS()}, "JAX gradient, differenced Hessian"),
    ]:
        result = run(valley, START, JAX, **keywords)
        assert words in result.method
        assert_allclose(result.x, 1, atol=1e-7)
    assert min(jac.calls, hess.calls, hessp.calls) > 0


def test_a_paired_function_gets_a_hessian():
    result = run(jax.value_and_grad(valley), START, JAX, jac=True)
    assert "jac, JAX Hessian" in result.method
    assert_allclose(result.hess, rosen_hess(np.ones(2)), rtol=1e-9)


def test_args_can_be_anything():
    def fun(x, kind, table, power, function):
        assert kind == "cosh"
        return sum(function(x[i] - np.log(table["at"][i])) for i in range(power))

    result = run(fun, START, JAX, args=("cosh", {"at": np.array([2.0, 3.0])}, 2, jnp.cosh))
    assert_allclose(result.x, np.log([2, 3]), rtol=1e-10)


def branching(x):
    return (x[0] - 2) ** 2 if x[0] > 0 else 4 - 4 * x[0]


def looping(x):
    power = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x[0]), (0, 1.0))[1]
    return power - 4 * x[0]


@pytest.mark.parametrize("fun", [branching, looping, lambda x: ((x - 2)[x < 99] ** 2).sum()])
def test_control_flow(fun):
    result = run(fun, [-1.0], JAX)
    assert result.success
    assert_allclose([result.x[0], result.hess[0, 0]], 2, rtol=1e-12)


def test_constraints_in_every_form():
    constraints = [
        {"type": "ineq", "fun": lambda x, r: [r - x[:2] @ x[:2], x + 9], "args": (2.0,)},
        NonlinearConstraint(lambda x: jnp.exp(x[2]), 2, 2),
        LinearConstraint([[1, 0, 0]], -5, 5),
    ]
    result = run(jnp.sum, [0.3, 0.1, 0.0], JAX, constraints=constraints)
    assert result.success
    assert_allclose(result.x, [-1, -1, np.log(2)], rtol=1e-9)
    assert_allclose(result.hess, np.diag([1, 1, -1]), atol=1e-8)


def test_many_variables_get_products_and_no_matrix():
    x, vector = np.random.default_rng(0).normal(size=(2, 1001))
    cubes = read_constraints(NonlinearConstraint(lambda x: [jnp.sum(x**3), x @ x], 0, 1))
    functions, (constraint,) = with_jax(Functions(valley), cubes, 1001)
    assert functions.hess is None
    assert_allclose(functions.hessp(x, vector), rosen_hess_prod(x, vector), atol=1e-9)
    assert_allclose(constraint.jac(x), [3 * x**2, 2 * x])
    assert_allclose(constraint.hess(x, np.array([2.0, 5.0])) @ vector, (12 * x + 10) * vector)
    assert with_jax(Functions(valley), [], 1000)[0].hessp is None


@pytest.mark.parametrize("count", [1, 5])
def test_residuals_get_their_jacobian(count):
    times, x = np.linspace(1, 2, count), np.array([2.0, 0.5])
    given = Functions(lambda x, t: x[0] * jnp.exp(x[1] * t), (times,), residuals=True)
    functions, _ = with_jax(given, [], 2)
    growth = np.exp(0.5 * times)
    assert_allclose(functions.fun(x, times), 2 * growth, rtol=1e-14)
    assert_allclose(functions.jac(x, times), np.c_[growth, 2 * times * growth], rtol=1e-14)
    assert functions.hess is functions.hessp is None


def test_on_their_own():
    x, fixed = np.array([-1.2, 0.8, 0.4]), [(None, None), (0.8, 0.8), (None, None)]
    assert_allclose(scipy_newton.gradient(valley, x, **JAX), rosen_der(x), rtol=1e-14)
    assert_allclose(scipy_newton.hessian(valley, x, **JAX), rosen_hess(x), rtol=1e-14)
    found = scipy_newton.gradient(valley, x, bounds=fixed, **JAX)
    assert_allclose(found, rosen_der(x) * [1, np.nan, 1], rtol=1e-14)
    expected = np.einsum("ik,j->ijk", np.eye(3), x) + np.einsum("jk,i->ijk", np.eye(3), x)
    assert_array_equal(scipy_newton.jacobian(lambda x: jnp.outer(x, x), x, **JAX), expected)
    with pytest.raises(ValueError, match="`eps` is a difference step"):
        scipy_newton.gradient(valley, x, eps=1e-3, **JAX)


def test_with_vectorized():
    shapes = set()
    ball = NonlinearConstraint(lambda x: [jnp.sum(x * x, axis=0), x[0]], -9, 2)
    fun = lambda x: shapes.add(x.ndim) or x.sum(axis=0)  # noqa: E731
    result = run(fun, [0.1, 0.2], JAX | {"vectorized": True}, constraints=ball)
    assert_allclose(result.x, -1, rtol=1e-8)
    assert shapes == {2}


def test_new_processes_keep_double_precision():
    pytest.importorskip("loky")
    target, options = jnp.array([0.1, 0.2, 0.3]), JAX | {"return_all": True}
    problem = {"fun": lambda x: jnp.cosh(x - target).sum(), "x0": np.ones(3), "hess": "3-point"}
    result, serial = (run(options=options | {"workers": n}, **problem) for n in (2, 1))
    assert_array_equal(result.allvecs, serial.allvecs)


def test_single_precision_is_pointed_out_at_the_users_line():
    with enable_x64(False), pytest.warns(OptimizeWarning, match="jax_enable_x64") as caught:
        result = minimize(valley, START, method=scipy_newton.newton, options=JAX)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(result.x, 1, atol=1e-3)


def assigning(x):
    x[0] = 2 * x[0]
    return x @ x


def filling(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out @ out


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum(np.cosh(x)),
        lambda x: math.cosh(x[0]) + x @ x,
        lambda x: float(x @ x),
        lambda x: (x @ x).item(),
        assigning,
        filling,
    ],
)
def test_what_cannot_be_traced_is_named(fun):
    with pytest.raises(TypeError, match=r"JAX cannot trace `fun`. Write it with `jax.numpy`"):
        run(fun, START, JAX)
    with pytest.raises(TypeError, match=r"JAX cannot trace `constraints\[0\].fun`"):
        run(valley, START, JAX, constraints={"type": "ineq", "fun": fun})


@pytest.mark.parametrize("kind", [ZeroDivisionError, TypeError, ValueError, StopIteration])
@pytest.mark.parametrize("call", [1, 2, 3])
def test_the_users_exception_is_unchanged(kind, call):
    error, calls = kind("mine"), []

    def fun(x):
        calls.append(1)
        if len(calls) == call:
            raise error
        return valley(x)

    with pytest.raises(kind) as caught:
        run(fun, START, JAX)
    assert caught.value is error
    assert (list(vars(error)), error.__cause__, error.__context__) == (["result"], None, None)


@pytest.mark.parametrize(
    ("keywords", "kind", "words"),
    [
        ({"fun": lambda x: jnp.no_such_function(x)}, AttributeError, "no_such_function"),
        ({"fun": lambda x: x * x}, ValueError, "must return a scalar"),
        ({"fun": lambda x: None}, TypeError, "`fun` must return numbers"),
        ({"fun": valley, "hess": "cs"}, ValueError, "Leave `hess` out"),
    ],
)
def test_other_faults_are_not_blamed_on_tracing(keywords, kind, words):
    with pytest.raises(kind, match=words):
        run(x0=START, options=JAX, **keywords)


def test_extras_are_imported_only_when_used_and_named_when_missing():
    script = (
        "import sys, scipy_newton\n"
        "scipy_newton.newton(lambda x: x @ x, [1.0, 2.0], workers=map)\n"
        "assert not {'jax', 'distributed', 'loky', 'cloudpickle'} & set(sys.modules)\n"
        "sys.modules['jax'] = None\n"
        "scipy_newton.newton(lambda x: x @ x, [1.0], derivatives='jax')\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install jax" in done.stderr


def with_own_rule(derivative):
    """Σ cosh(x - 2), with a reverse rule written as in JAX's documentation."""

    @jax.custom_vjp
    def bowl(x):
        return jnp.sum(jnp.cosh(x - 2))

    bowl.defvjp(lambda x: (bowl(x), x), lambda x, cotangent: (cotangent * derivative(x - 2),))
    return bowl


@pytest.mark.parametrize("size", [2, 1001])
def test_a_custom_vjp_is_differentiated_in_reverse(size):
    result = run(with_own_rule(jnp.sinh), np.zeros(size), JAX)
    assert result.success
    assert_allclose(result.x, 2, atol=1e-6)


def test_a_custom_vjp_in_a_constraint():
    limit = NonlinearConstraint(with_own_rule(jnp.sinh), -np.inf, 2 * np.cosh(1))
    assert_allclose(run(jnp.sum, [2.0, 2.5], JAX, constraints=limit).x, 1, atol=1e-6)


def test_odeint():
    from jax.experimental.ode import odeint

    times = np.arange(3.0)

    def decay(rate):
        return odeint(lambda y, t, k: -k * y, 1.0, times, rate[0])

    assert_allclose(
        scipy_newton.jacobian(decay, [0.5], **JAX)[:, 0], -times * np.exp(-0.5 * times), atol=1e-6
    )


def test_a_rule_with_no_second_derivative_is_not_blamed_on_numpy():
    outside = with_own_rule(
        lambda x: jax.pure_callback(np.sinh, jax.ShapeDtypeStruct((2,), float), x)
    )
    assert_allclose(scipy_newton.gradient(outside, [0.0, 1.0], **JAX), np.sinh([-2, -1]))
    with pytest.raises(TypeError, match="once, but not twice"):
        run(outside, START, JAX)


def test_the_slower_mode_takes_one_pass_at_a_time():
    def looped(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x @ x), (0, 0.0))[
            1
        ]

    x = np.linspace(0, 1, 1001)
    assert_allclose(scipy_newton.gradient(looped, x, **JAX), 4 * x)
    bowl = with_own_rule(jnp.sinh)
    tall = scipy_newton.jacobian(lambda y: x * bowl(y), [0.0, 1.0], **JAX)
    assert_allclose(tall, np.outer(x, np.sinh([-2, -1])))


@pytest.fixture
def compilations(caplog):
    with jax.log_compiles():
        yield lambda: caplog.text.count("Finished XLA compilation")


def test_a_second_fit_compiles_nothing_and_sees_the_new_data(compilations):
    hidden, counts = np.zeros(300), []

    def fun(x, data):
        return jnp.sum((x[0] - data) ** 2) + jnp.sum((x[1] - hidden) ** 2)

    for data in np.random.default_rng(0).normal(size=(3, 300)):
        hidden[:] = data**2
        assert_allclose(run(fun, START, JAX, args=(data,)).x, [data.mean(), hidden.mean()])
        counts.append(compilations())
    assert 0 < counts[0] == counts[2]


def test_data_that_are_part_of_the_program_are_not_stale():
    for shift in (1.0, 2.0):
        table = np.r_[np.zeros(2000), shift, np.zeros(2000)]
        inner = jax.jit(lambda y, table=table: y @ y * jnp.sum(y[0] * 0 + table))
        assert_allclose(scipy_newton.gradient(inner, [1.0], **JAX), 2 * shift)
        outside = with_own_rule(
            lambda x, s=shift: jax.pure_callback(
                lambda y: s * y, jax.ShapeDtypeStruct((1,), float), x
            )
        )
        assert_allclose(scipy_newton.gradient(outside, [3.0], **JAX), shift)


def test_derivatives_is_spelt_alike_everywhere():
    for spelling in (JAX, {"jac": "jax"}):
        fit = scipy_newton.least_squares(lambda x: jnp.exp(x) - 2, [0.0], **spelling)
        assert_allclose(fit.jac, 2, rtol=1e-12)
    with pytest.raises(ValueError, match="different schemes"):
        scipy_newton.least_squares(jnp.sin, [1.0], jac="cs", **JAX)
    bowl = lambda x: jnp.sum(x**2) / 2  # noqa: E731
    found = scipy_newton.profile(bowl, run(bowl, [1.0], JAX), kind="nll", **JAX)
    assert_allclose(found.upper, 1.959964, rtol=1e-3)
