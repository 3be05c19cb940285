"""What tells one method from another, and which kind of problem it is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from scipy import sparse

from scipy_newton._constrained.dense import DenseConstrainedProblem
from scipy_newton._constrained.parts import Constraint
from scipy_newton._constrained.sparse import SparseConstrainedProblem
from scipy_newton._constrained.stack import Stack
from scipy_newton._core.calls import Calls
from scipy_newton._core.loop import Stage
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import StepLimits
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._core.variables import Variables
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._large.objective import LargeProblem
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL
from scipy_newton._unconstrained.hessian_free import HessianFreeProblem, LargeHessianFreeProblem
from scipy_newton._unconstrained.objective import BoundedProblem, Hessians

Plan: TypeAlias = tuple[Problem, list[Stage]]


@dataclass(frozen=True)
class Recipe:
    """A method's stages for each kind of problem that it takes."""

    name: str
    bounded: Callable[[BoundedProblem, StepLimits], list[Stage]] | None
    constrained: Callable[[DenseConstrainedProblem, StepLimits], list[Stage]] | None
    takes_bounds: bool = True
    termination: TerminationOptions = field(default_factory=TerminationOptions)
    hessians: Hessians = Hessians.UPDATED
    defaults: Mapping[str, Any] = field(default_factory=dict)  # of the common options
    objective: type = object  # the only kind of `fun` that it takes
    large: Callable[[BoundedProblem, StepLimits], list[Stage]] | None = None
    large_constrained: Callable[[SparseConstrainedProblem, StepLimits], list[Stage]] | None = None
    residual: Callable[[ResidualCalls, Schemes, StepLimits], Plan] | None = None

    def refuse_what_it_cannot_take(self, fun: Any, variables: Variables, constrained: bool) -> None:
        """Raise, naming a method that can."""
        if not isinstance(fun, self.objective):
            raise TypeError(
                f"`{self.name}` needs `fun` to be a `{self.objective.__name__}`, but it is "
                f"{fun!r:.80}. `newton` takes any function."
            )
        if constrained and self.constrained is None:
            raise ValueError(f"`{self.name}` cannot take `constraints`. Use `newton` or `sqp`.")
        if variables.bounds.bounded and not self.takes_bounds:
            raise ValueError(f"`{self.name}` cannot take `bounds`. Use `newton` or `trust_exact`.")

    def plan(
        self,
        calls: Calls,
        schemes: Schemes,
        constraints: list[Constraint],
        feasibility_tol: float | None,
        limits: StepLimits,
    ) -> Plan:
        """The problem that serves the method most cheaply, and the stages that solve it."""
        if isinstance(calls, ResidualCalls) and self.residual is not None and not constraints:
            self._refuse_unused(schemes, "hess_sparsity", "preconditioner")
            return self.residual(calls, schemes, limits)
        if constraints or self.bounded is None:
            return self._constrained_plan(calls, schemes, constraints, feasibility_tol, limits)
        problem: BoundedProblem
        if self.large is not None and _goes_large(calls, schemes):
            kind = LargeProblem if self.hessians is Hessians.UPDATED else LargeHessianFreeProblem
            problem = kind(calls, schemes, self.hessians)
            return problem, self.large(problem, limits)
        self._refuse_unused(schemes, "preconditioner")
        self._refuse_size(calls)
        if not calls.functions.has_gradient:
            self._refuse_unused(schemes, "hess_sparsity")
        small = HessianFreeProblem if self._does_without_matrix(calls, schemes) else BoundedProblem
        problem = small(calls, schemes, self.hessians)
        return problem, self.bounded(problem, limits)

    def _constrained_plan(
        self,
        calls: Calls,
        schemes: Schemes,
        constraints: list[Constraint],
        feasibility_tol: float | None,
        limits: StepLimits,
    ) -> Plan:
        assert self.constrained is not None
        self._refuse_unused(schemes, "preconditioner")
        if self.large_constrained is None:
            self._refuse_size(calls)
        stack = Stack(calls, constraints, schemes.gradient == "complex")
        if self.large_constrained is not None and _goes_sparse(calls, schemes, stack):
            large = SparseConstrainedProblem(calls, schemes, stack, feasibility_tol)
            return large, self.large_constrained(large, limits)
        self._refuse_size(calls)
        self._refuse_unused(schemes, "hess_sparsity")
        general = DenseConstrainedProblem(calls, schemes, stack, feasibility_tol)
        return general, self.constrained(general, limits)

    def _does_without_matrix(self, calls: Calls, schemes: Schemes) -> bool:
        """Products are no saving where the matrix costs one call, or comes with the gradient."""
        functions = calls.functions
        expensive = functions.hess is None and schemes.strategy is None
        available = bool(functions.has_gradient or functions.hessp or schemes.gradient == "complex")
        by_products = self.hessians is Hessians.PRODUCTS and expensive and available
        return by_products or self.hessians is Hessians.UNUSED

    def _refuse_size(self, calls: Calls) -> None:
        if calls.variables.total > DENSE_LIMIT:
            able = self.large or self.large_constrained
            advice = "Pass `jac`, or derivatives='jax'" if able else "Use `newton`, with `jac`"
            raise ValueError(
                f"`x0` has {calls.variables.total} variables, but `{self.name}` would hold the "
                f"Hessian as a dense matrix, which limits them to {DENSE_LIMIT}. {advice}, and "
                "give any constraints a `jac` too. A sparse `hess`, `hessp` or the option "
                "`hess_sparsity` makes it faster still."
            )

    def _refuse_unused(self, schemes: Schemes, *options: str) -> None:
        given = {"hess_sparsity": schemes.pattern, "preconditioner": schemes.preconditioner}
        for name in options:
            if given[name] is not None:
                raise ValueError(
                    f"`{self.name}` has no use for the option `{name}` here. It serves `newton`, "
                    "`newton_cg` and `trust_steihaug`, for a plain function with a `jac`. With "
                    "constraints that each have a `jac`, the pattern serves `interior_point` too."
                )


def _goes_large(calls: Calls, schemes: Schemes) -> bool:
    """Whether to do without a dense Hessian."""
    functions, variables = calls.functions, calls.variables
    if not (functions.has_gradient and variables.count):
        return False
    if variables.total > DENSE_LIMIT or schemes.preconditioner is not None:
        return True
    chosen = schemes.strategy is not None or schemes.hessian in ("complex", "numdifftools")
    if variables.count <= SMALL or chosen:
        return False
    return functions.hess is None or not calls.hessian_is_array()


def _goes_sparse(calls: Calls, schemes: Schemes, stack: Stack) -> bool:
    """Whether a constrained problem does without dense matrices."""
    functions, variables = calls.functions, calls.variables
    parts = [part for part, _ in stack.constraints.members]
    given = functions.has_gradient and all(part.large_jacobian for part in parts)
    if not (given and variables.count):
        return False
    if variables.total > DENSE_LIMIT or schemes.pattern is not None:
        return True
    if variables.count <= SMALL or (functions.hess is not None and calls.hessian_is_array()):
        return False
    jacobians = [part.large_jacobian(variables.start) for part in parts if part.large_jacobian]
    return functions.hess is not None or any(map(sparse.issparse, jacobians))
