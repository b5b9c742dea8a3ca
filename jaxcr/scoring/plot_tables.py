"""The table behind a calibration plot in groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.messages import listing, warn
from jaxcr.models.curves.aalen_johansen import cuminc
from jaxcr.scoring.measures import Horizon


def calibration_table(
    horizons: Sequence[Horizon],
    risks: Mapping[Label, np.ndarray],
    is_scored: np.ndarray,
    n_groups: int,
    level: float,
) -> pd.DataFrame:
    """`time, model, predicted`, and the observed `estimate` with its limits, for each group."""
    study, parts = horizons[0].study, []
    rows, places = study.rows, study.places[is_scored]
    weight = study.weight.value[places]
    event = np.where(horizons[0].has_cause, 1, 2 * (study.event > 0))[places]
    model, reasons = horizons[0].censoring, study.outcome.reasons
    censoring, censored = model.right, [-1 - k for k in range(len(reasons))]
    if isinstance(censoring, dict):
        censoring = {censored[reasons.index(k)]: x for k, x in censoring.items()}
    event = np.where(event > 0, event, -1 - study.outcome.reason[is_scored])
    table = rows.table[is_scored].assign(
        _time=study.outcome.time[is_scored], _event=pd.Categorical(event, [*censored, 1, 2])
    )
    if study.sample.units is not None:
        table["_unit"] = study.sample.units[places]
    for k, horizon in enumerate(horizons):
        for name, own in risks.items():
            risk = own[is_scored, k]
            group = _risk_groups(risk, weight, n_groups)
            curves = cuminc(
                "Surv(_time, _event) ~ _group",
                table.assign(_group=pd.Categorical(group)),
                censored=censored,
                censoring=censoring,
                censoring_groups=model.by or None,
                weights=None if rows.weights is None else rows.weights[is_scored],
                counts=None if rows.counts is None else rows.counts[is_scored],
                cluster=None if study.sample.units is None else "_unit",
            )
            observed = curves.at(horizon.time).tidy(level)
            observed = observed.loc[observed["cause"] == 1, ["estimate", "conf_low", "conf_high"]]
            predicted = np.bincount(group, weight * risk) / np.bincount(group, weight)
            names = [name] * len(predicted)
            parts.append(observed.assign(time=horizon.time, model=names, predicted=predicted))
    table = pd.concat(parts, ignore_index=True)
    if len(lacking := table[table["estimate"].isna()]):
        warn(
            f"{len(lacking)} of the groups are not drawn, since their follow-up ends before time "
            f"{listing(lacking['time'].unique())}. Ask for fewer groups, or score an earlier time."
        )
    return table


def _risk_groups(risk: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Codes for up to `count` weighted quantile groups of risk. Equal risks stay together."""
    level = np.unique(risk.round(12), return_inverse=True)[1]
    totals = np.bincount(level, weight)
    if len(totals) <= count:
        return level
    middles = (np.cumsum(totals) - totals / 2) / totals.sum()
    return np.unique((middles * count).astype(int), return_inverse=True)[1][level]
