"""Problems with thousands of variables and at most bounds: sparse, matrix-free, or neither."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.optimize import Bounds, minimize, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, aslinearoperator, factorized, spsolve

import scipy_newton
from scipy_newton import Status
from scipy_newton._linalg.multigrid import multigrid
from scipy_newton._linalg.sparse_factors import SparseFactors
from tests.support import Recorded, run


def chain(size):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), format="csr")


def grid(side):
    return sparse.kronsum(chain(side), chain(side), format="csr")


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order].tocsr()


def arrowhead(size):
    edge = sparse.csr_matrix(
        (np.full(size, 1 / size), (np.zeros(size, int), np.arange(size))), (size, size)
    )
    return (chain(size) + edge + edge.T + sparse.identity(size)).tocsr()


class Energy:
    """½xᵀAx + weight·Σx⁴/4 - bᵀx, with b chosen so that the minimum is `answer`."""

    def __init__(self, matrix, weight=1e-2):
        self.matrix, self.weight, self.size = matrix, weight, matrix.shape[0]
        self.answer = 1 + np.sin(np.arange(self.size) / 70)
        self.load = matrix @ self.answer + weight * self.answer**3

    def fun(self, x):
        return x @ (self.matrix @ x) / 2 + self.weight * np.sum(x**4) / 4 - self.load @ x

    def jac(self, x):
        return self.matrix @ x + self.weight * x**3 - self.load

    def hess(self, x):
        return self.matrix + sparse.diags(3 * self.weight * x**2)

    def hessp(self, x, vector):
        return self.matrix @ vector + 3 * self.weight * x**2 * vector

    def solve(self, options=None, **keywords):
        keywords.setdefault("jac", self.jac)
        result = run(self.fun, np.zeros(self.size), options, **keywords)
        assert result.success, result.message
        return result


MATRICES = {
    "band": lambda: chain(3000),
    "shuffled band": lambda: shuffled(chain(3000)),
    "grid": lambda: grid(70),
    "shuffled grid": lambda: shuffled(grid(60)),
    "arrowhead": lambda: arrowhead(3000),
}


@pytest.mark.parametrize("form", ["sparse", "operator", "products", "gradient", "pattern"])
@pytest.mark.parametrize("matrix", MATRICES)
def test_each_structure_in_each_form(matrix, form):
    energy = Energy(MATRICES[matrix]())
    result = energy.solve(
        **{
            "sparse": {"hess": energy.hess},
            "operator": {"hess": lambda x: aslinearoperator(energy.hess(x))},
            "products": {"hessp": energy.hessp},
            "gradient": {},
            "pattern": {"options": {"hess_sparsity": sparse.triu(energy.matrix)}},
        }[form]
    )
    np.testing.assert_allclose(result.x, energy.answer, atol=1e-5)
    assert "large" in result.method


@pytest.mark.parametrize("method", [scipy_newton.newton_cg, scipy_newton.trust_steihaug])
def test_the_hessian_free_methods_go_past_the_dense_limit(method):
    energy = Energy(chain(12_000), 1.0)
    result = minimize(
        energy.fun, np.ones(12_000), jac=energy.jac, hessp=energy.hessp, method=method
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, energy.answer, atol=1e-3)


def test_a_pattern_is_found_in_a_number_of_calls_that_does_not_grow():
    calls = [Energy(chain(size), 1e-4).solve().njev for size in (2000, 32_000)]
    assert calls[1] < 1.5 * calls[0] < 200


def test_a_pattern_that_misses_entries_is_set_aside():
    energy = Energy(grid(30))
    result = energy.solve({"hess_sparsity": chain(900)})
    np.testing.assert_allclose(result.x, energy.answer, atol=1e-5)
    assert "`hess_sparsity` misses entries" in result.message


def test_a_preconditioner_saves_products():
    energy = Energy(shuffled(chain(2000)), 1e-5)
    inverse = LinearOperator((2000, 2000), factorized(energy.hess(np.ones(2000)).tocsc()))
    plain = energy.solve({"preconditioner": sparse.identity(2000)}, hessp=energy.hessp)
    helped = energy.solve({"preconditioner": inverse}, hessp=energy.hessp)
    np.testing.assert_allclose(helped.x, energy.answer, atol=1e-4)
    assert helped.nhev < plain.nhev / 3


def test_a_preconditioner_has_to_be_positive_definite():
    energy = Energy(chain(600))
    with pytest.raises(ValueError, match="`preconditioner` must be positive definite"):
        energy.solve({"preconditioner": lambda x, vector: -vector}, hessp=energy.hessp)


def test_with_no_structure_the_cost_is_near_that_of_lbfgsb():
    random = np.random.default_rng(1)
    factors, depths = random.normal(size=(10, 1500)), np.geomspace(1, 300, 1500)

    def fun(x):
        return depths @ np.cosh(x - 1) + np.sum((factors @ (x - 1)) ** 2) / 2

    def jac(x):
        return depths * np.sinh(x - 1) + (factors @ (x - 1)) @ factors

    ours = run(fun, np.zeros(1500), jac=jac)
    peer = minimize(fun, np.zeros(1500), jac=jac, method="L-BFGS-B", tol=1e-15)
    assert ours.success
    assert ours.curvature_check == "lanczos"
    np.testing.assert_allclose(ours.x, 1, atol=1e-5)
    assert ours.nfev + ours.njev < 2 * (peer.nfev + peer.njev)


@pytest.mark.parametrize("with_hessian", [True, False])
def test_an_obstacle_is_met_in_a_few_steps(with_hessian):
    """The load is made to satisfy the optimality conditions of a known contact set."""
    energy, size = Energy(grid(60), 0.0), 3600
    touching = np.hypot(*(np.indices((60, 60)) - 30)).ravel() < 18
    lower = np.where(touching, energy.answer, energy.answer - 0.05)
    energy.load = energy.load - 0.01 * touching
    jac = Recorded(energy.jac)
    result = energy.solve(
        jac=jac, hess=energy.hess if with_hessian else None, bounds=Bounds(lower, np.inf)
    )
    np.testing.assert_allclose(result.x, energy.answer, atol=1e-6)
    assert np.array_equal(result.active_mask == -1, touching)
    assert jac.stayed_within(lower, np.full(size, np.inf))
    assert result.nit < 15


@pytest.mark.parametrize("form", ["sparse", "gradient"])
def test_a_saddle_at_the_start_is_left(form):
    signs = np.ones(2000)
    signs[777] = -1
    result = run(
        lambda x: signs @ x**2 / 2 + np.sum(x**4) / 4,
        np.zeros(2000),
        jac=lambda x: signs * x + x**3,
        hess=(lambda x: sparse.diags(signs + 3 * x**2)) if form == "sparse" else None,
    )
    assert result.success
    assert result.fun == pytest.approx(-0.25)


def test_a_curved_valley_in_many_variables():
    result = run(rosen, np.full(1000, 1.3), jac=rosen_der)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_a_wrong_gradient_is_named():
    energy = Energy(chain(2000), 1.0)
    result = run(energy.fun, np.zeros(2000), jac=lambda x: energy.jac(x) + (np.arange(2000) == 5))
    assert result.status == Status.STALLED
    assert "The gradient is wrong" in result.message


def test_units_do_not_matter():
    energy = Energy(grid(60))
    units = 10 ** np.random.default_rng(2).uniform(-4, 4, energy.size)
    result = run(
        lambda z: 1e-7 * energy.fun(units * z),
        np.zeros(energy.size),
        jac=lambda z: 1e-7 * units * energy.jac(units * z),
        hess=lambda z: 1e-7 * sparse.diags(units) @ energy.hess(units * z) @ sparse.diags(units),
    )
    assert result.success
    np.testing.assert_allclose(units * result.x, energy.answer, atol=1e-6)
    assert result.nit <= energy.solve(hess=energy.hess).nit + 2


@pytest.mark.parametrize("size", [600, 10_001])
def test_the_hessian_multiplies_as_a_matrix(size):
    energy = Energy(chain(size))
    result = energy.solve(hess=energy.hess)
    hessian, block = energy.hess(result.x), np.random.default_rng(0).normal(size=(size, 2))
    vector = block[:, 0]
    for product in (result.hess @ vector, vector @ result.hess, list(vector) @ result.hess):
        np.testing.assert_allclose(product, hessian @ vector, atol=1e-6)
    np.testing.assert_allclose(result.hess_inv(hessian @ vector), vector, atol=1e-6)
    np.testing.assert_allclose(result.hess_inv @ (hessian @ block), block, atol=1e-6)


def test_memory_is_linear_and_the_inverse_is_an_operator():
    energy = Energy(chain(50_000))
    tracemalloc.start()
    result = pickle.loads(pickle.dumps(energy.solve(hess=energy.hess)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * energy.size
    assert result.curvature_check == "hessian"
    band = [np.full(energy.size, -1.0), energy.hess(energy.answer).diagonal()]
    column = solveh_banded(band, 1.0 * (np.arange(energy.size) == 9))
    np.testing.assert_allclose(result.hess_inv[:, 9], column, atol=1e-6)
    with pytest.raises(ValueError, match="GB"):
        result.hess_inv.todense()


@pytest.mark.parametrize(
    ("method", "jac", "advice"),
    [
        (scipy_newton.trust_exact, np.negative, "Use `newton`"),
        (scipy_newton.newton, None, "Pass `jac`"),
    ],
)
def test_what_needs_a_dense_matrix_is_refused_before_any_call(method, jac, advice):
    fun = Recorded(np.sum)
    with pytest.raises(ValueError, match=advice):
        minimize(fun, np.zeros(10_001), jac=jac, method=method)
    assert fun.calls == 0


@pytest.mark.parametrize("side", [70, 140])
def test_a_multigrid_cycle_cuts_the_error_at_any_size(side):
    matrix = grid(side)
    cycle, error = multigrid(matrix), np.ones(side * side)
    first = error @ (matrix @ error)
    for _ in range(10):
        error -= cycle(matrix @ error)
    assert error @ (matrix @ error) < 1e-4 * first


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0.002, 0.05]), st.floats(-1, 1))
def test_sparse_factors_exist_just_when_the_matrix_is_positive_definite(seed, density, margin):
    half = sparse.random(150, 150, density, random_state=seed)
    matrix = (half + half.T + sparse.identity(150)).tocsr()
    shift = margin + np.copysign(1e-3, margin) - np.linalg.eigvalsh(matrix.toarray())[0]
    solve = SparseFactors(matrix).definite(matrix, shift)
    assert (solve is None) == bool(np.signbit(margin))
    if solve is not None:
        expected = spsolve((matrix + shift * sparse.identity(150)).tocsc(), np.ones(150))
        np.testing.assert_allclose(solve(np.ones(150)), expected, rtol=1e-7, atol=1e-9)


def test_a_few_hundred_variables_take_sparse_steps_and_give_arrays():
    energy = Energy(chain(300))
    result = energy.solve()
    assert "sparse" in result.method
    assert result.njev < 100
    assert type(result.hess) is np.ndarray
    assert isinstance(result.hess_inv, scipy_newton.InverseHessian)
    assert (result.curvature_check, result.singular) == ("hessian", False)
    inverse = np.linalg.inv(energy.hess(energy.answer).toarray())
    np.testing.assert_allclose(result.hess_inv, inverse, atol=1e-4 * inverse.max())


@pytest.mark.parametrize("with_hessian", [True, False])
def test_among_a_few_hundred_variables_every_flat_one_is_named(with_hessian):
    """Two pairs of variables each enter only by their sum."""
    mixing = sparse.lil_matrix(sparse.identity(150))
    mixing[10, 11] = mixing[70, 71] = 1
    mixing[11, 11] = mixing[71, 71] = 0
    mixing = mixing.tocsr()

    def hess(x):
        return mixing.T @ sparse.diags(np.cosh(mixing @ x - 1)) @ mixing

    result = run(
        lambda x: np.cosh(mixing @ x - 1).sum(),
        np.zeros(150),
        jac=lambda x: mixing.T @ np.sinh(mixing @ x - 1),
        hess=hess if with_hessian else None,
    )
    assert result.success
    assert np.flatnonzero(result.flat).tolist() == [10, 11, 70, 71]
    np.testing.assert_allclose(result.hess, hess(result.x).toarray(), atol=1e-3)


def test_a_few_hundred_variables_with_no_regular_pattern_go_back_to_the_dense_method():
    energy = Energy(shuffled(grid(13)))
    result = energy.solve()
    np.testing.assert_allclose(result.x, energy.answer, atol=1e-6)
    np.testing.assert_allclose(result.hess, energy.hess(result.x).toarray(), atol=1e-4)


def test_a_long_curved_valley_takes_long_steps():
    """Each variable is the square of the one before, so the valley's floor is x⁶⁴ and beyond."""

    def jac(x):
        misfit = 200 * (x[1:] - x[:-1] ** 2)
        return np.r_[2 * (x[0] - 1), misfit] - np.r_[2 * x[:-1] * misfit, 0]

    result = run(
        lambda x: (x[0] - 1) ** 2 + 100 * np.sum((x[1:] - x[:-1] ** 2) ** 2),
        -np.ones(600),
        {"maxiter": 100},
        jac=jac,
    )
    assert result.fun < 1e-7  # plain trust-region steps reach 2e-5


def test_hess_inv0_starts_the_quasi_newton_steps():
    random = np.random.default_rng(5)
    factors = random.normal(size=(600, 600)) * np.geomspace(1, 30, 600)[:, None]
    matrix, answer = factors.T @ factors + np.eye(600), random.normal(size=600)
    result = run(
        lambda x: (x - answer) @ matrix @ (x - answer) / 2 + 1,
        np.zeros(600),
        {"hess_inv0": np.linalg.inv(matrix + 0.1 * np.eye(600))},
        jac=lambda x: matrix @ (x - answer),
    )
    assert result.success
    assert result.njev < 40
    np.testing.assert_allclose(result.x, answer, atol=1e-6)


def test_a_quartic_zero_is_not_crawled_to():
    def jac(x):
        both, apart = x[::2] + x[1::2], x[::2] - x[1::2]
        return np.column_stack([2 * both + 4 * apart**3, 2 * both - 4 * apart**3]).ravel()

    result = run(
        lambda x: np.sum((x[::2] + x[1::2]) ** 2 + (x[::2] - x[1::2]) ** 4),
        np.tile([3.0, -1.0], 300),
        {"maxiter": 150},
        jac=jac,
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 0, atol=1e-4)
