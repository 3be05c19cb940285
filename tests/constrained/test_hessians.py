"""The Hessian of a constrained result is right, and is measured only by the loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint

from scipy_newton import newton
from scipy_newton._constrained.dense import DenseConstrainedProblem


class Portfolios:
    """A sum of Sharpe ratios, whose Hessian has dense blocks with entries of either sign."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.shape = 1 + seed % 3, int(random.integers(6, 14))
        factors = random.normal(0.05, 0.1, (*self.shape, 3))
        self.risks = factors @ factors.transpose(0, 2, 1) + 0.04 * np.eye(self.shape[1])
        self.means = random.normal(0.08, 0.02, self.shape)

    def fun(self, x):
        weights = x.reshape(self.shape)
        variances = np.einsum("bi,bij,bj->b", weights, self.risks, weights)
        return -np.sum((self.means * weights).sum(axis=1) / np.sqrt(variances))

    def hessian(self, x):
        blocks = []
        for weights, risk, mean in zip(x.reshape(self.shape), self.risks, self.means, strict=True):
            pull, gain = risk @ weights, mean @ weights
            variance, mixed = weights @ pull, np.outer(mean, pull)
            block = mixed + mixed.T + gain * (risk - 3 * np.outer(pull, pull) / variance)
            blocks.append(block / variance**1.5)
        return block_diag(*blocks)

    def solve(self, start, **options):
        sums = {"type": "eq", "fun": lambda x: x.reshape(self.shape).sum(axis=1) - 1}
        return newton(self.fun, start, bounds=(0, 1), constraints=sums, **options)

    def error(self, result):
        """The largest among the free variables, with the Hessian scaled to a unit diagonal."""
        true, free = self.hessian(result.x), result.active_mask == 0
        scale = np.sqrt(np.abs(true.diagonal()))
        return (np.abs(result.hess - true) / np.outer(scale, scale))[free][:, free].max()


@pytest.mark.parametrize("seed", range(12))
def test_no_coupled_pair_is_left_out_of_a_hessian_from_values(seed):
    problem = Portfolios(seed)
    first = problem.solve(np.full(problem.means.size, 1 / problem.shape[1]))
    assert first.success and problem.error(first) < 0.02
    again = problem.solve(first.x)
    assert again.success and problem.error(again) < 0.02
    problem.means += problem.random.normal(0, 0.001, problem.shape)
    refit = problem.solve(first.x, hess_inv0=first.hess_inv)
    assert refit.success and problem.error(refit) < 0.02


def test_building_a_model_makes_no_call(monkeypatch):
    build, calls, during = DenseConstrainedProblem.model, [], []

    def watched(problem, point):
        before = len(calls)
        model = build(problem, point)
        during.append(len(calls) - before)
        return model

    monkeypatch.setattr(DenseConstrainedProblem, "model", watched)
    disc = {"type": "ineq", "fun": lambda x: calls.append(x) or 1 - x @ x}
    result = newton(lambda x: calls.append(x) or np.exp(x).sum(), np.zeros(4), constraints=disc)
    assert_allclose(result.x, -0.5)
    assert during and not any(during)


def test_a_concave_objective_reaches_its_vertex_in_few_steps():
    iterations = []
    for seed in range(6):
        slopes = np.sort(np.random.default_rng(seed).uniform(1, 40, 30))
        result = newton(
            lambda x, slopes: np.log1p(slopes @ x) + 0.01 * (slopes @ x) ** 2,
            np.full(30, 1 / 30),
            (slopes,),
            bounds=(0, 1),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
            final_hessian=False,
        )
        assert result.success
        assert_allclose(result.x, np.arange(30) == 0, atol=1e-9)
        iterations.append(result.nit)
    # A BFGS matrix that never softens takes about a step for each variable.
    assert np.mean(iterations) < 12


@pytest.mark.parametrize("rare", [1, 2, 3, 4])
def test_a_pole_beside_a_bound_is_not_taken_for_noise(rare):
    """Noise would call for difference steps so long that they break the assertion."""
    counts = [25, 23, 94, 34, rare, 27]

    def fun(shares):
        assert abs(shares.sum() - 1) < 1e-3
        return -np.dot(counts, np.log(shares))

    total = LinearConstraint(np.ones(6), 1, 1)
    result = newton(fun, np.full(6, 1 / 6), bounds=(1e-9, 1), constraints=total)
    assert result.success
    assert_allclose(result.x, np.divide(counts, sum(counts)), rtol=1e-6)


@pytest.mark.parametrize("size", [149, 160, 500, 501])
def test_monotone_constraints_take_few_steps_at_any_size(size):
    data = np.linspace(0, 1, size) + 0.1 * np.random.default_rng(0).normal(size=size)
    rises = LinearConstraint(sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)), 0, np.inf)
    result = newton(
        lambda x: np.sum((x - data) ** 2) / 2, data * 0, jac=lambda x: x - data, constraints=rises
    )
    assert result.success and result.nit < 40
    assert result.method.startswith("sqp" if size == 149 else "interior_point")
    assert isinstance(result.hess_inv, np.ndarray) == (size <= 500)
    expected = pooled(data)
    assert_allclose(result.x, expected, atol=1e-6)
    # A pool's mean has the variance 1 / its length.
    lengths = (expected == expected[:, None]).sum(axis=1)
    assert_allclose(np.diag(result.hess_inv), 1 / lengths, rtol=1e-3)


def pooled(data):
    """The isotonic regression, by its max-min formula (Barlow and others, 1972)."""
    sums, order = np.append(0.0, np.cumsum(data)), np.arange(data.size)
    lengths = order + 1 - order[:, None]
    means = np.where(lengths > 0, (sums[1:] - sums[:-1, None]) / np.maximum(lengths, 1), np.inf)
    least = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.where(lengths > 0, least, -np.inf).max(axis=0)


def test_a_sparse_constrained_problem_names_its_flat_variables():
    size = 200
    data = np.linspace(0, 1, size)
    weights = 1.0 * (np.arange(size) != 70)
    rises = LinearConstraint(sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)), -1, np.inf)
    result = newton(
        lambda x: weights @ (x - data) ** 2 / 2,
        np.ones(size),
        jac=lambda x: weights * (x - data),
        constraints=rises,
    )
    assert result.success and np.flatnonzero(result.flat).tolist() == [70]
