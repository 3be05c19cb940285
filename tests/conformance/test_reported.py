"""Small re-creations of faults that people have reported with other optimisers.

Each case calls `scipy.optimize.minimize` as its user would and asserts the right outcome, taken
from a closed form. The problems and data are our own; the address above each is the thread that
showed the kind of fault, which may since have been fixed.
"""

import math

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    minimize,
)
from scipy.special import expit

from tests.conformance.methods import GENERAL, each_of

pytestmark = each_of(GENERAL)


# Newton-CG, started on a local maximum with an exact Hessian to hand, stayed there and reported
# success.
# https://github.com/scipy/scipy/issues/20213
def test_start_on_maximum(method):
    """The origin is a local maximum; the four minima are (+-1, +-2), with f = 0."""
    wells = np.array([1.0, 4.0])
    res = minimize(
        lambda x: np.sum((x**2 - wells) ** 2),
        [0.0, 0.0],
        method=method,
        jac=lambda x: 4 * x * (x**2 - wells),
        hess=lambda x: np.diag(12 * x**2 - 4 * wells),
    )
    assert_allclose(np.abs(res.x), [1, 2], atol=1e-4, err_msg="not at a minimum")
    assert res.success, f"right answer reported as failure: {res.message}"


# trust-exact asked for the Hessian at trial points outside the domain, then crashed or stalled on
# the NaN.
# https://github.com/scipy/scipy/issues/12503
def test_nan_outside_domain(method):
    """sum(r x - log x) is least at 1 / r; a full Newton step makes x negative."""
    rate = np.array([2.0, 50.0])

    def fun(x):
        return float(rate @ x - np.log(x).sum()) if np.all(x > 0) else math.nan

    def jac(x):
        return rate - 1 / x if np.all(x > 0) else np.full(2, np.nan)

    def hess(x):
        assert np.all(x > 0), f"Hessian requested at {x}, where the objective is NaN"
        return np.diag(1 / x**2)

    res = minimize(fun, [6.0, 3.0], method=method, jac=jac, hess=hess)
    assert_allclose(res.x, 1 / rate, rtol=1e-3, err_msg="did not back away from NaN")
    assert res.success, f"right answer reported as failure: {res.message}"


# An objective that only ever returned NaN was reported as converged at the starting point.
# https://github.com/scipy/scipy/issues/6264
def test_nan_in_data(method):
    """The objective is always NaN: fail quickly, by flag or by ValueError."""
    data = np.array([1.5, 2.5, np.nan, 4.0])
    calls = 0

    def fun(x):
        nonlocal calls
        calls += 1
        assert calls <= 200, "still going after 200 evaluations that were all NaN"
        return float(np.sum((data - x[0]) ** 2) + x[1] ** 2)

    try:
        res = minimize(fun, [1.0, 1.0], method=method)
    except ValueError:
        if calls == 0:  # Refused for some other reason: it never saw the NaN.
            raise
        return
    assert not res.success, f"success claimed with fun = {res.fun}"


# A single-precision objective gave a zero numerical gradient, so the start came back as a
# success.
# https://github.com/scipy/scipy/issues/17636
def test_float32_objective(method):
    """A straight-line fit computed in single precision; lstsq gives the answer."""
    rng = np.random.default_rng(1)
    t = np.linspace(-1, 2, 40, dtype=np.float32)
    y = (0.7 + 1.9 * t + rng.normal(0, 0.2, t.size)).astype(np.float32)
    expected = np.linalg.lstsq(np.c_[np.ones(t.size), t], y.astype(float), rcond=None)[0]

    def fun(p):
        a, b = p.astype(np.float32)
        return np.mean((a + b * t - y) ** 2)

    res = minimize(fun, [3.0, -2.0], method=method)
    assert_allclose(res.x, expected, atol=2e-3, err_msg="misled by float32 rounding")
    assert res.success, f"right answer reported as failure: {res.message}"


# Once minimize kept a float32 x0 as float32, BFGS with numerical gradients ended in precision
# loss.
# https://github.com/scipy/scipy/issues/19024
def test_float32_start(method):
    """Only x0 is float32; the objective keeps whatever precision it is handed."""

    def fun(x):
        return 3 + (x[0] - 1.5) ** 2 + 40 * (x[1] - x[0] ** 2) ** 2

    res = minimize(fun, np.array([-0.5, 1.0], dtype=np.float32), method=method)
    assert_allclose(res.x, [1.5, 2.25], atol=2e-3, err_msg="float32 x0 cost accuracy")
    assert res.success, f"right answer reported as failure: {res.message}"


# Fitting data of size 1e-8, SLSQP returned the initial guess as a success, and tighter tolerances
# did not help.
# https://github.com/scipy/scipy/issues/7519
def test_tiny_units(method):
    """Noise-free decay data of size 1e-9, so the objective is about 1e-18."""
    t = np.linspace(0, 5, 30)
    expected = np.array([3e-9, 0.8])
    y = expected[0] * np.exp(-expected[1] * t)

    def fun(p):
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum((p[0] * np.exp(-p[1] * t) - y) ** 2))

    res = minimize(fun, [2e-9, 1.1], method=method)
    assert_allclose(res.x, expected, rtol=1e-3, err_msg="small f taken for converged")
    assert res.success, f"right answer reported as failure: {res.message}"


# A least-squares fit that worked from zero never moved from 1e-9, because its difference step was
# proportional to x.
# https://github.com/scipy/scipy/issues/10767
def test_tiny_nonzero_start(method):
    """The opposite trap to tiny_units: x0 is tiny but the problem is of size one."""
    res = minimize(
        lambda x: (x[0] - 2) ** 2 + (x[0] + x[1] + 3) ** 2, [1e-12, -1e-15], method=method
    )
    assert_allclose(res.x, [2, -5], atol=1e-4, err_msg="steps were sized from x0")
    assert res.success, f"right answer reported as failure: {res.message}"


# Likelihood fits were prone to ending in precision loss, so the author looked to normalising the
# objective by hand.
# https://github.com/derrynknife/SurPyval/issues/15
def test_precision_loss_at_optimum(method):
    """A summed likelihood of size 1e5; the answer is the sample mean and spread."""
    data = np.random.default_rng(3).normal(12.0, 4.0, 50_000)

    def fun(p):
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.sum((data - p[0]) ** 2) * np.exp(-2 * p[1])
            return float(data.size * p[1] + 0.5 * spread)

    res = minimize(fun, [10.0, 1.0], method=method)
    expected = [data.mean(), np.log(data.std())]
    assert_allclose(res.x, expected, atol=1e-4, err_msg="not the sample mean and spread")
    assert res.success, f"right answer reported as failure: {res.message}"


# The hess_inv from BFGS differed up to a hundredfold from the inverse of a numerical Hessian,
# leaving no standard errors to trust.
# https://stats.stackexchange.com/questions/613468/scipy-minimize-gives-a-hess-inv-that-is-completely-different-from-invstatmodel
def test_standard_errors(method):
    """Normal regression: hess_inv must give the textbook standard errors to 1%."""
    rng = np.random.default_rng(4)
    n = 120
    design = np.c_[np.ones(n), rng.normal(2, 1, (n, 4))]
    y = design @ [1.0, -0.5, 0.3, 2.0, 0.0] + rng.normal(0, 1.5, n)
    beta = np.linalg.lstsq(design, y, rcond=None)[0]
    variance = np.mean((y - design @ beta) ** 2)
    errors = np.sqrt(np.r_[variance * np.diag(np.linalg.inv(design.T @ design)), 0.5 / n])

    def fun(p):
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.sum((y - design @ p[:-1]) ** 2) * np.exp(-2 * p[-1])
            return float(n * p[-1] + 0.5 * spread)

    res = minimize(fun, np.zeros(6), method=method)
    expected = np.r_[beta, 0.5 * np.log(variance)]
    assert_allclose(res.x, expected, atol=1e-3, err_msg="not the least-squares fit")
    assert res.get("hess_inv") is not None, "no hess_inv in the result"
    found = np.sqrt(np.diag(res.hess_inv @ np.eye(6)))
    assert_allclose(found, errors, rtol=1e-2, err_msg="wrong standard errors")
    assert res.success, f"right answer reported as failure: {res.message}"


# The statsmodels Newton fit raised a singular-matrix error on a logit model that BFGS could fit.
# https://github.com/statsmodels/statsmodels/issues/953
def test_collinear_logit(method):
    """An intercept plus every dummy: singular Hessian, but unique fitted rates."""
    design = np.c_[np.ones(3), np.eye(3)]
    trials, wins = np.array([40.0, 25.0, 60.0]), np.array([10.0, 20.0, 33.0])

    def hess(b):
        p = expit(design @ b)
        return (design.T * (trials * p * (1 - p))) @ design

    res = minimize(
        lambda b: trials @ np.logaddexp(0, design @ b) - wins @ (design @ b),
        np.zeros(4),
        method=method,
        jac=lambda b: design.T @ (trials * expit(design @ b) - wins),
        hess=hess,
    )
    assert_allclose(expit(design @ res.x), wins / trials, atol=1e-3, err_msg="wrong rates")
    assert np.abs(res.x).max() < 100, f"drifted along the flat direction to {res.x}"
    assert res.success, f"right answer reported as failure: {res.message}"


# An objective that wrote into its argument corrupted the minimiser's own iterate.
# https://github.com/scipy/scipy/pull/13741
def test_objective_overwrites_x(method):
    """The objective uses its argument as scratch space."""
    centre = np.array([2.0, -1.0, 0.5])

    def fun(x):
        x -= centre
        x *= x
        return float(np.sum(x + 0.1 * x**2))

    x0 = np.array([0.0, 1.0, 2.0])
    res = minimize(fun, x0, method=method)
    assert x0.tolist() == [0, 1, 2], f"the caller's x0 was changed to {x0}"
    assert_allclose(res.x, centre, atol=2e-3, err_msg="the iterate was overwritten")
    assert res.success, f"right answer reported as failure: {res.message}"


# trust-ncg divided by zero on a one-variable problem started exactly at its minimum.
# https://github.com/scipy/scipy/issues/8686
def test_scalar_start_at_minimum(method):
    """Integer scalar x0, size-1 array objective, plain-number Hessian."""
    for x0 in (3, -4):  # The first is the minimum itself.
        res = minimize(
            lambda x: 5 * (x - 3) ** 2,
            x0,
            method=method,
            jac=lambda x: 10 * (x - 3),
            hess=lambda x: 10,
        )
        assert res.x.shape == (1,), f"x has shape {res.x.shape}"
        assert np.ndim(res.fun) == 0, f"fun is not a scalar: {res.fun!r}"
        assert_allclose(res.x, [3], atol=1e-5, err_msg=f"wrong answer from {x0}")
        assert res.success, f"failure reported from {x0}: {res.message}"


# Newton-CG refused to run without a coded gradient, even when asked for a numerical one.
# https://github.com/scipy/scipy/issues/20301
def test_no_derivatives_given(method):
    """A curved valley, least at all ones, with an integer x0 and jac as a string."""
    calls = 0

    def fun(x):
        nonlocal calls
        calls += 1
        return (x[0] - 1) ** 2 + np.sum(30 * (x[1:] - x[:-1] ** 2) ** 2)

    res = minimize(fun, [2, 2, 2, 2], method=method, jac="3-point")
    assert_allclose(res.x, np.ones(4), atol=5e-3, err_msg="stopped short in the valley")
    assert calls <= 10_000, f"{calls} evaluations for four variables"
    assert res.success, f"right answer reported as failure: {res.message}"


# Newton-CG crashed when the Hessian function returned a sparse matrix.
# https://github.com/scipy/scipy/issues/8792
def test_sparse_hessian(method):
    """A convex chain with a planted minimum; small enough to be made dense."""
    n = 300
    expected = np.sin(np.linspace(0, 6, n))
    chain = sparse.diags([-50.0, 100.0, -50.0], offsets=[-1, 0, 1], shape=(n, n))
    load = chain @ expected + np.sinh(expected)
    with np.errstate(over="ignore"):
        res = minimize(
            lambda x: 0.5 * x @ (chain @ x) + np.cosh(x).sum() - load @ x,
            np.zeros(n),
            method=method,
            jac=lambda x: chain @ x + np.sinh(x) - load,
            hess=lambda x: (chain + sparse.diags(np.cosh(x))).tocsr(),
        )
    assert_allclose(res.x, expected, atol=1e-3, err_msg="not the planted minimum")
    assert res.success, f"right answer reported as failure: {res.message}"


# A finite-difference step from an upper bound crossed it and the objective raised a domain error.
# https://github.com/scipy/scipy/issues/9098
def test_differences_cross_bound(method):
    """The minimum (1, 0.5) is on a bound, beyond which the objective is undefined."""

    def fun(x):
        assert np.all((x >= 0) & (x <= 1)), f"evaluated outside the bounds at {x!r}"
        return (1 - x[0]) ** 2.5 - 2 * x[0] + (x[1] - 0.5 * x[0]) ** 2

    res = minimize(fun, [0.2, 0.9], method=method, bounds=[(0, 1), (0, 1)])
    assert_allclose(res.x, [1, 0.5], atol=1e-4, err_msg="not the minimum on the bound")
    assert res.success, f"right answer reported as failure: {res.message}"


# Pinning a parameter with equal bounds gave a NaN gradient and L-BFGS-B never took a step.
# https://github.com/scipy/scipy/issues/12869
def test_fixed_variable(method):
    """With x1 pinned at 2 by equal bounds, the others separate: log 2 and 4."""

    def fun(x):
        assert x[1] == 2, f"the fixed variable was moved to {x[1]!r}"
        return np.exp(x[0]) - x[0] * x[1] + (x[2] - x[1] ** 2) ** 2

    bounds = [(-5, 5), (2, 2), (None, None)]
    res = minimize(fun, [0.0, 2.0, 0.0], method=method, bounds=bounds)
    assert_allclose(res.x, [math.log(2), 2, 4], atol=1e-3, err_msg="wrong free variables")
    assert res.success, f"right answer reported as failure: {res.message}"


# SLSQP gave up with a singular matrix when some equality constraints followed from the others.
# https://github.com/scipy/scipy/issues/12306
def test_redundant_equalities(method):
    """Match a table's row and column totals, one of which follows from the rest."""
    table = np.array([[4.0, 1.0, 3.0], [2.0, 6.0, 5.0]])
    rows, columns = np.array([10.0, 14.0]), np.array([7.0, 8.0, 9.0])
    expected = (
        table
        + (rows - table.sum(1))[:, None] / 3
        + (columns - table.sum(0)) / 2
        - (rows.sum() - table.sum()) / 6
    )
    res = minimize(
        lambda x: np.sum((x - table.ravel()) ** 2),
        np.ones(6),
        method=method,
        constraints=[
            {"type": "eq", "fun": lambda x: x.reshape(2, 3).sum(1) - rows},
            {"type": "eq", "fun": lambda x: x.reshape(2, 3).sum(0) - columns},
        ],
    )
    assert_allclose(res.x, expected.ravel(), atol=1e-4, err_msg="not the nearest table")
    assert res.success, f"right answer reported as failure: {res.message}"


# SLSQP usually reported success on constraints that no point could satisfy.
# https://github.com/scipy/scipy/issues/7323
def test_infeasible_constraints(method):
    """The unit disc never reaches x + y >= 3: say so, without a long search."""
    calls = 0

    def fun(x):
        nonlocal calls
        calls += 1
        assert calls <= 5000, "still going after 5000 evaluations"
        return (x[0] - 0.2) ** 2 + x[1] ** 2

    res = minimize(
        fun,
        [0.5, 0.1],
        method=method,
        jac=lambda x: 2 * (x - [0.2, 0.0]),
        constraints=[
            {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x},
            {"type": "ineq", "fun": lambda x: x.sum() - 3, "jac": lambda x: np.ones(2)},
        ],
    )
    assert not res.success, f"success claimed at the infeasible point {res.x}"
    assert np.all(np.isfinite(res.x)), f"x is {res.x}"


# trust-constr evaluated the objective at points that broke a linear constraint marked
# keep_feasible.
# https://github.com/scipy/scipy/issues/24424
def test_keep_feasible_linear(method):
    """A three-way likelihood, undefined past p0 + p1 = 1; the answer is counts / n."""
    counts = np.array([120.0, 77.0, 3.0])

    def shares(p):
        full = np.r_[p, 1 - p.sum()]
        assert np.all(full >= -1e-12), f"evaluated at the infeasible point {p!r}"
        return np.maximum(full, 1e-100)

    def jac(p):
        ratio = counts / shares(p)
        return ratio[2] - ratio[:2]

    def hess(p):
        curvature = counts / shares(p) ** 2
        return np.diag(curvature[:2]) + curvature[2]

    res = minimize(
        lambda p: -counts @ np.log(shares(p)),
        [0.2, 0.2],
        method=method,
        jac=jac,
        hess=hess,
        bounds=Bounds([0.0, 0.0], [1.0, 1.0], keep_feasible=True),
        constraints=LinearConstraint([[1.0, 1.0]], -np.inf, 1.0, keep_feasible=True),
    )
    assert_allclose(res.x, counts[:2] / counts.sum(), atol=1e-4, err_msg="wrong shares")
    assert res.success, f"right answer reported as failure: {res.message}"
