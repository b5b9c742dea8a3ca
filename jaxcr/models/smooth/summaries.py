"""A smooth model's hazard ratios: at given times, or summarised by either method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcr.core.numerics import Tree, take
from jaxcr.display import sentences
from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.programs.kernels import Resident
from jaxcr.engine.programs.shapes import pad, slot_capacity
from jaxcr.engine.stages import Computed, Stage
from jaxcr.engine.types import Function
from jaxcr.messages import check_choice, warn
from jaxcr.models.smooth import proportional
from jaxcr.models.smooth.contrasts import Contrast, Profile, contrast_of
from jaxcr.models.smooth.model import ProfileCurves, SmoothModel, positive, truncation
from jaxcr.models.study.start import is_after
from jaxcr.models.study.times import read_times, since
from jaxcr.results.confidence import LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.labels import label_grid

_MOST_EXTRAPOLATED = 0.1
_METHODS = ("mean", "proportional")


@dataclass(frozen=True)
class HazardRatio:
    """By kind, cause and time; or, given the rows of events, the geometric mean at their times."""

    route: ProfileCurves
    one_at_a_time = True  # a replicate alone fills the processor's cache

    def __call__(self, data: Tree, params: Array, weight: Array) -> Array:
        shared, start, (reference, changed), is_last, times, events = data
        share = weight * is_last / (weight @ is_last)

        def hazards(*profile: Array) -> Array:
            return self.route.log_hazards(params, profile, shared, start, times)

        pairs = zip(reference, changed, strict=True)
        before, after = jax.vmap(hazards)(*(jnp.stack([share @ x, share @ y]) for x, y in pairs))
        log_ratio = after - before
        if events is not None:
            places, is_real = events
            own = take(weight, places) * is_real
            log_ratio = log_ratio @ own / own.sum()
        return self.route.checked(params, jnp.exp(log_ratio).ravel())


def over_time(
    model: SmoothModel, optimum: Stage, term: str, at: Profile | None, times: ArrayLike
) -> Definition:
    contrast = contrast_of(model, term, at, row_by_row=False)
    times = positive(read_times(times, start=model.start))
    data = (*_profiles(model, contrast, times.max()), times, None)
    labels = _labels(model).merge(label_grid(time=times), "cross")
    return replace(_ratios(model, optimum, contrast, None, HazardRatio, data), labels=labels)


def summary(
    model: SmoothModel,
    optimum: Stage,
    term: str,
    at: Profile | None,
    method: str | None,
    prior: str | None,
    is_constant: bool = False,
) -> Definition:
    """The mean is Lau's summary, but it can explode. The proportional one checks it.

    A cause-specific ratio that `is_constant` in time needs no check.
    """
    if method is not None:
        check_choice("method", method, _METHODS)
    doubts = _extrapolations(model)
    if method != "proportional" and is_constant:
        return _mean(model, optimum, contrast_of(model, term, at, row_by_row=False))
    contrast = contrast_of(model, term, at, row_by_row=True)
    data = proportional.compared(model, optimum.value, contrast, _designs(model, contrast))
    steady = _ratios(
        model, optimum, contrast, "proportional", proportional.ProportionalRatios, data
    )
    if method == "proportional" or (method is None and (prior is not None or doubts)):
        return steady
    mean = _mean(model, optimum, contrast_of(model, term, at, row_by_row=False))
    gaps = np.abs(np.log(np.maximum(mean.stage.value / steady.stage.value, 1e-300)))
    is_close = (gaps < _least_errors(model, contrast)).all()
    disagreements = [] if is_close else _disagreement(mean, steady, term)
    notes = [sentences.WARNED(warning=x) for x in disagreements]
    if method is None and disagreements:
        return replace(steady, notes=(*steady.notes, *notes))
    for message in (*doubts, *disagreements):
        warn(message)
    return replace(mean, notes=(*mean.notes, *notes))


def _mean(model: SmoothModel, optimum: Stage, contrast: Contrast) -> Definition:
    study, rows = model.study, np.flatnonzero(_later_events(model))
    size = slot_capacity(len(rows), study.sample.capacity, (1 / 4, 1 / 2, 3 / 4, 1, 2))
    events = pad(study.places[rows].astype(np.int32), size), pad(np.ones(len(rows)), size, 0)
    times = pad(study.outcome.time[rows], size)
    data = (*_profiles(model, contrast, times.max()), times, events)
    return _ratios(model, optimum, contrast, "mean", HazardRatio, data)


def _later_events(model: SmoothModel) -> np.ndarray:
    """Each row's event code, or 0 if it ends by the start."""
    outcome = model.study.outcome
    return outcome.event * is_after(outcome.time, model.start or 0)


def _profiles(model: SmoothModel, contrast: Contrast, last: float) -> Tree:
    return model.shared(last), truncation(model.start), _designs(model, contrast), model.is_last


def _designs(model: SmoothModel, contrast: Contrast) -> list[tuple[np.ndarray, ...]]:
    designs = [tuple(model.study.pad(x, 0) for x in model.encode(y)) for y in contrast.tables]
    if all(map(np.array_equal, *designs)):
        raise ValueError(
            f"The model does not tell apart the two sides of this contrast: {contrast.words}. If "
            "the formula cuts that column, make the cut a column of the data, and ask for it."
        )
    return designs


def _labels(model: SmoothModel) -> pd.DataFrame:
    return label_grid(kind=model.kinds, cause=model.names)


def _ratios(
    model: SmoothModel,
    optimum: Stage,
    contrast: Contrast,
    method: str | None,
    function: Callable[[ProfileCurves], Function],
    data: Tree,
) -> Definition:
    study, resident = model.study, Resident(data)
    stages = [Computed(function(x), resident, optimum, study.weight) for x in model.routes]
    return Definition(
        labels=_labels(model),
        stage=stages[0] if len(stages) == 1 else quick_or_direct(*stages),
        sample=study.sample,
        quantity=Quantity(since("Hazard ratio", model.start), LOG, 1.0),
        notes=(
            sentences.CONTRAST(contrast=contrast.words),
            *[sentences.MEAN_SUMMARY()] * (method == "mean"),
            *[sentences.PROPORTIONAL_SUMMARY(model=model.noun)] * (method == "proportional"),
        ),
    )


def _least_errors(model: SmoothModel, contrast: Contrast) -> np.ndarray:
    """The errors of the log ratios if the exposure were unrelated to all else: 1/(sd·√events).

    Summaries that differ by less lie well within the 95% limits, whose programs are then spared.
    Clusters and estimated weights can give smaller errors than that.
    """
    study = model.study
    if study.clustered or study.estimated:
        return np.zeros(1)
    counts = study.event_counts()
    events = counts[model.codes] + counts[len(study.outcome.causes) + 1 :].sum()
    return np.tile(1 / (contrast.deviation * np.sqrt(events)), len(model.kinds))


def _disagreement(mean: Definition, steady: Definition, term: str) -> list[str]:
    """A message on the mean ratio that lies farthest outside the other summary's 95% limits."""
    table, values = steady.tidy(steady.every_row), mean.stage.value
    with np.errstate(all="ignore"):
        outside = np.fmax(table["conf_low"] / values, values / table["conf_high"])
    outside = outside.mask(np.isnan(values) & table["conf_low"].notna(), np.inf)
    if not (outside > 1).any():
        return []
    worst = int(outside.idxmax())
    row = table.iloc[worst]
    return [
        f'For {term}, the summaries disagree: method="mean" puts the '
        f"{row['kind'].replace('_', '-')} ratio of cause {row['cause']} at {values[worst]:.3g}, "
        f'and method="proportional" at {row["estimate"]:.3g} ({row["conf_low"]:.3g}, '
        f"{row['conf_high']:.3g}). The ratio changes with time: ask for times=."
    ]


def _extrapolations(model: SmoothModel) -> list[str]:
    """The mean covers every cause's event times, where one cause may long have ended."""
    study, event = model.study, _later_events(model)
    outcome, weight, messages = study.outcome, study.weight.value[study.places], []
    for code, cause in zip(model.codes, model.names, strict=True):
        if not len(own := outcome.time[event == code]):
            raise ValueError(
                f"Cause {cause!r} has no event after time {model.start:g}, so there is no ratio to "
                "summarise. Choose an earlier start=, or ask for times=."
            )
        outside = (outcome.time < own.min()) | (outcome.time > own.max())
        share = np.average(outside, weights=weight * (event > 0))
        if share > _MOST_EXTRAPOLATED:
            messages.append(
                f"The summary ratio of cause {cause!r} rests on extrapolation: {share:.0%} of all "
                f"event times lie outside its own, {own.min():g} to {own.max():g}. Use "
                'method="proportional", or ask for times= within them.'
            )
    return messages
