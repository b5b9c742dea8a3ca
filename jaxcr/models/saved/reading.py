"""From a stranger's file to a model, with every field checked."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcr.data.files.limits import MAX_COLUMNS
from jaxcr.data.files.strict_json import Field
from jaxcr.data.formulas.column_types import KINDS, ColumnType
from jaxcr.data.formulas.outcome import MAX_CAUSES
from jaxcr.data.trees.language import Checker
from jaxcr.data.trees.rows import Inputs, TreeFactor
from jaxcr.decimals import TOLERANCE
from jaxcr.display.tables import printable
from jaxcr.messages import listing
from jaxcr.models.prediction.extent import Extent, Range
from jaxcr.models.prediction.predictor import KINDS as PREDICTIONS
from jaxcr.models.saved import file
from jaxcr.models.saved.design import TreeCoder
from jaxcr.models.saved.form import SaveablePredictor
from jaxcr.models.saved.outcome import SavedOutcome
from jaxcr.models.saved.result import Contents, SavedModel

_COMMON = (
    *("written_by", "model", "title", "formula", "rows", "causes", "has_every_cause"),
    *("is_by_cause", "kinds", "start", "times", "notes", "cautions", "outcome", "columns"),
    *("factors", "predictors", "covariance"),
)
_MAX_NOTES = 20


def read_model(document: Field, families: Iterable[type[SaveablePredictor]]) -> SavedModel:
    by_name = {name: family for family in families for name in family.forms}
    family = by_name[document["model"].choice(by_name)]
    form = family.forms[document["model"].value]
    document.has_keys(*file.KEYS, *_COMMON, *form.keys)
    document["written_by"].text()
    causes = document["causes"].labels(1, MAX_CAUSES)
    columns, ranges = _columns(document["columns"])
    checker = Checker(columns)
    factors = {}
    for name, field in _by_name(document["factors"]).items():
        field.has_keys("name", "value", "levels")
        factors[name] = TreeFactor(checker.tree(field["value"]), field["levels"].labels())
    checker.names["factor"].update(factors)  # only now, so that no factor reads another
    coder = TreeCoder(document, causes, checker, Inputs(columns, factors))
    start = None if document["start"].is_null else document["start"].number(0)
    times = None if document["times"].is_null else document["times"].ascending()
    if times is not None and not (len(times) and times[0] >= (start or 0)):
        document["times"].refuse("must have a time, and none before the start")
    kinds = [x.choice(form.kinds) for x in document["kinds"].items(0, len(form.kinds))]
    extent = Extent(
        causes=causes,
        has_every_cause=document["has_every_cause"].flag(),
        start=start,
        # A file need not say when the first event was, so it may have been just after the start.
        first_event=(start or 0) * (1 + 2 * TOLERANCE) + np.finfo(float).tiny,
        ends=np.array([np.inf]),
        ranges=ranges,
        refusals={
            x: f"This model cannot give {x!r}, and nor could its fit. Choose kind= from "
            f"{listing(kinds)}."
            for x in PREDICTIONS
            if x not in kinds
        },
        times=times,
        chart=coder.chart,
    )
    predictor, labels = family.from_file(document, coder, extent), coder.labels()
    if not document["is_by_cause"].flag():
        labels = labels.drop(columns="cause")
    contents = Contents(
        title=printable(document["title"].text()),
        formula=printable(document["formula"].text()),
        n_rows=int(document["rows"].number(0)),
        notes=[printable(x.text()) for x in document["notes"].items(0, _MAX_NOTES)],
        cautions=[printable(x.text()) for x in document["cautions"].items(0, _MAX_NOTES)],
        outcome=_outcome(document["outcome"]),
        coder=coder,
        labels=labels,
        covariance=_covariance(document["covariance"], labels),
    )
    return SavedModel(contents, predictor)


def _by_name(field: Field) -> dict[str, Field]:
    entries = field.items(0, MAX_COLUMNS)
    if len(found := {x["name"].text(): x for x in entries}) < len(entries):
        field.refuse("has a name twice")
    return found


def _columns(field: Field) -> tuple[dict[str, ColumnType], dict[str, Range]]:
    columns, ranges = {}, {}
    for name, entry in _by_name(field).items():
        if (kind := entry["type"].choice(KINDS)) == "label":
            entry.has_keys("name", "type", "levels")
            columns[name] = ColumnType(kind, entry["levels"].labels(0))
            continue
        columns[name] = ColumnType(kind)
        entry.has_keys("name", "type", *(() if entry["range"].is_null else ("range", "plausible")))
        if not entry["range"].is_null:
            ends = (entry[key].ascending(2, may_repeat=True) for key in ("range", "plausible"))
            ranges[name] = Range(*np.concatenate(list(ends)).tolist())
    return columns, ranges


def _outcome(field: Field) -> SavedOutcome | None:
    if field.is_null:
        return None
    field.has_keys("columns", "entry", "time", "event", "labels")
    columns = _columns(field["columns"])[0]
    checker, causes = Checker(columns), {}
    for entry in field["labels"].items(1, 10 * MAX_CAUSES):
        entry.has_keys("label", "cause")
        causes[entry["label"].label()] = None if entry["cause"].is_null else entry["cause"].label()
    Field(list(causes), field["labels"].place).labels()
    roles = ("entry", "time", "event")[field["entry"].is_null :]
    trees = {role: checker.tree(field[role]) for role in roles}
    return SavedOutcome(columns, trees, causes)


def _covariance(field: Field, labels: pd.DataFrame) -> np.ndarray | None:
    if field.is_null:
        return None
    size = len(labels)
    rows = [x.numbers(size, may_lack=True) for x in field.items(size, size)]
    return np.reshape(rows, (size, size))
