"""scipy's own tests, with the method swapped. They patch scipy, so they get their own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("plugin", ["swap_plugin", "namesake_plugin"])
def test_scipys_tests_pass(plugin):
    options = ["-c", os.devnull, "-p", "no:cacheprovider", "-p", f"tests.conformance.{plugin}"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "-q", "--tb=short", "--disable-warnings"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    print(done.stdout, done.stderr)
    assert done.returncode == 0
