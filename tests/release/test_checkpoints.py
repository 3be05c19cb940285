"""A checkpoint of each format stays usable. The folder `checkpoints` is only ever added to."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from scipy_newton import newton

FILES = sorted(Path(__file__).with_name("checkpoints").iterdir())


def solve(path, **options):
    """Each file was written by this, with maxiter=8."""
    disc = {"type": "ineq", "fun": lambda x, radius: radius - x @ x, "args": (9.0,)}
    return newton(
        lambda x, data: (rosen(x) + data["shift"], rosen_der(x)),
        [-1.2, 1.0],
        ({"shift": 1.0},),
        jac=True,
        constraints=disc,
        checkpoint=path,
        **options,
    )


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_stored_checkpoint_resumes(file, tmp_path):
    result = solve(shutil.copy(file, tmp_path))
    assert result.success and result.replayed
    assert_allclose(result.x, 1, rtol=1e-6)
