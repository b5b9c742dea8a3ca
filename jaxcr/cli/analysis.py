"""The analysis behind `jaxcr report`, as sections of plain tables."""

import warnings
from functools import partial
from typing import TypedDict

import pandas as pd

import jaxcr
from jaxcr.data.formula import categorized, factors, sides
from jaxcr.data.table import is_label
from jaxcr.data.types import Label
from jaxcr.display.document import Document, Figure, Section
from jaxcr.display.tables import Display, side_by_side
from jaxcr.messages import warn
from jaxcr.models.comparison import forest, hazard_ratios
from jaxcr.models.fit import Fit
from jaxcr.models.hazards.diagnostics import drift_tests
from jaxcr.models.hazards.figures import schoenfeld_figure
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.study.requests import round_times
from jaxcr.results.estimates import display_of

_MOST_NUMERIC_GROUPS, _MOST_GROUPS = 6, 12
_MOST_RESIDUAL_PANELS = 12


class Shared(TypedDict):
    """The keywords that every analysis of a report gets."""

    censored: list[Label] | None
    missing: str


def analyse(
    formula: str,
    data: pd.DataFrame,
    shared: Shared,
    mixture: bool,
    bootstrap: int,
    seed: int,
) -> Document:
    """Both hazards of every cause, beside the risks, as Lau (2009) and Varadhan (2010) advise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        cox = jaxcr.cox(formula, data, **shared)
        study = cox.study
        if study.outcome.event.all() and shared["censored"] is None:
            warn("Nobody is censored. If one of the causes means censored, name it in --censored.")
        # Every section uses the rows of the regression.
        data = data.iloc[study.rows.positions]
        fine_gray = jaxcr.fine_gray(formula, data, **shared)
        fits: list[Fit] = [cox, fine_gray]
        if mixture:
            fits.append(jaxcr.mixture(formula, data, **shared))
        sections = [
            _events(cox),
            *_incidence(cox, data, shared),
            _hazard_ratios(fits, bootstrap, seed),
            *_proportionality(cox, fine_gray),
        ]
        if mixture:
            sections.append(Section("mixture", fits[2].tidy(), display_of(fits[2].definition)))
    messages = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    facts = {"formula": formula, "n": cox.n, "converged": all(fit.converged for fit in fits)}
    return Document(facts, list(dict.fromkeys(messages)), sections)


def _events(cox: HazardFit) -> Section:
    censored, *events = cox.study.event_counts()
    table = pd.DataFrame({"outcome": [*cox.causes, "censored"], "count": [*events, censored]})
    table["share"] = table["count"] / cox.n
    return Section("events", table, Display("Events", table))


def _incidence(cox: HazardFit, data: pd.DataFrame, shared: Shared) -> list[Section]:
    group = _first_group(cox)
    formula = f"{sides(cox.study.formula, '')[0]} ~ {group or 1}"
    curves = jaxcr.cuminc(formula, data, **shared)
    shortest = curves.definition.labels.groupby("group", sort=False)["time"].max().min()
    table = curves.at(round_times(shortest, 4)[1:]).tidy()
    title = "Cumulative incidence" + (f" by {group.strip('`')}" if group else "")
    columns = min(len(cox.causes), 3) if group else 1
    size = (max(6.2, 5.0 * columns), 4.4 * (-(-len(cox.causes) // columns) if group else 1))
    figures = [Figure(title, curves.plot, size)] if len(cox.causes) <= _MOST_RESIDUAL_PANELS else []
    sections = [
        Section(
            "incidence",
            table,
            Display(title, table, ["Aalen–Johansen, with 95% log-log intervals."]),
            figures,
        )
    ]
    if group:
        tests = jaxcr.gray_test(formula, data, **shared)
        sections.append(
            Section("gray_test", tests, Display("Gray's test of equal incidence", tests))
        )
    return sections


def _first_group(cox: HazardFit) -> str | None:
    """The first term, if it holds a few labels or a few whole numbers."""
    first = factors(cox.study.right)[0]
    name = categorized(first) or first.strip("`")
    if name not in cox.study.rows.table:
        return None
    values = cox.study.rows.table[name]
    most = _MOST_GROUPS if is_label(values) or categorized(first) else _MOST_NUMERIC_GROUPS
    return f"`{name}`" if values.nunique() <= most else None


def _hazard_ratios(fits: list[Fit], bootstrap: int, seed: int) -> Section:
    table = hazard_ratios(tuple(fits), 0.95, bootstrap, seed)
    intervals = (
        f"percentile intervals from {bootstrap:,} bootstrap replicates"
        if bootstrap
        else "intervals"
    )
    notes = [
        f"With 95% {intervals}. Cox gives cause-specific hazard ratios: the rate among those still "
        "event-free. Fine–Gray gives subdistribution hazard ratios: the direction of the effect on "
        "cumulative incidence."
    ]
    if len(fits) > 2:
        notes.append(
            "The mixture's ratios change with time, and are summarised over the event times."
        )

    figures = (
        [Figure("Hazard ratios", partial(forest, table), (7.5, 1.5 + 0.22 * len(table)))]
        if len(table) <= 120
        else []
    )
    return Section(
        "hazard_ratios", table, Display("Hazard ratios", side_by_side(table), notes), figures
    )


def _proportionality(cox: HazardFit, fine_gray: HazardFit) -> list[Section]:
    tests = []
    for name, fit in (("Cox", cox), ("Fine–Gray", fine_gray)):
        model = fit.model
        for each in (x for x in model.causes if x.optimum.converged):
            try:
                tests.append(drift_tests(model, each, model.is_fine_gray))
                tests[-1].insert(0, "model", name)
            except ValueError as error:
                warn(f"Proportionality was not checked for {name}. {error}")
    if not tests:
        return []
    table = pd.concat(tests, ignore_index=True)
    figures, count = [], len(cox.definition.labels)
    if cox.converged and count <= _MOST_RESIDUAL_PANELS:
        size = (10.0, 2.9 * -(-count // (2 if count == 4 else 3 if count <= 9 else 4)))
        title = "Scaled Schoenfeld residuals of the Cox models"
        figures = [Figure(title, partial(schoenfeld_figure, cox.model), size)]
    note = "A small p-value says that the ratio changes with time, so the one above is an average."
    return [
        Section("proportionality", table, Display("Proportional hazards", table, [note]), figures)
    ]
