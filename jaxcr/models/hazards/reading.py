"""The baselines of a Cox or Fine–Gray model, read from its file."""

import numpy as np

from jaxcr.core.at_risk.timeline import Grid
from jaxcr.data.files.strict_json import Field
from jaxcr.engine.stages import Constant
from jaxcr.models.hazards.prediction import Baselines, StepHazard
from jaxcr.models.hazards.schedule import Effect, Schedule, TimeFunction
from jaxcr.models.saved.design import MAX_STRATA, LinearPredictor, TreeCoder
from jaxcr.models.saved.form import end_in


def baselines_in(document: Field, coder: TreeCoder) -> Baselines:
    predictors = coder.predictors
    if [x.cause for x in predictors] != list(range(len(coder.causes))):
        document["predictors"].refuse("must have one item for each cause, in their order")
    entries = document["baselines"].items(1, MAX_STRATA)
    has_states = document["model"].value == "multistate"
    if has_states and coder.chart is None:
        document["states"].refuse("must be an object")
    for entry in entries:
        entry.has_keys(
            "stratum", "end", "ends_censored", "time", "hazard", *["states"] * has_states
        )
    times, stratum, rank, hazard = _steps(entries, len(predictors))
    functions = [_TabulatedFunction(x, times) for x in document["time_functions"].items(0, 100)]
    causes = [
        StepHazard(
            schedule=_schedule(predictor, functions),
            side=predictor.side,
            transform=predictor.estimates[:, None],
            parameters=Constant(np.ones(1)),
            increments=Constant(np.pad(sizes[sizes > 0], 1)),
            grid=Grid(stratum[sizes > 0], rank[sizes > 0], len(times), int),
        )
        for predictor, sizes in zip(predictors, hazard, strict=True)
    ]
    return Baselines(
        causes=causes,
        centre=None,
        times=times,
        ends=np.array([end_in(x["end"]) for x in entries]),
        anyone_left=np.array([x["ends_censored"].flag() for x in entries]),
        is_fine_gray=document["model"].value == "fine_gray",
        has_every_cause=document["has_every_cause"].flag(),
    )


def _steps(entries: list[Field], n_causes: int) -> tuple[np.ndarray, ...]:
    """The times of all strata, and each step's stratum, rank among them, and size by cause.

    After `times=`, several steps have one time. It then repeats, to keep their order.
    """
    times, sizes = [], []
    for entry in entries:
        times.append(entry["time"].ascending(may_repeat=True))
        sizes.append([x.numbers(len(times[-1])) for x in entry["hazard"].items(n_causes, n_causes)])
        if np.min([times[-1], *sizes[-1]], initial=0) < 0:
            entry.refuse("has a negative time or hazard")
    repeat = np.concatenate([np.arange(len(x)) - np.searchsorted(x, x) for x in times])
    # Complex numbers sort by their real part, and then by the other.
    keys, rank = np.unique(np.concatenate(times) + 1j * repeat, return_inverse=True)
    stratum = np.repeat(np.arange(len(times)), [len(x) for x in times])
    return keys.real.copy(), stratum, rank, np.hstack(sizes)


class _TabulatedFunction(TimeFunction):
    """A function of time of which only the values at the event times are left."""

    def __init__(self, field: Field, needed: np.ndarray) -> None:
        field.has_keys("name", "time", "value")
        self.label = self.term = field["name"].text()
        self.times, self._program = field["time"].ascending(), None
        self.values = field["value"].numbers(len(self.times))
        if len(needed) > len(self.times) or not np.isin(needed, self.times).all():
            field["time"].refuse("must have every time of the baselines")


def _schedule(predictor: LinearPredictor, functions: list[_TabulatedFunction]) -> Schedule:
    predictor.field.has_keys("cause", "coefficients", "offset")
    effects = []
    for field, column in zip(predictor.coefficients, predictor.side.columns, strict=True):
        form = "time_function" if field["period"].is_null else "period"
        field.has_keys("term", "estimate", "centre", "value", optional=[form])
        start, stop, function = -np.inf, np.inf, None
        if not field["period"].is_null:
            first, last = field["period"].items(2, 2)
            start = start if first.is_null else first.number(0)
            stop = stop if last.is_null else last.number(max(start, 0))
        elif not field[form].is_null:
            if type(place := field[form].value) is not int or not 0 <= place < len(functions):
                field[form].refuse("must be a position among time_functions, from 0")
            function = functions[place]
        effects.append(
            Effect(name="", term="", column=column, start=start, stop=stop, function=function)
        )
    if {x.start for x in effects} - {-np.inf} - {x.stop for x in effects}:
        predictor.field.refuse("has a period that starts where none stops")
    return Schedule(tuple(effects))
