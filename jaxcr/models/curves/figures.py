"""The plain tables behind the `plot` of `Curves` and `StateCurves`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.plots import curves as draw
from jaxcr.display.plots.series import trace_of
from jaxcr.display.tables import p_value
from jaxcr.messages import listing
from jaxcr.models.curves.risks import CurveDefinition, survival_at
from jaxcr.models.study.times import since
from jaxcr.results.labels import label_array

# More points than a page can show. Errors that cost O(n) each are drawn at fewer.
_LINE_POINTS, _QUICK_BAND_POINTS, _SLOW_BAND_POINTS = 4000, 1000, 150


def draw_curves(
    curves: CurveDefinition,
    ax: Axes | None,
    level: float | None,
    kind: str,
    outcome: Label,
    at_risk: bool,
    overlay: CurveDefinition | None,
    labels: Labels,
    same_scale: bool,
    marks: bool = False,
    test: bool = False,
) -> Axes:
    risks, glossary, axis = curves.risks, curves.glossary(labels), curves.risks.axis
    outcomes = [risks.causes[k] for k in choose(risks.causes, outcome, axis.label)]
    if overlay is not None and not set(risks.groups) <= set(overlay.risks.groups):
        raise ValueError("overlay must have the same groups as the curves beneath it.")
    if overlay is not None and not set(outcomes) & set(overlay.risks.causes):
        theirs = listing(overlay.risks.causes)
        raise ValueError(f"overlay has only the causes {theirs}. Draw one of those, by cause=.")
    rows, first_value = _rows_of(curves, outcomes), axis.first_value
    if kind == "survival":
        if outcome is not None:
            raise ValueError("Event-free survival is free of every cause. Leave out cause=.")
        # Each group is drawn at its own times, so that it ends with its own follow-up.
        own = _thinned(_rows_of(curves, outcomes[:1]), _LINE_POINTS)[["group", "time"]]
        survival, first_value = survival_at(curves, np.unique(own["time"])), 1.0
        quantity = replace(survival.quantity, is_whole=curves.quantity.is_whole)
        curves = replace(survival, quantity=quantity)
        rows = curves.labels.reset_index().merge(own.drop_duplicates()).set_index("index")
        rows = rows.assign(outcome="")
    mixed = overlay is not None and overlay.risks.conditional != risks.conditional
    title = glossary.title(since("Risk", risks.start) if mixed else curves.quantity.name)
    words = draw.Words(glossary.time, title, glossary.name("group"), axis.label.capitalize())
    lines = _lines(curves, rows, first_value, glossary)
    if marks:
        lines = lines._replace(marks=_censorings(curves, glossary))
    if test:
        tests = map(risks.test, [None] if kind == "survival" else outcomes)
        words = words._replace(tests=[_test_in_words(*x) for x in tests])
    table = risks.risk_table if at_risk and risks.groups_are_observed else None
    if kind == "loglog":
        return draw.log_log(lines, words, ax, same_scale)
    if kind == "stacked":
        if risks.conditional:
            raise ValueError("Conditional risks do not add up, so they cannot be stacked.")
        return draw.stacked(lines, table, words, ax)
    above = intervals = None
    if overlay is not None:
        above = _lines(overlay, _rows_of(overlay, outcomes), first_value, glossary)
    if level is not None:
        rows = _thinned(rows, _QUICK_BAND_POINTS if curves.quick_variances else _SLOW_BAND_POINTS)
        limits = curves.tidy(rows.index.to_numpy(), level)[["conf_low", "conf_high"]]
        intervals = _in_words(rows, curves, glossary).assign(**limits.set_axis(rows.index))
    return draw.incidence(lines, intervals, above, table, words, ax, same_scale)


def _rows_of(curves: CurveDefinition, outcomes: list[Label]) -> pd.DataFrame:
    """The labels of those causes or states, as `outcome`, indexed by their positions."""
    rows = curves.labels.rename(columns={curves.risks.axis.label: "outcome"})
    return rows[rows["outcome"].isin(outcomes)]


def _lines(
    curves: CurveDefinition, rows: pd.DataFrame, first_value: float | None, glossary: Glossary
) -> draw.Lines:
    quantity, origin = curves.quantity, curves.risks.start or 0.0
    rows = _thinned(rows, _LINE_POINTS)
    table = _in_words(rows, curves, glossary).assign(estimate=curves.stage.value[rows.index])
    if quantity.is_whole and first_value is None:
        origin = table["time"].min()
    elif quantity.is_whole:
        firsts = table.drop_duplicates(["group", "outcome"])
        table = pd.concat([firsts.assign(time=origin, estimate=first_value), table])
    trace = trace_of(table["time"], is_whole=quantity.is_whole, stepwise=quantity.stepwise)
    name = glossary.title(quantity.name if quantity.stepwise else "Model")
    return draw.Lines(table, name, trace, origin, 1.0 if quantity.is_percentage else np.inf)


def _censorings(curves: CurveDefinition, glossary: Glossary) -> pd.DataFrame:
    """Each group's distinct times of censoring."""
    risks, is_censored = curves.risks, curves.risks.is_censored
    if not curves.quantity.is_whole:
        raise ValueError(
            "marks=True is for the curves of cuminc and mean_count, whose groups are the people "
            "who were followed. Draw those, with these as overlay=."
        )
    risks.study.refuse_unlinked_rows("marks=True")
    group = label_array(risks.groups).take(risks.codes[is_censored])
    time = risks.study.line.times[risks.study.line.exit[risks.study.places[is_censored]]]
    rows = pd.DataFrame({"group": group, "outcome": "", "time": time}).drop_duplicates()
    return glossary.relabel(_thinned(rows, _LINE_POINTS) if len(rows) else rows, "group")


def _test_in_words(name: str, value: float) -> str:
    shown = p_value(value)
    return f"{name}: p {shown.replace('<', '< ') if '<' in shown else f'= {shown}'}"


def _in_words(rows: pd.DataFrame, curves: CurveDefinition, glossary: Glossary) -> pd.DataFrame:
    label = curves.risks.axis.label
    table = glossary.relabel(rows.rename(columns={"outcome": label}), "group", label)
    return table.rename(columns={label: "outcome"})


def _thinned(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """Rows spread evenly over each curve's steps and its time, and the same for every outcome."""
    chosen, every_time = [], rows["time"].to_numpy()
    for own in rows.groupby(["group", "outcome"], sort=False).indices.values():
        if len(own) > most:
            own = own[np.argsort(every_time[own], kind="stable")]
            time = every_time[own]
            by_time = np.searchsorted(time, np.linspace(time[0], time[-1], most // 2))
            by_step = np.linspace(0, len(own) - 1, most // 2).astype(int)
            own = own[np.union1d(by_step, np.minimum(by_time, len(own) - 1))]
        chosen.append(own)
    return rows.iloc[np.sort(np.concatenate(chosen))]
