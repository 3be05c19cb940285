"""The fields of a result."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

from tests.support import START, derivatives, each_level, run


@each_level
@pytest.mark.parametrize("from_the_answer", [False, True])
def test_hess_inv_gives_the_standard_errors_of_a_poisson_fit(given, from_the_answer):
    exposure, counts = np.array([10.0, 2000.0]), np.array([35.0, 120.0])
    design = np.array([[1.0, 0.0], [1.0, 1.0]])
    answer = np.linalg.solve(design, np.log(counts / exposure))

    def mean(x):
        return exposure * np.exp(design @ x)

    exact = derivatives(
        given, lambda x: design.T @ (mean(x) - counts), lambda x: (design.T * mean(x)) @ design
    )
    start = answer if from_the_answer else [0, 0]
    result = run(lambda x: mean(x).sum() - counts @ design @ x, start, **exact)
    assert_allclose(result.x, answer, rtol=1e-7)
    assert_allclose(np.diag(result.hess_inv), np.cumsum(1 / counts), rtol=1e-3)


def test_hess_inv_is_both_an_array_and_an_operator():
    inverse = run(rosen, START, jac=rosen_der, hess=rosen_hess).hess_inv
    dense, vector = np.linalg.inv(rosen_hess(np.ones(2))), np.array([1.0, -3.0])
    assert isinstance(inverse, np.ndarray)
    assert type(inverse.todense()) is type(2 * inverse) is np.ndarray
    assert_allclose(inverse.todense(), dense)
    for product in (inverse, inverse.matvec, inverse.rmatvec, inverse.dot, inverse.__matmul__):
        assert_allclose(product(vector), dense @ vector)
    assert inverse.matvec(vector[:, None]).shape == (2, 1)
    assert np.ndim(inverse.sum()) == 0


@each_level
def test_a_parameter_that_is_not_identified_gets_a_huge_variance(given):
    matrix = np.array([[2.0, 2, 0], [2, 2, 0], [0, 0, 2]])
    exact = derivatives(given, lambda x: matrix @ x - [6, 6, 2], lambda x: matrix)
    result = run(lambda x: 1 + (x[0] + x[1] - 3) ** 2 + (x[2] - 1) ** 2, [1, 1, 5], **exact)
    assert result.singular
    assert "x[0], x[1]," in result.message
    assert "x[2]" not in result.message
    assert (result.hess_inv.diagonal()[:2] > 1e6).all()
    assert result.hess_inv[2, 2] == pytest.approx(0.5, rel=1e-3)


def test_a_variable_on_a_bound_is_held_if_the_whole_hessian_is_indefinite():
    result = run(lambda x: (x[1] - 1) ** 2 - x[0] ** 2, [0.5, 0], bounds=(0, 2))
    assert_allclose(result.hess_inv, [[0, 0], [0, 0.5]], rtol=1e-5)


def test_the_fields_of_trust_constr_and_slsqp():
    result = run(rosen, [0, 0], jac=rosen_der, hess=rosen_hess, bounds=[(None, 0.5), (0, 1)])
    assert_array_equal(result.jac, rosen_der(result.x))
    assert_array_equal(result.grad, result.jac)
    assert_array_equal(result.hess, rosen_hess(result.x))
    assert_allclose(result.v, [[1, 0]], atol=1e-8)
    assert_allclose(result.lagrangian_grad, result.grad + result.v[0])
    assert result.optimality < 1e-8
    assert (result.niter, result.constr_violation, result.maxcv) == (result.nit, 0, 0)
    assert result.multipliers.size == 0
    assert result.method == "trust region (jac, hess)"


def test_a_pickle_names_only_public_paths():
    stored = pickle.dumps(run(lambda x: rosen(x), START))
    assert b"scipy_newton._" not in stored
    assert_allclose(pickle.loads(stored).hess_inv.todense()[0], [0.5, 1], rtol=1e-3)


def test_a_result_prints():
    assert "Converged" in repr(run(rosen, START, {"return_all": True}))
