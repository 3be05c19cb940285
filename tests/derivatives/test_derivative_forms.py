"""`newton` takes whatever derivatives the user has, and wastes none."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import BFGS, SR1, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import scipy_newton
from tests.support import START, Recorded, run

INVERSE = np.linalg.inv(rosen_hess(np.ones(2)))


def assert_solved(result):
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)
    assert_allclose(result.hess_inv, INVERSE, rtol=2e-3)


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    "second",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: rosen_hess(x).tolist()},
        {"hess": lambda x: sparse.csr_matrix(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
        *({"hess": form} for form in ("2-point", "3-point", "cs", "numdifftools", BFGS(), SR1())),
    ],
)
def test_every_form_of_hessian(jac, second):
    assert_solved(run(rosen, START, jac=jac, **second))


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize("scheme", ["auto", "forward", "central", "complex", "numdifftools"])
def test_every_scheme(jac, scheme):
    assert_solved(run(rosen, START, {"derivatives": scheme}, jac=jac))


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", False])
def test_a_direct_call_keeps_the_strings_that_minimize_drops(jac):
    fun = Recorded(rosen)
    assert_solved(scipy_newton.newton(fun, START, jac=jac))
    assert any(np.iscomplexobj(x) for x in fun.points) == (jac == "cs")


def test_numdifftools_stays_inside_a_domain_that_is_close():
    def fun(x):
        assert x[0] > 0
        return 1e3 * x[0] - np.log(x[0])

    result = run(fun, [1.2e-3], {"derivatives": "numdifftools"})
    assert_allclose([result.x[0], result.hess_inv[0, 0]], [1e-3, 1e-6], rtol=1e-6)


def test_numdifftools_is_imported_only_when_used():
    script = (
        "import sys, scipy_newton as sn; sn.newton(lambda x: x @ x, [1.0]);"
        "assert 'numdifftools' not in sys.modules;"
        "sn.newton(lambda x: x @ x, [1.0], hess='numdifftools');"
        "assert 'numdifftools' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("through_minimize", [False, True])
def test_value_and_gradient_together_are_counted_as_the_calls_they_are(through_minimize):
    both = Recorded(lambda x: (rosen(x), rosen_der(x)))
    result = (run if through_minimize else scipy_newton.newton)(both, START, jac=True)
    assert_solved(result)
    assert result.nfev == result.njev == both.calls == len({x.tobytes() for x in both.points})


def test_products_are_counted_and_give_way_to_a_hessian():
    products, hess = Recorded(rosen_hess_prod), Recorded(rosen_hess)
    assert run(rosen, START, jac=rosen_der, hessp=products).nhev == products.calls > 0
    products.points.clear()
    assert run(rosen, START, jac=rosen_der, hess=hess, hessp=products).nhev == hess.calls
    assert products.calls == 0


def test_an_update_strategy_is_used_but_not_changed():
    updates = []

    class Watched(BFGS):
        def update(self, step, change):
            updates.append(step)
            super().update(step, change)

    strategy = Watched()
    before = dict(vars(strategy))
    assert_solved(run(rosen, [0.9, 0.8], jac=rosen_der, hess=strategy))
    assert updates
    assert vars(strategy) == before


def test_secant_updates_spare_most_hessians():
    size = 20
    result = run(rosen, np.zeros(size), jac=rosen_der)
    assert result.success
    assert result.njev < result.nit * size / 3


def test_a_quadratic_takes_one_step():
    matrix = np.array([[4.0, 1.0], [1.0, 3.0]])
    result = run(
        lambda x: x @ matrix @ x / 2 - x.sum(),
        [100, -50],
        jac=lambda x: matrix @ x - 1,
        hess=lambda x: matrix,
    )
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(result.x, [2 / 11, 3 / 11])


def test_a_reused_gradient_buffer():
    buffer = np.empty(2)

    def jac(x):
        buffer[:] = rosen_der(x)
        return buffer

    assert_solved(run(rosen, START, jac=jac))


@pytest.mark.parametrize(("name", "step"), [("eps", 1e-3), ("finite_diff_rel_step", 1.2e-3)])
def test_the_users_step_is_the_first_guess(name, step):
    fun = Recorded(rosen)
    assert_solved(run(fun, START, {name: 1e-3}))
    assert_allclose(fun.points[1] - START, [step, 0], rtol=1e-9)


def test_a_step_too_small_for_the_noise_is_enlarged():
    result = run(lambda x: np.float32(1 + rosen(x)), START, {"eps": 1e-12})
    assert result.success
    assert rosen(result.x) < 1e-5
