"""A saved Cox or Fine–Gray model, as the baselines that a fit's own predictions read."""

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import Grid
from jaxcr.data.files.strict_json import Field
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.formulas.outcome import MAX_CAUSES
from jaxcr.data.trees.rows import Inputs, RowProblem, TreeFactor, TreeRows
from jaxcr.engine.rowwise import RowFunction
from jaxcr.engine.stages import Constant
from jaxcr.models.hazards import prediction
from jaxcr.models.hazards.prediction import Baselines, Hazard
from jaxcr.models.hazards.schedule import Effect, Schedule, TimeFunction
from jaxcr.models.saved.predictors import Design, Patients, Predictor, Rule, end_in
from jaxcr.models.states.prediction import state_predictor
from jaxcr.models.study.start import is_after

_MAX_STRATA, _MAX_STRATUM_COLUMNS = 100_000, 20


class Hazards(Rule):
    def __init__(self, document: Field, design: Design) -> None:
        self.design, predictors = design, design.predictors
        if [x.cause for x in predictors] != list(range(len(design.causes))):
            document["predictors"].refuse("must have one item for each cause, in their order")
        entries = document["baselines"].items(1, _MAX_STRATA)
        has_states = document["model"].value == "multistate"
        for entry in entries:
            entry.has_keys(
                "stratum", "end", "ends_censored", "time", "hazard", *["states"] * has_states
            )
        self._read_strata(document, entries)
        if has_states:
            self._read_states(document["states"], entries)
        self.ends = np.array([end_in(x["end"]) for x in entries])
        times, stratum, rank, hazard = _steps(entries, len(predictors))
        functions = [_Table(x, times) for x in document["time_functions"].items(0, 100)]
        causes = []
        for predictor, sizes in zip(predictors, hazard, strict=True):
            # The offset is one more effect, with a coefficient of 1.
            estimates = np.append(predictor.estimates, [1.0] * (predictor.offset is not None))
            causes.append(
                Hazard(
                    schedule=_schedule(predictor, functions),
                    has_offset=False,
                    transform=estimates[:, None],
                    parameters=Constant(np.ones(1)),
                    increments=Constant(np.pad(sizes[sizes > 0], 1)),
                    grid=Grid(stratum[sizes > 0], rank[sizes > 0], len(times), int),
                )
            )
        self.is_fine_gray = document["model"].value == "fine_gray"
        self.baselines = Baselines(
            causes=causes,
            times=times,
            ends=self.ends,
            anyone_left=np.array([x["ends_censored"].flag() for x in entries]),
            is_fine_gray=self.is_fine_gray,
            has_every_cause=document["has_every_cause"].flag(),
        )

    def _read_strata(self, document: Field, entries: list[Field]) -> None:
        factors = self.design.inputs.factors
        self.names = [x.choice(factors) for x in document["strata"].items(0, _MAX_STRATUM_COLUMNS)]
        places = [{label: k for k, label in enumerate(factors[x].levels)} for x in self.names]
        codes = np.zeros((len(entries), len(places)), int)
        for row, entry in zip(codes, entries, strict=True):
            labels = entry["stratum"].items(len(places), len(places))
            row[:] = [known.get(x.label(), -1) for known, x in zip(places, labels, strict=True)]
        if (codes < 0).any() or len(set(map(tuple, codes.tolist()))) < len(codes):
            document["baselines"].refuse("must have distinct strata, of their factors' levels")
        self.strata = pd.MultiIndex.from_arrays(codes.T) if self.names else None

    def _read_states(self, field: Field, entries: list[Field]) -> None:
        field.has_keys("column", "labels", "merged", "transitions")
        self.states = labels = field["labels"].labels(1, MAX_CAUSES)
        places = {label: k for k, label in enumerate(labels)}

        def place(label: Field) -> int:
            if label.label() not in places:
                label.refuse("is not among the states")
            return places[label.value]

        size = len(self.design.causes)
        pairs = field["transitions"].items(size, size)
        self.pairs = np.array([[place(x) for x in pair.items(2, 2)] for pair in pairs])
        named = dict(zip(labels, labels, strict=True))
        for pair in field["merged"].items(0, 10 * MAX_CAUSES):
            label, state = pair.items(2, 2)
            named[label.label()] = state.label()
        Field(list(named), field["merged"].place).labels()
        name = field["column"].text()
        tree = ("map", ("column", name), tuple(named), tuple(named.values()))
        self.state = Inputs(
            {name: ColumnType("label", list(named))}, {name: TreeFactor(tree, labels)}
        )
        self.may_start = np.zeros((len(entries), len(labels)), bool)
        for row, entry in zip(self.may_start, entries, strict=True):
            row[[place(x) for x in entry["states"].items(0, len(labels))]] = True

    def place(
        self, rows: TreeRows, frame: pd.DataFrame, kind: str
    ) -> tuple[np.ndarray, np.ndarray]:
        strata, states = super().place(rows, frame, kind)
        if self.strata is not None:
            codes = pd.MultiIndex.from_arrays([rows.codes[name] for name in self.names])
            strata = self.strata.get_indexer(codes)
            remedy = "Use its own combinations."
            rows.mark(RowProblem(strata < 0, "The model has no such stratum", remedy))
        if self.states is not None and kind == "cif":
            named = TreeRows(self.state, frame)
            for problem in named.problems:
                rows.mark(problem)
            (states,) = named.codes.values()
            text = "Nobody of that stratum was ever in that state"
            rows.mark(
                RowProblem(~self.may_start[strata, states], text, "Start from another state.")
            )
        return strata, states

    def request(
        self, patients: Patients, times: np.ndarray, kind: str, start: float | None
    ) -> RowFunction:
        start = start if self._has_steps_by(start) else None
        columns = [x.schedule.columns for x in self.baselines.causes]
        covariates = prediction.padded_covariates(patients.matrix, columns, 0)
        request = prediction.step_request(
            self.baselines, *covariates, patients.strata, times, kind, start
        )
        if self.states is None or kind != "cif":
            return request
        return state_predictor(request, self.pairs, len(self.states), patients.states)

    def _has_steps_by(self, start: float | None) -> bool:
        return start is not None and not is_after(self.baselines.times[:1], start).all()

    def check_start(self, start: float, is_later: bool) -> None:
        is_partial = self.is_fine_gray and not self.baselines.has_every_cause
        if is_partial and (is_later or self._has_steps_by(start)):
            raise ValueError(
                f"A risk from time {start:g} needs a Fine–Gray model of every cause, and this one "
                "lacks some. Leave out start=."
            )

    def check_incidence(self, incidence: np.ndarray) -> None:
        if self.is_fine_gray:
            prediction.warn_of_sum(incidence)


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


class _Table(TimeFunction):
    """A function of time of which only the values at the event times are left."""

    def __init__(self, field: Field, needed: np.ndarray) -> None:
        field.has_keys("name", "time", "value")
        self.label = self.term = field["name"].text()
        self.times, self._program = field["time"].ascending(), None
        self.values = field["value"].numbers(len(self.times))
        if len(needed) > len(self.times) or not np.isin(needed, self.times).all():
            field["time"].refuse("must have every time of the baselines")


def _schedule(predictor: Predictor, functions: list[_Table]) -> Schedule:
    predictor.field.has_keys("cause", "coefficients", "offset")
    effects = []
    for field, column in zip(predictor.coefficients, predictor.columns, strict=True):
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
    if predictor.offset is not None:
        effects.append(Effect(name="", term="", column=predictor.offset))
    return Schedule(tuple(effects))
