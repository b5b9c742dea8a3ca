"""The plain tables behind the figures of a Cox or Fine–Gray fit."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxcr.data.outcome import choose
from jaxcr.data.types import Label
from jaxcr.models.hazards import diagnostics
from jaxcr.models.hazards.model import HazardModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(model: HazardModel, ratios: pd.DataFrame, ax: "Axes | None") -> "Axes":
    from jaxcr.display.plots import estimates as draw

    name = f"{'Subdistribution' if model.is_fine_gray else 'Cause-specific'} hazard ratio"
    return draw.forest(ratios, draw.Axis(name, 1.0, True), ax)


def martingale_figure(model: HazardModel, against: str, ax: "Axes | None", cause: Label) -> "Axes":
    from jaxcr.display.plots import residuals as draw

    (column,) = choose(model.encoder.columns, against, "column of the model called")
    values = model.encoder.encode_own(model.study.rows.table)[:, column]
    panels = [
        draw.Panel(f"Cause: {fit.cause}", values, diagnostics.martingale(model, fit).to_numpy(), 0)
        for fit in model.converged_fits(cause)
    ]
    return draw.scatter(panels, against, "Martingale residual", ax)


def schoenfeld_figure(
    model: HazardModel, ax: "Axes | None" = None, *, cause: Label = None, term: str | None = None
) -> "Axes":
    from jaxcr.display.plots import residuals as draw

    names, panels = model.schedule.names, []
    chosen = None if term is None else model.schedule.terms().get(term)
    for fit in model.converged_fits(cause):
        times, scaled, coefficients = diagnostics.scaled_schoenfeld(model, fit)
        panels += [
            draw.Panel(f"{names[j]}, cause: {fit.cause}", times, scaled[:, j], coefficients[j])
            for j in (choose(names, term, "term") if chosen is None else chosen)
        ]
    return draw.scatter(panels, model.study.outcome.time_name, "Log hazard ratio", ax)
