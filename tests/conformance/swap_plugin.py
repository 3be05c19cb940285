"""A pytest plugin that runs scipy's installed tests with `newton` as `minimize`'s method.

Each `minimize` call whose method is None or a gradient-based built-in gets `newton` instead, and
no other argument changes. Only the tests in the two lists beside this file run. One that passes
without a swapped call is failed, since it proved nothing. By hand, from the project's root:

    python -m pytest -p tests.conformance.swap_plugin -k tnc
"""

import functools
import inspect
import sys
from pathlib import Path

import pytest
import scipy.optimize

import scipy_newton

GRADIENT_METHODS = {
    *("bfgs", "cg", "dogleg", "l-bfgs-b", "newton-cg", "slsqp", "tnc"),
    *("trust-constr", "trust-exact", "trust-krylov", "trust-ncg"),
}


def read_list(name):
    lines = Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines()
    return {line for line in lines if line and not line.startswith("#")}


STATUS_TESTS = read_list("scipy_tests_status.txt")
LISTED = read_list("scipy_tests.txt") | STATUS_TESTS
# Older versions of these tests expect a built-in's own bug or warning, by this word in their code.
OUTDATED = {"test_gh11649": "xfail", "test_parameters_stay_within_bounds": "warns"}


def pytest_configure(config):
    swapper = Swapper()
    config.add_cleanup(swapper.install().undo)
    config.pluginmanager.register(swapper)
    site = Path(scipy.__file__).parent.parent
    files = sorted({test.partition("::")[0] for test in LISTED})
    config.args = [f.removesuffix(".py").replace("/", ".") for f in files if (site / f).is_file()]
    config.option.pyargs = True


def stable_id(item):
    """A node id that does not depend on pytest's root directory."""
    return f"{item.module.__name__.replace('.', '/')}.py::{item.nodeid.partition('::')[2]}"


class Swapper:
    """Patches `minimize`, selects the tests, and notes whether each made a swapped call."""

    def __init__(self):
        self.current, self.swapped = None, False

    def install(self):
        original, patches = scipy.optimize.minimize, pytest.MonkeyPatch()

        @functools.wraps(original)
        def minimize(fun, x0, args=(), method=None, *rest, **keywords):
            name = method.lower() if isinstance(method, str) else method
            if name is None or name in GRADIENT_METHODS:
                method = functools.partial(self.newton, name)
            return original(fun, x0, args, method, *rest, **keywords)

        for name, module in list(sys.modules.items()):
            if name.startswith("scipy.") and vars(module).get("minimize") is original:
                patches.setattr(module, "minimize", minimize)
        return patches

    def newton(self, replaced, /, *arguments, **keywords):
        self.swapped = True
        result = scipy_newton.newton(*arguments, **keywords)
        if replaced == "trust-constr" and self.current in STATUS_TESTS:
            # These tests read 0 as failure, and give 1 to 3 meanings of their own.
            result.status = -1 if result.success else 0
        return result

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_modifyitems(self, config, items):
        config.hook.pytest_deselected(items=[i for i in items if stable_id(i) not in LISTED])
        items[:] = [item for item in items if stable_id(item) in LISTED]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        if item.name in OUTDATED and OUTDATED[item.name] in inspect.getsource(item.function):
            pytest.skip("this version of the test pins a built-in's fault")
        self.current, self.swapped = stable_id(item), False
        result = yield
        if not self.swapped:
            pytest.fail("passed without a swapped minimize call", pytrace=False)
        return result
