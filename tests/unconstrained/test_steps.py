"""Each step, by its geometry."""

import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose

from scipy_newton import least_squares, newton, trust_dogleg, trust_steihaug
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import Symmetric, cholesky
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.box_model import BoxModel
from scipy_newton._unconstrained.cubic import cubic_step
from scipy_newton._unconstrained.dogleg import dogleg_step
from scipy_newton._unconstrained.steihaug import conjugate_gradients

subproblems = given(
    seed=strategies.integers(0, 10**6),
    size=strategies.integers(1, 8),
    radius=strategies.floats(1e-3, 1e3),
)


def random_quadratic(seed, size, kind):
    generator = np.random.default_rng(seed)
    vectors = np.linalg.qr(generator.normal(size=(size, size)))[0]
    values, slopes = np.sort(generator.uniform(-1, 1, size)), generator.normal(size=size)
    if kind == "convex":
        values = np.abs(values) + 1e-3
    if kind == "hard":
        values[0], slopes[0] = -1.5, 0.0
    return vectors @ slopes, (vectors * values) @ vectors.T


@pytest.mark.parametrize("kind", ["convex", "indefinite", "hard"])
@subproblems
def test_the_exact_step_meets_the_conditions_for_a_global_minimum(kind, seed, size, radius):
    gradient, hessian = random_quadratic(seed, size, kind)
    step = exact_step(gradient, Symmetric(hessian), radius)
    residual = hessian @ step + gradient
    shift = -(residual @ step) / (step @ step)
    assert np.linalg.norm(step) <= radius * (1 + 1e-12)
    assert_allclose(residual, -shift * step, atol=1e-5 * max(1, radius))
    assert shift >= max(0, -np.linalg.eigvalsh(hessian)[0]) - 1e-5
    assert shift < 1e-9 or np.linalg.norm(step) == pytest.approx(radius)


@pytest.mark.parametrize("kind", ["convex", "indefinite"])
@subproblems
def test_the_bounded_step_is_inside_and_beats_the_first_leg_downhill(kind, seed, size, radius):
    gradient, hessian = random_quadratic(seed, size, kind)
    gaps = np.random.default_rng(seed).choice([0, 0.1, 1, np.inf], size=(2, size))
    box = Box(-gaps[0], np.where(gaps.any(axis=0), gaps[1], 1.0))
    base = DifferencingPoint(
        np.zeros(size), 1.0, box, np.ones(size), gradient=gradient, hessian=hessian
    )
    with np.errstate(all="ignore"):  # as it is throughout a run
        model = BoxModel(base, hessian, 1e-16, np.ones(size))
        step = bounded_step(model, radius)
    assert (model.box.clip(step) == step).all()
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    downhill = np.where(model.free.mask, -model.gradient, 0.0)
    with np.errstate(all="ignore"):
        longest = min(model.box.room(0 * step, downhill), radius / np.linalg.norm(downhill))
    leg = np.linspace(0, longest, 50) if downhill.any() else np.zeros(1)
    assert model.decrease(step) >= max(model.decrease(t * downhill) for t in leg) * (1 - 1e-9)


def free_model(seed, size, kind):
    gradient, hessian = random_quadratic(seed, size, kind)
    box = Box(np.full(size, -np.inf), np.full(size, np.inf))
    base = DifferencingPoint(
        np.zeros(size), 1.0, box, np.ones(size), gradient=gradient, hessian=hessian
    )
    return BoxModel(base, hessian, 1e-16, np.ones(size))


@pytest.mark.parametrize("rule", [dogleg_step, conjugate_gradients])
@pytest.mark.parametrize("kind", ["convex", "indefinite"])
@subproblems
def test_an_inexact_step_is_inside_with_the_cauchy_decrease(rule, kind, seed, size, radius):
    model = free_model(seed, size, kind)
    step, slope = rule(model, radius), np.linalg.norm(model.gradient)
    ray = np.linspace(0, radius / slope, 200)
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    assert model.decrease(step) >= max(model.decrease(-t * model.gradient) for t in ray) * (
        1 - 1e-9
    )


@pytest.mark.parametrize("kind", ["convex", "indefinite", "hard"])
@subproblems
def test_the_cubic_step_meets_the_conditions_for_a_global_minimum(kind, seed, size, radius):
    model = free_model(seed, size, kind)
    step = cubic_step(model, radius)
    shift = np.linalg.norm(step) / radius
    assert_allclose(
        model.hessian @ step + shift * step, -model.gradient, atol=1e-7 * max(1, radius)
    )
    assert shift >= -np.linalg.eigvalsh(model.hessian)[0] - 1e-9


@pytest.mark.parametrize("kind", ["convex", "indefinite"])
@given(seed=strategies.integers(0, 10**6), size=strategies.integers(1, 8))
def test_the_truncated_direction_descends_and_meets_its_forcing_term(kind, seed, size):
    model = free_model(seed, size, kind)
    direction = conjugate_gradients(model, np.inf, fall=1e-8)
    residual = np.linalg.norm(model.hessian @ direction + model.gradient)
    assert model.gradient @ direction < 0
    assert kind != "convex" or residual <= 1e-4 * np.linalg.norm(model.gradient)


@pytest.mark.parametrize(
    ("method", "size"), [(newton, 2), (newton, 600), (trust_dogleg, 2), (trust_steihaug, 2)]
)
def test_rejected_steps_end_before_they_underflow_where_f_is_zero(method, size):
    result = method(lambda x: np.sum(x**4), np.zeros(size), jac=lambda x: 4 * x**3 + 1e-100)
    assert result.fun == 0


def test_residuals_whose_squares_underflow_do_not_raise():
    assert least_squares(lambda x: 1e-170 * (x + 1), np.zeros(2)).cost == 0


def test_cholesky():
    factor = cholesky(np.array([[9.0, 3, 3], [3, 17, 21], [3, 21, 107]]))
    assert_allclose(factor.T, [[3, 0, 0], [1, 4, 0], [1, 5, 9]])
    assert cholesky(np.array([[1.0, 2], [2, 1]])) is None
