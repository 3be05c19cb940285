"""The methods that the conformance tests run. Add a new method here."""

import pytest

import scipy_newton

METHODS = [scipy_newton.newton, scipy_newton.sqp, scipy_newton.interior_point]

each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
