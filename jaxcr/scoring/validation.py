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
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Stage, join
from jaxcr.memory import check_fits
from jaxcr.messages import check_whole, listing
from jaxcr.models.study.study import Study
from jaxcr.scoring.measures import AS_COMPUTED, Horizon
from jaxcr.scoring.refitting import Refittable, RefittedFit

_RESAMPLES_AT_ONCE = 32
_MOST_REASONS = 3
_REMEDY = "Merge rare levels or drop rare terms, which a part of the rows cannot estimate."


class OutOfFold(NamedTuple):
    risks: dict[Label, np.ndarray]
    fold: np.ndarray  # -1 in a fold for which some model failed
    notes: list[Note]


def out_of_fold(
    models: Mapping[Label, Refittable],
    study: Study,
    frame: pd.DataFrame,
    folds: int | str,
    seed: int,
) -> OutOfFold:
    fold, names, how = _read_folds(study.sample, frame, folds, seed)
    fits = [x for x in models.values() if isinstance(x, RefittedFit)]
    if fits and study.sample.units is None and not isinstance(folds, str):
        # Assign folds in the fit's row order, so that sorting the table changes no fold.
        fold = fold[np.argsort(fits[0].order)]
    check_fits(
        32 * len(names) * study.sample.capacity, f"{len(names):,} folds", "Ask for fewer folds."
    )
    mass, fold = training_mass(study.sample, fold), fold[study.places]
    risks, failures, is_lost = {}, [], np.zeros(len(names), bool)
    for name, model in models.items():
        risks[name] = model.held_out(mass, fold)
        failed = np.bincount(fold, np.isnan(risks[name]).any(1), len(names)) > 0
        if failed.any():
            which = listing(x for x, lost in zip(names, failed, strict=True) if lost)
            failures.append(
                f"{name!r} failed in {failed.sum()} of {len(names)} folds ({which}): "
                f"{_diagnosis(model)}"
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
            for b, risks, own in zip(numbers, model.resampled(mass), drawn, strict=True):
                if np.isnan(risks).any():
                    reasons.setdefault(name, _diagnosis(model))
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


def _diagnosis(model: Refittable) -> str:
    reasons = "; ".join(list(model.reasons)[:_MOST_REASONS])
    return f"{reasons or 'the other rows lack a whole stratum'}. {_REMEDY}"


def _warn_or_refuse(failures: list[str], share_lost: float, consequence: str) -> Note:
    if share_lost > 0.5:
        raise ValueError(f"Too few refits are left to validate with. {' '.join(failures)}")
    return sentences.warned(" ".join([*failures, consequence]))
