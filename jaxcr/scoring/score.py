"""`score`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcr.data.selection import column_names
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.stages import Linear, Stage, selection
from jaxcr.messages import check_whole, listing, warn
from jaxcr.models.censoring.model import CensoringModel, CensoringTerms, refuse_changing
from jaxcr.models.fits.fit import Fit
from jaxcr.models.fits.fit import risk_notes as warn_of_data
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.prediction.question import Question
from jaxcr.models.saved.result import SavedModel
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import is_past, read_times
from jaxcr.results.labels import label_grid
from jaxcr.scoring import validation
from jaxcr.scoring.cohort import Cohort, read_cohort
from jaxcr.scoring.definitions import Heading, Scored, by_horizon
from jaxcr.scoring.external_risks import read_risks
from jaxcr.scoring.measures import AS_COMPUTED, LIMITS, MEASURES, Horizon
from jaxcr.scoring.models import RiskModel
from jaxcr.scoring.refitting import Refittable, Train, refitted_fit, trained
from jaxcr.scoring.result import Scores
from jaxcr.scoring.row_matching import share_seen
from jaxcr.scoring.saved_risks import read_saved

Model: TypeAlias = Fit | SavedModel | Train | ArrayLike


@analysis
def score(
    models: Model | Mapping[Label, Model],
    data: Table,
    times: ArrayLike,
    *,
    cause: Label,
    outcome: str | None = None,
    censoring: CensoringTerms = None,
    censoring_groups: Columns = None,
    folds: int | str | None = None,
    optimism: int | None = None,
    seed: int = 0,
    **shared: Unpack[Shared],
) -> Scores:
    """How well models predict the risk of one cause by some times.

    At a horizon h, Y is 1 for the cause by h. A row has the weight w = 1/G(T−) after any event by
    h, 1/G(h) if still followed, and otherwise 0, where G is the chance of being uncensored.

    - `brier` is the mean of w·(Y − risk)² (Gerds and Schumacher 2006).
    - `ipa` is 1 − Brier over the Brier score of the Aalen–Johansen estimate.
    - `auc` is the chance that a case has a higher risk than a control, with competing events as
      controls (Blanche et al. 2013).
    - `concordance` is the chance that a case has a higher risk than a row that has the cause later
      or never (Wolbers et al. 2014).
    - `observed_expected` is the mean of w·Y over the mean risk.

    Errors and replicates allow for the sampling of the scored rows and for the estimation of G.
    They hold the predicted risks fixed. A fit that is scored on its own rows, in any order, lends
    its weights, counts, clusters and dropped rows, and any fit its outcome's labels, unless they
    are given here.

    With `start`, which is by default the fits', the risks run from that time. The subjects under
    observation just after it are scored, each by the row then in force.

    `missing="drop"` leaves out the rows that any model cannot predict.

    Any other model is a function `train(table)` that returns `predict(table, times)`, which gives
    (rows, times) risks of the cause. Folds and optimism call it anew on their rows. It gets pandas
    tables, with `counts` written out. With `start` it gets each subject's whole follow-up, and must
    predict from that time.

    Args:
        models: A fit, a loaded model or a function, or a dict of names to those or to arrays of
            risks. An array has a row for each row of `data` and a column for each time. A pandas
            object is matched by its index, and columns that are labelled with times by those.
        data: The rows to score: new ones, or the fits' own.
        times: A horizon or several, within follow-up.
        cause: The cause whose risk is predicted.
        outcome: `"Surv(time, event)"`. Default: that of the fits. Delayed entry and (start, stop]
            rows need `start`. Intervals are refused.
        censoring: A right side, such as `"age + sex"`, for a Cox model of G, or a dict with one for
            each label of `censored`, as in `cuminc`. Default: Kaplan–Meier.
        censoring_groups: Columns whose groups each have their own Kaplan–Meier curve or, with
            `censoring`, their own baseline.
        folds: Cross-validate the models, in that many random folds or by the values of a column.
            Clusters stay whole.
        optimism: Correct the apparent scores by Harrell's bootstrap, with that many refits.
        seed: For the random folds or the refits' resamples.
        **shared: The shared keywords.

    Returns:
        Estimates by `model`, `measure` and `time`.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> fit = jaxcr.fine_gray("Surv(time, event) ~ age + sex", data, cause="death")
        >>> scores = jaxcr.score(fit, data, 120, cause="death", folds=10)
        >>> round(float(scores.estimate["model", "auc", 120]), 2)
        0.76
    """
    frame, times = as_frame(data), read_times(times)
    _check_request(times, cause, folds, optimism, seed)
    named: dict[Label, Model] = dict(models) if isinstance(models, Mapping) else {"model": models}
    if not named:
        raise ValueError("models is empty. Pass a fit, or a dict of names to fits or risks.")
    fits = {name: x for name, x in named.items() if isinstance(x, Fit)}
    predictors = {k: x.predictor for k, x in named.items() if isinstance(x, Fit | SavedModel)}
    for predictor in predictors.values():
        predictor.check_first_events("score")
    options = _with_start(Options(**shared), predictors.values())
    questions = {k: Question.of(x, times, start=options.start) for k, x in predictors.items()}
    files = {k: x.contents for k, x in named.items() if isinstance(x, SavedModel)}
    saved = read_saved(files, [x.study for x in fits.values()], frame, outcome, options)
    others = {k: x for k, x in named.items() if k not in predictors and not callable(x)}
    arrays = {k: read_risks(k, x, frame, times) for k, x in others.items()}
    gaps = {f"the risks of {k}": x.sum(1) for k, x in arrays.items() if np.isnan(x).any()}
    groups = column_names(censoring_groups, "censoring_groups")
    cohort = read_cohort(
        saved.frame,
        fits,
        gaps | saved.gaps,
        outcome=saved.outcome,
        cause=cause,
        censoring=censoring,
        groups=groups,
        options=saved.options,
        refits=folds is not None or optimism is not None,
        may_swap=len(named) == 1 and not (censoring or groups) and not isinstance(folds, str),
    )
    study = replace(cohort.study, formula=saved.shown) if saved.shown else cohort.study
    _check_followed(study, read_times(times, start=study.start))
    refuse_changing(study, censoring, groups, times.max(), frame)
    horizons = Horizon.each(study, cohort.has_cause, times, censoring, groups)
    curve = horizons[0].censoring
    rules = {
        name: RiskModel(
            x, study.rows.table if name in fits else frame.iloc[study.rows.positions], cause
        )
        for name, x in questions.items()
    }
    for name, fit in fits.items():
        warn_of_data(fit, rules[name].patients, "cif")
    functions = {k: trained(k, x, frame, cohort, times) for k, x in named.items() if callable(x)}
    refittable: dict[Label, Refittable] = {}
    if keyword := "folds" if folds is not None else "optimism" if optimism is not None else "":
        refittable |= {k: refitted_fit(k, x, rules[k], cohort, keyword) for k, x in fits.items()}
        if not (refittable := refittable | functions):
            raise ValueError(
                f"{keyword}= refits the models, and an array of risks cannot be refitted. Pass a "
                "fit or a function that trains one, or make the array from held-out predictions."
            )

    risks = {name: x[study.rows.positions] for name, x in arrays.items()}
    risks |= {k: _predicted(k, x.risks, times) for k, x in rules.items() if k in files}
    fold, bias = np.zeros(len(study.places), int), dict[Label, np.ndarray]()
    if folds is not None:
        held_out, fold, notes = validation.out_of_fold(refittable, study, frame, folds, seed)
        risks |= held_out
        kind = curves_kind = "Cross-validated"
    else:
        risks |= {name: _predicted(name, rules[name].risks, times) for name in fits}
        risks |= {name: x.risks for name, x in functions.items()}
        kind, notes = _training_overlap(fits, functions, cohort, len(named))
        curves_kind = kind
    risk_notes = list(notes)
    if optimism is not None:
        risk_notes.append(sentences.UNCORRECTED())
        bias, notes = validation.optimism_of(refittable, horizons, optimism, seed)
        kind = "Optimism-corrected"
    doubts = [sentences.NOT_CONVERGED(model=[k]) for k, x in fits.items() if not x.converged]
    if (given := [*arrays, *files]) and refittable:
        doubts.insert(0, sentences.NOT_REFITTED(models=given))

    risks = {name: risks[name] for name in named}
    labels = label_grid(model=list(named), measure=MEASURES, time=times)
    stage = _every_score(horizons, risks, fold, bias)
    notes += doubts + _warn_of_undefined(labels, stage.value)
    heading = Heading(kind, "scores", cause, study.start)
    return Scores(
        Scored(
            labels=labels,
            stage=stage,
            sample=study.sample,
            quantity=heading.quantity("measures", LIMITS),
            quick_variances=by_horizon(stage, study.sample, labels),
            heading=heading,
            columns={"time": study.outcome.time_name},
            notes=(*study.notes(), *notes, _errors_note(curve, folds, optimism)),
            horizons=horizons,
            risks=risks,
            is_scored=fold >= 0,
            kind=curves_kind,
            risk_notes=(*study.notes(), *risk_notes, *doubts, _errors_note(curve, folds, None)),
        )
    )


def _check_request(
    times: np.ndarray, cause: Label, folds: int | str | None, optimism: int | None, seed: int
) -> None:
    if cause is None or not pd.api.types.is_scalar(cause):
        raise ValueError(f"cause must be the label of one cause, not {cause!r}.")
    if len(np.unique(times)) < len(times):
        raise ValueError("times holds a time twice. Give each horizon once.")
    if folds is not None and optimism is not None:
        raise ValueError("folds= and optimism= are two cures for one bias. Choose one of them.")
    if optimism is not None:
        check_whole("optimism, the number of refits such as 200,", optimism, 1)
    check_whole("seed", seed, 0)


def _with_start(options: Options, predictors: Iterable[Predictor]) -> Options:
    """The models lend their start, unless one is given."""
    starts = dict.fromkeys(x.extent.start for x in predictors)
    if options.start is not None or not starts:
        return options
    if len(starts) > 1:
        raise ValueError(
            f"The models differ in start=: {listing(starts)}. Give score one time for them all, "
            f"such as start={max(x or 0 for x in starts):g}."
        )
    return replace(options, start=next(iter(starts)))


def _check_followed(study: Study, times: np.ndarray) -> None:
    """If nobody is censored, every later outcome is known too."""
    (end,), _ = study.follow_up_ends(None)
    if study.is_censored.any() and (past := is_past(times, np.array(end))).any():
        raise ValueError(
            f"Time {times[past][0]:g} is past the end of follow-up, {end:g}, so these rows cannot "
            "judge a risk by then. Choose an earlier time, in the unit of follow-up."
        )


def _predicted(name: Label, risks: np.ndarray, times: np.ndarray) -> np.ndarray:
    if (lacking := np.isnan(risks)).any():
        raise ValueError(
            f"{name!r} gives no risk at time {times[lacking.any(0)][0]:g} to "
            f"{lacking.any(1).sum():,} of the rows: that is past the follow-up of the data it was "
            "fitted to, or of their stratum. Choose an earlier time."
        )
    return risks


def _training_overlap(
    fits: Mapping[Label, Fit], functions: Iterable[Label], cohort: Cohort, n_models: int
) -> tuple[str, list[Note]]:
    """A word for the title, and notes, where models are scored on their training rows."""
    seen = {
        name: 1.0 if name in cohort.own else share_seen(fit.study, cohort.study)
        for name, fit in fits.items()
    } | dict.fromkeys(functions, 1.0)
    notes = [
        sentences.PARTLY_APPARENT(share=share, model=[name])
        for name, share in seen.items()
        if 0 < share < 1
    ]
    if apparent := [name for name, share in seen.items() if share == 1]:
        notes.append(sentences.APPARENT(models=apparent))
    kind = "Apparent" if len(apparent) == n_models else "Partly apparent" if notes else ""
    for name, keywords in cohort.unused.items():
        lacking = " and ".join(f"{x}=" for x in keywords)
        notes.append(sentences.UNUSED_KEYWORDS(model=[name], keywords=lacking))
        if seen[name]:
            warn(str(notes[-1]))
    return kind, notes


def _every_score(
    horizons: Sequence[Horizon],
    risks: Mapping[Label, np.ndarray],
    fold: np.ndarray,
    bias: Mapping[Label, np.ndarray],
) -> Stage:
    """By model, measure and time, less any optimism."""
    stages = [
        stage
        for own in risks.values()
        for k, horizon in enumerate(horizons)
        for stage in horizon.measures(own[:, k], fold)
    ]
    shape = (len(risks), len(horizons), len(MEASURES))
    places = np.arange(np.prod(shape)).reshape(shape)
    order = places[:, :, [AS_COMPUTED.index(x) for x in MEASURES]].transpose(0, 2, 1).ravel()
    offset = -np.ravel([bias.get(name, np.zeros(shape[1:])) for name in risks])
    return Linear(selection(order, len(order)), *stages, offset=offset[order])


def _warn_of_undefined(labels: pd.DataFrame, values: np.ndarray) -> list[Note]:
    if not np.isnan(values).any():
        return []
    lacking = labels[np.isnan(values)]
    message = (
        f"{listing(lacking['measure'].unique())} cannot be computed at time "
        f"{listing(lacking['time'].unique())}, for want of a case, of a row to compare it with in "
        "its fold, or of a risk above 0. Choose another time, or fewer folds."
    )
    return [sentences.warned(message)]


def _errors_note(model: CensoringModel, folds: int | str | None, optimism: int | None) -> Note:
    return sentences.RISKS_HELD_FIXED(
        terms=model.terms,
        within=model.groups is not None,
        has_folds=folds is not None,
        is_corrected=optimism is not None,
    )
