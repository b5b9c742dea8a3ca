"""A mixture's hazard ratios: at given times, or summarised by either method."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.engine.fallback import quick_or_direct
from jaxcr.engine.kernels import Resident
from jaxcr.engine.stages import Computed, Stage
from jaxcr.engine.types import Function, Tree
from jaxcr.messages import check_choice, warn
from jaxcr.models.mixture import proportional
from jaxcr.models.mixture.layout import Layout
from jaxcr.models.mixture.model import MixtureModel, terms_of
from jaxcr.models.mixture.profiles import Profile, contrast_of
from jaxcr.models.mixture.quantities import HazardRatio, positive
from jaxcr.models.study.requests import read_times
from jaxcr.models.study.study import Study
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.intervals import LOG
from jaxcr.results.labels import label_grid

_MOST_EXTRAPOLATED = 0.1
_METHODS = {
    "mean": 'Summary by method="mean": the geometric mean over the event times.',
    "proportional": 'Summary by method="proportional": what Cox or Fine–Gray would find in data '
    "from this mixture.",
}


def default_method(study: Study, prior: str | None) -> str:
    return "proportional" if prior is not None or _extrapolations(study) else "mean"


def hazard_ratios(
    model: MixtureModel,
    optimum: Stage,
    term: str,
    *,
    times: ArrayLike | None,
    at: Profile | None,
    method: str | None,
) -> Definition:
    """Either `times` or `method` is None."""
    study = model.study
    if times is None:
        check_choice("method", method, _METHODS)
    contrast = contrast_of(model, term, at, row_by_row=method == "proportional")
    designs = [tuple(study.pad(x, 0) for x in model.encode(table)) for table in contrast.tables]
    if all(map(np.array_equal, *designs)):
        raise ValueError(
            f"The model does not tell apart the two sides of this contrast: {contrast.words}. If "
            "the formula cuts that column, make the cut a column of the data, and ask for it."
        )
    labels = label_grid(kind=["cause_specific", "subdistribution"], cause=study.outcome.causes)
    function: Callable[[Layout], Function] = HazardRatio
    if method == "proportional":
        function = proportional.ProportionalRatios
        data: Tree = proportional.compared(model, optimum.value, contrast, designs)
    else:
        events = None
        if times is None:
            for message in _extrapolations(study):
                warn(message)
            rows = np.flatnonzero(study.outcome.event)
            events = terms_of(
                study, model.data.origin, rows, np.ones(len(rows)), study.outcome.time[rows]
            )
            times = events.time
        else:
            times = positive(read_times(times))
            labels = labels.merge(label_grid(time=times), "cross")
        data = (model.data.origin, designs, model.data.is_last, times, events)
    parents = (Resident(data), optimum, study.weight)
    stage = quick_or_direct(
        *(Computed(function(x), *parents) for x in (model.layout.tabled, model.layout))
    )
    return Definition(
        labels=labels,
        stage=stage,
        sample=study.sample,
        quantity=Quantity("Hazard ratio", LOG, 1.0),
        notes=(f"For {contrast.words}.", *([] if method is None else [_METHODS[method]])),
    )


def _extrapolations(study: Study) -> list[str]:
    """The mean covers every cause's event times, where one cause may long have ended."""
    outcome, weight, messages = study.outcome, study.weight.value[study.places], []
    for code, cause in enumerate(outcome.causes, start=1):
        own = outcome.time[outcome.event == code]
        outside = (outcome.time < own.min()) | (outcome.time > own.max())
        share = np.average(outside, weights=weight * (outcome.event > 0))
        if share > _MOST_EXTRAPOLATED:
            messages.append(
                f"The summary ratio of cause {cause!r} rests on extrapolation: {share:.0%} of all "
                f"event times lie outside its own, {own.min():g} to {own.max():g}. Use "
                'method="proportional", or ask for times= within them.'
            )
    return messages
