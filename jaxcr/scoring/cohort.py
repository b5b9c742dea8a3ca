"""The rows to score. Keywords that the user does not give are inherited from the fits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.formulas.parsing import evaluate, factors, outcome_arguments, sides
from jaxcr.data.formulas.scope import Scope
from jaxcr.data.types import Label
from jaxcr.engine.resampling.sample import same_values
from jaxcr.messages import listing, unknown
from jaxcr.models.censoring.model import CensoringTerms, right_sides
from jaxcr.models.fits.fit import Fit, encoders_of
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import Study, prepare
from jaxcr.models.study.times import no_common_origin
from jaxcr.scoring.row_matching import find_rows, is_own_table

_CLUSTER = "(the fit's cluster)"
_CENSORED, _OF_CAUSE, _COMPETING = range(3)


class Cohort(NamedTuple):
    study: Study
    has_cause: np.ndarray  # for the padded rows
    own: dict[Label, np.ndarray]  # by model fitted to these rows: their positions in its table
    unused: dict[Label, list[str]]  # by model: keywords of its fit that the scores lack
    frame: pd.DataFrame  # that the study read, with any column that it inherited
    options: Options
    count_columns: list[str]  # that `counts` names, here or in the fits that lend it


def read_cohort(
    frame: pd.DataFrame,
    fits: Mapping[Label, Fit],
    gaps: Mapping[str, np.ndarray],
    *,
    outcome: str | None,
    cause: Label,
    censoring: CensoringTerms,
    groups: list[str],
    options: Options,
    refits: bool,
    may_swap: bool,
) -> Cohort:
    """`gaps` are extra columns that are NaN where an array of risks is, so `missing=` sees them.

    `may_swap` is as for `find_rows`.
    """
    own = {}
    linked = [x.study.subjects for x in fits.values() if x.study.subjects]
    if options.start is not None and options.id is None:
        options = replace(options, id=next((x for x in linked if set(x) <= set(frame)), None))
    for name, fit in fits.items():
        if refits or _inheritable(fit.study) or fit.study.rows.n_missing:
            if (found := find_rows(fit.study, frame, may_swap)) is not None:
                own[name] = found
        elif is_own_table(fit.study, frame):  # nothing to inherit, so skip the row matching
            own[name] = np.arange(len(frame))
    left = _left_side(outcome, [fit.study for fit in fits.values()])
    has_entry = outcome_arguments(left).entry is not None
    if has_entry and options.start is None:
        raise no_common_origin("Scores")
    for name, found in own.items():
        _refuse_unscorable(fits[name].study, found, np.inf if has_entry else options.start or 0)
    is_inherited = any(sides(fit.study.formula, "")[0] == left for fit in fits.values())
    roles = _roles(fits, cause) if is_inherited else {}
    censored = [label for label, role in roles.items() if role == _CENSORED]
    infers_censored = (
        is_inherited
        and options.censored is None
        and not (censored and set(censored) <= {0, "censored"})
        and bool(censored or own)
    )
    if infers_censored:
        options = replace(options, censored=censored)
    if own:
        frame, options = _inherited(frame, [(fits[k].study, x) for k, x in own.items()], options)
    # The fits' terms decide which rows are complete. Their scopes hold the caller's variables as
    # they were at fitting.
    encoders = [x for fit in fits.values() for x in encoders_of(fit)]
    read = [x for x in outcome_arguments(left) if x]
    read += [x for side in right_sides(censoring) for x in factors(side)]
    scopes = [*(x.scope for x in encoders), Scope.of(read, frame)]
    frame = frame.assign(**gaps) if gaps else frame.copy(deep=False)
    Scope({name: x for scope in scopes for name, x in scope.names.items()}).attach(frame)
    in_terms = {name for encoder in encoders for name in encoder.variables}
    bare = [x for fit in fits.values() for x in fit.predictor.coder.variables if x not in in_terms]
    study = prepare(
        f"{left} ~ 1",
        frame,
        options,
        one_row_each="score",
        columns=[*bare, *gaps, *groups],
        right_sides=[*(x.right for x in encoders), *right_sides(censoring)],
    )
    causes, labels = study.outcome.causes, [cause]
    if options.combine is None:
        labels += [label for label, role in roles.items() if role == _OF_CAUSE]
        if infers_censored and (new := [x for x in causes if x not in roles]):
            raise ValueError(
                f"The fit never saw the outcome {listing(new)}, which may be a cause or a "
                "censoring. Pass censored= with every label that means censored."
            )
    codes = [k + 1 for k, label in enumerate(causes) if label in labels]
    if not codes:
        raise unknown("event in these rows of the cause", cause, causes)
    study = replace(study, formula=left)
    unused = {
        name: lacking
        for name, fit in fits.items()
        if (lacking := [x for x in _inheritable(fit.study) if getattr(options, x) is None])
    }
    named = [x.named for x in (study, *(fits[name].study for name in own))]
    counts = [x["counts"] for x in named if "counts" in x]
    return Cohort(study, np.isin(study.event, codes), own, unused, frame, options, counts)


def _inheritable(study: Study) -> list[str]:
    """The keywords that scores inherit from a fit to the same rows."""
    rows = study.rows
    given = {"weights": rows.weights, "counts": rows.counts, "cluster": study.clustered or None}
    return [keyword for keyword, x in given.items() if x is not None]


def _left_side(outcome: str | None, studies: list[Study]) -> str:
    if outcome is None:
        lefts = [sides(study.formula, "")[0] for study in studies]
        if not lefts:
            raise ValueError(
                'Arrays of risks and functions need the outcome: pass outcome="Surv(time, event)".'
            )
        if len(set(map(outcome_arguments, lefts))) > 1:
            raise ValueError(
                f"The fits have different outcomes: {listing(dict.fromkeys(lefts))}. Name the one "
                "to score with outcome=."
            )
        outcome = lefts[0]
    if not isinstance(outcome, str):
        raise ValueError('outcome must be text such as "Surv(time, event)", which names columns.')
    left = outcome.strip().removesuffix("1").rstrip().removesuffix("~").rstrip()
    if outcome_arguments(left).right is not None:
        raise _needs_exact_times("intervals")
    return left


def _refuse_unscorable(study: Study, found: np.ndarray, last_entry: float) -> None:
    """Refuse rows fitted with later entries or unknown causes, whatever `outcome=` says."""
    outcome, is_scored = study.outcome, np.isin(study.rows.positions, found)
    if outcome.entry is not None and (outcome.entry[is_scored] > last_entry).any():
        raise ValueError(
            "These rows were fitted with delayed entry or as (start, stop] rows, which outcome= "
            "leaves out. Give it their entry too, and pass start=."
        )
    if outcome.event[is_scored].max(initial=0) > len(outcome.causes):
        raise _needs_exact_times("events of unknown cause")


def _needs_exact_times(what: str) -> ValueError:
    return ValueError(
        f"Scores cannot take {what}: their censoring weights need an exact time and a known cause. "
        'Score the model on such rows, and name their columns with outcome="Surv(time, event)".'
    )


def _roles(fits: Mapping[Label, Fit], cause: Label) -> dict[Label, int]:
    """Whether each event label is censoring, the cause or a competing event in the fits."""
    roles: dict[Label, int] = {}
    for fit in fits.values():
        event = outcome_arguments(sides(fit.study.formula, "")[0]).event
        study = fit.study.follow_up if fit.study.cut is None else fit.study.cut.whole
        (code,) = study.outcome.codes(cause)
        labels = evaluate(event, study.rows.table).reset_index(drop=True).drop_duplicates()
        for label, own in zip(labels.tolist(), study.outcome.event[labels.index], strict=True):
            if own > len(study.outcome.causes):
                continue
            role = _CENSORED if own == 0 else _OF_CAUSE if own == code else _COMPETING
            if roles.setdefault(label, role) != role:
                raise ValueError(
                    f"The fits differ in what the outcome {label!r} means. Give them the same "
                    "censored= and combine=."
                )
    return roles


def _inherited(
    frame: pd.DataFrame, own: list[tuple[Study, np.ndarray]], options: Options
) -> tuple[pd.DataFrame, Options]:
    """Inherit weights, counts, clusters and `missing=` from fits to these rows, unless given."""

    def agreed(keyword: str) -> np.ndarray | None:
        """The fits' common values of this keyword, with NaN in the rows that any fit dropped."""
        columns = [_in_rows_of(study, keyword, found) for study, found in own]
        if all(x is None for x in columns):
            return None
        is_shared = ~np.isnan([x for x in columns if x is not None]).any(0)
        shared = [None if x is None else x[is_shared] for x in columns]
        if keyword == "cluster":
            shared = [None if x is None else pd.factorize(x)[0] for x in shared]
        if columns[0] is None or not all(same_values(x, shared[0]) for x in shared):
            raise ValueError(f"The fits differ in {keyword}=. Give score the {keyword}= to use.")
        return np.where(is_shared, columns[0], np.nan)

    if options.weights is None and (weights := agreed("weights")) is not None:
        # A model of the weights can be refitted only on the table that it was fitted to.
        estimated = own[0][0].estimated if is_own_table(own[0][0], frame) else None
        options = replace(options, weights=estimated or np.nan_to_num(weights))
    if options.counts is None and (counts := agreed("counts")) is not None:
        options = replace(options, counts=np.nan_to_num(counts))
    if options.cluster is None and (cluster := agreed("cluster")) is not None:
        if options.start is not None:  # all of follow-up is read, even rows that the fits lack
            cluster = np.where(np.isnan(cluster), -1.0 - np.arange(len(cluster)), cluster)
        frame, options = frame.assign(**{_CLUSTER: cluster}), replace(options, cluster=_CLUSTER)
    if any(study.rows.n_missing for study, _ in own):
        options = replace(options, missing="drop")
    return frame, options


def _in_rows_of(study: Study, keyword: str, found: np.ndarray) -> np.ndarray | None:
    """The fit's values of that keyword in the rows to score, and NaN in those that it left out."""
    sample = study.sample
    values, positions = {
        "weights": (study.rows.weights, study.rows.positions),
        "counts": (sample.counts, sample.positions),
        "cluster": (sample.units if study.clustered else None, sample.positions),
    }[keyword]
    if values is None:
        return None
    column = np.full(sample.source.size + 1, np.nan)
    column[positions] = values
    return column[found]
