"""The public method for a `GLM`."""

from __future__ import annotations

from scipy_newton._driver.method import method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._glm.glm import GLM, irls_plan


@method
def irls() -> Recipe:
    """Fit a `GLM` by iteratively reweighted least squares.

    Steps are halved until the deviance falls, which keeps each mean in its domain. Zeros will do
    for ``x0``: from a poor start, the first step is taken from the responses themselves. For
    bounds or constraints, use `newton`.

    {shared}
    """
    return Recipe("irls", irls_plan, takes_bounds=False, objective=GLM)
