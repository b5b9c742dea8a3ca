"""Balance and positivity over time, for weights that change."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.causal.balance import differences, with_every_level
from jaxcr.causal.decisions import Decisions
from jaxcr.causal.propensity import NEARLY_ZERO
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.layouts import ResultTable
from jaxcr.display.tables import Display
from jaxcr.messages import listing, plural, warn
from jaxcr.results.labels import label_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TIMES, _PERIODS = 12, 10
_LEAST_EFFICIENCY = 0.1  # the effective size as a share of the rows
_MISFIT_ERRORS, _MISFIT_RATIO = 5, 1.25  # observed against expected changes must pass both
_CENTILES = {"least": 0, "low": 0.25, "median": 0.5, "high": 0.75, "largest": 1}


def balance(decisions: Decisions, weights: np.ndarray) -> ResultTable:
    table, model = _differences(decisions, weights), decisions.model
    period, starts = _periods(decisions)
    chances = np.where(decisions.possible, model.probabilities, 1).min(0)
    spreads = {
        "Weight": (weights, np.ones(len(weights), bool)),
        "Propensity of the least likely treatment": (chances, decisions.possible.sum(0) > 1),
    }
    centiles = {
        name: _centiles(values[rows], model.people[rows], period[rows], starts)
        for name, (values, rows) in spreads.items()
    }
    columns = {"time": decisions.time, "group": model.treatment}
    draw = partial(_plot, table, centiles, columns)
    return ResultTable.titled(table, "Standardized differences", draw, _notes(decisions), columns)


def display(decisions: Decisions, weights: np.ndarray, title: str) -> Display:
    model, (period, starts) = decisions.model, _periods(decisions)
    summaries = []
    for start, rows in zip(starts, _members(period), strict=True):
        for code, level in enumerate(model.levels):
            if len(could := rows[decisions.possible[code, rows]]):
                own = rows[model.codes[rows] == code]
                people, weight = model.people[own], weights[own]
                summaries.append(
                    {
                        "time": start,
                        "group": level,
                        "rows": int(people.sum()),
                        "effective_size": _effective_size(people, weight),
                        "mean_weight": np.average(weight, weights=people) if len(own) else np.nan,
                        "largest_weight": weight.max() if len(own) else np.nan,
                        "least_propensity": model.probabilities[code, could].min(),
                    }
                )
    notes = ["Not stabilized."]
    if decisions.numerator is not None:
        notes = [
            f"Numerator: ~ {decisions.numerator.encoder.right}. Mean weights should be near 1."
        ]
    if len(table := _differences(decisions, weights).dropna()):
        worst = table.loc[table["after"].abs().idxmax()]
        notes.append(
            f"The largest standardized difference is {table['before'].abs().max():.2f} before "
            f"weighting, and {abs(worst['after']):.2f} after: in {worst['term']}, at time "
            f"{_short(worst['time'])}, where its standard error is about "
            f"{np.sqrt(2 / worst['effective_size']):.2f}. .balance() has each."
        )
    return Display(
        title, pd.DataFrame(summaries), [*notes, *_notes(decisions), str(decisions.assumption)]
    )


def check_weights(decisions: Decisions, weights: pd.Series) -> None:
    """Warn of a model that ignores earlier treatment, and of weights that rest on a few rows."""
    model, extreme = decisions.model, np.zeros(len(weights), bool)
    misfit = ""
    for code in np.unique(decisions.earlier):
        rows = decisions.earlier == code
        people, chances = model.people[rows], model.probabilities[:, rows]
        observed = np.bincount(model.codes[rows], people, len(model.levels))
        is_rare = chances < NEARLY_ZERO * (observed / people.sum())[:, None]
        extreme[rows] = (is_rare & decisions.possible[:, rows]).any(0)
        expected, error = chances @ people, np.sqrt(chances * (1 - chances) @ people)
        is_off = np.abs(observed - expected) > _MISFIT_ERRORS * error
        is_off &= np.maximum(observed, expected) > _MISFIT_RATIO * np.minimum(observed, expected)
        if code >= 0 and is_off.any() and not misfit:
            k = is_off.argmax()
            misfit = (
                f"After a row with {model.treatment} = {model.levels[code]}, the model expects "
                f"{expected[k]:,.0f} rows to have {model.levels[k]}, but {observed[k]:,.0f} do. "
                "Put earlier treatment in the formula, as a column such as data.groupby(id)"
                "[treatment].shift(fill_value=0), and a term for first rows if they differ."
            )
    if misfit:
        warn(misfit)
    largest = ", ".join(f"{x:.3g} (index {label!r})" for label, x in weights.nlargest(3).items())
    efficiency = _effective_size(model.people, weights.to_numpy()) / model.people.sum()
    if extreme.any():
        warn(
            f"Possible positivity violation: the propensity is nearly 0 or 1 in "
            f"{plural(int(extreme.sum()), 'row')}, first at {decisions.time} = "
            f"{_short(decisions.times[decisions.rank[extreme].min()])}. The largest weights are "
            f"{largest}. Consider trim= or a narrower cohort."
        )
    elif not efficiency > _LEAST_EFFICIENCY:
        warn(
            f"The weights vary so much that the effective size is {efficiency:.1%} of the rows. "
            f"The largest are {largest}. Stabilize them by earlier treatment and time, in "
            "numerator=, or consider trim= or shorter follow-up."
        )


def _differences(decisions: Decisions, weights: np.ndarray) -> pd.DataFrame:
    model, numerator, possible = decisions.model, decisions.numerator, decisions.possible
    names, covariates = with_every_level(model)
    period, starts = _periods(decisions)
    left_out = [] if numerator is None else with_every_level(numerator)[0]
    varies = pd.DataFrame(covariates).groupby(period).agg(np.ptp).to_numpy().any(0) if names else []
    shown = [k for k, name in enumerate(names) if varies[k] and name not in left_out]
    stable = possible.astype(float) if numerator is None else numerator.probabilities
    reference, *others = np.flatnonzero(possible[:, possible.sum(0) > 1].any(1))
    parts = []
    for start, rows in zip(starts, _members(period), strict=True):
        for code in others:
            pair = np.array([[reference], [code]])
            own = rows[possible[pair, rows].all(0) & (model.codes[rows] == pair).any(0)]
            if not len(own):
                continue
            # The weights leave treatment depending on the numerator's terms. Overlap weights from
            # its model take that away, and are constant if it has no terms.
            is_first, (first, second) = model.codes[own] == reference, stable[pair, own]
            weight = weights[own] * np.where(is_first, second, first) / (first + second)
            members, values = model.people[own] * [is_first, ~is_first], covariates[own][:, shown]
            # A term that is constant among these rows is balanced.
            before, after = np.where(np.ptp(values, 0), differences(values, members, weight), 0)
            columns = {
                "time": label_array([start] * len(shown)),
                "group": label_array([model.levels[code]] * len(shown)),
                "term": [names[k] for k in shown],
                "before": before,
                "after": after,
                "least_propensity": model.probabilities[pair, own].min(),
                "effective_size": min(_effective_size(x, weight) for x in members),
            }
            parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="group") if len(model.levels) == 2 else table


def _periods(decisions: Decisions) -> tuple[np.ndarray, pd.Index]:
    """Each row's period, and the periods' first times. Pooled ones have about as many rows."""
    sizes = np.bincount(decisions.rank, decisions.model.people)
    used = np.flatnonzero(sizes)
    bins = used
    if len(used) > _MOST_TIMES:
        bins = (_PERIODS * (sizes.cumsum() - sizes)[used] // sizes.sum()).astype(int)
    firsts = used[np.unique(bins, return_index=True)[1]]
    period = np.searchsorted(firsts, decisions.rank, "right") - 1
    return period, label_array([decisions.times[k] for k in firsts])


def _members(period: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(period == k) for k in range(period.max() + 1)]


def _notes(decisions: Decisions) -> list[str]:
    model, notes = decisions.model, []
    if (n_times := len(np.unique(decisions.rank))) > _MOST_TIMES:
        notes.append(
            f"The {n_times:,} values of {decisions.time} are pooled into periods. time is the "
            "first of each."
        )
    if (is_fixed := decisions.possible.sum(0) == 1).any():
        fixed = listing(model.levels[k] for k in np.unique(model.codes[is_fixed]))
        notes.append(
            f"In {plural(int(model.people @ is_fixed), 'row')}, with {model.treatment} = {fixed}, "
            "no other treatment was possible: no row with that history has one. Their factor is 1."
        )
    elif not decisions.possible.all():
        notes.append("A change of treatment that never occurs is taken as impossible.")
    return notes


def _effective_size(people: np.ndarray, weights: np.ndarray) -> float:
    if not people @ weights:
        return 0.0
    scaled = weights / weights.max()  # the squares of unstabilized weights could overflow
    return float((people @ scaled) ** 2 / (people @ scaled**2))


def _centiles(
    values: np.ndarray, people: np.ndarray, period: np.ndarray, starts: pd.Index
) -> pd.DataFrame:
    found = {
        start: np.quantile(
            values[rows], list(_CENTILES.values()), method="inverted_cdf", weights=people[rows]
        )
        for start, rows in zip(starts, _members(period), strict=False)
        if len(rows)
    }
    return pd.DataFrame(found.values(), label_array(found), list(_CENTILES))


def _short(time: object) -> str:
    return f"{time:.6g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def _plot(
    table: pd.DataFrame,
    centiles: dict[str, pd.DataFrame],
    columns: dict[str, str],
    ax: "Axes | None" = None,
    *,
    labels: Labels = None,
) -> "Axes":
    from jaxcr.display.plots.weights import weights_over_time

    return weights_over_time(table, centiles, Glossary(labels, columns), ax)
