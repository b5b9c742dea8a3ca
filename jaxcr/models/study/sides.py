"""A right side in the coordinates in which it is fitted: centred, whitened and padded."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.conditioning import Coordinates, standardize, whiten, widen
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.types import Label
from jaxcr.models.study.spells import design_of
from jaxcr.models.study.study import Study

_COLUMNS_AT_ONCE = 4
# The most rows at which columns are padded. Beyond, idle columns cost more than compiling does.
SHARED_ALWAYS, SHARED_IN_JAX, SHARED_BY_HAND = 2560, 2**14, 2**17


class Side(NamedTuple):
    encoder: Encoder
    design: np.ndarray  # (places, padded columns)
    coordinates: Coordinates  # with a centre for each stratum
    offset: np.ndarray | None  # (places,) less its centre
    offset_centre: np.ndarray  # (strata,)


def padded_columns(n_columns: int, padded_rows: int, most_rows: int) -> int:
    """Models of about one size share their programs, up to `most_rows`."""
    step = _COLUMNS_AT_ONCE if padded_rows <= most_rows else 1
    return step * max(1, -(-n_columns // step))


def read_side(
    study: Study,
    right: str,
    strata_names: Sequence[str],
    strata: np.ndarray | None,
    takes_offsets: bool,
    *,
    shared_up_to: int = SHARED_ALWAYS,
    whitens: bool = True,
    encoder: Encoder | None = None,
    among: np.ndarray | None = None,
) -> Side:
    """`encoder` is that of `right`, if it has been read before. Only the rows `among` are used."""
    table = study.rows.table
    if encoder is None:
        encoder, matrix = design_of(study, right, strata=strata_names, takes_offsets=takes_offsets)
    else:
        matrix = encoder.encode_own(table)
    n_strata = 1 if strata is None else int(strata.max()) + 1
    width = padded_columns(len(encoder.columns), study.sample.capacity, shared_up_to)

    def conditioned(rows: np.ndarray, own: np.ndarray | None) -> tuple[np.ndarray, Coordinates]:
        if whitens:
            return whiten(rows, encoder.columns, step=width, strata=own, typical=True)
        return standardize(rows, step=width)

    centre = np.zeros((n_strata, len(encoder.columns)))
    if not encoder.columns:
        design, found = widen(matrix, width), Coordinates(centre, np.zeros((0, width)))
    elif among is None:
        design, found = conditioned(matrix, strata)
        centre[:] = found.centre
    else:
        seen, own = (0, None) if strata is None else np.unique(strata[among], return_inverse=True)
        design = np.zeros((len(matrix), width))
        design[among], found = conditioned(matrix[among], own)
        centre[seen] = found.centre
    offset, offset_centre = None, np.zeros(n_strata)
    if encoder.offsets:
        values, own = encoder.offset(table), np.zeros(len(table), int) if strata is None else strata
        offset_centre = pd.Series(values).groupby(own).median().to_numpy()
        offset = study.pad(values - offset_centre[own], 0)
    return Side(
        encoder=encoder,
        design=study.pad(design, 0),
        coordinates=Coordinates(centre, found.transform),
        offset=offset,
        offset_centre=offset_centre,
    )


def read_by_cause(by_cause: Mapping[Label, str] | None) -> dict[Label, str]:
    by_cause = {} if by_cause is None else by_cause
    if not isinstance(by_cause, Mapping) or not all(isinstance(x, str) for x in by_cause.values()):
        raise ValueError(
            'by_cause must be a dict of right sides, such as {"relapse": "age + sex"}.'
        )
    return {label: x.strip().removeprefix("~").strip() for label, x in by_cause.items()}
