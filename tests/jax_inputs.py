"""JAX arrays as every input. `test_untidy_inputs.py` runs this in a process of its own."""

import jax
import numpy as np
from jax import numpy as jnp
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from tests.core.test_untidy_inputs import CAP, CENTRE, SETTINGS, START


@jax.jit
def distance(x):
    return jnp.sqrt(1 + jnp.sum((x - jnp.asarray(CENTRE.tolist())) ** 2))


def check(setting, tolerance, **inputs):
    method, limits, answer = SETTINGS[setting]
    with np.errstate(all="raise"):
        result = minimize(distance, jnp.asarray(START), method=method, **{**limits, **inputs})
    assert result.success, (setting, list(inputs), result.message)
    assert type(result.x) is np.ndarray and type(result.fun) is np.float64
    assert_allclose(result.x, answer, atol=tolerance)


def main():
    jac, hess = jax.jit(jax.grad(distance)), jax.jit(jax.hessian(distance))
    # f resolves x to about the root of its precision, which by default is single.
    for double, tolerance in [(False, 2e-3), (True, 1e-6)]:
        jax.config.update("jax_enable_x64", double)
        for setting in SETTINGS:
            check(setting, tolerance)
            check(setting, tolerance, jac=jac)
            check(setting, tolerance, jac=jac, hess=hess)
        check("bounds", tolerance, bounds=jnp.asarray(CAP))
        plane = NonlinearConstraint(jnp.sum, -np.inf, jnp.asarray(3), jac=jax.grad(jnp.sum))
        check("constraints", tolerance, jac=jac, constraints=plane)


if __name__ == "__main__":
    main()
