"""The mechanisms that handle awkward problems, how to switch each off, and who then suffers."""

import pkgutil
from typing import Any, NamedTuple
from unittest import mock


class Mechanism(NamedTuple):
    """The function named by `target` is replaced by `off`, or else by one that finds nothing."""

    population: str
    target: str
    off: Any = None


MECHANISMS = {
    "probes": Mechanism("exact_saddles", "_termination.probes:Probes.lower_point"),
    "descent": Mechanism("exact_saddles", "_termination.probes:descend_nearby"),
    "way_back": Mechanism("clusters", "_termination.optimality_check:lower_on_the_way_back"),
    "unseen_sizes": Mechanism("constraints", "_termination.optimality_check:without_unseen_sizes"),
    "walls": Mechanism("guards", "_core.walls:Walls._test"),
    "noise": Mechanism("noise", "_core.noise_estimate:NoiseEstimate.record"),
    "single_precision": Mechanism("float32", "_core.noise_estimate:NoiseEstimate.record"),
    "jumps": Mechanism("jumps", "_termination.roughness:_above_jumps"),
    "roughness": Mechanism("ode_fits", "_core.noise_estimate:NoiseEstimate.record_roughness"),
    "dips": Mechanism("sawteeth", "_termination.optimality_check:between_jumps"),
    "regression": Mechanism("simulations", "_nonsmooth.handover:offer_regression"),
    "bundle": Mechanism("kinks", "_nonsmooth.handover:Kinks._offer_bundle"),
    "small_kinks": Mechanism("coarse_tables", "_nonsmooth.episode:wide_hessian"),
    "straight_stretches": Mechanism("coarse_tables", "_termination.optimality_check:between_kinks"),
    "rough_residuals": Mechanism("tables", "_least_squares.noise:ResidualNoise.rough"),
    "solver_error": Mechanism("idle_rates", "_least_squares.noise:ResidualNoise.through"),
    "hessian_check": Mechanism("bad_derivatives", "_unconstrained.objective:is_overstated"),
    "leaps": Mechanism("valleys", "_termination.path:Path.trend"),
    "persistence": Mechanism(
        "likelihood_limits", "_termination.evidence:scatter_along", lambda *_: 0
    ),
    "stagnation": Mechanism("crawls", "_termination.path:Path.stagnation", lambda *_: 0.0),
    "open_bounds": Mechanism("checked_inputs", "_core.variables:Variables.open_bounds"),
    "tangent_probes": Mechanism(
        "checked_inputs", "_constrained.feasible_set:ConstraintSet.tangent", lambda *given: given[2]
    ),
}


def switched_off(name):
    """A context in which the package lacks this mechanism."""
    _, target, off = MECHANISMS[name]
    module, _, path = target.partition(":")
    owner, _, attribute = path.rpartition(".")
    owner = pkgutil.resolve_name(f"scipy_newton.{module}:{owner}")
    return mock.patch.object(owner, attribute, off or (lambda *_, **__: None))
