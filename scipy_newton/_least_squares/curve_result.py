"""What `curve_fit` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.functions import parameters_of
from scipy_newton._least_squares.curve_data import Curve


@dataclass
class Source:
    """What was fitted. It may hold any object of the user's, so it is pickled as None."""

    curve: Curve
    domain_errors: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memory: Any) -> Source:
        return self  # it never changes, and a copy would lose the model


class CurveFit(tuple[Any, ...]):
    """The tuple ``(popt, pcov)`` that `curve_fit` returns, which also remembers its fit.

    Pass it whole to `summary`, `standard_errors`, `covariance`, `propagate`, `profile`, `contour`
    or `plot`. It pickles without its model and its data, which only the last three need.

    See Also
    --------
    curve_fit : Makes it.

    Examples
    --------
    >>> import scipy_newton
    >>> fit = scipy_newton.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0])
    >>> popt, pcov = fit
    >>> fit.result.names, scipy_newton.standard_errors(fit).round(4).tolist()
    (['slope'], [0.0262])
    """

    _result: OptimizeResult
    _bounds: Array  # the lower ones, and then the upper
    _source: Source | None

    @property
    def result(self) -> OptimizeResult:
        """The fit as `least_squares` reports it, with the parameters' ``names``.

        It also has ``absolute_sigma``, and ``kept``, which marks the data that were not left out.
        """
        # A signature is slow to read, so that waits until the names are wanted.
        if "names" not in self._result and self._source is not None:
            self._result["names"] = _names(self._source.curve.model, self._result.x.size)
        return self._result

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_result": self.result}

    def _fitted(self) -> Source:
        if self._source is None:
            raise ValueError(
                "This fit lost its model and its data when it was pickled. Call `curve_fit` again, "
                "with the stored estimates as `p0`."
            )
        return self._source


# Pickles record this path, so they survive any move of the private module.
CurveFit.__module__ = "scipy_newton"


def positional_names(function: Callable[..., Any]) -> tuple[list[str], str]:
    """The names of the positional arguments, and that of `*args`, which is x if there is none."""
    parameters = parameters_of(function).values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names, next((p.name for p in parameters if p.kind is p.VAR_POSITIONAL and names), "x")


def _names(model: Callable[..., Any], size: int) -> list[str]:
    names, rest = positional_names(model)
    return [*names[1:], *(f"{rest}[{index}]" for index in range(size))][:size]
