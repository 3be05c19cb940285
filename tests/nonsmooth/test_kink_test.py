"""The test for a kink, on functions whose shape is known."""

import numpy as np
import pytest

from scipy_newton._linalg.box import Box
from scipy_newton._termination.kinks import crosses_kink
from tests.support import Recorded, scatter

LINE = Box(np.array([-np.inf]), np.array([np.inf]))
CENTRES = np.random.default_rng(0).uniform(-0.9, 0.9, 20)


def finds_kink(function, box=LINE):
    def evaluate(points):
        return np.array([[function(x[0])] for x in points])

    with np.errstate(all="ignore"):
        return crosses_kink(evaluate, box, np.zeros(1), np.ones(1))


@pytest.mark.parametrize(
    "shape",
    [
        abs,
        lambda t: -abs(t),
        lambda t: 1e6 + 1e3 * t + max(t, 0),
        lambda t: abs(t) + 0.05 * t * t,
        lambda t: abs(t) + 1e-5 * scatter(t),
    ],
    ids=["abs", "concave", "offset", "curved", "noisy"],
)
def test_finds_a_kink_anywhere_on_the_segment(shape):
    assert all(finds_kink(lambda t, c=centre: shape(t - c)) for centre in CENTRES)


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: t**4,
        lambda t: np.exp(40 * t),
        lambda t: np.hypot(t, 0.02),
        lambda t: max(t, 0) ** 2,
        lambda t: float(t > 0),
        scatter,
        lambda t: t * t + 1e-2 * scatter(t),
        lambda t: np.floor(50 * t),
        lambda t: 3 * t + 1,
        lambda t: np.nan if t > 0 else t,
    ],
    ids=["quartic", "steep", "turn", "spline", "jump", "noise", "rough", "stairs", "line", "wall"],
)
def test_takes_nothing_else_for_a_kink(shape):
    assert not any(finds_kink(lambda t, c=centre: shape(t - c)) for centre in CENTRES)


def test_a_parabola_costs_five_values():
    parabola = Recorded(lambda t: (t - 0.3) ** 2)
    assert not finds_kink(parabola)
    assert parabola.calls == 5


def test_a_root_at_a_bound_is_no_kink():
    assert not finds_kink(lambda t: (t + 0.5) ** 0.6, Box(np.array([-0.5]), np.array([5.0])))


def test_stays_inside_the_bounds():
    function = Recorded(abs)
    assert finds_kink(function, Box(np.array([-0.1]), np.array([5.0])))
    assert function.stayed_within(-0.1, 5.0)
