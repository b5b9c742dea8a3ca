"""The scores of some models, with a panel for each measure."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcr.display.plots import style, wording
from jaxcr.display.plots.estimates import points
from jaxcr.display.plots.layout.sheet import Sheet

_TITLES = {
    "brier": "Brier score",
    "ipa": "IPA",
    "auc": "AUC",
    "concordance": "Concordance",
    "observed_expected": "Observed / expected",
}
_MOST_TICKS = 6


def measures(table: pd.DataFrame, title: str, null: float | None, ax: Axes | None) -> Axes:
    """`table` has `model, measure, time`, and estimates with limits. `null` is for differences."""
    times, (models, names) = np.unique(table["time"]), pd.factorize(table["model"])
    gap = np.diff(times).min() if len(times) > 1 else 1.0
    shifts = 0.4 * gap * (models - (len(names) - 1) / 2) / len(names)
    table = table.assign(time=table["time"] + shifts)
    sheet = Sheet(ax, len(_TITLES), (2.1, 1.7), share_x=True)
    for each, (measure, name) in zip(sheet.axes, _TITLES.items(), strict=True):
        is_own = table["measure"] == measure
        handles = [points(each, table[is_own & (models == k)], k) for k in range(len(names))]
        if null is not None or measure == "observed_expected":
            each.axhline(1 if null is None else null, **style.GUIDE)
        style.label(each, "Time", "", name)
    sheet.axes[0].set_xlim(times[0] - gap / 2, times[-1] + gap / 2)
    if gap > np.ptp(times) / _MOST_TICKS:
        sheet.axes[0].set_xticks(times)
    sheet.legend(handles, list(map(wording.words, names)), title)
    return sheet.finish()
