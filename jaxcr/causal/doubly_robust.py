"""`doubly_robust`: weighted risks, corrected by an outcome model."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.causal.augmented import Arms, Augmented
from jaxcr.causal.weighting import TreatmentWeights, refitted_to
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.selection import Rows, column_names, select_rows
from jaxcr.data.tables.columns import as_frame, levels
from jaxcr.data.tables.fingerprint import Source
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display import sentences
from jaxcr.engine.resampling.sample import same_values
from jaxcr.messages import listing
from jaxcr.models.censoring.horizons import HorizonWeights
from jaxcr.models.censoring.model import (
    CensoringModel,
    CensoringTerms,
    refuse_changing,
    right_sides,
)
from jaxcr.models.curves.result import Curves
from jaxcr.models.curves.risks import risks_at
from jaxcr.models.curves.standardized import Standardized
from jaxcr.models.fits.fit import Fit, risk_notes
from jaxcr.models.prediction.question import Question
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import check_common_origin, read_times
from jaxcr.results.population import restricted


def doubly_robust(
    fit: Fit,
    weights: TreatmentWeights,
    times: ArrayLike,
    *,
    censoring: CensoringTerms = None,
    censoring_groups: Columns = None,
    data: Table | None = None,
    **refused: object,
) -> Curves:
    """The risks had everyone had each treatment, which hold if either of two models is right.

    With mₐ the predicted risk under treatment a, w the weights and G the chance of being
    uncensored, the risk is (Robins, Rotnitzky and Zhao 1994; Ozenne et al. 2020)

        mean of mₐ(x) + Σ wᵢ·(Yᵢ/G(Tᵢ−) + cᵢ − mₐ(xᵢ)) / Σ wᵢ        both sums over treatment a

    The term c gives a censored row the risk that the model still expects of it, so that a right
    outcome model also makes up for a wrong G. It needs a fit of every cause at all times, and is
    otherwise 0. A risk is held within 0 to 1, and is 0 until its group's first event of the cause.
    Errors allow for all three models, and the bootstrap refits them.

    If the fit has a `start`, the risks are those of the subjects under observation just after it.
    The weights' model is then refitted to them, since those who survive are no longer balanced.

    Args:
        fit: A model of the outcome on the treatment and confounders, from `cox`, `fine_gray`,
            `parametric`, `mixture` or `risk_regression`. Its `counts` and `cluster` apply here too.
        weights: The result of `iptw` on the same rows. With `estimand="att"` the risks are those of
            the treated.
        times: A time or a list of times.
        censoring: The terms of a Cox model for G, such as `"treatment + age"`. By default G is
            Kaplan–Meier's within each treatment. A dict has the terms for each label of the fit's
            `censored`, as in `cuminc`, and an unnamed reason keeps the default.
        censoring_groups: Columns whose groups each have their own Kaplan–Meier curves or, with
            `censoring`, their own baseline.
        data: The table, if those two read a column that neither model does.

    Returns:
        Curves with a group for each treatment, which `contrast` compares. A time past a group's
        follow-up gives NaN.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", data)
        >>> curves = jaxcr.doubly_robust(fit, jaxcr.iptw("sex ~ age", data), 120)
        >>> curves.contrast(120).estimate.round(3).tolist()
        [0.128, -0.019]
    """
    refuse_keywords(doubly_robust, refused)
    _check_compatible(fit, weights)
    fit.predictor.check_first_events("doubly_robust")
    study, times = fit.study, read_times(times, start=fit.study.start)
    whom = []
    if study.start is not None:
        study = study.observed_at_start("doubly_robust")
        weights = refitted_to(study, weights)
        whom = [sentences.OBSERVED_AT_START(rows=study.rows.size)]
    check_common_origin(study, "Doubly robust risks", " to the fit of the outcome")
    treatment = weights._model
    codes = treatment.codes[study.places]
    column, settings = _treatment_values(study, treatment.treatment, codes, treatment.levels)
    names, rows = column_names(censoring_groups, "censoring_groups"), study.rows
    read = [x for right in right_sides(censoring) for x in formulas.factors(right)]
    if read := [*read, *(f"`{name}`" for name in names)]:
        rows = replace(rows, table=_censoring_rows(study, weights, read, data).table)
        known = (
            (fit.study.rows.table, fit.study.rows.positions)
            if data is None
            else (as_frame(data), None)
        )
        refuse_changing(study, censoring, names, times.max(), *known)
    weight = restricted(study.pad(codes, -1) >= 0, weights.stage)
    # A Kaplan–Meier G must be estimated on the weighted rows. A Cox model of G need not.
    is_one_model = isinstance(censoring, str)
    model = CensoringModel(
        replace(study, rows=rows),
        censoring,
        study.mass if is_one_model else weight,
        names,
        within=None if is_one_model else codes,
        fitted_with=study.mass,
    )
    population = study.mass
    if weights._estimand == "att":
        population = restricted(study.pad(codes, -1) == 1, study.mass)
    question = Question.of(fit.predictor, times)
    Standardized(study, question, column)  # it refuses what the g-formula could not average
    doubts = risk_notes(fit, question.patients(study.rows.table), "cif")
    risks = Augmented(
        study,
        fit.predictor,
        Arms(treatment.treatment, codes, treatment.levels, column, settings),
        weight=weight,
        population=population,
        curve=HorizonWeights(model),
    )
    inverse = risks.curve.at_events(times.max())
    risks.curve.warn_of_large(inverse.value[risks.events_by(times.max())])
    notes = (
        sentences.DOUBLY_ROBUST(
            treatment=risks.group_name,
            model=fit.definition.quantity.name,
            weights=weights._description,
        ),
        model.note,
        *fit.study.notes(),
        *whom,
        *(x for x in doubts if x.kind == sentences.WARNED),
    )
    return Curves(risks_at(risks, times, notes))


def _check_compatible(fit: Fit, weights: TreatmentWeights) -> None:
    if not isinstance(fit, Fit) or not isinstance(weights, TreatmentWeights):
        raise TypeError(
            "doubly_robust takes a fit and the result of iptw itself: "
            "doubly_robust(jaxcr.cox(...), jaxcr.iptw(...), times)."
        )
    if weights._decisions is not None:
        raise ValueError(
            "doubly_robust needs one weight a subject, for a treatment that is given once. Pass "
            "weights from iptw(time=) to cox, for a marginal structural model. For the treatment "
            "and confounders in force at a fit's start=, call iptw without id= and time=."
        )
    if weights._is_product:
        raise ValueError(
            "doubly_robust needs the propensity behind each weight, which a product of weights "
            "lacks. Pass the product to cuminc, or to a fit and then standardize."
        )
    study, ours, theirs = fit.study, fit.study.sample, weights.sample
    shared = slice(None) if study.start is None else np.isin(theirs.positions, ours.positions)
    if not (
        ours.source.matches(theirs.source) and same_values(ours.positions, theirs.positions[shared])
    ):
        raise ValueError(
            "The fit and the weights were not computed on the same rows. Use one table for both, "
            "in one order, and drop incomplete rows from it beforehand."
        )
    if not same_values(ours.counts, None if theirs.counts is None else theirs.counts[shared]):
        raise ValueError("Pass the same counts= to iptw and to the fit.")
    if weights._estimand == "overlap":
        raise ValueError(
            "The propensity model defines the overlap population, so no outcome model can make up "
            'for a wrong one. Use estimand="ate" or "att", or pass these weights to cuminc.'
        )
    if study.rows.weights is not None and (
        not study.estimated or study.estimated.fixed is not None
    ):
        raise ValueError(
            "The fit has fixed weights, which the propensity model lacks, so the two describe "
            "different populations. Fit without weights=, or with the result of iptw itself."
        )
    if study.outcome.interval is not None or study.outcome.event.max() > len(study.outcome.causes):
        raise ValueError(
            "Weighting needs the time and the cause of every event. With intervals or unknown "
            "causes, use fit.standardize."
        )


def _treatment_values(
    study: Study, treatment: str, codes: np.ndarray, groups: list[Label]
) -> tuple[str, list[Label]]:
    """The fit's column that holds the treatment, and its value under each."""
    table = study.rows.table
    try:
        (column,) = [treatment] if treatment in table else formulas.columns_read([treatment], table)
    except ValueError:
        raise ValueError(
            f"The treatment {treatment!r} must be one column of the outcome model. Put it in the "
            "table, and name it in both formulas."
        ) from None
    own, values = levels(table[column])
    pairs = np.unique(np.stack([codes, own]), axis=1)
    if not pairs.shape[1] == len(values) == len(groups):
        raise ValueError(
            f"The fit's column {column!r} does not have one value for each of the weights' "
            f"treatments, {listing(groups)}. Use one column of one table in both formulas."
        )
    return column, [values[k] for k in pairs[1]]


def _censoring_rows(
    study: Study, weights: TreatmentWeights, expressions: list[str], data: Table | None
) -> Rows:
    """The study's rows, with the columns that the model of censoring reads."""
    if data is not None:
        frame = as_frame(data)
        if not study.sample.source.matches(Source.of(frame, study.rows.table.columns)):
            raise ValueError("data must be the table of the fit, with its rows in the same order.")
        return select_rows(frame.iloc[study.rows.positions], [], "raise", expressions=expressions)
    theirs = weights._model.rows.table.iloc[study.places]
    frame = pd.DataFrame(
        {name: x.array for table in (theirs, study.rows.table) for name, x in table.items()},
        theirs.index,
    )
    try:
        formulas.columns_read(expressions, frame.columns)
    except ValueError as error:
        raise ValueError(
            f"{error} The two models keep no other column, so pass the table too, as data=."
        ) from None
    return select_rows(frame, [], "raise", expressions=expressions)
