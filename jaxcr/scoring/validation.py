"""Internal validation: risks from the other folds, and the optimism of apparent scores."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import column, levels, refuse_rows
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.resampling.refits import random_folds, refit, training_mass
from jaxcr.engine.resampling.replication import Replicates
from jaxcr.engine.resampling.sample import Sample, same_values
from jaxcr.engine.stages import Stage, join
from jaxcr.memory import check_fits
from jaxcr.messages import check_whole, listing
from jaxcr.models.fits.risk_model import RiskModel
from jaxcr.models.study.study import Study
from jaxcr.results.jackknife import failure_reasons
from jaxcr.scoring.cohort import Cohort
from jaxcr.scoring.measures import AS_COMPUTED, Horizon

_RESAMPLES_AT_ONCE = 32
_REMEDY = "Merge rare levels or drop rare terms, which a part of the rows cannot estimate."


class OutOfFold(NamedTuple):
    risks: dict[Label, np.ndarray]
    fold: np.ndarray  # -1 in a fold for which some model failed
    notes: list[Note]


class Refittable(NamedTuple):
    rule: RiskModel
    order: np.ndarray  # the scored rows, in the order that the fit has them
    leader: np.ndarray  # for each of the fit's rows, the scored row whose draw it takes, or -1
    counts: np.ndarray | None  # of the scored rows

    def refit(self, mass: np.ndarray) -> Replicates:
        """Refit for each row of `mass`, whose columns are in the scored rows' order.

        With `start=` the fit may have subjects that are not scored. Every refit keeps those.
        """
        sample, draws = self.rule.fit.study.sample, mass[:, self.leader]
        if self.counts is not None:
            draws = draws / self.counts[self.leader]
        own = np.zeros((len(mass), sample.capacity))
        own[:, : len(self.leader)] = np.where(self.leader < 0, 1, draws)
        if sample.counts is not None:
            own[:, : len(self.leader)] = (own[:, : len(self.leader)] * sample.counts).round()
        return self.rule.refit(own)


def refittable(
    models: Mapping[Label, RiskModel], cohort: Cohort, keyword: str
) -> dict[Label, Refittable]:
    """Check that every fit has the scored rows, counts and clusters, so that resamples agree."""
    if not models:
        raise ValueError(
            f"{keyword}= refits the models, and an array of risks cannot be refitted. Pass a fit, "
            "or make the array from held-out predictions."
        )
    sample, found = cohort.study.sample, {}
    for name, model in models.items():
        own = model.fit.study.sample
        if len(cohort.own.get(name, ())) < len(model.fit.study.places):
            raise ValueError(
                f"{keyword}= refits {name!r} to parts of its own data, but this table is another. "
                f"Pass the table that it was fitted to, or leave out {keyword}= for new data."
            )
        if not model.fit.converged:
            raise ValueError(f"{name!r} did not converge, so nor would its refits. Mend it first.")
        positions = cohort.own[name][sample.positions]
        place = np.searchsorted(own.positions, positions).clip(max=len(own.positions) - 1)
        is_whole = len(place) == len(own.positions) or cohort.study.start is not None
        counts = None if own.counts is None else own.counts[place]
        if not (
            is_whole
            and same_values(own.positions[place], positions)
            and same_values(counts, sample.counts)
        ):
            raise ValueError(
                f"{keyword}= needs the models and the scores to have the same rows and counts, but "
                f"{name!r} has others. Drop incomplete rows from the table, and then fit them all."
            )
        if own.units is None and (cut := cohort.study.cut) is not None and cut.whole.histories:
            raise ValueError(
                f"{keyword}= must keep each subject's rows together, but {name!r} does not know "
                "whose they are. Fit it with id=."
            )
        of_unit, units = np.full(own.n_units, -1), own.unit_of_row[place]
        of_unit[units] = np.arange(len(place))
        if (sample.unit_of_row[of_unit[units]] != sample.unit_of_row).any():
            raise ValueError(
                f"cluster= splits the clusters of {name!r}, which {keyword}= must keep whole. "
                "Leave it out, to use those of the fit."
            )
        found[name] = Refittable(model, np.argsort(place), of_unit[own.unit_of_row], sample.counts)
    return found


def out_of_fold(
    models: Mapping[Label, Refittable],
    study: Study,
    frame: pd.DataFrame,
    folds: int | str,
    seed: int,
) -> OutOfFold:
    fold, names, how = _read_folds(study.sample, frame, folds, seed)
    if study.sample.units is None and not isinstance(folds, str):
        # Assign folds in the fit's row order, so that sorting the table changes no fold.
        fold = fold[np.argsort(next(iter(models.values())).order)]
    check_fits(
        32 * len(names) * study.sample.capacity, f"{len(names):,} folds", "Ask for fewer folds."
    )
    mass, fold = training_mass(study.sample, fold), fold[study.places]
    risks, failures, is_lost = {}, [], np.zeros(len(names), bool)
    for name, model in models.items():
        refits = model.refit(mass)
        risks[name] = model.rule.risks_by_fold(refits.values, fold)
        failed = np.bincount(fold, np.isnan(risks[name]).any(1), len(names)) > 0
        if failed.any():
            which = listing(x for x, lost in zip(names, failed, strict=True) if lost)
            failures.append(
                f"{name!r} failed in {failed.sum()} of {len(names)} folds ({which}): "
                f"{_diagnosis(refits)}"
            )
        is_lost |= failed
    notes = [sentences.CROSS_VALIDATED(folds=how)]
    if failures:
        consequence = (
            f"The {is_lost[fold].sum():,} rows of those folds are left out of every model's "
            "scores, which may flatter them."
        )
        notes.append(_warn_or_refuse(failures, is_lost.mean(), consequence))
    return OutOfFold(risks=risks, fold=np.where(is_lost[fold], -1, fold), notes=notes)


def _read_folds(
    sample: Sample, frame: pd.DataFrame, folds: int | str, seed: int
) -> tuple[np.ndarray, list[Label], str]:
    """Each row's fold, the folds' names, and how they were made."""
    if isinstance(folds, str):
        values = column(frame, folds).iloc[sample.positions]
        refuse_rows(values.isna().to_numpy(), values.index, f"The fold {folds!r} is missing")
        fold, names = levels(values)
        if len(names) < 2:
            raise ValueError(f"{folds!r} has one value, so it makes no folds. Pass folds=10.")
        if sample.is_split_by(fold):
            raise ValueError(
                f"{folds!r} puts rows of one cluster in different folds, so each would help to "
                "predict the others. Pass a number as folds=, which keeps clusters whole."
            )
        return fold, names, f"{len(names)} folds by {folds}"
    check_whole("folds", folds, 2)
    if sample.unit_counts is not None and (sample.unit_counts > 1).any():
        raise ValueError(
            "Random folds cannot part the subjects that one row counts. Write the rows out, with "
            "data.loc[data.index.repeat(counts)], and fit those."
        )
    units = "rows" if sample.units is None else "clusters"
    if folds > sample.n_units:
        raise ValueError(f"folds={folds} is more than the {sample.n_units:,} {units}. Use fewer.")
    how = f"{folds} random folds of {units}, seed {seed}"
    return random_folds(sample, folds, seed), list(range(1, folds + 1)), how


def optimism_of(
    models: Mapping[Label, Refittable], horizons: list[Horizon], count: int, seed: int
) -> tuple[dict[Label, np.ndarray], list[Note]]:
    """Harrell's optimism: the mean of a refit's scores on its resample less those on the data.

    Each model gets an array of (times, measures), with the measures ordered as `AS_COMPUTED`.
    """
    study = horizons[0].study
    weights = list(dict.fromkeys(x for each in horizons for x in each.parents))
    ends = np.cumsum([len(x.value) for x in weights[:-1]])
    gaps = {name: np.full((count, len(horizons), len(AS_COMPUTED)), np.nan) for name in models}
    reasons: dict[Label, str] = {}
    for first in range(0, count, _RESAMPLES_AT_ONCE):
        numbers = range(first, min(first + _RESAMPLES_AT_ONCE, count))
        mass, _ = study.sample.draw(seed, numbers, "multinomial")
        drawn = refit(join(*weights), mass).values
        for name, model in models.items():
            refits = model.refit(mass)
            for b, state, own in zip(numbers, refits.values, drawn, strict=True):
                if np.isnan(risks := model.rule.risks_from(state)).any():
                    reasons.setdefault(name, _diagnosis(refits))
                    continue
                inputs = dict(zip(weights, np.split(own, ends), strict=True))
                gaps[name][b] = [_optimism(x, risks[:, k], inputs) for k, x in enumerate(horizons)]
    notes = [sentences.OPTIMISM(refits=count, seed=seed)]
    lost = {name: np.isnan(x[:, :, 0]).any(1) for name, x in gaps.items()}
    otherwise = "they drew nobody who was followed to the horizon, or censoring= failed."
    if failures := [
        f"{name!r} failed in {x.sum():,} of {count:,} refits: {reasons.get(name, otherwise)}"
        for name, x in lost.items()
        if x.any()
    ]:
        consequence = "They are left out, so the correction may be too small."
        notes.append(_warn_or_refuse(failures, max(x.mean() for x in lost.values()), consequence))
    return {name: np.ma.masked_invalid(x).mean(0).filled(np.nan) for name, x in gaps.items()}, notes


def _optimism(horizon: Horizon, risk: np.ndarray, drawn: Mapping[Stage, np.ndarray]) -> np.ndarray:
    if np.isnan(drawn[horizon.inverse]).any():
        return np.full(len(AS_COMPUTED), np.nan)
    stages = horizon.measures(risk, np.zeros(len(risk), int))
    return np.concatenate([x.compute(*(drawn[y] for y in x.parents)) - x.value for x in stages])


def _diagnosis(refits: Replicates) -> str:
    reasons = "; ".join(failure_reasons(refits.findings))
    return f"{reasons or 'the other rows lack a whole stratum'}. {_REMEDY}"


def _warn_or_refuse(failures: list[str], share_lost: float, consequence: str) -> Note:
    if share_lost > 0.5:
        raise ValueError(f"Too few refits are left to validate with. {' '.join(failures)}")
    return sentences.warned(" ".join([*failures, consequence]))
