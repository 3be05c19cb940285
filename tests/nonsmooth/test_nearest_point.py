"""The bundle method's quadratic program, judged by its optimality conditions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scipy_newton._nonsmooth.nearest_point import nearest_point


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 30))
def test_meets_the_optimality_conditions_from_any_guess(seed, size, count):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(count, size))[random.integers(count, size=count)]  # with repeats
    limits = matrix @ random.normal(size=size) + random.choice([0.0, 1.0], count)
    guess = random.permutation(count)[: random.integers(size + 2)].tolist()
    with np.errstate(all="ignore"):
        point, multipliers = nearest_point(matrix, limits, np.full(count, 1e-12), guess)
    assert (matrix @ point <= limits + 1e-9).all()
    assert (multipliers >= 0).all()
    assert np.allclose(point, -multipliers @ matrix, atol=1e-8)
    assert abs(multipliers @ (limits - matrix @ point)) < 1e-8


def test_reports_rows_that_conflict():
    matrix = np.array([[1.0, 1.0], [-2.0, -2.0]])
    with np.errstate(all="ignore"):
        assert nearest_point(matrix, np.array([-1.0, -1.0]), np.zeros(2)) is None
