"""`landmarks`: follow-up from each of several times, stacked in one table."""

from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.formulas.outcome import as_list
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.selection import column_names, read_columns
from jaxcr.data.tables.columns import as_frame, column, is_label
from jaxcr.data.types import Censored, Table
from jaxcr.decimals import merged_levels, widened
from jaxcr.memory import check_fits
from jaxcr.messages import listing, warn
from jaxcr.models.study.options import Options
from jaxcr.models.study.start import FollowUp, is_after, read_follow_up
from jaxcr.models.study.times import read_times


def landmarks(
    formula: str,
    data: Table,
    at: ArrayLike,
    window: float,
    *,
    id: str | None = None,
    censored: Censored = None,
    missing: str = "raise",
    **refused: object,
) -> pd.DataFrame:
    """A row for each subject at risk at each landmark, for dynamic prediction.

    A subject is at risk at s if entry ≤ s < time. The row has the covariates then in force, and the
    outcome min(T − s, window), which is censored if the window ends first, as in R's dynpred.
    Fit it with `Surv(time, event)`, `strata="landmark"`, and the subject as `cluster`. Fine–Gray
    also needs `censoring_groups="landmark"`.

    Args:
        formula: `"Surv(time, event) ~ terms"` or `"Surv(start, stop, event) ~ terms"`. The columns
            that the right side reads are copied, gaps included, so name any weights there too.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        at: The landmarks: a time or a list of times.
        window: How long follow-up runs from each. `np.inf` cuts none.
        id: The column that names the subject of (start, stop] rows. Follow-up ends at a gap.
        censored: The label or labels that mean censored. The first marks the window's end.
        missing: `"raise"`, or `"drop"` to leave out rows with an incomplete outcome.

    Returns:
        A DataFrame of the subject, `landmark`, `time`, `event` and the covariates, in order of
        landmark. Without `id`, the subject is a column `id`: that of `data` if it has one that
        names each row once, and otherwise the rows' positions.

    Examples:
        >>> import jaxcr
        >>> data = {"t": [1, 4, 9], "e": [1, 2, 1], "x": [5, 6, 7]}
        >>> jaxcr.landmarks("Surv(t, e) ~ x", data, at=[0, 3], window=5)
           id  landmark  time  event  x
        0   0         0   1.0      1  5
        1   1         0   4.0      2  6
        2   2         0   5.0      0  7
        3   1         3   1.0      2  6
        4   2         3   5.0      0  7
    """
    refuse_keywords(landmarks, refused)
    starts = merged_levels(np.unique(read_times(at, "at")))[1]
    if isinstance(window, bool) or not isinstance(window, Real) or not float(window) > 0:
        raise ValueError(f"window must be one length of follow-up, above 0, not {window!r}.")
    window = float(widened(window))
    frame, (left, right) = as_frame(data), formulas.sides(formula, "Surv(time, event) ~ age + sex")
    arguments, subjects = formulas.outcome_arguments(left), column_names(id, "id")
    if arguments.right is not None:
        raise ValueError(
            "An interval that spans a landmark does not say who was at risk at it. Write "
            "Surv(time, event), or fit a mixture and give start= to predict."
        )
    covariates = formulas.columns_read(formulas.factors(right), frame.columns)
    # Positions under the name of the caller's own ids would be merged back on the wrong people.
    has_ids = "id" in frame and column(frame, "id").nunique() == len(frame)
    shown = subjects or ["id"] * has_ids
    own = {"landmark", "time", "event", *([] if shown else ["id"])}
    if taken := [x for x in (*shown, *covariates) if x in own]:
        raise ValueError(f"The result has its own column {listing(taken)}. Rename that of data.")

    whole = read_follow_up(arguments, frame, Options(id=id, censored=censored, missing=missing))
    whole.refuse_past_events("landmarks")
    if not subjects:
        known = read_columns(frame, [], covariates).iloc[whole.rows.positions]
        whole.refuse_unlinked(starts[0], known, "landmarks")
    rows, landmark = _at_risk(whole, starts, 4 + len(covariates))
    last, positions = whole.last_of(rows), whole.rows.positions[rows]
    exits = whole.outcome.time[last]
    events = formulas.evaluate(arguments.event, whole.rows.table).iloc[last]
    outcome = {
        "landmark": starts.astype(widened(at).dtype)[landmark],
        "time": np.minimum(exits - starts[landmark], window),
        "event": _censor(events, is_after(exits, starts[landmark] + window), censored).array,
    }
    subject = {x: frame[x].array.take(positions) for x in shown} or {"id": positions}
    return pd.DataFrame(subject | outcome | {x: frame[x].array.take(positions) for x in covariates})


def _at_risk(whole: FollowUp, starts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a row and a landmark that it spans, in order of landmark."""
    time, entry = whole.outcome.time, whole.outcome.entry
    edges = starts * (1 + TIME_TOLERANCE)
    first = np.zeros(len(time), int) if entry is None else np.searchsorted(edges, entry)
    counts = np.searchsorted(edges, time) - first
    size = int(counts.sum())
    check_fits(24 * width * size, f"A table of {size:,} rows", "Ask for fewer landmarks.")
    rows = np.repeat(np.arange(len(time)), counts)
    landmark = np.arange(size) + (first - counts.cumsum() + counts)[rows]
    if (is_empty := np.bincount(landmark, minlength=len(starts)) == 0).any():
        message = (
            f"Nobody is at risk at the landmark {listing(starts[is_empty])}. Choose times within "
            "follow-up, in its unit."
        )
        if is_empty.all():
            raise ValueError(message)
        warn(message)
    order = np.argsort(landmark, kind="stable")
    return rows[order], landmark[order]


def _censor(events: pd.Series, is_cut: np.ndarray, censored: Censored) -> pd.Series:
    """The user's labels, with one that means censored where the window ends first."""
    if not is_label(events):
        usual = events.dtype.type(0)
    else:
        usual = 0 if 0 in events.cat.categories else "censored"
    label = next(iter([] if censored is None else as_list(censored)), usual)
    if is_label(events) and label not in events.cat.categories:
        events = events.cat.add_categories([label])
    return events.mask(is_cut, label)
