"""`root`: its rate, its ways out of a local minimum, and large systems."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, factorized

from scipy_newton import root
from tests.support import Recorded


def crossing(x):
    return np.array([x[0] ** 2 + x[1] ** 2 - 25, np.exp(x[0] - 3) + 3 - x[1]])


def crossing_slopes(x):
    return np.array([[2 * x[0], 2 * x[1]], [np.exp(x[0] - 3), -1]])


def test_the_rate_is_quadratic():
    errors = []
    found = root(
        crossing, [3.6, 4.5], jac=crossing_slopes, callback=lambda x, F: errors.append(x - [3, 4])
    )
    assert found.success
    sizes = [size for size in np.linalg.norm(errors, axis=1) if size > 1e-14]
    assert len(sizes) >= 3
    assert all(after < 2 * before**2 for before, after in pairwise(sizes))


def test_updates_spare_most_jacobians():
    size = 30
    equations = Recorded(lambda x: x + 0.1 * np.sin(x).sum() - 1 - 0.1 * size * np.sin(1))
    found = root(equations, np.full(size, 0.8))
    np.testing.assert_allclose(found.x, 1)
    assert found.nfev == equations.calls < 2 * size


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (lambda x: x**2 + 1, [1.0]),
        (lambda x: x**2 + 1e-9, [1.0]),
        (lambda x: np.exp(-x), [0.0]),
        (lambda x: 1 / (1 + x**2), [1.0]),
        (lambda x: np.sign(x) + x + (x == 0), [1.0]),
        (lambda x: [x[0] + x[1] - 1, x[0] + x[1] - 1.001], [0.0, 0.0]),
    ],
)
def test_no_root_is_no_success(equations, start):
    with np.errstate(all="ignore"):
        found = root(equations, start)
    assert not found.success
    assert found.status != 1


@pytest.mark.parametrize(
    ("equations", "start", "answer"),
    [
        # Freudenstein and Roth's local minimum of ‖F‖ lies between the start and the root.
        (
            lambda x: [
                x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
                x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
            ],
            [0.5, -2.0],
            [5, 4],
        ),
        (lambda x: x**3 - 3 * x + 18, [1.5], [-3]),
        (lambda x: x**3 - 8, [0.0], [2]),
        (np.arctan, [10.0], [0]),
        (lambda x: (x - 1) ** 3, [3.0], [1]),
        (lambda x: x - 5, [1e-200], [5]),
    ],
)
def test_hard_starts(equations, start, answer):
    found = root(equations, start)
    assert found.success, found.message
    np.testing.assert_allclose(found.x, answer, atol=1e-4)


@settings(max_examples=25)
@given(st.lists(st.floats(-6, 6), min_size=4, max_size=4))
def test_units_do_not_matter(powers):
    units, rows = 10 ** np.reshape(powers, (2, 2))
    found = root(lambda z: rows * crossing(z * units), [2, 6] / units)
    assert found.success
    np.testing.assert_allclose(found.x * units, [3, 4], rtol=1e-8)


def test_a_wrong_jacobian_is_set_aside_and_named():
    with np.errstate(over="ignore"):
        found = root(crossing, [2.0, 6.0], jac=lambda x: -crossing_slopes(x))
    assert found.success
    np.testing.assert_allclose(crossing(found.x), 0, atol=1e-8)
    assert "Differences finished the run" in found.message


def test_complex_unknowns():
    found = root(lambda z: z**2 + 4, [0.5 + 1j], method="broyden1")
    np.testing.assert_allclose(found.x, [2j], atol=1e-9)


@pytest.mark.parametrize("form", ["sparse", "pattern", "unknown", "krylov", "preconditioned"])
def test_a_large_system(form):
    side = 50 if form == "krylov" else 110
    line = sparse.diags([-1.2, 2.0, -0.8], [-1, 0, 1], (side, side))
    matrix, answer = sparse.kronsum(line, line, format="csc"), np.sin(np.arange(side**2) / 50)
    load = matrix @ answer + np.exp(answer) / 10
    inverse = LinearOperator(matrix.shape, factorized(matrix + sparse.identity(side**2) / 10))
    keywords = {
        "sparse": {"jac": lambda x: matrix + sparse.diags(np.exp(x) / 10)},
        "pattern": {"options": {"jac_sparsity": matrix}},
        "unknown": {},
        "krylov": {"method": "krylov"},
        "preconditioned": {"method": "krylov", "options": {"jac_options": {"inner_M": inverse}}},
    }[form]
    found = root(lambda x: matrix @ x + np.exp(x) / 10 - load, np.zeros(side**2), **keywords)
    assert found.success, found.message
    np.testing.assert_allclose(found.x, answer, atol=1e-7)
    assert found.nfev < (600 if form == "krylov" else 150)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"method": "bisect"}, ValueError, "`method` must be one of"),
        ({"jac": "2-point"}, TypeError, "`jac` must be callable"),
        ({"x0": [1.0, 2.0, 3.0]}, TypeError, "2 values for 3 variables"),
    ],
)
def test_bad_input_is_named(keywords, error, words):
    with pytest.raises(error, match=words):
        root(**{"fun": crossing, "x0": [1.0, 1.0], **keywords})


@pytest.mark.parametrize("start", [1.0, 1e-3])
@pytest.mark.parametrize("constant", [1e-10, 1e-20, 1e-50])
def test_small_unknowns_keep_their_digits(constant, start):
    side = np.sqrt(constant)
    cases = [
        (lambda c: [c[0] * c[1] - constant, c[0] - c[1]], [side, side]),
        (lambda c: [c[0] * c[1] - constant, c[0] - c[1] - 0.1], [0.1, 10 * constant]),
        (lambda c: [c[0] - 4, c[0] * c[1] ** 2 - constant], [4, side / 2]),
    ]
    for equations, answer in cases:
        found = root(equations, [start, start])
        assert found.success, found.message
        np.testing.assert_allclose(np.sort(np.abs(found.x)), np.sort(answer), rtol=1e-7)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_root_at_zero_is_told_from_a_near_miss(power):
    found = root(lambda x: np.sin(x) ** power, [0.5])
    assert found.success and abs(found.x[0]) < 1e-12
    with np.errstate(all="ignore"):
        assert not root(lambda x: x ** (2 * power) + 1e-30, [1.0]).success
