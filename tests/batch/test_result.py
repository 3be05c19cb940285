"""The result pickles, prints and plots."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scipy_newton import batch, plot
from tests.batch.support import assert_same


@pytest.fixture
def fits():
    y = np.array([[1, 2, 3], [4, 5, np.nan]])[..., None] * [1, 2, 3] + [1, -2, 1]
    return batch.curve_fit(lambda x, slope, *rest: slope * x + rest[0], [1, 2, 3], y, [1, 1])


@pytest.fixture
def pyplot():
    yield (module := pytest.importorskip("matplotlib.pyplot"))
    module.close("all")


def test_it_pickles_under_a_public_path(fits):
    stored = pickle.dumps(fits)
    assert b"scipy_newton._" not in stored
    assert_same(pickle.loads(stored), fits)


def test_it_prints_counts_and_quartiles(fits):
    lines = repr(fits).splitlines()
    assert [line.split(":")[0] for line in lines[1:3]] == ["5 CONVERGED", "1 NOT_FINITE"]
    assert [line.split()[0] for line in lines[4:]] == ["slope", "x[1]"]
    assert_allclose(np.array(lines[4].split()[1:], float), [2, 3, 4], rtol=1e-4)


def test_a_map_marks_the_failed_rows(fits, pyplot):
    axes = plot(fits)
    image = axes[0].images[0]
    assert [panel.get_title() for panel in axes] == fits.names
    assert_array_equal(image.get_array().mask, ~fits.success)
    assert_allclose(image.get_array()[0, 1:], [2, 3], rtol=1e-4)
    assert image.get_cmap().get_bad().tolist() == [1, 0, 0, 1]


def test_a_histogram_counts_the_rows(fits, pyplot):
    panel = plot(fits, "histogram", ax=pyplot.subplots(2)[1])[0]
    assert sum(bar.get_height() for bar in panel.patches) == 5
    assert panel.get_xlabel().startswith("1 of 6 failed")


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_rows_that_are_all_alike_or_all_failed_can_be_shown(value, pyplot):
    fits = batch.curve_fit(lambda x, a: a * x, [1, 2], np.full((3, 2), value))
    assert plot(fits).get_title() == "a"
    assert repr(fits).splitlines()[1].startswith("3 ")


@pytest.mark.parametrize("options", [{"kind": "path"}, {"lowest": 0}, {"ax": [None]}])
def test_what_plot_refuses(fits, pyplot, options):
    with pytest.raises(ValueError, match=r"`kind`|`ax`"):
        plot(fits, **options)
