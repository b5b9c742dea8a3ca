"""`load`: from a stranger's file to a model, with every field checked."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcr.data.files.limits import MAX_COLUMNS
from jaxcr.data.files.strict_json import Field
from jaxcr.data.formulas.column_types import KINDS, ColumnType
from jaxcr.data.formulas.outcome import MAX_CAUSES
from jaxcr.data.trees.language import Checker
from jaxcr.data.trees.rows import Inputs, TreeFactor
from jaxcr.display.tables import printable
from jaxcr.messages import warn
from jaxcr.models.fits.extent import Range
from jaxcr.models.saved import file
from jaxcr.models.saved.hazards import Hazards
from jaxcr.models.saved.outcome import SavedOutcome
from jaxcr.models.saved.parametric import Mixture, Regression
from jaxcr.models.saved.predictors import Design, Rule
from jaxcr.models.saved.result import Contents, SavedModel

_COMMON = (
    *("written_by", "model", "title", "formula", "rows", "causes", "has_every_cause"),
    *("is_by_cause", "kinds", "start", "times", "notes", "cautions", "outcome", "columns"),
    *("factors", "predictors", "covariance"),
)
_MAX_NOTES = 20
_HAZARDS = ("strata", "baselines", "time_functions")
_RISKS = ("cif", "survival", "conditional", "cumulative_hazard")
# For each model: what predicts from it, its own keys, and what it could predict.
_MODELS: dict[str, tuple[type[Rule], tuple[str, ...], tuple[str, ...]]] = {
    "cox": (Hazards, _HAZARDS, _RISKS),
    "fine_gray": (Hazards, _HAZARDS, ("cif", "cumulative_hazard")),
    "multistate": (Hazards, (*_HAZARDS, "states"), ("cif", "cumulative_hazard")),
    "mixture": (Mixture, ("distributions", "end"), (*_RISKS, "hazard", "subhazard")),
    "risk_regression": (Regression, ("link",), ("cif",)),
}


def load(path: str | os.PathLike[str]) -> SavedModel:
    """Read a model that `fit.save` wrote. None of the file's text is run as code.

    Every release reads the files of every earlier one. A file that is damaged, or is from a later
    version of the format, is refused.

    Args:
        path: The JSON file.

    Returns:
        A model with `coef`, `vcov` and `predict`, which `score` takes as it does a fit.

    Examples:
        >>> import pathlib, tempfile
        >>> import jaxcr
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", jaxcr.datasets.mgus2())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "model.json"))
        ...     model = jaxcr.load(pathlib.Path(folder, "model.json"))
        >>> model.predict({"age": 70, "sex": "F"}, 120).round(3)
           row        cause   time  estimate
        0    0        death  120.0     0.426
        1    0  progression  120.0     0.074
    """
    path = Path(path).expanduser()
    content = file.content_of(path)
    try:
        model = read_model(file.opened(content))
    except file.NewerFormat as error:
        raise ValueError(f"{path.name!r} {error}") from None
    except ValueError as error:
        raise ValueError(
            f"Cannot load {path.name!r}: {printable(error)}. Get a fresh copy of the file that "
            "fit.save() wrote."
        ) from None
    for caution in model.contents.cautions:
        warn(f"The model in {path.name!r} comes with a warning: {caution}")
    return model


def read_model(document: Field) -> SavedModel:
    rule, keys, kinds = _MODELS[document["model"].choice(_MODELS)]
    document.has_keys(*file.KEYS, *_COMMON, *keys)
    document["written_by"].text()
    causes = document["causes"].labels(1, MAX_CAUSES)
    columns, ranges = _columns(document["columns"])
    checker = Checker(columns)
    factors = {}
    for name, field in _by_name(document["factors"]).items():
        field.has_keys("name", "value", "levels")
        factors[name] = TreeFactor(checker.tree(field["value"]), field["levels"].labels())
    checker.names["factor"].update(factors)  # only now, so that no factor reads another
    design = Design(document["predictors"], causes, checker, Inputs(columns, factors))
    start = None if document["start"].is_null else document["start"].number(0)
    times = None if document["times"].is_null else document["times"].ascending()
    if times is not None and not (len(times) and times[0] >= (start or 0)):
        document["times"].refuse("must have a time, and none before the start")
    found = rule(document, design)
    labels = design.labels()
    if not document["is_by_cause"].flag():
        labels = labels.drop(columns="cause")
    return SavedModel(
        Contents(
            title=printable(document["title"].text()),
            formula=printable(document["formula"].text()),
            n_rows=int(document["rows"].number(0)),
            kinds=[x.choice(kinds) for x in document["kinds"].items(0, len(kinds))],
            start=start,
            times=times,
            notes=[printable(x.text()) for x in document["notes"].items(0, _MAX_NOTES)],
            cautions=[printable(x.text()) for x in document["cautions"].items(0, _MAX_NOTES)],
            outcome=_outcome(document["outcome"]),
            ranges=ranges,
            design=design,
            rule=found,
            labels=labels,
            covariance=_covariance(document["covariance"], labels),
        )
    )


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
