"""Each feature is imported when it is first used, and every tool still sees every name."""

import ast
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import scipy_newton


def in_a_new_interpreter(script, given=b""):
    done = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True)
    assert done.stderr == b""
    return done.stdout.decode().split()


def test_the_import_loads_no_feature_and_not_even_numpy():
    script = (
        "import sys, scipy_newton\n"
        "assert set(scipy_newton.__all__) < set(dir(scipy_newton))\n"
        "print(*[name for name in sys.modules if name.startswith(('scipy', 'numpy'))])"
    )
    assert in_a_new_interpreter(script) == ["scipy_newton"]


def test_a_pickle_opens_before_anything_is_imported():
    stored = pickle.dumps([scipy_newton.newton(lambda x: x @ x, [1.0]), scipy_newton.sqp])
    script = (
        "import pickle, sys\n"
        "result, method = pickle.load(sys.stdin.buffer)\n"
        "print(type(result).__name__, result.status.name, method.__name__)"
    )
    assert in_a_new_interpreter(script, stored) == ["Result", "CONVERGED", "sqp"]


def test_editors_see_the_names_that_a_program_gets():
    source = ast.parse(Path(scipy_newton.__file__).read_text(encoding="utf-8"))
    block = next(node for node in source.body if isinstance(node, ast.If))
    static, starred = {}, {}
    exec(compile(ast.Module(block.body, []), "imports", "exec"), {}, static)
    exec("from scipy_newton import *", {}, starred)
    assert static == starred


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'newtn'"):
        _ = scipy_newton.newtn
