"""The quick stand-ins for numpy's functions agree with them."""

import numpy as np
import pytest

from scipy_newton._linalg.dense import all_of, any_of


@pytest.mark.parametrize(
    "entries", [[], [0.0], [-0.0, np.nan], [True, False], [[1.0, 2.0], [3.0, 0.0]], [[1.0], [2.0]]]
)
def test_any_and_all(entries):
    array = np.array(entries)
    assert (any_of(array), all_of(array)) == (array.any(), array.all())
