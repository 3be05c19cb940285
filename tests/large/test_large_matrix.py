"""A large result's `hess` and `hess_inv`: an array's behaviour, and no silent use of new data."""

import copy
import operator
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import scipy_newton
from scipy_newton._least_squares.jacobian_operator import JacobianOperator

SIZE = 520
BAND = sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (SIZE, SIZE), format="csr")
FACTORS = np.random.default_rng(0).normal(size=(3, SIZE)) / 10
FULL = np.eye(SIZE) + FACTORS.T @ FACTORS


def solved(matrix):
    return scipy_newton.newton(
        lambda x: x @ (matrix @ x) / 2 - x.sum(),
        np.zeros(matrix.shape[0]),
        jac=lambda x: matrix @ x - 1,
        hess=lambda x: matrix,
    )


def in_place(matrix):
    matrix *= 2
    return matrix


USES = {
    "negated": operator.neg,
    "absolute": abs,
    "in place": in_place,
    "compared": lambda a: a > 0,
    "squared": lambda a: a @ a,
    "dot with a number": lambda a: a.dot(2.0),
    "complex product": lambda a: a @ (1j + np.arange(SIZE)),
    "iterated": lambda a: np.array(list(a)),
    "off diagonal": lambda a: a.diagonal(-1),
    "method": lambda a: a.sum(axis=0),
    "copied": lambda a: copy.copy(a)[3],
    "size": lambda a: a.size,
    "entry": lambda a: a[-1, -2],
    "row": lambda a: a[4],
    "column": lambda a: a[..., 4],
    "block": lambda a: a[5:1:-1, 2:5],
    "tall block": lambda a: a[:9, [3, 1, 1]],
    "pairs": lambda a: a[[1, 2, 7], [2, 2, 6]],
    "mesh": lambda a: a[np.ix_([3, 1], [2, 0, 1])],
    "masked rows": lambda a: a[np.arange(SIZE) % 200 == 0, :4],
    "masked entries": lambda a: a[np.eye(SIZE, dtype=bool)],
    "new axis": lambda a: a[None, 2],
}


@pytest.mark.parametrize("use", USES)
def test_it_behaves_as_the_array_does(use):
    found, expected = USES[use](solved(BAND).hess), USES[use](BAND.toarray())
    assert type(found) is type(expected)
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_it_cannot_be_changed():
    hessian = solved(BAND).hess
    with pytest.raises(TypeError, match="read-only"):
        hessian[0, 0] = 1
    with pytest.raises(ValueError, match="read-only"):
        hessian.fill(0)
    hessian.todense()[0, 0] = hessian[:2][0, 0] = 0
    assert hessian[0, 0] == 3


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_array, sparse.csr_matrix])
def test_past_the_dense_limit_a_sparse_array_stays_one(kind):
    result = solved(kind(2 * sparse.identity(10_001)))
    assert isinstance(result.hess, sparse.spmatrix) == (kind is sparse.csr_matrix)
    np.testing.assert_allclose(result.hess_inv[:2, 1:3], [[0, 0], [0.5, 0]])
    np.testing.assert_allclose((-result.hess_inv) @ np.ones(10_001), -0.5)


@pytest.mark.parametrize("form", ["gradient", "products", "operator", "residuals"])
def test_a_change_in_the_data_is_an_error_and_no_wrong_answer(form):
    """f and its gradient are zero at the answer, so they alone would not show the change."""
    weight = [1.0]

    def times(vector):
        return weight[0] * (FULL @ vector)

    hessian = LinearOperator(FULL.shape, matvec=times, rmatvec=times)
    if form == "residuals":
        squares = scipy_newton.SumOfSquares(times, lambda x: hessian)
        result, expected = scipy_newton.newton(squares, np.ones(SIZE)), FULL @ FULL
    else:
        given = {
            "gradient": {},
            "products": {"hessp": lambda x, vector: times(vector)},
            "operator": {"hess": lambda x: hessian},
        }[form]
        result = scipy_newton.newton(lambda x: x @ times(x) / 2, np.ones(SIZE), jac=times, **given)
        expected = FULL
    np.testing.assert_allclose(result.hess[0], expected[0], atol=1e-5)
    weight[0] = 1.01
    for use in (lambda: result.hess[0], lambda: result.hess_inv[0, 0], result.hess.todense):
        with pytest.raises(ValueError, match="changed"):
            use()
    with pytest.raises(ValueError, match="pickling"):
        pickle.loads(pickle.dumps(result.hess))[0]
    weight[0] = 1.0
    np.testing.assert_allclose(result.hess[0], expected[0], atol=1e-5)


def test_a_rectangular_operator_is_verified_too():
    matrix = FACTORS.copy()
    verified = JacobianOperator(matrix.shape, aslinearoperator(matrix))
    np.testing.assert_allclose(verified.T @ np.ones(3), FACTORS.sum(axis=0))
    matrix[1, 7] += 0.1
    with pytest.raises(ValueError, match="changed"):
        verified.T @ np.ones(3)
