"""`pseudo_values`: the exact jackknife of the Aalen–Johansen estimate, in one pass."""

from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.core.at_risk.timeline import rank_through
from jaxcr.data.formulas.groups import read_groups
from jaxcr.data.types import Label, Table
from jaxcr.memory import check_fits
from jaxcr.models.study.options import Options, Unweighted, analysis
from jaxcr.models.study.start import read_start
from jaxcr.models.study.study import prepare
from jaxcr.models.study.times import check_common_origin, check_followed, one_cause, read_times


@analysis
def pseudo_values(
    formula: str,
    data: Table,
    times: ArrayLike,
    *,
    cause: Label,
    **shared: Unpack[Unweighted],
) -> pd.DataFrame:
    """Jackknife pseudo-values of the cumulative incidence: n·F(t) − (n − 1)·F₋ᵢ(t).

    F is the Aalen–Johansen estimate in the row's group, and F₋ᵢ is that without the row (Andersen,
    Klein and Rosthøj 2003). The values stand for "had the event by t" in any regression or learner,
    and may lie outside 0 to 1. They are exact, ties included, and cost one sort of the rows.

    With `counts`, a row gets the value of each of its repeats. With `start`, each subject under
    observation just after it gets a value, under the index of the row then in force.

    Args:
        formula: `"Surv(time, event) ~ 1"`, or with the groups on which censoring depends.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays.
        times: A time or a list of times, within the follow-up of every group.
        cause: The cause whose incidence it is.
        **shared: The shared keywords but for `weights` and `cluster`.

    Returns:
        A DataFrame with a row for each row used, under the index of `data`, and a column for each
        time.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> values = jaxcr.pseudo_values("Surv(time, event) ~ 1", data, [60, 120], cause="death")
        >>> values.mean().round(3).to_dict()
        {60.0: 0.32, 120.0: 0.532}
    """
    times = read_times(times, start=read_start(shared.get("start")))
    study = prepare(formula, data, Options(**shared), one_row_each="pseudo_values")
    check_common_origin(study, "Pseudo-values")
    rows, event, code = study.rows, study.outcome.event, one_cause(study, cause)
    groups, _ = read_groups(study.right, rows.table, rows.counts)
    check_followed(study, times, groups)
    what = f"A table of {len(event):,} rows at {len(times):,} times"
    check_fits(16 * len(event) * len(times), what, "Ask for fewer times.")

    ranks, asked = study.line.exit[study.places], rank_through(study.line.times, times)
    copies = study.frequencies
    values = np.empty((len(times), len(event)))
    for own in pd.Series(groups).groupby(groups).indices.values():
        # Step 0 is an empty one before the group's first time.
        distinct, step = np.unique(ranks[own], return_inverse=True)
        last = np.searchsorted(distinct, asked, "right")
        values[:, own] = _jackknife(step + 1, event[own] > 0, event[own] == code, copies[own], last)
    return pd.DataFrame(values.T, rows.table.index, pd.Index(times, name="time"))


def _jackknife(
    step: np.ndarray, failed: np.ndarray, is_case: np.ndarray, copies: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Pseudo-values as (times, rows). `step` and `asked` index the group's distinct times.

    The leave-one-out curve has three parts. Before the row's time it is the same for all rows, with
    one fewer at risk. The step at that time is the row's own. Later steps are the full curve's,
    rescaled.
    """
    leaving, events, cases = (np.bincount(step, copies * x) for x in (1, failed, is_case))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    survival, incidence = _aalen_johansen(at_risk, events, cases)
    # Counts are whole, so where nobody is left there are no events either.
    fewer = np.maximum(at_risk - 1, 1)
    early_survival, early_incidence = _aalen_johansen(fewer, events, cases)
    each = early_survival[step - 1] / fewer[step]
    own_incidence = early_incidence[step - 1] + each * (cases[step] - is_case)
    own_survival = each * (fewer[step] - events[step] + failed)
    scale = own_survival / np.where(survival[step] > 0, survival[step], 1)

    values, size = np.empty((len(asked), len(step))), at_risk[0]
    for row, last in zip(values, asked, strict=True):
        later = own_incidence + scale * (incidence[last] - incidence[step])
        without = np.where(step > last, early_incidence[last], later)
        row[:] = incidence[last] + (size - 1) * (incidence[last] - without)
    return values


def _aalen_johansen(
    at_risk: np.ndarray, events: np.ndarray, cases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    survival = np.cumprod(1 - events / at_risk)
    return survival, np.cumsum(np.append(1, survival[:-1]) * cases / at_risk)
