"""Warnings and notes from a mixture's checks of fit, each with a remedy."""

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import timeline
from jaxcr.core.mixture.families import USERS_OWN
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.tables.columns import levels
from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.messages import plural
from jaxcr.models.mixture.checks.adequacy import Adequacy, Gap
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.smooth.model import coarse_times
from jaxcr.models.study.start import later_origin
from jaxcr.models.study.study import Study

_MOST_VISITS = 12
_MUCH_RISK = 0.05
_MUCH_CENSORING = 0.1
_EVENTS_A_PARAMETER = 20  # with fewer, Wald's limits cover visibly less than they should


def poor_fit(model: MixtureModel, adequacy: Adequacy | None) -> list[str]:
    """A warning of coarse times or of a misfit. A fit that failed has no `adequacy`."""
    gap = adequacy and adequacy.gap
    return _coarse_times(model, gap) or _misfit(model, gap)


def few_events_note(model: MixtureModel) -> list[Note]:
    events, size = model.study.event_counts()[1:].sum(), model.constraints.is_free.sum()
    if events >= _EVENTS_A_PARAMETER * size:
        return []
    return [sentences.FEW_EVENTS(events=int(events), size=size)]


def before_entry(model: MixtureModel, adequacy: Adequacy | None, what: str) -> list[Note]:
    """A warning for an estimate that extrapolates to before the first entries."""
    if adequacy is None:
        return []
    entries = ("any entry", "all but a hundredth of the entries")
    for which, (time, risks) in zip(entries, adequacy.at_entry.items(), strict=False):
        if risks.sum() >= _MUCH_RISK:
            cause = int(risks.argmax())
            message = (
                f"{risks.sum():.0%} of the fitted risk, and "
                f"{risks[cause] / adequacy.eventual[cause]:.0%} of that of cause "
                f"{model.study.outcome.causes[cause]!r}, precedes {which}, at {time:g}. {what} on "
                "that extrapolation. Cause-specific hazards and their ratios do not. "
                + later_origin(max(adequacy.at_entry))
            )
            return [sentences.WARNED(warning=message)]
    return []


def after_follow_up(model: MixtureModel, adequacy: Adequacy | None) -> list[Note]:
    """A note for an estimate that extrapolates beyond follow-up."""
    study = model.study
    weight = (study.weight.value * model.data.is_last)[study.places]
    censored = np.average(study.outcome.event == 0, weights=weight)
    later = 0 if adequacy is None else 1 - adequacy.at_end.sum()
    if adequacy is None or max(censored, later) < _MUCH_CENSORING:
        return []
    return [sentences.EXTRAPOLATED(censored=censored, later=later, end=study.outcome.time.max())]


def rare_causes(model: MixtureModel) -> list[str]:
    """A warning for causes with no more events than their time distribution has parameters."""
    study, causes = model.study, model.study.outcome.causes
    events = study.event_counts()[1 : len(causes) + 1]
    sizes = np.zeros(len(causes), int)
    for block in model.layout.blocks:
        if block.parameter != "probability":
            sizes[block.cause] += model.n_own(block)
    rare = np.flatnonzero(events <= sizes)
    if not len(rare):
        return []
    counts = ", and ".join(
        f"cause {causes[j]!r} has {plural(events[j], 'event')} for {sizes[j]} parameters"
        for j in rare
    )
    merged = np.argsort(events, kind="stable")[: max(len(rare), 2)]
    remedy = 'Use fewer terms, or dists="exponential"'
    if len(causes) > len(merged):
        remedy = f"Merge causes, as with combine={_combine(study, sorted(merged))!r}"
    return [f"The data cannot settle this mixture: {counts}. {remedy}."]


def _combine(study: Study, merged: list[int]) -> dict[Label, list[Label]]:
    """A `combine=` that merges these causes, in the data's labels, keeping earlier merges."""
    members = {x: _labels(study, code) for code, x in enumerate(study.outcome.causes, start=1)}
    joined = [label for j in merged for label in members.pop(study.outcome.causes[j])]
    name = "other"
    while name in members:
        name += "s"
    return {x: own for x, own in members.items() if own != [x]} | {name: joined}


def _labels(study: Study, code: int) -> list[Label]:
    values = formulas.evaluate(_arguments(study).event, study.rows.table)
    found = levels(pd.Series(np.asarray(values)[study.outcome.event == code]))[1]
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in found]


def _arguments(study: Study) -> formulas.OutcomeArguments:
    return formulas.outcome_arguments(formulas.sides(study.formula, "")[0])


def _coarse_times(model: MixtureModel, gap: Gap | None) -> list[str]:
    study = model.study
    # Fewer than half as many at a time are not the likely cause of a gap.
    coarse = coarse_times(study, 1 if gap is None else 0.5)
    if study.outcome.interval is not None or not coarse:
        return []
    return [
        f"{coarse} "
        f"{'' if gap is None else _gap_in_words(model, gap) + ' '}If each event came since the "
        f"time before, fit {_interval_formula(study)!r}."
    ]


def _interval_formula(study: Study) -> str:
    """For the whole table, which the same `start=` will cut."""
    arguments, outcome = _arguments(study), (study.cut.whole if study.cut else study).outcome
    entry, time, event = arguments.entry, arguments.time, arguments.event
    if formulas.evaluate(time, study.rows.table).dtype.kind == "m":
        time = f"({time}).dt.total_seconds() / 86400"
    grid = np.union1d(0, timeline(outcome.time[outcome.event > 0]).times)
    steps = np.diff(grid)
    left = f"{time} - {steps.min():.12g}"
    if len(steps) <= _MOST_VISITS and np.ptp(steps) > 1e-6 * steps.min():
        ends, starts = ([float(f"{x:.12g}") for x in own] for own in (grid[1:], grid[:-1]))
        left = f"np.interp({time}, {ends}, {starts})"
    left, right = f"np.maximum({left}, {entry or 0})", time
    if not outcome.event.all():
        is_censored = f"np.isin({event}, {outcome.reasons})"
        left = f"np.where({is_censored}, {time}, {left})"
        right = f"np.where({is_censored}, np.inf, {time})"
    return f"Interval({f'{entry}, ' if entry else ''}{left}, {right}, {event}) ~ {study.right}"


def _misfit(model: MixtureModel, gap: Gap | None) -> list[str]:
    if gap is None:
        return []
    family = model.layout.families[gap.cause].name
    fault = "does not follow your distribution" if family == USERS_OWN else f"is not {family}"
    remedy = "Cox or Fine–Gray, which assume no distribution"
    if family != "gengamma":
        remedy = 'dists="gengamma"'
    return [
        f"{_gap_in_words(model, gap)} The likely cause is a time that {fault}. Look at "
        f".plot_fit(), and try {remedy}."
    ]


def _gap_in_words(model: MixtureModel, gap: Gap) -> str:
    period = f"from {gap.start:g} to {gap.time:g}" if gap.start else f"by {gap.time:g}"
    return (
        f"The fitted risk of cause {model.study.outcome.causes[gap.cause]!r} {period} is "
        f"{gap.fitted:.3f}, where Aalen–Johansen's is {gap.observed:.3f}, with an error of about "
        f"{gap.error:.3f}."
    )
