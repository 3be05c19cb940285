"""Hessians that are constant or sparse take fewer calls, and lose no accuracy for it."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen_der, rosen_hess

from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from tests.support import Recorded, run


class Network:
    """Springs that stiffen as they stretch, between random pairs of anchored nodes."""

    def __init__(self, seed, size=12):
        random = np.random.default_rng(seed)
        pairs = [random.choice(size, 2, replace=False) for _ in range(random.integers(1, 3 * size))]
        self.links = np.array([np.eye(size)[one] - np.eye(size)[other] for one, other in pairs])
        self.anchors = random.normal(size=size)

    def fun(self, x):
        # Quartic, so that a start of zeros hides every link.
        return np.sum(np.cosh(x - self.anchors)) + np.sum((self.links @ x) ** 4)

    def jac(self, x):
        return np.sinh(x - self.anchors) + 4 * (self.links @ x) ** 3 @ self.links

    def hess(self, x):
        stiffness = 12 * (self.links @ x) ** 2
        return np.diag(np.cosh(x - self.anchors)) + self.links.T * stiffness @ self.links


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("with_gradient", [False, True])
@given(st.integers(0, 10**6))
@example(805506)  # a link of a thousandth of the diagonal
def test_entries_that_the_start_hides_are_found(constrained, with_gradient, seed):
    network = Network(seed)
    constraints = [LinearConstraint(np.ones(12), 1, 1)] * constrained
    result = run(
        network.fun, np.zeros(12), jac=with_gradient and network.jac, constraints=constraints
    )
    assert result.success
    exact = network.hess(result.x)
    roots = np.sqrt(exact.diagonal())
    assert_allclose((result.hess - exact) / roots / roots[:, None], 0, atol=1e-3)


def test_a_known_pattern_takes_a_call_for_each_colour_and_one_to_check():
    sparsity, random = GradientSparsity(), np.random.default_rng(0)
    for x in random.uniform(0.5, 2, (2, 30)):
        jac, steps = Recorded(rosen_der), (x + 1e-7) - x
        hessians, _ = sparsity.measure(
            lambda points, jac=jac: np.array([*map(jac, points)]), x, rosen_der(x)[None], steps
        )
        assert_allclose(hessians[0], rosen_hess(x), rtol=1e-5)
    assert jac.calls == 3 + 1


def test_a_constant_hessian_is_measured_once():
    factor = np.random.default_rng(0).normal(size=(60, 30))
    matrix = factor.T @ factor
    result = run(lambda x: x @ matrix @ x / 2 + x.sum(), np.ones(30), jac=lambda x: matrix @ x + 1)
    assert_allclose(result.hess_inv, np.linalg.inv(matrix), atol=1e-7)
    assert result.njev - result.nfev < 1.2 * 30  # the gradients beyond one for each step


def test_a_chain_from_values_takes_fewer_calls_than_its_pairs():
    result = run(lambda x: np.sum(np.cosh(x)) + np.sum(np.diff(x) ** 2), np.full(60, 0.1))
    assert result.success
    links = np.diff(np.eye(60), axis=0)
    assert_allclose(result.hess, np.eye(60) + 2 * links.T @ links, atol=1e-3)
    assert result.nfev < 60 * 59 / 2
