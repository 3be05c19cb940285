"""What `print(result)` and a notebook show."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import OptimizeResult, minimize_scalar, rosen

from scipy_newton import Result, newton

PICKLES = Path(__file__).parent.parent / "release" / "pickles"


def test_it_shows_the_verdict_the_answer_and_the_counts():
    result = newton(lambda x: (x[0] - 3) ** 2 + (x[1] + 2) ** 2 + 7, [0.0, 0.0])
    lines = dict(map(str.strip, line.split(":", 1)) for line in str(result).splitlines())
    assert lines["success"] == "True (CONVERGED)"
    assert (lines["fun"], lines["x"]) == ("7", "[3, -2]")
    assert f"nfev={result.nfev}," in lines["counts"]
    assert not {"on bounds", "flat", "smooth", "maxcv", "history"} & set(lines)


def test_what_needs_attention_is_shown_under_the_users_names():
    start = pd.Series([1.0, 1.0, 1.0], ["rate", "<b>\n", "\x1b[31m"])
    result = newton(lambda x: x[0] + (x[1] + x[2]) ** 2, start, bounds=[(0, 2), (-9, 9), (-9, 9)])
    assert "on bounds: rate (lower)" in str(result)
    assert r"not determined: <b>\n, \x1b[31m" in str(result)
    assert "\x1b" not in str(result)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_it_never_takes_more_than_twenty_lines_of_a_hundred_columns():
    every, long = np.ones(10**5), "a long text " * 500
    result = newton(rosen, [0.0, 0.0], maxiter=1)
    result.update(x=every / 3, active_mask=every, flat=every, kinked=every, smooth=False)
    result.update(maxcv=1.0, message=long, method=long, names=[long[:60]] * every.size, cost=1.0)
    lines = str(result).splitlines()
    assert 15 < len(lines) <= 20
    assert max(map(len, lines)) <= 100


@pytest.mark.parametrize("change", [{"fun": "text"}, {"x": None}, {"names": []}, {"flat": None}])
def test_a_result_that_a_library_has_changed_still_prints(change):
    result = newton(rosen, [0.0, 0.0], maxiter=1)
    result.update(change)
    assert "False (BUDGET)" in str(result)


def test_a_scalar_result_and_an_empty_one_print():
    assert "x: 2\n" in str(minimize_scalar(lambda x: (x - 2) ** 2, method=newton))
    assert "0 in all" in str(Result())


def test_every_field_stays_through_a_pickle():
    result = newton(rosen, [0.0, 0.0], maxiter=1)
    opened = pickle.loads(pickle.dumps(result))
    assert isinstance(opened, OptimizeResult) and str(opened) == str(result)
    assert set(dir(opened)) == set(result) > {"history", "grad", "hess_inv"}


@pytest.mark.parametrize("file", sorted(PICKLES.glob("*.pickle")), ids=lambda file: file.stem)
def test_every_stored_result_can_be_printed_in_the_short_form(file):
    for stored in pickle.loads(file.read_bytes()).values():
        if isinstance(stored, OptimizeResult):
            assert "counts: nit=" in str(Result(stored))
