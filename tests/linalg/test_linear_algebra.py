"""The quadratic programs and KKT systems behind the constrained methods."""

import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from scipy_newton._linalg import dense as dense_module
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.kkt import KktSystem
from scipy_newton._linalg.polytope import Polytope
from scipy_newton._linalg.quadratic_program import Quadratic, solve_quadratic


@pytest.fixture(autouse=True)
def as_in_a_run():
    with np.errstate(all="ignore"):
        yield


@given(
    seed=strategies.integers(0, 10**6),
    size=strategies.integers(1, 8),
    rows=strategies.integers(0, 12),
)
def test_an_indefinite_program_ends_at_a_second_order_point(seed, size, rows):
    generator = np.random.default_rng(seed)
    hessian, matrix = generator.normal(size=(size, size)), generator.normal(size=(rows, size))
    quadratic = Quadratic(generator.normal(size=size), hessian + hessian.T)
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    centre = matrix @ generator.uniform(-0.9, 0.9, size)
    gaps = generator.choice([0, 0.3, np.inf], size=(2, rows))
    polytope = Polytope(
        matrix, Box(centre - gaps[0], centre + gaps[1]), Box(-np.ones(size), np.ones(size))
    )
    solution = solve_quadratic(quadratic, polytope)
    step, multipliers = solution.step, solution.multipliers

    assert_allclose(polytope.excess(step), 0, atol=1e-9)
    assert_allclose(polytope.limits.clip(matrix @ step + multipliers), matrix @ step, atol=1e-8)
    slope = quadratic.gradient + quadratic.hessian @ step + multipliers @ matrix
    assert_allclose(polytope.box.clip(step - slope), step, atol=1e-8)
    null = solution.active_set.null
    assert (np.linalg.eigvalsh(null.T @ quadratic.hessian @ null) > -1e-9).all()

    again = solve_quadratic(quadratic, polytope, solution.active_set)
    assert_allclose(polytope.excess(again.step), 0, atol=1e-9)


@pytest.mark.parametrize("size", [10, 400], ids=["dense", "sparse"])
@pytest.mark.parametrize("lowest", [0.5, -3.0])
def test_the_hessian_is_shifted_only_as_far_as_the_null_space_needs(size, lowest):
    generator = np.random.default_rng(0)
    matrix = np.eye(size)[::2] + np.eye(size)[1::2]
    block = np.diag(np.where(np.arange(size) % 2, -0.1, generator.uniform(lowest, 2, size)))
    right = generator.normal(size=size + len(matrix))
    solution = KktSystem().factorise(block, matrix, np.zeros(len(matrix)))(right)
    step, multipliers = solution[:size], solution[size:]
    missing = right[:size] - block @ step - matrix.T @ multipliers
    shift = missing @ step / (step @ step)
    null = null_space(matrix)
    needed = -np.linalg.eigvalsh(null.T @ block @ null)[0]
    assert_allclose(matrix @ step, right[size:], atol=1e-8)
    assert_allclose(missing, shift * step, atol=1e-8)
    assert abs(shift) < 1e-9 if needed < 0 else needed < shift <= 100 * needed


def test_a_concave_program_reaches_its_vertex_with_few_decompositions(monkeypatch):
    """Each variable goes downhill to its bound, and the limits are met one at a time."""
    size, decompose, count = 120, dense_module.eigen, []
    monkeypatch.setattr(dense_module, "eigen", lambda matrix: count.append(1) or decompose(matrix))
    gradient, none = np.random.default_rng(0).normal(size=size), np.zeros(0)
    cube = Polytope(np.zeros((0, size)), Box(none, none), Box(-np.ones(size), np.ones(size)))
    solution = solve_quadratic(Quadratic(gradient, -np.eye(size)), cube)
    np.testing.assert_array_equal(solution.step, -np.sign(gradient))
    assert 0 < len(count) < size / 10
