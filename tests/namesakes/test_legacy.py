"""The `fmin` functions, beside scipy's."""

import inspect
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import OptimizeWarning, rosen, rosen_der

from scipy_newton import legacy

START = [-1.2, 1.0]


def bowl(x, centre=1.0, weight=3.0):
    return (x[0] - centre) ** 2 + weight * (x[1] - 2) ** 2 + 5


@pytest.mark.parametrize("name", legacy.__all__)
def test_the_signature_is_scipys(name):
    own, theirs = (inspect.signature(getattr(m, name)).parameters for m in (legacy, optimize))
    assert [word for word in own if word in theirs] == list(theirs)
    assert all(own[w].default == theirs[w].default for w in set(theirs) - {"iprint", "disp"})


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        *(
            (name, {"full_output": full, "retall": every})
            for name in ("fmin", "fmin_bfgs")
            for full in (0, 1)
            for every in (0, 1)
        ),
        ("fmin_slsqp", {}),
        ("fmin_slsqp", {"full_output": 1}),
        ("fmin_l_bfgs_b", {"approx_grad": True}),
    ],
)
def test_the_returns_and_the_printing_are_scipys(name, keywords, capsys):
    def outcome(module):
        found = getattr(module, name)(bowl, [[0, 0]], args=(1.5, 2.0), **keywords)
        items = found if isinstance(found, tuple) else [found]
        assert_allclose(items[0], [1.5, 2], atol=1e-3)
        kinds = float, int, str, list, np.ndarray, dict
        return (
            [[isinstance(item, kind) for kind in kinds] for item in items],
            [sorted(item) for item in items if isinstance(item, dict)],
            re.sub(r"\d[\d.]*", "#", capsys.readouterr().out),
        )

    assert outcome(legacy) == outcome(optimize)


def test_fmin_bfgs_gives_the_inverse_hessian_and_the_iterates():
    x, value, _, inverse, *_, flag, path = legacy.fmin_bfgs(
        bowl, [0, 0], full_output=1, retall=1, disp=0
    )
    assert_allclose(inverse, np.diag([1 / 2, 1 / 6]), atol=1e-6)
    assert_allclose([path[0], path[-1]], [[0, 0], x])
    assert (value, flag) == (bowl(x), 0)


def test_flags_and_warnings_of_a_spent_budget():
    for limit, flag in (({"maxfun": 5}, 1), ({"maxiter": 2}, 2)):
        with pytest.warns(RuntimeWarning):
            assert legacy.fmin(rosen, START, full_output=1, **limit)[4] == flag
    with pytest.warns(OptimizeWarning):
        assert legacy.fmin_bfgs(rosen, START, maxiter=2, full_output=1)[6] == 1
    assert legacy.fmin_l_bfgs_b(rosen, START, rosen_der, maxiter=2)[2]["warnflag"] == 1
    assert legacy.fmin_slsqp(rosen, START, iter=2, full_output=1)[3] == 9


def test_an_unbounded_function_is_flagged_by_all():
    assert legacy.fmin(sum, START, full_output=1, disp=0)[4] == 2
    assert legacy.fmin_bfgs(sum, START, full_output=1, disp=0)[6] == 2
    assert legacy.fmin_l_bfgs_b(sum, START, approx_grad=1)[2]["warnflag"] == 2
    assert legacy.fmin_slsqp(sum, START, full_output=1, iprint=0)[3] == 8


def test_one_loose_tolerance_of_fmin_does_not_override_the_other():
    assert_allclose(legacy.fmin(rosen, START, ftol=0.5, disp=0), 1, atol=1e-4)


def test_fmin_slsqp_takes_every_form_of_constraint_with_args():
    x = legacy.fmin_slsqp(
        lambda x, level: x @ x,
        np.zeros(4),
        eqcons=[lambda x, level: x[0] - level],
        f_eqcons=lambda x, level: [x[1] + level],
        ieqcons=[lambda x, level: x[2] - 2 * level],
        f_ieqcons=lambda x, level: x[3:] - 3 * level,
        fprime_ieqcons=lambda x, level: np.eye(4)[3:],
        args=(1.0,),
        disp=0,
    )
    assert_allclose(x, [1, -1, 2, 3])
    conflict = [lambda x: x[0] - 1, lambda x: -x[0]]
    assert legacy.fmin_slsqp(rosen, START, ieqcons=conflict, full_output=1, disp=0)[3] == 4
