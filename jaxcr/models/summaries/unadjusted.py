"""A fit's terms, each fitted alone, for the column of unadjusted ratios."""

from collections.abc import Iterator

import numpy as np

from jaxcr.data.formulas.parsing import Term
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.models.fits.constraints import Name
from jaxcr.models.fits.fit import Fit
from jaxcr.models.hazards.model import HazardModel, fit_hazards
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.penalised.choice import PenaltyOption, read_penalty, with_penalty
from jaxcr.models.penalised.result import PenalisedFit
from jaxcr.models.proportional import hazard_fit


def each_alone(fit: Fit) -> Iterator[Fit]:
    """Refit each term that has one meaning alone, with the fit's rows, weights and strata."""
    if not isinstance(fit, HazardFit) or fit.definition.is_shrunken:
        raise ValueError(
            "unadjusted=True refits each term of cox or fine_gray, with no elastic net. Other "
            "models have no one form for a term alone: compare them in a table of their own."
        )
    model, study = fit.model, fit.study
    penalty: PenaltyOption = "firth" if isinstance(fit, PenalisedFit) else None
    censoring = model.causes[0].direct.host.sets.censoring
    groups = None if censoring is None else censoring.sets.row_strata
    for term, causes in _causes_by_term(model).items():
        (code,) = term.expressions
        alone = fit_hazards(
            study,
            code if code == f"`{term.name}`" else f"{{{code}}}",  # braces keep code in one term
            study.event,
            causes,
            study.weight,
            model.causes[0].likelihood.method,
            common=_common(model, term.name),
            strata_names=model.strata_names,
            censoring_groups=None if groups is None else np.asarray(groups)[study.places],
            penalty=read_penalty(penalty, None, None),
        )
        is_robust = fit.definition.model_covariance is None and penalty is None
        yield with_penalty(hazard_fit(alone, term.name, None, robust=is_robust), penalty)


def unadjusted_note(fits: list[HazardFit]) -> Note:
    """Say what the refits keep of these fits, and what they leave out."""
    return sentences.UNADJUSTED(
        has_strata=any(x.model.strata_names for x in fits),
        is_weighted=any(x.study.rows.weights is not None for x in fits),
        has_offsets=any(cause.encoder.offsets for x in fits for cause in x.model.causes),
    )


def _causes_by_term(model: HazardModel) -> dict[Term, dict[int, Label]]:
    """Leave out interactions, and terms whose effect changes with time."""
    found: dict[Term, dict[int, Label]] = {}
    for fit in model.causes:
        effects, columns = fit.schedule.effects, fit.encoder.columns
        changing = {x.term for x in effects if x.name != columns[x.column]}
        for term, _ in fit.encoder.pieces:
            if len(term.expressions) == 1 and term.scale == 1 and term.name not in changing:
                found.setdefault(term, {})[fit.code] = fit.cause
    return found


def _common(model: HazardModel, term: str) -> dict[Name, list[Label]] | None:
    """For each of the term's columns, the sets of causes that share its coefficient."""
    terms = np.array([x.term for fit in model.causes for x in fit.schedule.effects])
    labels, leader = model.constraints.labels, model.constraints.leader
    found: dict[Name, list[Label]] = {}
    for _, own in labels[terms == term].groupby(leader[terms == term]):
        if len(own) > 1:
            found.setdefault(own["term"].iloc[0], []).append(tuple(own["cause"]))
    return found or None
