"""Fits through a table, an adaptive integrator or single precision, beside their exact models."""

import numpy as np
from scipy import optimize
from scipy.integrate import solve_ivp

import scipy_newton
from benchmarks.populations.meter import errors_differ, verdict


def _judged(seed, meter, model, exact, data, start):
    """Odd seeds pass the residuals, and even ones ½χ². `exact` is the model without its flaw."""
    best = optimize.least_squares(lambda p: exact(p) - data, start)
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    if seed % 2:
        fit = scipy_newton.least_squares(meter(lambda p: model(p) - data, 3000), start)
    else:
        fit = scipy_newton.newton(meter(lambda p: np.sum((model(p) - data) ** 2) / 2, 3000), start)
    # The flaw may bias the fit, so a point is right if it is good for either model.
    costs = [[np.sum((f(p) - data) ** 2) / 2 for p in (fit.x, best.x)] for f in (model, exact)]
    if fault := verdict(fit, min(found - least for found, least in costs), 0.5):
        return fault
    try:
        found = scipy_newton.covariance(fit, kind="nll")
    except ValueError:
        return "no errors"
    return "wrong errors" if errors_differ(found, covariance, 0.5) else ""


def tables(seed, meter):
    """A peak that `np.interp` reads from a table has many small kinks."""
    random = np.random.default_rng(seed)
    grid, t = np.linspace(-12, 12, random.integers(150, 1500)), np.linspace(-5, 5, 40)
    table = np.exp(-(grid**2) / 2)

    def exact(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    def model(p):
        return p[0] * np.interp((t - p[1]) / p[2], grid, table)

    true = np.array([random.uniform(8, 30), random.uniform(-1, 1), random.uniform(1, 2)])
    data = exact(true) + random.normal(size=t.size)
    return _judged(seed, meter, model, exact, data, true * random.uniform(0.8, 1.2, 3))


def ode_fits(seed, meter):
    """An integrator at its default tolerance leaves a small jump wherever its steps change."""
    random, t = np.random.default_rng(seed), np.linspace(0, 12, 25)

    def model(p, **tolerances):
        def rates(_, u):
            return [u[0] * (p[0] - 0.03 * u[1]), u[1] * (0.025 * u[0] - p[1])]

        return solve_ivp(rates, (0, 12), [30, 4], t_eval=t, **tolerances).y.ravel() / 2

    def exact(p):
        return model(p, method="DOP853", rtol=1e-9)

    true = random.uniform(0.5, 0.9, 2)
    data = exact(true) + random.normal(size=2 * t.size)
    return _judged(seed, meter, model, exact, data, true * random.uniform(0.9, 1.1, 2))


def float32_fits(seed, meter):
    """A peak far from the origin, whose model is computed in single precision."""
    random = np.random.default_rng(seed)
    origin = 10 ** random.uniform(0, 4)
    x = (origin + np.arange(-30, 30, 0.5)).astype(np.float32)

    def bell(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2) / 2)

    def exact(p):
        return bell(x.astype(float), *p)

    true = np.array([random.uniform(30, 200), origin + random.uniform(-5, 5), random.uniform(3, 6)])
    data = exact(true) + random.normal(size=x.size)
    start = true * [random.uniform(0.8, 1.2), 1, random.uniform(0.8, 1.3)] + [0, 2, 0]
    return _judged(seed, meter, lambda p: bell(x, *p.astype(np.float32)), exact, data, start)


def _under(flaw, random, meter):
    """A parabola of two to four variables with this added, judged by its errors too."""
    size = random.integers(2, 5)
    root = 15 * (np.eye(size) + 0.3 * random.normal(size=(size, size)))

    def parabola(x):
        return np.sum((root @ (x - 1)) ** 2) / 2

    start = 1 + random.normal(size=size) / 2
    result = scipy_newton.newton(meter(lambda x: 20 + parabola(x) + flaw(x), 10_000), start)
    wrong = errors_differ(result.hess_inv, np.linalg.inv(root.T @ root), 0.3)
    return verdict(result, parabola(result.x), 0.5) or ("wrong errors" if wrong else "")


def sawteeth(seed, meter):
    """Smooth dips between many jumps, each of which is a local minimum of no interest."""
    random = np.random.default_rng(seed)
    teeth, height = 100 * random.normal(size=(6, 4)), 10 ** random.uniform(-3, -1)
    return _under(lambda x: height * np.sum(teeth[:, : x.size] @ x % 1), random, meter)


def simulations(seed, meter):
    """Heavy noise that is drawn afresh at each call."""
    random = np.random.default_rng(seed)
    level = 10 ** random.uniform(-2, -0.5)
    return _under(lambda x: level * random.normal(), random, meter)


def coarse_tables(seed, meter):
    """A likelihood whose density is read from a coarse table, which leaves straight stretches."""
    random = np.random.default_rng(seed)
    data, grid = random.normal(0.3, 1.2, 100), np.linspace(-6, 6, random.integers(40, 100))

    def fun(p):
        return np.interp((data - p[0]) / p[1], grid, grid**2 / 2).sum() + 100 * np.log(p[1])

    result = scipy_newton.newton(meter(fun), [0.5, 1.0], bounds=[(None, None), (0.01, None)])
    wrong = errors_differ(result.hess_inv, np.diag(data.var() / np.array([100, 200])), 0.3)
    excess = result.fun - fun([data.mean(), data.std()])
    return verdict(result, excess, 0.1) or ("wrong errors" if wrong else "")
