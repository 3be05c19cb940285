"""A decay on a background, as a curve and as a likelihood."""

import numpy as np

TIMES = np.linspace(0, 5, 16)
START = np.array([8.0, 0.7, 1.0])


def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor


def decay_jacobian(t, amplitude, rate, floor):
    fall = np.exp(-rate * t)
    return np.stack(np.broadcast_arrays(fall, -amplitude * t * fall, 1.0), axis=-1)


def decays(*shape, seed=0, noise=0.1):
    random = np.random.default_rng(seed)
    truth = [random.uniform(*pair, (*shape, 1)) for pair in [(5, 15), (0.5, 1.5), (1, 3)]]
    return decay(TIMES, *truth) + noise * random.normal(size=(*shape, TIMES.size))


def normal_nll(p, y):
    return np.sum(np.log(p[1]) + (y - p[0]) ** 2 / (2 * p[1] ** 2), axis=-1)


def samples(*shape, seed=0):
    return np.random.default_rng(seed).normal(3, 2, (*shape, 25))


def assert_same(one, other):
    for name in ("x", "fun", "status", "nit", "covariance"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
