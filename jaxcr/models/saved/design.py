"""How a saved model codes new rows: by the trees of its linear predictors, strata and states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Field, Literal
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.formulas.outcome import MAX_CAUSES
from jaxcr.data.trees.language import Checker, Tree
from jaxcr.data.trees.rows import Inputs, RowProblem, TreeFactor, TreeRows
from jaxcr.memory import check_fits
from jaxcr.models.prediction.coding import Coder, Patients, RightSide
from jaxcr.models.study.states import Chart
from jaxcr.results.labels import label_array

MAX_STRATA = 100_000
_MAX_COEFFICIENTS, _MAX_STRATUM_COLUMNS = 100_000, 20


class LinearPredictor(NamedTuple):
    """An item of a file's `predictors`."""

    cause: int
    field: Field  # for the keys that only some models have
    terms: list[str]
    estimates: np.ndarray
    side: RightSide  # with a column for each coefficient

    @property
    def coefficients(self) -> list[Field]:
        return self.field["coefficients"].items()

    def slopes(self, *more_keys: str) -> RightSide:
        """The side without its intercept, for a predictor whose effects must be constant."""
        self.field.has_keys("cause", "coefficients", "offset", *more_keys)
        for coefficient in self.field["coefficients"].items(1):
            coefficient.has_keys("term", "estimate", "value")
        if (first := self.coefficients[0]["value"]).value != 1:
            first.refuse("must be 1, for the intercept")
        return self.side._replace(columns=self.side.columns[1:])


class TreeCoder(Coder):
    """Its matrix has a column for each distinct term, less its centre, and for each offset."""

    def __init__(
        self, document: Field, causes: list[Literal], checker: Checker, inputs: Inputs
    ) -> None:
        self.causes, self.inputs, self._checker = causes, inputs, checker
        self._columns: dict[tuple[Tree, float], tuple[int, str]] = {}
        fields = document["predictors"].items(1, 4 * MAX_CAUSES)
        self.predictors = [self._predictor(x) for x in fields]
        self._strata_names: list[str] = []
        self._state, self.chart = Inputs({}, {}), None
        if not document["baselines"].is_null:
            entries = document["baselines"].items(1, MAX_STRATA)
            self._read_strata(document, entries)
            if not document["states"].is_null:
                self.chart = self._read_states(document["states"], entries)

    @property
    def variables(self) -> list[str]:
        return list(self.inputs.columns)

    def columns(self, chart: Chart | None) -> dict[str, ColumnType]:
        """The type of each column that a row needs."""
        return {**self.inputs.columns, **(self._state.columns if chart else {})}

    def labels(self) -> pd.DataFrame:
        """Those of the coefficients."""
        owners = np.repeat(range(len(self.predictors)), [len(x.terms) for x in self.predictors])
        labels = {"cause": [self.causes[x.cause] for x in self.predictors]}
        if not self.predictors[0].field["parameter"].is_null:
            labels["parameter"] = [x.field["parameter"].text() for x in self.predictors]
        terms = label_array([name for x in self.predictors for name in x.terms])
        return pd.DataFrame(
            {key: label_array(x).take(owners) for key, x in labels.items()} | {"term": terms}
        )

    def code(self, frame: pd.DataFrame, chart: Chart | None = None) -> Patients:
        rows, patients = self.read(frame, chart)
        rows.refuse()
        return patients

    def read(self, frame: pd.DataFrame, chart: Chart | None = None) -> tuple[TreeRows, Patients]:
        """Like `code`, but a row that cannot be predicted is only marked, in `TreeRows`."""
        n_arrays = len(self._columns) + len(self.inputs.columns) + len(self.inputs.factors)
        check_fits(
            24 * len(frame) * n_arrays,
            f"The {len(self._columns):,} terms of {len(frame):,} rows",
            "Predict for fewer at a time.",
        )
        rows = TreeRows(self.inputs, frame)
        matrix = np.empty((len(frame), len(self._columns)), order="F")
        for (tree, centre), (position, name) in self._columns.items():
            np.subtract(rows.numbers(name, tree), centre, out=matrix[:, position])
        strata = states = np.zeros(len(frame), int)
        if self._strata_names:
            codes = pd.MultiIndex.from_arrays([rows.codes[name] for name in self._strata_names])
            strata, remedy = self._strata.get_indexer(codes), "Use its own combinations."
            rows.mark(RowProblem(strata < 0, "The model has no such stratum", remedy))
        if chart is not None:
            named = TreeRows(self._state, frame)
            for problem in named.problems:
                rows.mark(problem)
            (states,), remedy = named.codes.values(), "Start from another state."
            text = "Nobody of that stratum was ever in that state"
            rows.mark(RowProblem(~self._may_start[strata, states], text, remedy))
        return rows, Patients(matrix, strata, states)

    def _predictor(self, field: Field) -> LinearPredictor:
        if (cause := field["cause"].label()) not in self.causes:
            field["cause"].refuse("is not among the causes")
        coefficients = field["coefficients"].items(0, _MAX_COEFFICIENTS)
        terms, columns = [x["term"].text() for x in coefficients], []
        for name, x in zip(terms, coefficients, strict=True):
            centre = 0 if x["centre"].is_null else x["centre"].number()
            columns.append(self._column(name, x["value"], centre))
        offset = None if field["offset"].is_null else self._column("offset", field["offset"], 0)
        estimates = np.array([x["estimate"].number() for x in coefficients])
        side = RightSide(np.array(columns, int), offset)
        return LinearPredictor(self.causes.index(cause), field, terms, estimates, side)

    def _column(self, name: str, tree: Field, centre: float) -> int:
        key = (self._checker.tree(tree), centre)
        return self._columns.setdefault(key, (len(self._columns), name))[0]

    def _read_strata(self, document: Field, entries: Sequence[Field]) -> None:
        factors, fields = self.inputs.factors, document["strata"].items(0, _MAX_STRATUM_COLUMNS)
        self._strata_names = names = [x.choice(factors) for x in fields]
        places = [{label: k for k, label in enumerate(factors[x].levels)} for x in names]
        codes = np.zeros((len(entries), len(places)), int)
        for row, entry in zip(codes, entries, strict=True):
            labels = entry["stratum"].items(len(places), len(places))
            row[:] = [known.get(x.label(), -1) for known, x in zip(places, labels, strict=True)]
        if (codes < 0).any() or len(set(map(tuple, codes.tolist()))) < len(codes):
            document["baselines"].refuse("must have distinct strata, of their factors' levels")
        if names:
            self._strata = pd.MultiIndex.from_arrays(codes.T)

    def _read_states(self, field: Field, entries: Sequence[Field]) -> Chart:
        field.has_keys("column", "labels", "merged", "transitions")
        labels = field["labels"].labels(1, MAX_CAUSES)
        places = {label: k for k, label in enumerate(labels)}

        def place(label: Field) -> int:
            if label.label() not in places:
                label.refuse("is not among the states")
            return places[label.value]

        transitions = field["transitions"].items(len(self.causes), len(self.causes))
        pairs = np.array([[place(x) for x in pair.items(2, 2)] for pair in transitions])
        named = dict(zip(labels, labels, strict=True))
        for pair in field["merged"].items(0, 10 * MAX_CAUSES):
            label, state = pair.items(2, 2)
            named[label.label()] = state.label()
        Field(list(named), field["merged"].place).labels()
        name = field["column"].text()
        factor = TreeFactor(("map", ("column", name), tuple(named), tuple(named.values())), labels)
        self._state = Inputs({name: ColumnType("label", list(named))}, {name: factor})
        self._may_start = np.zeros((len(entries), len(labels)), bool)
        for row, entry in zip(self._may_start, entries, strict=True):
            row[[place(x) for x in entry["states"].items(0, len(labels))]] = True
        return Chart(column=name, labels=[*labels], n_transient=len(labels), merged={}, pairs=pairs)
