"""A saved model's linear predictors, and what every kind of model does with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.files.strict_json import Field, Literal
from jaxcr.data.formulas.outcome import MAX_CAUSES
from jaxcr.data.trees.language import Checker, Tree
from jaxcr.data.trees.rows import Inputs, TreeRows
from jaxcr.engine.rowwise import RowFunction
from jaxcr.memory import check_fits
from jaxcr.results.labels import label_array

_MAX_COEFFICIENTS = 100_000


class Predictor(NamedTuple):
    cause: int
    field: Field  # for the keys that only some models have
    terms: list[str]
    estimates: np.ndarray
    columns: list[int]  # of the design's matrix, for each coefficient
    offset: int | None

    @property
    def coefficients(self) -> list[Field]:
        return self.field["coefficients"].items()


class Design:
    """A matrix with a column for each distinct term, less its centre, and for each offset."""

    def __init__(
        self, field: Field, causes: list[Literal], checker: Checker, inputs: Inputs
    ) -> None:
        self.causes, self.inputs, self._checker = causes, inputs, checker
        self._columns: dict[tuple[Tree, float], tuple[int, str]] = {}
        self.predictors = [self._predictor(x) for x in field.items(1, 4 * MAX_CAUSES)]

    def _predictor(self, field: Field) -> Predictor:
        if (cause := field["cause"].label()) not in self.causes:
            field["cause"].refuse("is not among the causes")
        coefficients = field["coefficients"].items(0, _MAX_COEFFICIENTS)
        terms, columns = [x["term"].text() for x in coefficients], []
        for name, x in zip(terms, coefficients, strict=True):
            centre = 0 if x["centre"].is_null else x["centre"].number()
            columns.append(self._column(name, x["value"], centre))
        offset = None if field["offset"].is_null else self._column("offset", field["offset"], 0)
        estimates = np.array([x["estimate"].number() for x in coefficients])
        return Predictor(self.causes.index(cause), field, terms, estimates, columns, offset)

    def _column(self, name: str, tree: Field, centre: float) -> int:
        key = (self._checker.tree(tree), centre)
        return self._columns.setdefault(key, (len(self._columns), name))[0]

    def labels(self) -> pd.DataFrame:
        owners = np.repeat(range(len(self.predictors)), [len(x.terms) for x in self.predictors])
        labels = {"cause": [self.causes[x.cause] for x in self.predictors]}
        if not self.predictors[0].field["parameter"].is_null:
            labels["parameter"] = [x.field["parameter"].text() for x in self.predictors]
        terms = label_array([name for x in self.predictors for name in x.terms])
        return pd.DataFrame(
            {key: label_array(x).take(owners) for key, x in labels.items()} | {"term": terms}
        )

    def read(self, frame: pd.DataFrame) -> tuple[TreeRows, np.ndarray]:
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
        return rows, matrix


class Patients(NamedTuple):
    """Rows as numbers."""

    matrix: np.ndarray
    strata: np.ndarray
    states: np.ndarray  # that each starts from

    def take(self, rows: np.ndarray) -> "Patients":
        return Patients(*(x[rows] for x in self))


class Rule:
    """How one kind of model predicts. It hands the fits' own functions the saved numbers."""

    ends: np.ndarray = np.array([np.inf])  # of each stratum's follow-up
    states: Sequence[Literal] | None = None
    state = Inputs({}, {})  # how to read the one that a row starts from

    def __init__(self, document: Field, design: Design) -> None:
        raise NotImplementedError

    def place(
        self, rows: TreeRows, frame: pd.DataFrame, kind: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's stratum and state. Those that have none are marked in `rows`."""
        return (np.zeros(len(frame), int),) * 2

    def request(
        self, patients: Patients, times: np.ndarray, kind: str, start: float | None
    ) -> RowFunction:
        raise NotImplementedError

    def check_start(self, start: float, is_later: bool) -> None:
        """Refuse a start other than the fit's own, if the model cannot predict from it."""

    def check_incidence(self, incidence: np.ndarray) -> None:
        """Warn of impossible risks, given as (rows, causes, times)."""


def end_in(field: Field) -> float:
    return np.inf if field.is_null else field.number(0)


def check_plain(predictor: Predictor, *more: str) -> None:
    """Of a predictor with an intercept, whose effects are constant."""
    predictor.field.has_keys("cause", "coefficients", "offset", *more)
    for coefficient in predictor.field["coefficients"].items(1):
        coefficient.has_keys("term", "estimate", "value")
    if (first := predictor.coefficients[0]["value"]).value != 1:
        first.refuse("must be 1, for the intercept")
