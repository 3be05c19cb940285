"""Random constrained problems that try to provoke a false success."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import scipy_newton
from tests.constrained.random_problems import KINDS, Case


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12, derandomize=True, deadline=None)
@example(seed=49695, with_jac=False, final_hessian=False)  # a correction twice too long
@example(seed=10000, with_jac=True, final_hessian=False)
@given(seed=st.integers(0, 10**6), with_jac=st.booleans(), final_hessian=st.booleans())
def test_a_success_is_a_local_minimum(kind, seed, with_jac, final_hessian):
    case = Case(kind, seed)
    result = case.solve(with_jac, final_hessian=final_hessian)
    assert result.success
    assert case.gain_nearby(result.x) < 1e-6


@pytest.mark.parametrize(
    ("seed", "with_jac"),
    [
        (4131, False),  # f falls only along a curved valley
        (13, True),  # only an axis leads down, and every eigenvector mixes it with others
        (155, True),  # only a blend of two flat directions leads down
        (501, False),  # the same, where differences give one of the two a little curvature
        (506, False),  # each eigenvector of the differenced Hessian misses the way down
        (1349, False),  # an error in the multiplier looks like curvature
        (366, False),  # the run has moved off zero by too little to show the sizes
        (402, False),  # in the natural units, no probe gets back onto the constraint
        (50533, True),  # along a straight line, a curved valley matches the differenced curvature
        (332, True),  # every direction passes for null, though f has a slope
    ],
)
def test_a_degenerate_saddle_is_left(seed, with_jac):
    case = Case("degenerate_saddle", seed)
    assert case.gain_nearby(case.origin + case.start / case.units) > 1e-6
    assert case.gain_nearby(case.solve(with_jac).x) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_restart_from_a_strict_minimum_is_not_called_flat(seed):
    random = np.random.default_rng(seed)
    centre, weights = random.normal(size=5), random.uniform(1, 3, 5)
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    x = np.ones(5)
    for _ in range(2):
        result = scipy_newton.newton(lambda x: weights @ np.cosh(x - centre), x, constraints=sphere)
        assert result.success
        assert not result.singular
        x = result.x
