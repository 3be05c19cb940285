"""Everything public, as words that a later release has to keep."""

import inspect
import json
from pathlib import Path

from scipy.optimize import OptimizeResult

import scipy_newton
from scipy_newton._core.options import ALIASES, DEFAULTS, IGNORED
from tests.release.samples import SAMPLES

PINNED = Path(__file__).with_name("public.json")


def arguments(function):
    """Each with its place, unless it is only a keyword, and its default."""
    words = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = getattr(parameter.default, "__name__", repr(parameter.default)).replace(" ", "")
        word = parameter.name + ("" if parameter.default is parameter.empty else f"={default}")
        kinds = {parameter.POSITIONAL_OR_KEYWORD: f"{place}:{word}", parameter.VAR_KEYWORD: "**"}
        words.append(kinds.get(parameter.kind, word))
    return words


def describe(thing):
    if thing is scipy_newton.Status:
        return [f"{status.name}={status.value}" for status in thing]
    if not inspect.isclass(thing):
        return arguments(thing)
    members = [*vars(thing), *getattr(thing, "__annotations__", ())]
    built_by_users = thing.__name__ in ("GLM", "SumOfSquares")
    public = [f".{name}" for name in members if not name.startswith("_")]
    return sorted(public) + (arguments(thing) if built_by_users else [])


def surface():
    names = {name: getattr(scipy_newton, name) for name in scipy_newton.__all__}
    for prefix in ("adapters", "batch", "legacy"):
        module = names.pop(prefix)
        names.update({f"{prefix}.{name}": getattr(module, name) for name in module.__all__})
    found = {name: describe(thing) for name, thing in names.items()}
    found["other methods' options"] = sorted([*ALIASES, *IGNORED, *DEFAULTS])
    for name, make in SAMPLES.items():
        if isinstance(result := make(), OptimizeResult):
            found[f"result: {name}"] = sorted([*result, *result.get("history", ())])
    return {name: " ".join(words) for name, words in found.items()}


def pinned():
    return json.loads(PINNED.read_text(encoding="utf-8"))


def missing(wanted, offered):
    """The words of one surface that another lacks."""
    return [
        f"{name}: {word}"
        for name, words in wanted.items()
        for word in (words.split() if name in offered else ["(all)"])
        if word not in offered.get(name, "").split()
    ]
