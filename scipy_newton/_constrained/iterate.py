"""An iterate of a problem with general constraints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.feasibility import Feasibility
from scipy_newton._constrained.linearisation import Linearisation
from scipy_newton._core.iterate import Iterate
from scipy_newton._linalg.polytope import Sides

if TYPE_CHECKING:
    from scipy_newton._constrained.objective import ConstrainedProblem


@dataclass(eq=False)
class ConstrainedIterate(Iterate):
    """The Lagrangian is f + yᵀc, so y is positive on an upper limit and negative on a lower one."""

    source: ConstrainedProblem
    first_order: ConstraintJacobian
    inherited: Array | None = None  # the multipliers of the step that led here
    active: tuple[Sides, Sides] | None = None  # the rows and bounds that this step ended on
    refinements: int = 0  # how often the Hessian has been rebuilt for better multipliers

    @cached
    def feasibility(self) -> Feasibility:
        """How well the constraints hold."""
        return self.source.precision.feasibility(self)

    @cached
    def linearisation(self) -> Linearisation:
        """The problem to first order. Only a dense problem has one."""
        source, limits = self.source, self.feasibility.aims
        return Linearisation(self.x, source.box, self.first_order, limits, source.units)

    @cached
    def hessian_multipliers(self) -> Array:
        """The multipliers that weight the constraints' Hessians."""
        return self.source.estimated_multipliers(self) if self.inherited is None else self.inherited

    @property
    def known_multipliers(self) -> Array | None:
        """The best multipliers that have been worked out: the model's, or else the step's."""
        model = self.known_model
        if isinstance(model, LagrangianModel):
            return model.multipliers
        return self.__dict__.get("hessian_multipliers", self.inherited)

    @property
    def multipliers(self) -> Array:
        """The same, or zeros if there are none."""
        known = self.known_multipliers
        return np.zeros(self.first_order.values.size - 1) if known is None else known

    @property
    def feasible(self) -> bool:
        """Whether every constraint is within its tolerance."""
        return self.feasibility.worst <= 1


def with_objective(multipliers: Array) -> Array:
    """The weight of each row of the stack in the Lagrangian."""
    return np.concatenate([[1.0], multipliers])
