"""A StopIteration from the user's function passes through our generators unchanged."""

import itertools

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess_prod

import scipy_newton as sn

ORIGIN = np.zeros(2)


def disc(x):
    return x @ x


@pytest.mark.parametrize(
    ("function", "call"),
    [
        (rosen, lambda f: sn.newton(f, ORIGIN)),
        (rosen, lambda f: sn.newton(f, ORIGIN, vectorized=True)),
        (rosen, lambda f: sn.newton(f, ORIGIN, workers=map)),
        (rosen_der, lambda f: sn.newton(rosen, ORIGIN, jac=f)),
        (rosen_hess_prod, lambda f: sn.newton_cg(rosen, ORIGIN, jac=rosen_der, hessp=f)),
        (disc, lambda f: sn.newton(np.sum, ORIGIN, constraints=NonlinearConstraint(f, 0, 1))),
        (lambda x: np.exp(x) - 2, lambda f: sn.least_squares(f, ORIGIN)),
        (lambda x: np.exp(x) - 2, lambda f: sn.root(f, ORIGIN)),
        (rosen, lambda f: sn.hessian(f, ORIGIN)),
        (rosen, lambda f: sn.gradient(f, ORIGIN, derivatives="numdifftools")),
        (rosen, lambda f: sn.check_derivatives(f, ORIGIN, jac=rosen_der)),
        (rosen, lambda f: sn.compare(f, ORIGIN, [sn.newton])),
    ],
)
def test_at_any_call(function, call):
    def stopping_at(last):
        def stopping(*arguments):
            if next(count) == last:
                raise stop
            return function(*arguments)

        return stopping

    count, stop = itertools.count(), StopIteration("mine")
    call(stopping_at(-1))
    total, excused = next(count), 0
    for last in np.linspace(0, total - 1, 12).astype(int):
        count = itertools.count()
        try:
            result = call(stopping_at(last))
        except StopIteration as caught:
            assert caught is stop
        else:  # it was raised at a probe
            excused += 1
            (result,) = [result] if "message" in result else result.values()
            assert "StopIteration('mine')" in result.message
    assert excused <= 4
