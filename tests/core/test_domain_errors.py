"""Exceptions that mean "outside the domain" are NaN, and all others reach the user."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import scipy_newton as sn
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions
from scipy_newton._core.inputs import read_inner_point
from scipy_newton._core.returns import nan_like


class Outside(Exception):
    pass


def raising(function, seen=None):
    """The function for x[0] > 0, at one point or at each column."""

    def guarded(x, *rest):
        if np.any(x[0].real <= 0):
            if seen is not None:
                seen.append(x)
            raise Outside("x[0] must be positive")
        return function(x, *rest)

    return guarded


def barrier(x):
    return x[0] - 1e-3 * np.log(x[0]) + (x[1] - 1) ** 2


def barrier_pair(x):
    return barrier(x), np.array([1 - 1e-3 / x[0], 2 * (x[1] - 1)])


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (barrier, {}),
        (barrier, {"derivatives": "complex"}),
        (barrier, {"vectorized": True}),
        (barrier_pair, {"jac": True}),
        (sn.SumOfSquares(lambda x: [np.log(1e3 * x[0]), x[1] - 1]), {}),
    ],
)
def test_the_run_steps_back(fun, options):
    seen = []
    if isinstance(fun, sn.SumOfSquares):
        guarded = sn.SumOfSquares(raising(fun.residuals, seen))
    else:
        guarded = raising(fun, seen)
    result = sn.newton(guarded, [5.0, 0.0], domain_errors=(KeyError, Outside), **options)
    assert seen and result.success
    np.testing.assert_allclose(result.x, [1e-3, 1], rtol=1e-5)
    with pytest.raises(Outside):
        sn.newton(guarded, [5.0, 0.0], domain_errors=KeyError, **options)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("workers", [None, map, 2, ThreadPoolExecutor(2)])
def test_a_stencil_across_the_edge_is_as_with_nan(workers, vectorized):
    def bowl(x):
        return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2

    start = [1e-9, 0.0]
    expected = sn.newton(lambda x: bowl(x) if x[0] > 0 else np.nan, start, eps=1e-3)
    result = sn.newton(
        raising(bowl),
        start,
        eps=1e-3,
        domain_errors=Outside,
        workers=workers,
        vectorized=vectorized,
    )
    assert result.success and result.nfev == expected.nfev
    np.testing.assert_array_equal(result.x, expected.x)


@pytest.mark.parametrize("name", ["jac", "hess", "hessp"])
def test_a_derivative_that_raises_is_as_one_that_returns_nan(name):
    exact = {"jac": rosen_der, "hess": rosen_hess, "hessp": rosen_hess_prod}[name]

    def with_nan(x, *rest):
        return exact(x, *rest) * (1 if x[0] > 0 else np.nan)

    expected = sn.newton(rosen, [-1.2, 1.0], **{"jac": rosen_der, name: with_nan})
    result = sn.newton(
        rosen, [-1.2, 1.0], domain_errors=Outside, **{"jac": rosen_der, name: raising(exact)}
    )
    assert (result.status, result.nfev) == (expected.status, expected.nfev)
    np.testing.assert_array_equal(result.x, expected.x)


def test_constraints():
    seen = []
    limit = NonlinearConstraint(
        raising(lambda x: [np.log(x[0]), x[1]], seen),
        [np.log(1e-3), -1],
        np.inf,
        jac=raising(lambda x: np.diag([1 / x[0], 1])),
        hess=raising(lambda x, v: np.diag([-v[0] / x[0] ** 2, 0])),
    )
    options = {"constraints": limit, "domain_errors": Outside}
    result = sn.newton(lambda x: (x[0] + 3) ** 2 + x[1] ** 2, [5.0, 1.0], **options)
    assert seen and result.success
    np.testing.assert_allclose(result.x, [1e-3, 0], atol=1e-6)
    with pytest.raises(ValueError, match=r"constraints\[0\].fun` raised Outside\(.*first call"):
        sn.newton(rosen, [-1.0, 1.0], **options)


@pytest.mark.parametrize(("fun", "jac"), [(barrier, None), (barrier_pair, True)])
def test_at_the_start_the_message_names_the_exception(fun, jac):
    result = sn.newton(raising(fun), [-1.0, 0.0], jac=jac, domain_errors=Outside)
    assert result.status is sn.Status.NOT_FINITE
    assert "Outside('x[0] must be positive')" in result.message


@pytest.mark.parametrize("given", [ValueError("x"), "ValueError", KeyboardInterrupt, (int,)])
def test_only_exception_classes_are_taken(given):
    with pytest.raises(TypeError, match="`domain_errors` must be"):
        sn.newton(rosen, [0.0, 0.0], domain_errors=given)


@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True}, {"vectorized": True, "workers": map}]
)
def test_a_bad_return_is_not_taken_for_nan(options):
    def fun(x):
        return rosen(x) if (x == 0).all() else np.ones((7, 7))

    with pytest.raises(ValueError, match="must return"):
        sn.newton(fun, [0.0, 0.0], domain_errors=Exception, **options)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csr_array, aslinearoperator])
def test_nan_takes_the_form_of_a_large_jacobian(form):
    stand_in = nan_like(form(np.zeros((3, 2))))
    assert stand_in.shape == (3, 2) and np.isnan(stand_in @ np.ones(2)).any()


def test_a_tolerated_exception_is_raised_again_afterwards():
    def fun(x):
        if x[0] == 2:
            warnings.warn("ill-conditioned", RuntimeWarning, stacklevel=1)
        return raising(lambda x: np.exp(x[0]))(x)

    with np.errstate(all="raise"):
        context = CallContext(read_inner_point([1.0], None), Budget())
    calls, outside = Calls(Functions(fun), context), np.array([-1.0])
    with context.tolerating(Outside):
        assert np.isnan(calls.value(outside))
        values = calls.values(np.array([[-1.0], [1e9], [2.0], [1.0]]))
    np.testing.assert_array_equal(values, [np.nan, np.inf, np.nan, np.exp(1.0)])
    with pytest.raises(Outside):
        calls.value(outside)
    with pytest.raises(FloatingPointError):
        calls.value(np.array([2e9]))
