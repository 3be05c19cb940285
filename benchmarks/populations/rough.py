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
    if fault := verdict(fit, np.sum((exact(fit.x) - data) ** 2) / 2 - best.cost, 0.5):
        return fault
    try:
        found = scipy_newton.covariance(fit, kind="nll")
    except ValueError:
        return "no errors"
    return "wrong errors" if errors_differ(found, covariance, 0.3) else ""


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
    height = random.uniform(50, 200)

    def exact(p):
        return height * p[0] / (p[1] - p[0]) * (np.exp(-p[0] * t) - np.exp(-p[1] * t))

    def model(p):
        def rates(_, c):
            return [-p[0] * c[0], p[0] * c[0] - p[1] * c[1]]

        return solve_ivp(rates, (0, 12), [height, 0], t_eval=t).y[1]

    true = np.array([random.uniform(0.8, 1.5), random.uniform(0.15, 0.35)])
    data = exact(true) + random.normal(size=t.size)
    return _judged(seed, meter, model, exact, data, true * random.uniform(0.7, 1.3, 2))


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
