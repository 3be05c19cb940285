"""What tells one method from another."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy_newton._core.calls import Calls
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.loop import Plan
from scipy_newton._core.stepper import StepLimits
from scipy_newton._core.tolerances import TerminationOptions, Tolerances
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.matrices import DENSE_LIMIT


@dataclass(frozen=True)
class Setup:
    """The user's arguments, read and checked, from which a method makes its plan."""

    method: str
    calls: Calls
    schemes: Schemes
    constraints: list[Constraint]
    limits: StepLimits
    tolerances: Tolerances
    feasibility_tol: float | None

    def refuse_size(self, has_large_path: bool) -> None:
        """Raise if there are too many variables for a dense Hessian."""
        total = self.calls.variables.total
        if total > DENSE_LIMIT:
            advice = (
                "Pass `jac`, or derivatives='jax'" if has_large_path else "Use `newton`, with `jac`"
            )
            raise ValueError(
                f"`x0` has {total} variables, but `{self.method}` would hold the "
                f"Hessian as a dense matrix, which limits them to {DENSE_LIMIT}. {advice}, and "
                "give any constraints a `jac` too. A sparse `hess`, `hessp` or the option "
                "`hess_sparsity` makes it faster still."
            )

    def refuse_unused(self, *options: str) -> None:
        """Raise if any of these options was given, since the plan would ignore it."""
        schemes = self.schemes
        given = {"hess_sparsity": schemes.pattern, "preconditioner": schemes.preconditioner}
        for name in options:
            if given[name] is not None:
                raise ValueError(
                    f"`{self.method}` has no use for the option `{name}` here. It serves `newton`, "
                    "`newton_cg` and `trust_steihaug`, for a plain function with a `jac`. With "
                    "constraints that each have a `jac`, the pattern serves `interior_point` too."
                )


@dataclass(frozen=True)
class Recipe:
    """A method: what it accepts, and how it plans a run."""

    name: str
    plan: Callable[[Setup], Plan]
    takes_bounds: bool = True
    takes_constraints: bool = False
    objective: type = object  # the only kind of `fun` that it takes
    termination: TerminationOptions = field(default_factory=TerminationOptions)
    defaults: Mapping[str, Any] = field(default_factory=dict)  # of the common options

    def refuse_what_it_cannot_take(self, fun: Any, variables: Variables, constrained: bool) -> None:
        """Raise, naming a method that can."""
        if not isinstance(fun, self.objective):
            raise TypeError(
                f"`{self.name}` needs `fun` to be a `{self.objective.__name__}`, but it is "
                f"{fun!r:.80}. `newton` takes any function."
            )
        if constrained and not self.takes_constraints:
            raise ValueError(f"`{self.name}` cannot take `constraints`. Use `newton` or `sqp`.")
        if variables.bounds.bounded and not self.takes_bounds:
            raise ValueError(f"`{self.name}` cannot take `bounds`. Use `newton` or `trust_exact`.")
