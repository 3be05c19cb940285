"""Populations of generated problems, each of which needs some mechanism of the solvers.

A population is a function of a seed and a `Meter`. It draws one problem, solves it, and returns
what went wrong, in a few words, or else an empty string.
"""

import warnings
from typing import NamedTuple

from benchmarks.populations import awkward, constrained, endings, fits, ordinary, rough
from benchmarks.populations.meter import Fault, Meter

_MEMBERS = {
    ordinary: "ordinary",
    fits: "curve_fits roots clusters",
    awkward: "shapes saddles exact_saddles guards noise jumps float32 kinks tiny_starts "
    "bad_derivatives textbook",
    constrained: "constraints constrained_saddles",
    rough: "tables coarse_tables ode_fits float32_fits sawteeth simulations",
    endings: "likelihood_limits valleys no_signal crawls steps idle_rates checked_inputs",
}
POPULATIONS = {
    name: getattr(module, name) for module, names in _MEMBERS.items() for name in names.split()
}


class Outcome(NamedTuple):
    """What one run came to."""

    fault: str
    calls: int
    seconds: float


def outcome(name, seed, nudge=False):
    """Solve one member of a population."""
    meter = Meter(nudge)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the problems overflow, as their users' do
        try:
            fault = POPULATIONS[name](seed, meter)
        except Fault as error:
            fault = str(error)
        except Exception as error:
            fault = f"raised {type(error).__name__}"
    return Outcome(fault, meter.calls, meter.seconds)
