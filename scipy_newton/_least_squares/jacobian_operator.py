"""A result's Jacobian, where the user's `jac` returns an operator."""

from __future__ import annotations

from typing import Any

from scipy.sparse.linalg import LinearOperator

from scipy_newton._large.unchanged import recorded_product
from scipy_newton._linalg.matrices import Matrix


class JacobianOperator(LinearOperator):  # type: ignore[misc]
    """It calls the user's functions when it is used, so a pickle keeps only its shape."""

    def __init__(self, shape: tuple[int, int], operator: Matrix | None = None) -> None:
        super().__init__(float, shape)
        self._operator, self._record = operator, operator and recorded_product(operator)

    def __reduce__(self) -> Any:
        return type(self), (self.shape,)

    def __deepcopy__(self, memory: Any = None) -> JacobianOperator:
        return self  # it never changes, and a copy would lose the user's functions

    __copy__ = __deepcopy__

    def _present(self) -> Matrix:
        if self._record is None:
            raise ValueError(
                "This Jacobian was an operator that called your functions, and pickling dropped "
                "them. Call your `jac` at the result's `x`, or fit again from there."
            )
        self._record.verify()
        return self._operator

    def _matvec(self, vector: Any) -> Any:
        return self._present().matvec(vector)

    def _rmatvec(self, vector: Any) -> Any:
        return self._present().rmatvec(vector)

    def _matmat(self, vectors: Any) -> Any:
        return self._present().matmat(vectors)
