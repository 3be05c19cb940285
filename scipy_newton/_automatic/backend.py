"""What the package needs of a library for automatic differentiation."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from scipy_newton._core.functions import AUTOMATIC


class Backend(ABC):
    """One library. The module `<name>_backend` holds it as `BACKEND`."""

    name: str  # the value of `derivatives`
    title: str
    advice: str  # how to write a function that it can trace
    takes_numpy: bool  # whether a function that is written for it also takes numpy's arrays
    attempts: tuple[tuple[bool, str], ...]  # whether to compile, and in which mode, best first
    refusals: tuple[type[Exception], ...]  # what it raises if a mode cannot take a function
    second_forward: bool  # whether forward mode is the faster way to differentiate a gradient
    # Has `grad`, `jacfwd`, `jacrev`, `jvp` and `vjp`, which the libraries all spell alike.
    transforms: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return backend_for, (self.name,)

    def check_settings(self) -> None:  # noqa: B027
        """Warn of a global setting that costs precision."""

    def model(self, model: Callable[..., Any]) -> Callable[..., Any]:
        """A model for `curve_fit`, made to take numpy's data, and parameters of either kind."""
        return model

    @abstractmethod
    def prepared(
        self, rule: Callable[..., Any], function: Callable[..., Any], compiles: bool, inputs: Any
    ) -> Callable[..., Any]:
        """`rule(function, *inputs)` as a function from numpy's arrays to numpy's arrays."""

    @abstractmethod
    def flat(self, returned: Any, x: Any) -> Any:
        """The outputs as one vector, from an array or a mixed list of numbers and arrays."""

    @abstractmethod
    def long_jacobian(
        self, function: Callable[..., Any], x: Any, reverse: bool, passes: int
    ) -> Any:
        """A Jacobian by a few passes at a time, where all at once would outgrow memory."""

    @abstractmethod
    def from_tracing(self, error: Exception) -> bool:
        """Whether tracing is what made the user's function raise this."""

    @abstractmethod
    def plain(self, x: Any) -> Any:
        """x as the user's function gets it when it is not being traced."""


def backend_for(derivatives: Any) -> Backend | None:
    """The back end that this value of `derivatives` names, if any. Its library is imported."""
    if not (isinstance(derivatives, str) and derivatives in AUTOMATIC):
        return None
    try:
        importlib.import_module(derivatives)
    except ImportError as error:
        raise ImportError(
            f"`derivatives={derivatives!r}` needs the package {derivatives}. Install it with "
            f"`pip install {derivatives}`."
        ) from error
    backend: Backend = importlib.import_module(f"{__package__}.{derivatives}_backend").BACKEND
    return backend
