"""The scores of some models: a forest at one time, and otherwise a panel for each measure."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.glossary import Glossary
from jaxcr.display.plots import style
from jaxcr.display.plots.estimates import Axis
from jaxcr.display.plots.forest import forest
from jaxcr.display.plots.layout.sheet import Sheet
from jaxcr.display.plots.series import Series, set_apart, tick_each

_IDEAL = {"observed_expected": 1, "intercept": 0, "slope": 1}
_SCALE_OF = {"concordance": "auc", "e50": "ici", "e90": "ici", "emax": "ici"}


def measures(
    table: pd.DataFrame,
    axis: Axis,
    ax: Axes | None,
    glossary: Glossary,
    *,
    level: float | None,
    same_scale: bool,
) -> Axes:
    """`table` has `model, measure, time`, and estimates with limits. Differences have a null."""
    title, null = axis.name, axis.null
    times, each_measure = np.unique(table["time"]), table["measure"].unique()
    in_words = glossary.spell_out(table)
    models, names = pd.factorize(in_words["model"])
    if len(times) == 1:
        title = f"{title} by {glossary.when(times[0])}"
        if len(names) == 1 and names[0] != "Model":
            title += f" ({names[0]})"  # no legend will name it
        return forest(in_words.drop(columns="time"), Axis(title, null), ax, level=level)
    gap = np.diff(times).min()
    sheet, firsts = Sheet(ax, len(each_measure), (2.1, 1.7), share_x=True), dict[str, Axes]()
    for each, measure in zip(sheet.axes, each_measure, strict=True):
        first = firsts.setdefault(_SCALE_OF.get(measure, measure), each)
        if same_scale and first is not each:
            each.sharey(first)
        drawn = []
        for k in range(len(names)):
            own = table[(table["measure"] == measure) & (models == k)]
            drawn.append(Series(each, own, k, "points"))
            drawn[-1].add_limits(own)
        set_apart(drawn, room=1)
        if (guide := _IDEAL.get(measure) if null is None else null) is not None:
            each.axhline(guide, **style.GUIDE)
        style.label(each, glossary.time, "", glossary.text("measure", measure))
    sheet.axes[0].set_xlim(times[0] - gap / 2, times[-1] + gap / 2)
    tick_each(sheet.axes[0], table["time"])
    sheet.legend([x.line for x in drawn], list(names), title)
    return sheet.finish()


def horizon_titles(title: str, times: np.ndarray, glossary: Glossary) -> tuple[str, list[str]]:
    """For a panel at each time: the title of the whole, and those of the panels."""
    if len(times) == 1:
        return f"{title} by {glossary.when(times[0])}", [""]
    return title, [f"By {glossary.when(x)}" for x in times]


def model_names(table: pd.DataFrame, glossary: Glossary) -> tuple[np.ndarray, list[str]]:
    """Each row's model as a number, and the words for each model."""
    models, names = pd.factorize(glossary.relabel(table, "model")["model"])
    return models, [Glossary().text("model", x) for x in names]
