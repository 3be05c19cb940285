"""One derivative of a user's function, by whichever mode of a back end can take it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from scipy_newton._automatic.backend import Backend
from scipy_newton._automatic.rules import Function, gradient, jacobian, value
from scipy_newton._core.returns import BadReturn


@dataclass
class Source:
    """A user's function. Its `args` are constants to the back end, so they can be anything."""

    backend: Backend
    function: Function
    args: tuple[Any, ...]
    name: str
    paired: bool = False  # only the first of its two results is wanted


class _Raised(Exception):
    """Carries an exception out through JAX, which would rewrite its traceback and notes."""


class Automatic:
    """A rule applied to a function, in the fastest way that the function allows."""

    def __init__(self, source: Source, rule: Function, vectors: int = 0) -> None:
        self.source, self._rule, self._vectors = source, rule, vectors
        self._attempt = 0
        self._ready: Function | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ready": None}  # a worker prepares its own

    def __call__(self, x: Any, *rest: Any) -> Any:
        """The result as numpy arrays. What follows the vectors is `args`, already known."""
        backend, inputs = self.source.backend, (x, *rest[: self._vectors])
        while True:
            attempt = self._attempt
            try:
                return self._prepared(inputs)(*inputs)
            except _Raised as carrier:
                error, inside = carrier.args[0], True
            except backend.refusals as refusal:
                error, inside = refusal, False
            if inside and not backend.from_tracing(error):
                raise error
            # Uncompiled, JAX would allow `.item()`, and drop the derivative in silence.
            if attempt + 1 == len(backend.attempts) or "item() method" in str(error):
                raise self._untraceable(x, error) from error
            self._attempt, self._ready = attempt + 1, None

    def _prepared(self, inputs: tuple[Any, ...]) -> Function:
        ready, backend = self._ready, self.source.backend
        if ready is None:
            compiles, mode = backend.attempts[self._attempt]
            rule = partial(self._rule, backend, mode)
            ready = self._ready = backend.prepared(rule, self._function, compiles, inputs)
        return ready

    def _function(self, x: Any) -> Any:
        source = self.source
        try:
            returned = source.function(x, *source.args)
        except Exception as error:
            raise _Raised(error) from None
        return returned[0] if source.paired else returned

    def _untraceable(self, x: Any, error: Exception) -> BadReturn:
        source, backend = self.source, self.source.backend
        source.function(backend.plain(x), *source.args)  # a fault of its own is raised from here
        headline = str(error).partition("\n")[0]
        cause = f"{backend.title} raised {type(error).__name__}: {headline}"
        if self._rule not in (value, gradient, jacobian):
            Automatic(source, gradient)(x)  # which raises if the first derivative is at fault
            return BadReturn(
                f"{backend.title} can differentiate `{source.name}` once, but not twice. Pass its "
                f"first derivative as its `jac`, and leave `derivatives` out. {cause}"
            )
        return BadReturn(
            f"With `derivatives={backend.name!r}`, {backend.title} cannot trace `{source.name}`. "
            f"{backend.advice}; or leave `derivatives` out, to use differences. {cause}"
        )
