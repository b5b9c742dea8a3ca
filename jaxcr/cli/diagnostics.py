"""The report's last section: proportional hazards, and the joint tests of terms."""

from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display.document import Figure, Part, Section, Table
from jaxcr.display.glossary import Glossary
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import p_value
from jaxcr.messages import warn
from jaxcr.models.hazards.diagnostics import drift_tests
from jaxcr.models.hazards.figures import schoenfeld_figure
from jaxcr.models.hazards.result import HazardFit

_MOST_PANELS, _MOST_PANELS_OPEN, _MOST_FIGURES = 12, 6, 6
_MOST_ROWS_OPEN, _MOST_NAMED = 12, 10
_ALPHA = 0.05


def section(fits: Sequence[HazardFit], glossary: Glossary) -> Section:
    """The first fit is Cox's."""
    parts: list[Part] = []
    numbers = {}
    if drifts := [x for fit in fits for x in _proportionality_tests(fit)]:
        numbers["proportionality"] = table = pd.concat(drifts, ignore_index=True)
        note = "Score tests that a ratio does not drift with time."
        if fits[0].study.robust:
            note += " Their variances are robust."
        parts.append(_verdict(table, glossary))
        parts.append(_table("Tests of proportional hazards", table, note, glossary))
        parts += _residuals(fits[0], glossary)
    joint = pd.concat([_with_model(fit, fit.test_terms()) for fit in fits], ignore_index=True)
    note = "Wald tests that all of a term's ratios are 1."
    parts.append(_table("Joint tests of each term", joint, note, glossary))
    return Section("Checks", parts, numbers | {"term_tests": joint})


def _name(fit: HazardFit) -> str:
    return "Fine–Gray" if fit.model.is_fine_gray else "Cox"


def _with_model(fit: HazardFit, tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(model=_name(fit))[["model", *tests.columns]]


def _proportionality_tests(fit: HazardFit) -> Iterator[pd.DataFrame]:
    model = fit.model
    for each in (x for x in model.causes if x.optimum.converged):
        try:
            yield _with_model(fit, drift_tests(model, each, model.is_fine_gray or fit.study.robust))
        except ValueError as error:
            warn(f"Proportionality was not checked for {_name(fit)}. {error}")


def _verdict(tests: pd.DataFrame, glossary: Glossary) -> str:
    terms = tests[tests["term"] != "GLOBAL"]
    small, count = terms[terms["p_value"] < _ALPHA], terms["p_value"].count()
    if small.empty:
        return f"No term's test of proportional hazards has p < {_ALPHA}."
    verdict = (
        f"The test of proportional hazards has p < {_ALPHA} for {len(small)} of {count} terms and "
        "models. Such a ratio may change with time, and is then an average over follow-up."
    )
    found = [
        f"For {glossary.text('cause', cause)}: "
        + "; ".join(
            f"{glossary.term(term)} ({' and '.join(x['model'])})"
            for term, x in own.groupby("term", sort=False)
        )
        + "."
        for cause, own in small.groupby("cause", sort=False)
    ]
    return " ".join([verdict, *found]) if len(small) <= _MOST_NAMED else verdict


def _table(caption: str, tests: pd.DataFrame, note: str, glossary: Glossary) -> Table:
    cells: dict[Label, dict[str, dict[str, str]]] = {}
    for x in tests.itertuples():
        own = cells.setdefault(x.cause, {}).setdefault(x.term, {})
        own[f"{x.model}, χ² (df)"] = f"{x.statistic:.2f} ({x.df})"
        own[f"{x.model}, p"] = p_value(x.p_value)
    rows = [
        {"variable": glossary.text("cause", cause), "level": glossary.term(term), **own}
        for cause, terms in cells.items()
        for term, own in terms.items()
    ]
    table = PaperTable.of(pd.DataFrame(rows).fillna(""), None, [note])
    return Table(caption, table, _MOST_ROWS_OPEN)


def _residuals(cox: HazardFit, glossary: Glossary) -> list[Part]:
    """One figure if it can hold every coefficient, and otherwise one for each cause."""
    count, caption = len(cox.definition.labels), "Scaled Schoenfeld residuals of the Cox model"
    draw = partial(schoenfeld_figure, cox.model, labels=glossary.words)
    if cox.converged and count <= _MOST_PANELS:
        return [Figure(f"{caption}s", draw, count > _MOST_PANELS_OPEN)]
    if count > _MOST_PANELS * len(cox.causes) or len(cox.causes) > _MOST_FIGURES:
        return [f"The residuals of {count:,} coefficients are too many to draw."]
    return [
        Figure(f"{caption}: {glossary.text('cause', x.cause)}", partial(draw, cause=x.cause), True)
        for x in cox.model.causes
        if x.optimum.converged
    ]
