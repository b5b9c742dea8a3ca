"""Coordinates in which a design is well conditioned, and the errors for one that cannot be."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxcr.messages import listing

_COLLINEAR = 1e-11  # of a column's variance, left after the columns before it
_CONSTANT = 1e-11  # of a column's size, as its deviation
_ROWS_FOR_A_MEDIAN = 2000
_ROWS_IN_CACHE = 4096


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinates in which a design is fitted. They hold no rows.

    A row's predictor is (row − centre) @ transform @ parameters, so `transform` also turns
    parameters into coefficients. Its last columns may be zeros: the parameters of that padding do
    nothing, but let models of about one width share their compiled programs.
    """

    centre: np.ndarray  # (columns,), or (strata, columns) if it is of medians
    transform: np.ndarray  # (columns, parameters)

    @property
    def padding(self) -> int:
        return self.transform.shape[1] - len(self.transform)

    @property
    def with_intercept(self) -> np.ndarray:
        """`transform` for a model whose first parameter and first coefficient are intercepts."""
        matrix = block_diag(1.0, self.transform)
        matrix[:1, 1:] = -self.centre @ self.transform
        return matrix

    def place(self, design: np.ndarray) -> np.ndarray:
        """New rows of a design without strata, in these coordinates."""
        return (design - self.centre) @ self.transform


def whiten(
    design: np.ndarray,
    names: list[str],
    *,
    step: int = 1,
    intercept: bool = False,
    strata: np.ndarray | None = None,
    typical: bool = False,
) -> tuple[np.ndarray, Coordinates]:
    """The design as uncorrelated columns whose largest value is 1, and those coordinates.

    A step in a parameter then bounds the change in any row's predictor, so that one tolerance
    suits every unit and offset. `intercept` puts a column of ones first, and columns of zeros then
    bring the width to a multiple of `step`. With `typical`, the centre has a row of medians for
    each stratum, so that no outlier can push a baseline hazard out of a float's range.
    """
    centre, (n_rows, n_columns) = design.mean(0), design.shape
    transform = whitening(covariance(design, centre, names, strata), names, strata is not None)
    if typical:
        centre = _medians(design, strata)
    padding = -(intercept + n_columns) % step
    # NumPy reduces quickly over rows in Fortran's order.
    matrix = np.zeros((n_rows, intercept + n_columns + padding), order="F")
    matrix[:, :intercept] = 1
    own, largest = matrix[:, intercept : intercept + n_columns], np.zeros(n_columns)
    for rows in _blocks(n_rows):
        centred = design[rows] - (
            centre[strata[rows]] if typical and strata is not None else centre
        )
        own[rows] = part = (transform.T @ centred.T).T
        largest = np.maximum(largest, np.abs(part).max(0))
    own /= largest
    return matrix, Coordinates(centre, widen(transform / largest, n_columns + padding))


def standardize(design: np.ndarray, *, step: int = 1) -> tuple[np.ndarray, Coordinates]:
    """As `whiten`, but only scaled, so that a parameter of 0 is a coefficient of 0."""
    centre = _medians(design, None)
    matrix = design - centre
    deviations = matrix.std(0)
    is_constant = deviations <= _CONSTANT * np.abs(centre[0])
    scale = 1 / np.where(is_constant, 1, deviations)
    matrix *= scale * ~is_constant
    width = len(scale) + -len(scale) % step
    return widen(matrix, width), Coordinates(centre, widen(np.diag(scale), width))


def widen(values: np.ndarray, width: int, axis: int = -1) -> np.ndarray:
    """The values and then zeros, up to this width along one axis."""
    if (shape := list(values.shape))[axis] == width:
        return values
    shape[axis] = width - shape[axis]
    return np.concatenate([values, np.zeros(shape, values.dtype)], axis)


def _medians(design: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    if strata is None:
        return np.median(design[:: len(design) // _ROWS_FOR_A_MEDIAN + 1], 0, keepdims=True)
    return pd.DataFrame(design, copy=False).groupby(strata).median().to_numpy()


def covariance(
    design: np.ndarray, centre: np.ndarray, names: list[str], strata: np.ndarray | None
) -> np.ndarray:
    """The columns' covariance within strata. A column that does not vary is an error."""
    parts = (design[rows] - centre for rows in _blocks(len(design)))
    gram = sum((x.T @ x for x in parts), np.zeros(design.shape[1:] * 2)) / len(design)
    size = np.sqrt(np.diag(gram) + centre**2)
    _refuse_constant(gram, size, names, "constant")
    if strata is not None:
        centred = design - centre
        means = np.column_stack([np.bincount(strata, column) for column in centred.T])
        within = centred - (means / np.bincount(strata)[:, None])[strata]
        gram = within.T @ within / len(within)
        _refuse_constant(gram, size, names, "constant within every stratum")
    return gram


def _blocks(n_rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_IN_CACHE) for first in range(0, n_rows, _ROWS_IN_CACHE)]


def _refuse_constant(gram: np.ndarray, size: np.ndarray, names: list[str], how: str) -> None:
    constant = np.sqrt(np.diag(gram)) <= _CONSTANT * size
    if constant.any():
        raise ValueError(
            f"{listing(np.array(names)[constant])} is {how}, so its effect cannot be estimated. "
            "Remove it from the formula."
        )


def whitening(gram: np.ndarray, names: list[str], stratified: bool = False) -> np.ndarray:
    """An upper-triangular T with Tᵀ·gram·T = I. Collinear columns are an error."""
    scale = np.diag(gram) ** -0.5
    correlation = gram * scale * scale[:, None]
    transform = np.eye(len(gram))
    for column in range(len(gram)):
        earlier = transform[:column, :column]
        projection = earlier.T @ correlation[:column, column]
        slopes, left = earlier @ projection, 1 - projection @ projection
        if left < _COLLINEAR:
            partners = np.array(names[:column])[np.abs(slopes) > 1e-4 * np.abs(slopes).max()]
            raise ValueError(
                f"{names[column]!r} is collinear with {listing(partners)}"
                f"{' within strata' if stratified else ''}, so their effects cannot be told apart. "
                "Remove one of them."
            )
        transform[: column + 1, column] = np.append(-slopes, 1) / np.sqrt(left)
    return scale[:, None] * transform


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and which of those each row equals."""
    table = pd.DataFrame(matrix if matrix.shape[1] else np.zeros(len(matrix)))
    pattern = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    return np.unique(pattern, return_index=True)[1], pattern
