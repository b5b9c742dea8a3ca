"""Covariates that exist only in some states, such as the time at which an illness began.

A transition's fit gives no weight to the rows of other states, but those rows still link their
subjects' histories. So their gaps are filled with values that no estimate depends on.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcr.data.formulas.missing import gaps_in
from jaxcr.data.formulas.outcome import merged_labels, with_arrow
from jaxcr.data.formulas.parsing import OutcomeArguments
from jaxcr.data.formulas.scope import columns_read
from jaxcr.data.selection import Rows, column_names, read_columns
from jaxcr.data.tables.columns import column
from jaxcr.data.types import Label
from jaxcr.messages import listing
from jaxcr.models.study.options import Options
from jaxcr.models.study.states import state_columns, state_labels


def with_stand_ins(
    frame: pd.DataFrame,
    arguments: OutcomeArguments,
    options: Options,
    state: str,
    terms: Mapping[Label, list[str]],
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The table with those gaps filled, and a table that marks the filled cells, if there are any.

    `terms` has the expressions that each transition reads, and under None those that any may.
    """
    if set(terms) == {None}:
        return frame, None
    kept = [*state_columns(options.id, state), *columns_read(arguments.required, frame.columns)]
    kept += [*column_names(options.id, "id"), *column_names(options.cluster, "cluster")]
    codes, labels = state_labels(column(frame, state), merged_labels(options.combine))
    size = len(frame)
    with warnings.catch_warnings(action="ignore"):  # selecting the rows gives them
        table = read_columns(frame, [x for own in terms.values() for x in own])
    needed = {name: np.zeros(size, bool) for name in table if name not in kept}
    lacking = {name: np.zeros(size, bool) for name in needed}
    for transition, own in terms.items():
        leaves = [with_arrow(str(transition)).startswith(f"{x} → ") for x in labels]
        is_exposed = np.array([*leaves, False])[codes] | (transition is None)
        for term in own:
            gaps = gaps_in(term, table)
            for name in needed.keys() & columns_read([term], table.columns):
                needed[name] |= is_exposed
                lacking[name] |= gaps
    filled, cells = {}, {}
    for name, is_needed in needed.items():
        is_filled, is_known = lacking[name] & ~is_needed, is_needed & ~lacking[name]
        if is_filled.any() and is_known.any():
            source = np.where(is_filled, is_known.argmax(), np.arange(size))
            filled[name], cells[name] = frame[name].array.take(source), is_filled
    return (frame.assign(**filled), pd.DataFrame(cells)) if filled else (frame, None)


def refuse_stand_ins(rows: Rows, what: str) -> None:
    if rows.filled is not None:
        raise ValueError(
            f"{what} needs each subject's covariates from the start, but {listing(rows.filled)} is "
            "known only in some states. Use predict, with values that you choose."
        )
