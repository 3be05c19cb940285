"""A pytest plugin that runs scipy's installed tests of the functions that we have namesakes for,
on ours. By hand, from the project's root:

    python -m pytest -p tests.conformance.namesake_plugin -k sigma
"""

import inspect
import re
import sys

import pytest
import scipy.optimize

import scipy_newton
from scipy_newton import legacy

NAMES = ("least_squares", "curve_fit", "root", "fsolve", "leastsq", *legacy.__all__)
MODULES = ("test_least_squares", "test_minpack", "test__root", "test_nonlin")
MODULES += ("test_optimize", "test_slsqp")
# Tests that pin what scipy's algorithms do on the way, and not what a caller gets.
PINNED = {
    "test_gh_10370": "expects a warning that the Jacobian is ignored, and we use it",
    "test_full_result": "limits `nfev` to 9, which leaves no calls to confirm a minimum",
    "test_gh4555b": "pins the rounding of scipy's own differences in the covariance",
    "test_bfgs": "pins the calls and the iterates of BFGS",
    "test_l_bfgs_b": "pins the calls and the iterates of L-BFGS-B",
    "test_neldermead": "pins the calls and the iterates of Nelder-Mead",
    "test_neldermead_initial_simplex": "pins the calls and the iterates of Nelder-Mead",
    "test_bfgs_infinite": "expects a run on an unbounded function to go on until it overflows",
    "test_bfgs_nan": "expects NaN back from a start of NaN, which we refuse",
}
if inspect.signature(scipy.optimize.least_squares).parameters["x_scale"].default is not None:
    PINNED["test_x_scale_options"] = (
        "refuses None, which later versions and ours take as the default"
    )


def pytest_configure(config):
    patches = pytest.MonkeyPatch()
    config.add_cleanup(patches.undo)
    for name in NAMES:
        original = getattr(scipy.optimize, name)
        for module in [m for key, m in sys.modules.items() if key.startswith("scipy.optimize")]:
            if vars(module).get(name) is original:
                patches.setattr(
                    module, name, getattr(legacy if name in legacy.__all__ else scipy_newton, name)
                )
    config.args = [f"scipy.optimize.tests.{module}" for module in MODULES]
    config.option.pyargs = True


def calls_a_namesake(item):
    return re.search(rf"({'|'.join(NAMES)})[(,]", inspect.getsource(item.function))


def pytest_collection_modifyitems(items):
    items[:] = [i for i in items if calls_a_namesake(i) and i.originalname not in PINNED]
