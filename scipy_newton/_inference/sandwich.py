"""The sandwich covariance H⁻¹·Σssᵀ·H⁻¹, where each s is an observation's or a cluster's score."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._inference.estimate import NoErrors, Uncertainty
from scipy_newton._inference.fit_arguments import estimates, fit_box
from scipy_newton._inference.from_hessian import has_active_constraints
from scipy_newton._inference.slopes import ParameterFunction
from scipy_newton._levels import CERTAIN, SINGLE_PRECISION
from scipy_newton._linalg.gram import triangular
from scipy_newton._linalg.matrices import scaled
from scipy_newton._linalg.variances import Inverse, Products


@dataclasses.dataclass
class Observations:
    """The gradient of observation i's term of f is `slopes`[i] times row i of `rows`."""

    rows: Any  # a matrix or an operator
    slopes: Array
    total: float  # f, as these observations give it
    present: Mask  # False for a row of no weight
    hessian: Any = None  # of f, if the plain errors rest on another curvature


def with_sandwich(
    result: OptimizeResult, plain: Uncertainty, sandwich: Any, clusters: Any
) -> Uncertainty:
    """`plain` must hold the inverse curvature of f itself."""
    found, inverse = _observations(result, plain, sandwich), plain.inverse
    count, rank = int(found.present.sum()), inverse.rank
    if count <= rank:
        raise NoErrors(f"`sandwich` needs more observations than {rank}, but has {count}.")
    weighting, factor = sparse.diags(found.slopes), 1.0
    basis, left = f"the sandwich, over {count} observations", count - rank
    if clusters is not None:
        groups, members = _read_clusters(clusters, found.present, result.get("kept"))
        weighting, left = members @ weighting, groups - 1
        factor = groups / left * (count - 1) / (count - rank)
        basis += f" in {groups} clusters"
    scores = aslinearoperator(weighting) @ aslinearoperator(found.rows)
    hessian = None if has_active_constraints(result) else found.hessian
    return Uncertainty(_filled(inverse, scores, hessian), factor, plain.fixed, basis, left)


def _filled(bread: Inverse | Products, scores: Any, hessian: Any) -> Inverse | Products:
    if isinstance(bread, Products):
        times = bread.times
        return dataclasses.replace(bread, times=lambda v: times(scores.T @ (scores @ times(v))))
    if not bread.rank:
        return bread
    root = bread.square_root()
    filling = triangular(scores @ root)[0].T
    if hessian is not None:
        filling = np.linalg.solve(root.T @ (hessian @ root), filling)
    root = root @ filling
    return dataclasses.replace(bread, matrix=root @ root.T, root=root)


def _observations(result: OptimizeResult, plain: Uncertainty, sandwich: Any) -> Observations:
    if "cost" in result or "residual_jac" in result:
        _require(sandwich is None or sandwich is True, "True for a least-squares fit", sandwich)
        return _of_residuals(result, isinstance(plain.inverse, Products))
    if "dispersion" in result:
        _require(hasattr(sandwich, "_observations"), "the `GLM` that was fitted", sandwich)
        with np.errstate(all="ignore"):
            found: Observations = sandwich._observations(result.x)
        size = abs(found.total)
    else:
        _require(callable(sandwich), "a function that gives each observation's term of f", sandwich)
        function = ParameterFunction(
            sandwich, "sandwich", estimates(result), fit_box(result, None, False)
        )
        terms, ones = function.values, np.ones(function.values.size)
        # The terms' spread is about the change in f over a standard error, whatever f's units.
        scales = plain.scales() * np.sqrt(terms.std() or 1.0)
        found = Observations(function.along_axes(scales)[0], ones, float(terms.sum()), ones > 0)
        size = float(np.abs(terms).sum())
        if not np.isfinite(found.rows).all():
            raise NoErrors("`sandwich` is not finite beside the estimates, so it has no gradient.")
    if not abs(found.total - result.fun) <= SINGLE_PRECISION * size + CERTAIN * result.noise:
        raise ValueError(
            f"The terms of `sandwich` sum to {found.total:.10g} at the estimates, but f is "
            f"{result.fun:.10g}. Use the data of the fit, and if f is a mean, divide each term too."
        )
    return found


def _require(holds: bool, wanted: str, sandwich: Any) -> None:
    if not holds:
        raise TypeError(f"`sandwich` must be {wanted}, but is {sandwich!r:.80}.")


def _of_residuals(result: OptimizeResult, large: bool) -> Observations:
    fields = ("residual_jac", "residuals") if "residual_jac" in result else ("jac", "fun")
    rows, slopes, hessian = aslinearoperator(result[fields[0]]), result[fields[1]], None
    if "loss_derivatives" in result:
        # The result's Jacobian is weighted by the loss's curvatures, less the negative ones.
        influences, curvatures = result.loss_derivatives
        weights = np.maximum(curvatures, EPSILON)
        slopes, hessian = influences / np.sqrt(weights), rows.T @ scaled(rows, curvatures / weights)
        if large and curvatures.min() < -EPSILON:
            raise NoErrors("A sparse fit this large has a sandwich only if its `loss` is convex.")
    return Observations(rows, slopes, np.nan, np.ones(slopes.size, dtype=bool), hessian)


def _read_clusters(clusters: Any, present: Mask, kept: Mask | None) -> tuple[int, Any]:
    """Their number, and the matrix that sums over each. `kept` marks the data that were fitted."""
    labels = np.asarray(clusters)
    if kept is not None and labels.shape == kept.shape:
        labels = labels[kept]
    if labels.shape != present.shape:
        raise ValueError(
            f"`clusters` must hold a label for each of {present.size} observations, but has shape "
            f"{labels.shape}."
        )
    try:
        distinct, groups = np.unique(labels[present], return_inverse=True)
        usable = distinct.size > 1 and (distinct == distinct).all()
    except TypeError:
        usable = False
    if not usable:
        raise ValueError("`clusters` must hold two or more labels of one type, and none missing.")
    entries = np.ones(groups.size), (groups, np.flatnonzero(present))
    return distinct.size, sparse.csr_matrix(entries, shape=(distinct.size, present.size))
