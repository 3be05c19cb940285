"""An iterate of a problem with general constraints."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.feasibility import Feasibility
from scipy_newton._constrained.linearisation import Linearisation
from scipy_newton._core.iterate import UNKNOWN, Curvature, Iterate
from scipy_newton._linalg.polytope import ActiveSet, Sides

if TYPE_CHECKING:
    from scipy_newton._constrained.objective import ConstrainedProblem


@dataclass(eq=False)
class ConstrainedIterate(Iterate):
    """The Lagrangian is f + yᵀc, so y is positive on an upper limit and negative on a lower one."""

    source: ConstrainedProblem
    first_order: ConstraintJacobian
    inherited: Array  # the multipliers of the step that led here, which weight the Hessians
    active: tuple[Sides, Sides] | None = None  # the rows and bounds that this step ended on
    curvature: Curvature = field(default_factory=lambda: UNKNOWN)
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
    def active_set(self) -> ActiveSet:
        """The one that the last step ended on, or else the equalities."""
        active = self.active or (-1 * self.source.stack.equal, np.zeros(self.x.size, dtype=int))
        return ActiveSet(self.linearisation.polytope.matrix, *active)

    @property
    def has_model(self) -> bool:
        """A model needs the Hessian, and a point at which the constraints hold."""
        return self.curvature is not UNKNOWN and self.feasible

    @property
    def multipliers(self) -> Array:
        """The model's, which are the better ones, or else the step's."""
        return cast(LagrangianModel, self.model).multipliers if self.has_model else self.inherited

    @property
    def feasible(self) -> bool:
        """Whether every constraint is within its tolerance."""
        return self.feasibility.worst <= 1


def with_objective(multipliers: Array) -> Array:
    """The weight of each row of the stack in the Lagrangian."""
    return np.concatenate([[1.0], multipliers])
