"""A function that cannot take many rows at once is found out, and is never silently wrong."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from scipy_newton import batch
from tests.batch.support import START, TIMES, assert_same, decay, decays, normal_nll, samples


def with_math(t, a, k, c):
    return [a * math.exp(-k * time) + c for time in t]


def with_if(t, a, k, c):
    return decay(t, a, k if k > 0 else 0, c)


def normalised(t, a, k, c):
    fall = np.exp(-k * t)
    return a * fall / fall.sum() + c


def guarded(t, a, k, c):
    """Right at the start, and wrong once any row passes the guard."""
    return decay(t, a, k, c) + 1e3 * np.any(a > 12)


@pytest.mark.parametrize("model", [with_math, with_if, normalised, guarded])
def test_such_a_model_goes_row_by_row_with_one_warning(model):
    y = decays(6)
    with pytest.warns(OptimizeWarning, match="np.where") as caught:
        fits = batch.curve_fit(model, TIMES, y, START, block_size=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert fits.success.any()
    assert_same(fits, batch.curve_fit(model, TIMES, y, START, vectorized=False))


@pytest.mark.parametrize(
    "objective",
    [
        lambda p, y: np.sum(normal_nll(p, y)),
        lambda p, y: 25 * np.log(p[1]) + np.sum((y - p[0]) ** 2, axis=-1) / (2 * p[1] ** 2),
    ],
    ids=["a sum over everything", "a column plus a row"],
)
def test_so_does_such_an_objective(objective):
    y = samples(3)
    with pytest.warns(OptimizeWarning, match="keepdims=True"):
        fits = batch.minimize(objective, [0, 1], y)
    assert_allclose(fits.x, np.c_[y.mean(1), y.std(1)], rtol=1e-6)


def test_a_model_that_broadcasts_is_called_far_less_than_once_a_row():
    calls = []

    def counted(*arguments):
        calls.append(1)
        return decay(*arguments)

    assert batch.curve_fit(counted, TIMES, decays(1000), START).success.all()
    assert len(calls) < 100


def test_an_exception_reaches_the_user_unless_it_is_a_domain_error():
    def model(x, a):
        if np.any(a <= 0):
            raise KeyError("negative")
        return np.log(a) * x

    given = model, [1, 2], [[-5, -10], [1, 2]], [50]
    with pytest.raises(KeyError, match="negative"):
        batch.curve_fit(*given)
    assert_allclose(batch.curve_fit(*given, domain_errors=KeyError).x[:, 0], np.exp([-5, 1]))


def test_overflow_in_math_makes_a_step_back():
    fits = batch.curve_fit(lambda x, a: x * math.exp(a), [1], [[1e6]], [0], vectorized=False)
    assert_allclose(fits.x, math.log(1e6))


def test_a_function_may_overwrite_its_arguments():
    def careless(p, y):
        y -= p[0]
        p[0] = 0
        return normal_nll(p, y)

    y = samples(3)
    assert_allclose(batch.minimize(careless, [0, 1], y).x[:, 0], samples(3).mean(1), rtol=1e-6)
