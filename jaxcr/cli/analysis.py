"""The analysis behind `jaxcr report`: which models it fits, and what a reader must know of them."""

from functools import partial

import numpy as np
import pandas as pd

import jaxcr
from jaxcr.cli import diagnostics, incidence, ratios, states
from jaxcr.cli.request import Request
from jaxcr.data.formulas.parsing import categorized, factors
from jaxcr.data.tables.columns import is_label, levels
from jaxcr.display import sentences
from jaxcr.display.document import Document, Section, Table
from jaxcr.display.glossary import Glossary
from jaxcr.messages import listing, plural, warn
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.study.study import Study
from jaxcr.models.summaries.comparison import ratios_of

_MOST_NUMERIC_GROUPS, _MOST_GROUPS = 6, 12


def analyse(request: Request, data: pd.DataFrame) -> Document:
    """Both hazards of every cause, beside the risks, as Lau (2009) and Varadhan (2010) advise."""
    formula, shared = request.formula, request.shared
    cox = jaxcr.cox(
        formula, data, strata=request.strata, id=request.id, state=request.state, **shared
    )
    study = cox.study
    unit = request.labels.get("time_unit")
    if study.outcome.is_in_days and unit not in (None, "days"):
        raise ValueError(f"Time comes from dates, so it is in days, not {unit}. Drop --time-unit.")
    glossary = Glossary(request.labels, {"time": study.outcome.time_name})
    if study.outcome.event.all() and shared["censored"] is None:
        warn("Nobody is censored. If one of the causes means censored, name it in --censored.")
    # Every section uses the rows of the regression.
    data, group = data.iloc[study.rows.positions], _first_group(study)
    fits = [cox]
    if study.states is None and _has_one_history(study, "Fine–Gray", study.covariates):
        fits.append(jaxcr.fine_gray(formula, data, strata=request.strata, id=request.id, **shared))
    sections = [_table_one(request, data, cox, group)]
    what, curves = (
        ("The section on states", states) if study.states else ("Cumulative incidence", incidence)
    )
    if _has_one_history(study, what, [] if group is None else [group]):
        sections.append(curves.section(request, data, group))
    mixtures = [jaxcr.mixture(formula, data, id=request.id, **shared)] if request.mixture else []
    parts = list(ratios_of([*fits, *mixtures], ratios.LEVEL, request.bootstrap, request.seed))
    sections += [*ratios.sections(parts, request.bootstrap, glossary)]
    sections.append(diagnostics.section(fits, glossary))
    facts = {
        "formula": formula,
        "n": cox.n,
        "start": study.start,
        "converged": all(part.fit.converged for part in parts),
        "time_unit": glossary.unit or None,
    }
    for fit in mixtures:
        kinds = [note.kind for note in parts[-1].notes]
        method = "proportional" if sentences.PROPORTIONAL_SUMMARY in kinds else "mean"
        facts |= {"mixture_prior": fit.prior, "mixture_method": method}
    notes = [*_design_notes(request, study, glossary), *_numeric_group_notes(study, group)]
    if request.model_file is not None:
        cox.save(request.model_file)
    return Document(facts, notes, [], sections)


def _first_group(study: Study) -> str | None:
    """The first term's column, if it holds a few labels or a few numbers."""
    if not (terms := factors(study.right)):
        raise ValueError("A report needs a covariate on the formula's right side.")
    name = categorized(terms[0]) or terms[0].strip("`")
    if name not in study.rows.table:
        return None
    values = study.rows.table[name]
    most = _MOST_GROUPS if is_label(values) or categorized(terms[0]) else _MOST_NUMERIC_GROUPS
    return name if values.nunique() <= most else None


def _has_one_history(study: Study, what: str, columns: list[str]) -> bool:
    """Whether `what` can be run. Time-varying covariates and recurrent events suit only Cox."""
    try:
        study.check_one_history("It", columns)
    except ValueError as error:
        warn(f"{what} is left out. {error}")
        return False
    return True


def _table_one(request: Request, data: pd.DataFrame, cox: HazardFit, group: str | None) -> Section:
    what, study = "events and follow-up", cox.study
    if study.states is not None and (histories := study.histories) is not None:
        # Rates over all the states together would mean nothing.
        past = pd.Series(histories.follows_event(study.outcome)[histories.order])
        is_first_stay = ~past.groupby(histories.subject[histories.order]).cummax()
        data = data.iloc[np.sort(histories.order[is_first_stay])]
        what = "first events and follow-up until then"
    describe = partial(
        jaxcr.describe, request.formula, data, by=group, id=request.id, **request.shared
    )
    plain = describe()  # JSON keeps the data's own names
    table = describe(labels=request.labels) if request.labels else plain
    censored, *events = cox.study.event_counts()
    counts = pd.DataFrame({"outcome": [*cox.causes, "censored"], "count": [*events, censored]})
    counts["share"] = counts["count"] / cox.n
    by = f", by {Glossary(request.labels).name(group)}" if group else ""
    caption = f"Covariates, {what}{by}"
    return Section(
        "The cohort", [Table(caption, table)], {"events": counts, "description": plain.tidy()}
    )


def _design_notes(request: Request, study: Study, glossary: Glossary) -> list[str]:
    notes, clusters, weights = [], request.shared["cluster"], request.shared["weights"]
    if glossary.unit:
        notes.append(f"Time is in {glossary.unit}.")
    if study.cut is not None:
        notes.append(str(study.cut.note))
    if study.episodes:
        assert study.histories is not None
        subjects = plural(int((study.histories.previous < 0).sum()), "subject")
        notes.append(f"The rows are the follow-up of {subjects}.")
    if request.strata:
        strata = ", ".join(map(glossary.name, request.strata))
        what = "The models" if study.states else "The models and Gray's test"
        notes.append(f"{what} are stratified by {strata}. The curves are not.")
    if weights:
        name = glossary.name(weights)
        notes.append(f"Estimates are weighted by {name}, and their errors are robust.")
    if clusters:
        count = plural(study.sample.n_units, "cluster")
        names = ", ".join(map(glossary.name, clusters))
        notes.append(f"Errors and tests allow for {count} of {names}.")
    elif study.clustered:
        notes.append("Some subjects have several events, so errors are robust by subject.")
    return notes


def _numeric_group_notes(study: Study, group: str | None) -> list[str]:
    """A note if a numeric column is a set of groups in the curves but a slope in the models."""
    if group is None or categorized(factors(study.right)[0]) or is_label(study.rows.table[group]):
        return []
    codes = levels(study.rows.table[group])[1]
    if np.diff(np.array(codes, float)).tolist() == [1]:
        return []  # the slope is then the contrast of the two groups
    name = group if group.isidentifier() else f"`{group}`"
    what = "Table 1 and the curves" if study.states else "Table 1, the curves and Gray's test"
    return [
        f"{group} holds the numbers {listing(codes)}. {what} take "
        "each as a group, but the models take it as a number, with one ratio for each unit more. "
        f"To compare its groups there too, write C({name}) in the formula."
    ]
