"""An iterate of a problem that is made of residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, cast

from scipy_newton._base import Array, Mask, cached
from scipy_newton._core.iterate import Curvature, Iterate
from scipy_newton._least_squares.residual_jacobian import ResidualJacobian
from scipy_newton._levels import HARDLY


@dataclass(frozen=True)
class SecondOrderTerm:
    """An estimate of S = Σ rᵢ∇²rᵢ, the part of the Hessian that JᵀJ leaves out."""

    matrix: Array | None = None
    used: bool = False  # whether the model includes it
    check: str = "none"  # how it was confirmed at this x, as the result's `curvature_check`
    complete: bool = False  # whether the residuals' own values vouch for it in every direction


@dataclass(eq=False)
class ResidualIterate(Iterate):
    """An iterate with its residuals and their Jacobian."""

    first_order: ResidualJacobian
    second: SecondOrderTerm = field(default_factory=SecondOrderTerm)
    previous_scale: Array | None = None
    last_step: Array | float = float("inf")  # the one that led here
    stalled: bool = False  # whether steps from here have failed

    @cached
    def curvature(self) -> Curvature:  # type: ignore[override]
        """The Hessian that the Jacobian and S give, which takes no call."""
        return cast(Curvature, cast(Any, self.source).curvature(self))

    @property
    def length_scales(self) -> Array:
        """They are short for a narrow feature far from the origin."""
        known = self.first_order.columns.sensitivity
        return self.size if known is None else known.scale

    @property
    def insensitive(self) -> Mask:
        """The variables that the residuals hardly depend on."""
        return self.first_order.lengths * self.size <= HARDLY * math.sqrt(self.value)
