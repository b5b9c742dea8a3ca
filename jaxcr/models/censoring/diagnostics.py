"""What curves say of their censoring weights: their size, and signs that the model cannot serve."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.messages import listing, warn
from jaxcr.models.censoring.model import LARGE_WEIGHT
from jaxcr.models.censoring.reasons import Reason
from jaxcr.models.censoring.weighted_counts import CurveWeights

_MANY_EXPECTED = 10  # so many leavers are not absent by chance
_MANY_LATER = 0.05  # of all events
_MOST_GROUPS = 4  # with more, one summary serves them all


def weight_notes(
    weights: CurveWeights, by_cause: Sequence[Sequence[Reason]], groups: Sequence[Label]
) -> list[Note]:
    """Describe the weights, and warn where needed. `by_cause` has each cause's curve's reasons."""
    study = weights.study
    at_exit = {x: _log_weight_at_exit(weights, x) for x in set(map(tuple, by_cause))}
    log_weight = np.max(list(at_exit.values()), 0)
    for code, reasons in enumerate(by_cause, start=1):
        log_weight = np.where(study.event == code, at_exit[tuple(reasons)], log_weight)
    if (is_large := (study.event > 0) & (log_weight > np.log(LARGE_WEIGHT))).any():
        warn(
            f"An event has a censoring weight of {np.exp(log_weight[is_large].max()):,.0f}, so the "
            f"late risks rest on few rows. Weights pass {LARGE_WEIGHT} at time "
            f"{study.line.times[study.line.exit[is_large].min()]:g}."
        )
    for reason in dict.fromkeys(x for reasons in by_cause for x in reasons):
        _warn_of_absent(weights, reason, groups)
    notes = [_sizes(weights, np.exp(log_weight[study.places]), groups)]
    if (rows := study.histories) is not None and (gaps := (rows.previous >= 0) & ~rows.joins).any():
        notes.append(sentences.GAPS(gaps=int(gaps.sum())))
    return notes


def _log_weight_at_exit(weights: CurveWeights, reasons: Sequence[Reason]) -> np.ndarray:
    """−log G for each padded row, just before its run ends."""
    study = weights.study
    is_last = study.pad(study.is_censored, False) | (study.event > 0)
    log_weight = np.zeros(study.sample.capacity)
    for reason in reasons:
        log_weight += _accrued(reason, reason.slots(study.line.exit - is_last, reason.group))
    if (runs := weights.runs) is not None:
        log_weight[runs.order] = np.bincount(runs.labels, log_weight[runs.order])[runs.labels]
    return log_weight


def _accrued(reason: Reason, slots: np.ndarray) -> np.ndarray:
    """Each padded row's cumulative hazard from its entry through that slot."""
    (cumulative, relative), first = reason.hazard, reason.leaving.stayers.first
    return (cumulative[slots] - (0 if first is None else cumulative[first])) * relative


def _sizes(weights: CurveWeights, values: np.ndarray, groups: Sequence[Label]) -> Note:
    study = weights.study
    is_last = study.is_censored | (study.outcome.event > 0)

    def summary(chosen: np.ndarray) -> str:
        own, counts = values[chosen], study.frequencies[chosen]
        own, counts = (x[np.argsort(own)] for x in (own, counts))
        ranks = np.searchsorted(counts.cumsum(), np.array([0.5, 0.99, 1]) * counts.sum())
        return ", ".join(f"{x:.3g}" for x in own[ranks])

    text = summary(is_last)
    if 1 < len(groups) <= _MOST_GROUPS:
        masks = {x: is_last & (weights.codes == k) for k, x in enumerate(groups)}
        text = "; ".join(f"{summary(x)} for {listing([k])}" for k, x in masks.items() if x.any())
    return sentences.WEIGHT_SIZES(sizes=text)


def _warn_of_absent(weights: CurveWeights, reason: Reason, groups: Sequence[Label]) -> None:
    """A reason of one arm alone, as among clones, is diluted by a model of both arms."""
    study, codes = weights.study, weights.codes
    hazards = _accrued(reason, np.asarray(reason.leaving.stayers.last))[study.places]
    expected = np.bincount(codes, -np.expm1(-hazards) * study.frequencies)
    is_absent = (np.bincount(codes, reason.leaves[study.places]) == 0) & (expected > _MANY_EXPECTED)
    if reason.side and is_absent.any():
        warn(
            f"Nobody in the group {listing(compress(groups, is_absent))} leaves "
            f"through {reason.name}, but its model expects many to, so the weights are wrong. "
            "Name the groups' column in censoring_groups= too."
        )


def ended_notes(weights: CurveWeights, reasons: Sequence[Reason]) -> list[Note]:
    """Where a censoring group runs out within a curve, no weight can stand for it."""
    study, curves = weights.study, np.arange(weights.codes.max() + 1)
    exits, is_event = study.line.exit[study.places], study.outcome.event > 0
    ends = np.full(len(curves), len(study.line.times))
    for reason in reasons:
        rows = np.flatnonzero(reason.leaves_none[study.places])
        np.minimum.at(ends, weights.codes[rows], exits[rows])
    is_later = is_event & (exits > ends[weights.codes])
    if weights.model.groups is None or not is_later.any():
        return []
    message = (
        f"At time {study.line.times[ends[weights.codes[is_later]].min()]:g} the last of a "
        "censoring group leave, and no weight can stand for them. Ask for no later risk, or merge "
        "the groups."
    )
    if study.frequencies[is_later].sum() > _MANY_LATER * study.frequencies[is_event].sum():
        warn(message)
    return [sentences.WARNED(warning=message)]
