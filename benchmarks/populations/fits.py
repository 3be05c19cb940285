"""Everyday curve fits and systems of equations, from rough starts and in any units."""

import numpy as np
from scipy import optimize, special

import scipy_newton
from benchmarks.populations.meter import errors_differ, verdict

# Each model of t in (0, 10], with typical parameters.
CURVES = [
    (lambda t, p: p[0] * np.exp(-p[1] * t) + p[2], [5, 0.5, 1]),
    (lambda t, p: p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t), [5, 2, 3, 0.2]),
    (lambda t, p: p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3], [5, 5, 1.5, 1]),
    (lambda t, p: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), [5, 5, 1.5]),
    (lambda t, p: p[0] * t / (p[1] + t), [5, 2]),
    (lambda t, p: p[0] * t ** p[1], [2, 0.7]),
    (lambda t, p: p[0] * special.expit(p[1] * (t - p[2])) + p[3], [5, 1.5, 5, 1]),
    (lambda t, p: p[0] * np.exp(-((t / p[1]) ** p[2])), [5, 3, 0.8]),
    (lambda t, p: np.polyval(p, t), [0.01, -0.1, 0.5, 1]),
]


def curve_fits(seed, meter):
    """The cost and the errors match those of scipy's fit from the true parameters."""
    random, (model, typical) = np.random.default_rng(seed), CURVES[seed % len(CURVES)]
    t = np.linspace(0.1, 10, random.integers(20, 200))
    true = typical * random.uniform(0.8, 1.25, len(typical))
    y = model(t, true) + 10 ** random.uniform(-3, -1) * random.normal(size=t.size)
    units = 10 ** (random.integers(2) * random.uniform(-5, 5, true.size))
    start = true * random.uniform(0.75, 1.3, true.size) / units
    fit = scipy_newton.least_squares(meter(lambda p: model(t, p * units) - y), start)
    best = optimize.least_squares(lambda p: model(t, p) - y, true, "3-point", ftol=1e-14)
    if fault := verdict(fit, fit.cost / best.cost - 1, 1e-8):
        return fault
    found = scipy_newton.covariance(fit, kind="chi2") * np.outer(units, units)
    return (
        "wrong errors" if errors_differ(found, np.linalg.inv(best.jac.T @ best.jac), 0.01) else ""
    )


def roots(seed, meter):
    """Monotone equations that are built from their only root."""
    random = np.random.default_rng(seed)
    size = random.integers(1, 12)
    mixing, root = random.normal(size=(size, size)), random.normal(size=size)
    units, weights = 10 ** (random.integers(2) * random.uniform(-4, 4, (2, size)))
    bend = [np.tanh, np.sinh, lambda u: u**3][seed % 3]

    def fun(x):
        u = x * units - root
        return weights * (bend(mixing @ u) @ mixing + 0.3 * u)

    found = scipy_newton.root(meter(fun), (root + random.normal(size=size)) / units)
    return verdict(found, np.abs(found.x * units - root).max(), 1e-7)


def clusters(seed, meter):
    """Atoms that repel at the start. Thrown apart, they would rest on a plateau."""
    count = 5 + seed % 3
    first, second = np.triu_indices(count, 1)

    def fun(x):
        places = x.reshape(count, 3)
        sixth = np.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return 4 * np.sum(sixth * sixth - sixth)

    result = scipy_newton.newton(meter(fun), np.random.default_rng(seed).uniform(0, 2, 3 * count))
    # Separate pieces attract each other, so no minimum has any.
    return verdict(result, np.ptp(result.x.reshape(count, 3), axis=0).max(), 2 * count)
