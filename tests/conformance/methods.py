"""The methods that the conformance tests run. Add a new method here."""

import pytest

import scipy_newton

GENERAL = ["newton", "sqp", "interior_point"]  # which take constraints
WITH_BOUNDS = [*GENERAL, "trust_exact"]
# These make no promise to converge from every start, or in reasonable time.
UNGUARDED = ["pure_newton", "damped_newton", "hybrid_newton", "gradient_descent"]
OTHERS = ["modified_newton", "trust_dogleg", "trust_steihaug", "cubic_newton", "newton_cg"]


def each_of(names):
    return pytest.mark.parametrize("method", [getattr(scipy_newton, n) for n in names], ids=names)


each_method = each_of([*WITH_BOUNDS, *UNGUARDED, *OTHERS])
