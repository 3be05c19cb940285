"""Reads and checks the arguments of `GLM`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._glm.families import FAMILIES, Family
from scipy_newton._glm.likelihood import Likelihood
from scipy_newton._linalg.tall import Tall, TallColumns, TallSparse

_REAL_KINDS = "biuf"


def read_family(family: Any, link: Any) -> Family:
    """The family with this link, or with its default."""
    if not (isinstance(family, str) and family in FAMILIES):
        raise ValueError(f"`family` must be one of {tuple(FAMILIES)}, but is {family!r:.80}.")
    links = FAMILIES[family]
    if not (link is None or (isinstance(link, str) and link in links)):
        raise ValueError(
            f"`link` must be one of {tuple(links)} for the {family} family, but is {link!r:.80}."
        )
    return links[link or next(iter(links))]


def column_names(X: Any) -> list[str] | None:
    """The labels of a data frame's columns, as text."""
    return [str(label) for label in X.columns] if hasattr(X, "columns") else None


def read_likelihood(
    X: Any, y: Any, family: Family, weights: Any, offset: Any, l2: Any
) -> Likelihood:
    """The data, with X left where it lies."""
    design = _read_design(X)
    _check_alignment({"X": X, "y": y, "weights": weights, "offset": offset})
    response = _read_vector(y, "y", design.rows, "row")
    least, greatest, in_words = family.response_range
    _require((least <= response) & (response <= greatest), response, "y", in_words, "row")
    weights = _read_vector(1.0 if weights is None else weights, "weights", design.rows, "row")
    _require(weights >= 0, weights, "weights", "zero or positive", "row")
    if not weights.any():
        raise ValueError("`weights` are all zero, which leaves no data to fit.")
    offset = _read_vector(0.0 if offset is None else offset, "offset", design.rows, "row")
    penalty = _read_vector(l2, "l2", design.columns, "column")
    _require(penalty >= 0, penalty, "l2", "zero or positive", "column")
    return Likelihood(design, response, family, weights, offset, penalty)


def _read_design(X: Any) -> Tall:
    names = column_names(X)
    if not (sparse.issparse(X) or hasattr(X, "iloc")):
        X = _real(X, "`X`")
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(
            "`X` must be a matrix with a row for each observation and a column for each "
            f"coefficient, but has shape {X.shape}."
        )
    design = _as_tall(X, names or [])
    if (broken := design.first_not_finite()) is not None:
        row, column = broken
        raise ValueError(
            f"`X` must be finite, but has NaN or infinity in row {row}, column "
            f"{repr(names[column]) if names else column}. Drop that row, or fill it in."
        )
    return design


def _as_tall(X: Any, names: list[str]) -> Tall:
    if hasattr(X, "iloc"):
        return TallColumns(
            [_real(X.iloc[:, index], f"Column {name!r} of `X`") for index, name in enumerate(names)]
        )
    if X.dtype.kind not in _REAL_KINDS:
        raise TypeError(f"`X` must hold real numbers, but holds {X.dtype}.")
    return TallSparse(X) if sparse.issparse(X) else Tall(X)


def _real(given: Any, subject: str) -> NDArray[Any]:
    """An array of booleans, integers or floats, with NaN for missing values."""
    try:
        array = np.asarray(given)
        if np.ma.is_masked(given):
            return np.asarray(given.astype(float).filled(np.nan))
        if array.dtype.kind in _REAL_KINDS:
            return array
        if array.dtype.kind != "O" or any(isinstance(item, str) for item in array.flat):
            raise TypeError
        if hasattr(given, "isna"):
            array = np.where(given.isna(), np.nan, array)
        return array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{subject} must hold real numbers, but is {given!r:.80}. Code categories as columns "
            "of 0 and 1."
        ) from None


def _read_vector(given: Any, name: str, size: int, unit: str) -> Array:
    array = _real(given, f"`{name}`").astype(float)
    if array.shape not in ((size,), (size, 1)) and (array.ndim or name == "y"):
        raise ValueError(
            f"`{name}` must have {size} entries, one for each {unit} of `X`, but has shape "
            f"{array.shape}."
        )
    vector = np.broadcast_to(array.ravel(), size)
    _require(np.isfinite(vector), vector, name, "finite", unit)
    return vector


def _require(holds: Mask, values: Array, name: str, condition: str, unit: str) -> None:
    if not holds.all():
        index = int(np.argmin(holds))
        raise ValueError(f"`{name}` must be {condition}, but is {values[index]} in {unit} {index}.")


def _check_alignment(arguments: dict[str, Any]) -> None:
    """Rows are paired by position, which would be a silent error if their labels disagree."""
    labelled = [(name, data.index) for name, data in arguments.items() if hasattr(data, "iloc")]
    for name, index in labelled[1:]:
        first, expected = labelled[0]
        if len(index) == len(expected) and not index.equals(expected):
            raise ValueError(
                f"`{name}` and `{first}` have different row labels. Align them, or pass "
                f"`{name}.to_numpy()` to pair the rows by position."
            )
