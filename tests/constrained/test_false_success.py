"""Random constrained problems that try to provoke a false success."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scipy_newton
from benchmarks.populations.constrained import KINDS, Case


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), with_jac=st.booleans(), final_hessian=st.booleans())
def test_a_success_is_a_local_minimum(kind, seed, with_jac, final_hessian):
    case = Case(kind, seed)
    result = case.solve(with_jac, final_hessian=final_hessian)
    assert result.success
    assert case.gain_nearby(result.x) < 1e-6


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
