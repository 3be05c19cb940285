"""One function tells a smooth stretch, a kink and a jump apart."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scipy_newton._core.smoothness import classify

PLACES = st.floats(-0.4, 0.4)
SCALES = st.integers(-30, 30).map(lambda power: 10.0**power)


@pytest.mark.parametrize("count", [5, 9])
@given(place=PLACES, scale=SCALES)
def test_a_smooth_function(count, place, scale):
    line = classify(lambda t: scale * np.exp(t / 4 - place), np.linspace(-1, 1, count), 10)
    assert line.smooth and not line.lasting and not line.kinked(5)


@given(place=PLACES, scale=SCALES)
def test_a_kink(place, scale):
    line = classify(lambda t: scale * np.abs(t - place), np.linspace(-1, 1, 5), 10)
    assert line.kinked(5)


@pytest.mark.parametrize("count", [3, 5, 9])
@given(place=PLACES, scale=SCALES)
def test_a_jump(count, place, scale):
    line = classify(lambda t: scale * (t > place), np.linspace(-1, 1, count), 10, faded=0.1)
    assert line.lasting and not line.kinked(5)
