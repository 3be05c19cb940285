"""What was released keeps working, and what was stored keeps opening."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scipy_newton
from scipy_newton import Status, covariance, standard_errors
from tests.release.samples import LARGE, SAMPLES
from tests.release.surface import missing, pinned, surface

FILES = sorted(Path(__file__).with_name("pickles").glob("*.pickle"))
STORED = [(file, kind) for file in FILES for kind in pickle.loads(file.read_bytes())]
# The regression of SIGNAL on TIMES leaves a sum of squares of 1.8.
LINE, LINE_COVARIANCE = [0.7, 2.2], 0.9 * np.array([[0.7, -0.3], [-0.3, 0.2]])


def test_the_public_surface_is_the_pinned_one():
    current = surface()
    assert missing(pinned(), current) == [], "a released name is gone"
    assert missing(current, pinned()) == [], "run `python -m tests.release.record names`"


def check_minimum(result):
    assert result.status is Status.CONVERGED
    assert_allclose(result.x, 1, rtol=1e-6)
    assert_allclose(result.hess_inv.todense(), [[0.5, 1], [1, 2.005]], rtol=1e-3)
    assert_allclose(standard_errors(result, kind="nll") ** 2, [0.5, 2.005], rtol=1e-3)
    assert len(result.allvecs) == len(result.history["fun"]) == result.nit + 1


def check_failure(result):
    assert (result.status, result.nit) == (Status.BUDGET, 2)
    assert "maxiter" in str(scipy_newton.summary(result))


def check_constrained(result):
    assert_allclose([*result.x, *result.multipliers, *result.v[0]], [1, 1, 2, -2], rtol=1e-6)
    assert_allclose(covariance(result, kind="nll"), [[0.25, -0.25], [-0.25, 0.25]], rtol=1e-4)


def check_comparison(table):
    assert_allclose(table["newton"].x, 1, rtol=1e-6)
    assert "newton" in repr(table)


def check_report(report):
    assert not report
    assert_allclose(report.differenced["jac"], [-215.6, -88], rtol=1e-6)
    assert "jac[0]" in repr(report)


def check_method(method):
    assert method is scipy_newton.trust_exact


def check_line(result):
    assert_allclose(result.x, LINE, rtol=1e-7)
    assert_allclose(covariance(result), LINE_COVARIANCE, rtol=1e-6)


def check_root(found):
    assert found.success
    assert_allclose(found.x, 2)


def check_glm(result):
    assert_allclose(np.exp(result.x), [2, 3])
    assert_allclose(standard_errors(result) ** 2, [1 / 4, 1 / 4 + 1 / 12])


def check_summary(table):
    assert table.names == ["a", "b"]
    assert_allclose(table.errors**2, LINE_COVARIANCE.diagonal(), rtol=1e-6)
    assert "2.2" in repr(table)


def check_profile(intervals):
    # The deviance is (a - 1)² in a. In b it is (b - 1)²/2 until a meets its bound, and then 1 + b².
    z = 1.959964
    assert_allclose(intervals.lower, [0, -np.sqrt(z**2 - 1)], rtol=1e-3)
    assert_allclose(intervals.upper, [1 + z, 1 + z * np.sqrt(2)], rtol=1e-3)
    assert intervals.lower_status == ["bound", "closed"]
    curve = intervals.curves[0]
    assert_allclose(curve["deviance"], (curve["value"] - 1) ** 2, atol=1e-3)
    assert "lower end on a bound" in repr(intervals)


def check_kink(result):
    assert (result.success, result.smooth, result.kinked.tolist()) == (True, False, [True, False])
    assert_allclose(result.x, [1, 2], rtol=1e-4)
    assert_allclose(standard_errors(result, kind="chi2"), [np.nan, 1], rtol=1e-3)
    assert "a kink in x[0]" in repr(result)


def check_large(result):
    assert_allclose(result.hess @ result.x, 2)
    assert_allclose(result.hess_inv.diagonal(), 0.5)


def check_large_constrained(result):
    assert_allclose(result.x[:2], [3, 1], rtol=1e-6)
    assert_allclose((result.hess_inv @ np.ones(LARGE))[:2], [0, 0.5], atol=1e-6)


def check_contour(contour):
    assert contour.closed
    assert_allclose(np.hypot(*contour.points.T), 1, rtol=1e-2)


# The least-squares line through (0, 1), (1, 3), (2, 4) and (3, 8), and its covariance s²(XᵀX)⁻¹.
LINE, LINE_COVARIANCE = np.array([0.7, 2.2]), 0.9 * np.array([[0.7, -0.3], [-0.3, 0.2]])


def check_curve_fit(fit):
    parameters, covariance = fit
    assert_allclose(parameters, LINE)
    assert_allclose(covariance, LINE_COVARIANCE, rtol=1e-6)
    assert fit.result.success


def check_batch(fits):
    assert fits.success.all()
    assert_allclose(fits.x, [LINE, -LINE], rtol=1e-6)
    assert_allclose(fits.covariance, [LINE_COVARIANCE] * 2, rtol=1e-5)


CHECKS = {
    "minimum": check_minimum,
    "failure": check_failure,
    "constrained": check_constrained,
    "comparison": check_comparison,
    "check": check_report,
    "method": check_method,
    "squares": check_line,
    "least_squares": check_line,
    "root": check_root,
    "glm": check_glm,
    "summary": check_summary,
    "profile": check_profile,
    "contour": check_contour,
    "curve fit": check_curve_fit,
    "batch": check_batch,
    "kink": check_kink,
    "large": check_large,
    "large constrained": check_large_constrained,
}


@pytest.mark.parametrize(("file", "kind"), STORED, ids=lambda value: getattr(value, "stem", value))
def test_a_stored_object_opens_whole(file, kind):
    CHECKS[kind](pickle.loads(file.read_bytes())[kind])


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_new_one_is_stored_under_public_paths_alone(kind):
    stored = pickle.dumps(SAMPLES[kind]())
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert [word for word in words if word.startswith("scipy_newton.")] == []
    assert kind in {kind for _, kind in STORED}, "run `python -m tests.release.record pickles NAME`"
    CHECKS[kind](pickle.loads(stored))


def test_importing_every_name_loads_no_package_beyond_those_of_scipy_optimize():
    script = (
        "import sys, scipy.optimize\n"
        "before = {name.partition('.')[0] for name in sys.modules}\n"
        "from scipy_newton import *\n"
        "after = {name.partition('.')[0] for name in sys.modules}\n"
        "print(*{name for name in after - before - sys.stdlib_module_names if name[0] != '_'})\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["scipy_newton"]
