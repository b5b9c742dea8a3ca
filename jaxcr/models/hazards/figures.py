"""The plain tables behind the figures of a Cox or Fine–Gray fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import rank_through
from jaxcr.data.tables.columns import as_frame, is_label, levels, numbers, plain, select
from jaxcr.data.types import Label, PerRow, Table
from jaxcr.display.glossary import Glossary, Labels, shown
from jaxcr.display.tables import printable
from jaxcr.messages import unknown
from jaxcr.models.hazards import diagnostics
from jaxcr.models.hazards.model import HazardModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 40


def martingale_figure(
    model: HazardModel,
    against: PerRow,
    ax: "Axes | None",
    cause: Label,
    data: Table | None,
    labels: Labels,
    same_scale: bool,
) -> "Axes":
    from jaxcr.display.plots import residuals as draw

    values, glossary = _for_each_row(model, against, data), Glossary(labels)
    name, known = printable(values.name), values.notna().to_numpy()
    if not known.any():
        raise ValueError(f"{name!r} is missing in every row of the fit.")
    x, names = levels(values[known]) if is_label(values) else (numbers(values[known], name), [])
    if len(names) > _MOST_LEVELS:
        raise ValueError(f"{name!r} has {len(names):,} levels, too many to draw. Merge them.")
    panels = []
    for fit in model.converged_fits(cause):
        own = model.study.exposed_to(fit.code)
        residuals = diagnostics.martingale(model, fit).to_numpy()[known[own]]
        title = glossary.text("cause", fit.cause)
        panels.append(draw.Residuals(title, x[own[known]], residuals, 0))
    ticks = [shown(glossary.level(name, x)) for x in names]
    return draw.scatter(panels, glossary.term(name), "Martingale residual", ax, ticks, same_scale)


def _for_each_row(model: HazardModel, against: PerRow, data: Table | None) -> pd.Series:
    """The values of `against`, in the order of the rows that the fit kept."""
    rows = model.study.rows
    if isinstance(against, str) and data is None:
        if against in rows.table:
            return rows.table[against]
        for encoder in model.encoders:
            if against in encoder.columns:
                matrix = encoder.encode_own(rows.table)
                return pd.Series(matrix[:, encoder.columns.index(against)], name=against)
        known = dict.fromkeys([*model.variables, *(x for e in model.encoders for x in e.columns)])
        raise ValueError(
            f"{unknown('column of the model called', against, known)} A fit keeps no other column "
            f"of the data, so pass the table too: plot_residuals({against!r}, data=data)."
        )
    if isinstance(against, str):
        frame = as_frame(data)
        against = select(frame, [against])[against]
    if np.asarray(against).ndim != 1:
        raise ValueError("against must be a column's name, or have one value for each row.")
    values = plain(against if isinstance(against, pd.Series) else pd.Series(np.asarray(against)))
    values = values.rename("Value" if values.name is None else values.name)
    index, positions = rows.table.index, rows.positions
    if not isinstance(against, pd.Series):
        if len(values) == len(index):
            return values
        if len(values) == model.study.sample.source.size:
            return values.iloc[positions]
    elif values.index.equals(index):
        return values
    elif len(values) > positions.max() and values.index[positions].equals(index):
        return values.iloc[positions]
    elif values.index.is_unique and index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise ValueError(
        f"These {len(values):,} values do not match the {len(index):,} rows of the fit. Take them "
        "from the table that it was fitted to."
    )


def schoenfeld_figure(
    model: HazardModel,
    ax: "Axes | None" = None,
    *,
    cause: Label = None,
    term: str | None = None,
    transform: str = "km",
    labels: Labels = None,
    same_scale: bool = True,
) -> "Axes":
    from jaxcr.display.plots import residuals as draw

    glossary = Glossary(labels, {"time": model.study.outcome.time_name})
    fits, panels = model.converged_fits(cause), []
    for fit in fits:
        effects = fit.schedule.effects
        chosen = [k for k, x in enumerate(effects) if term in (None, x.term, x.name)]
        if not chosen:
            continue
        names = fit.schedule.names
        heading = glossary.text("cause", fit.cause) + "\n" if len(fits) > 1 else ""
        times, scaled, coefficients = diagnostics.scaled_schoenfeld(model, fit)
        spacing, ranks = None, rank_through(model.study.line.times, times)
        if transform != "identity" and np.ptp(ranks):  # the report draws a lone event time too
            spacing = diagnostics.time_scale(model, fit, transform)[ranks]
        panels += [
            draw.Residuals(
                heading + glossary.term(names[j]),
                times,
                scaled[:, j],
                coefficients[j],
                quantity=names[j],
                spacing=spacing,
            )
            for j in chosen
        ]
    if not panels:
        raise unknown("term", term, dict.fromkeys(x for fit in fits for x in fit.schedule.names))
    name = "Log hazard ratio"
    if len(fits) == 1:
        name += f"\n({glossary.text('cause', fits[0].cause)})"
    return draw.scatter(panels, glossary.time, name, ax, same_scale=same_scale)
