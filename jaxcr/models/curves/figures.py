"""The plain tables behind `Curves.plot`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.plots import curves as draw
from jaxcr.messages import check_choice
from jaxcr.models.curves.risks import CurveDefinition
from jaxcr.models.study.times import since
from jaxcr.results.confidence import LOG_LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.labels import label_grid

# More points than a page can show. Errors that cost O(n) each are drawn at fewer.
_LINE_POINTS, _QUICK_BAND_POINTS, _SLOW_BAND_POINTS = 4000, 1000, 150


def draw_curves(
    curves: CurveDefinition,
    ax: Axes | None,
    level: float | None,
    kind: str,
    cause: Label,
    at_risk: bool,
    overlay: CurveDefinition | None,
    labels: Labels,
    same_scale: bool,
) -> Axes:
    check_choice("kind", kind, ("curves", "stacked", "loglog", "survival"))
    risks, glossary = curves.risks, curves.glossary(labels)
    at_risk = at_risk and risks.groups_are_observed
    if kind == "survival":
        if cause is not None:
            raise ValueError("Event-free survival is free of every cause. Leave out cause=.")
        return _draw_survival(curves, ax, level, at_risk, glossary)
    causes = [risks.causes[position] for position in choose(risks.causes, cause, "cause")]
    if overlay is not None and not set(risks.groups) <= set(overlay.risks.groups):
        raise ValueError("overlay must have the same groups as the curves beneath it.")
    mixed = overlay is not None and overlay.risks.conditional != risks.conditional
    words = _words(since("Risk", risks.start) if mixed else curves.quantity.name, glossary)
    if risks.study.states is not None:
        words = words._replace(member="State")
    lines = _lines(curves, causes, glossary)
    table = risks.risk_table if at_risk else None
    if kind == "loglog":
        return draw.log_log(lines, words, ax, same_scale)
    if kind == "stacked":
        if risks.conditional:
            raise ValueError("Conditional risks do not add up, so they cannot be stacked.")
        return draw.stacked(lines, table, words, ax)
    above = None if overlay is None else _lines(overlay, causes, glossary)
    intervals = _intervals(curves, causes, level, glossary)
    return draw.incidence(lines, intervals, above, table, words, ax, same_scale)


def _draw_survival(
    curves: CurveDefinition, ax: Axes | None, level: float | None, at_risk: bool, glossary: Glossary
) -> Axes:
    risks, labels = curves.risks, curves.labels
    times = np.union1d(
        risks.start or 0, labels["time"].iloc[_thinned(curves, risks.causes[:1], _LINE_POINTS)]
    )
    stage, variances = risks.survival(times)
    survival = Definition(
        labels=label_grid(group=risks.groups, cause=[""], time=times),
        stage=stage,
        quick_variances=variances,
        sample=curves.sample,
        quantity=Quantity(since("Event-free survival", risks.start), LOG_LOG),
    )
    name, table = survival.quantity.name, survival.labels.assign(estimate=stage.value)
    return draw.incidence(
        draw.Lines(glossary.relabel(table), name, risks.stepwise),
        _intervals(survival, [""], level, glossary),
        None,
        risks.risk_table if at_risk else None,
        _words(name, glossary),
        ax,
    )


def _words(quantity: str, glossary: Glossary) -> draw.Words:
    return draw.Words(glossary.time, glossary.title(quantity), glossary.name("group"))


def _intervals(
    curves: Definition, causes: list[Label], level: float | None, glossary: Glossary
) -> pd.DataFrame | None:
    if level is None:
        return None
    most = _QUICK_BAND_POINTS if curves.quick_variances else _SLOW_BAND_POINTS
    return glossary.relabel(curves.tidy(_thinned(curves, causes, most), level))


def _lines(curves: CurveDefinition, causes: list[Label], glossary: Glossary) -> draw.Lines:
    rows = _thinned(curves, causes, _LINE_POINTS)
    table = curves.labels.iloc[rows].assign(estimate=curves.stage.value[rows])
    if curves.risks.study.states is None:  # an incidence starts from 0
        origins = table.drop_duplicates(["group", "cause"])
        origins = origins.assign(time=curves.risks.start or 0.0, estimate=0.0)
        table = pd.concat([origins, table], ignore_index=True)
    steps = curves.risks.stepwise
    name = curves.quantity.name if steps else "Model"
    return draw.Lines(glossary.relabel(table), glossary.title(name), steps)


def _thinned(curves: Definition, causes: list[Label], most: int) -> np.ndarray:
    """Rows spread evenly over each curve's steps and its time, and the same for every cause."""
    chosen, time = [], curves.labels["time"].to_numpy()
    for (_, cause), rows in curves.labels.groupby(["group", "cause"], sort=False).indices.items():
        if len(rows) > most:
            by_time = np.searchsorted(
                time[rows], np.linspace(time[rows[0]], time[rows[-1]], most // 2)
            )
            by_step = np.linspace(0, len(rows) - 1, most // 2).astype(int)
            rows = rows[np.union1d(by_step, np.minimum(by_time, len(rows) - 1))]
        if cause in causes:
            chosen.append(rows)
    return np.sort(np.concatenate(chosen))
