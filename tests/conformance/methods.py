"""The methods that the conformance tests run. Add a new method here."""

import pytest

import scipy_newton

METHODS = [scipy_newton.newton]

each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
