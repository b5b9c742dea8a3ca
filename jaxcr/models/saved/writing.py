"""From a fit to its file. Only what is named here is written: no row, id or index."""

import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.atomic import check_target, replacing
from jaxcr.data.files.strict_json import Json
from jaxcr.data.formulas.column_types import as_literal
from jaxcr.data.formulas.parsing import evaluate, outcome_arguments, sides
from jaxcr.data.formulas.scope import Scope
from jaxcr.data.trees.rows import TreeRows
from jaxcr.data.trees.terms import TreeWriter, agree
from jaxcr.decimals import TOLERANCE
from jaxcr.messages import listing, warn
from jaxcr.models.prediction.coding import FormulaCoder
from jaxcr.models.prediction.extent import Range
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.saved import file
from jaxcr.models.saved.form import Draft, SaveablePredictor
from jaxcr.models.saved.reading import read_model
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import read_times
from jaxcr.results.definition import Coefficients

_FEW_PATIENTS = 5


class Fitted(NamedTuple):
    """What a fit hands over to be saved."""

    predictor: Predictor
    study: Study
    definition: Coefficients
    notes: list[str]  # that its predictions print
    cautions: list[str]  # and the warnings that they give


def save(fit: Fitted, path: str | os.PathLike[str], times: ArrayLike | None) -> None:
    check_target(path := Path(path).expanduser())
    predictor, extent = fit.predictor, fit.predictor.extent
    if not isinstance(predictor, SaveablePredictor):
        raise ValueError(
            "This model cannot be saved, since a saved model holds no code. Fit one of jaxcr's own "
            "families, or keep this fit as a pickle, which holds for one release."
        )
    kept = extent.times
    if times is not None:
        extent.check_known(kept := np.unique(read_times(times, start=extent.start)))
    contents = _contents(fit, predictor, kept)
    try:
        text = file.sealed(contents)
        read_model(file.opened(text.encode()), [type(predictor)])
    except ValueError as error:
        raise ValueError(
            f"This model cannot be saved, since load would refuse it: {error}. Fewer terms or "
            "times= make a smaller file, and a long term can be computed as a column."
        ) from None
    with replacing(path) as target:
        target.write(text)


def _contents(
    fit: Fitted, predictor: SaveablePredictor, times: np.ndarray | None
) -> dict[str, Json]:
    study, definition, extent, coder = fit.study, fit.definition, predictor.extent, predictor.coder
    assert isinstance(coder, FormulaCoder)
    draft = Draft(coder, study.rows.table, definition.stage.value, times)
    own, terms = predictor.to_file(draft), draft.writer
    terms.refuse_ids(_subjects(study).sum())
    if coder.strata is not None:
        _check_strata(study, coder.strata.names)
    covariance = definition.covariance
    is_known = np.isfinite(covariance)
    return {
        "written_by": f"jaxcr {sys.modules['jaxcr'].__version__}",
        "model": own.pop("model"),
        "title": definition.quantity.name,
        "formula": study.formula,
        "rows": int(study.rows.size),
        "causes": [*map(as_literal, extent.causes)],
        "has_every_cause": extent.has_every_cause,
        "is_by_cause": definition.keys is None,
        "kinds": [x for x in predictor.kinds if _can_give(predictor, x)],
        "start": study.start,
        "times": None if times is None else times.tolist(),
        "notes": fit.notes,
        "cautions": fit.cautions,
        "outcome": _outcome(study),
        "columns": _columns(terms, extent.ranges),
        "factors": [{"name": name, **x._asdict()} for name, x in terms.factors.items()],
        **own,
        "covariance": np.where(is_known, covariance, np.array(None)).tolist()
        if is_known.any()
        else None,
    }


def _columns(terms: TreeWriter, ranges: Mapping[str, Range]) -> list[Json]:
    found = []
    for name, column in terms.columns.items():
        found.append(entry := {"name": name, "type": column.kind})
        more: Json = {"levels": column.levels} if column.kind == "label" else {}
        if name in ranges:
            more = {"range": ranges[name][:2], "plausible": ranges[name][2:]}
        entry.update(more)
    return found


def _can_give(predictor: Predictor, kind: str) -> bool:
    try:
        predictor.check(kind, None)
    except ValueError:
        return False
    return kind not in predictor.extent.refusals


def _outcome(study: Study) -> Json:
    """How to read the outcome of other rows, for `score`. None where trees cannot say it."""
    whole = study.follow_up if study.cut is None else study.cut.whole
    table, outcome = whole.rows.table, whole.outcome
    given = outcome_arguments(sides(study.formula, "")[0])
    if given.right is not None or study.states is not None:
        return None
    terms, trees = TreeWriter(table), {}
    try:
        with warnings.catch_warnings(action="ignore"):  # the fit gave them
            for name in ("entry", "time", "event"):
                if (text := getattr(given, name)) is not None:
                    (trees[name],) = terms.trees(text, Scope.of([text], table), {})
            events = evaluate(given.event, table).reset_index(drop=True).drop_duplicates()
            rows = TreeRows(terms.inputs, table)
        terms.refuse_ids(_subjects(study).sum())
    except ValueError:
        return None
    # pandas rounds a time span that is divided, as in (end - start) / 365.25.
    if not agree(rows.numbers("time", trees["time"]), outcome.time, TOLERANCE):
        return None
    codes = outcome.event[events.index].tolist()
    pairs = sorted(zip(codes, map(as_literal, events), strict=True), key=str)  # not the rows' order
    return {
        "columns": _columns(terms, {}),
        "entry": None,
        **trees,
        "labels": [
            {"label": label, "cause": as_literal(outcome.causes[code - 1]) if code else None}
            for code, label in pairs
            if code <= len(outcome.causes)
        ],
    }


def _subjects(study: Study) -> np.ndarray:
    """For each row, how many subjects it begins."""
    return study.frequencies * (study.histories is None or study.histories.previous < 0)


def _check_strata(study: Study, names: list[str]) -> None:
    strata, is_first = study.codes(names), _subjects(study) > 0
    assert strata is not None
    if study.histories is not None:
        is_first |= study.histories.changes(strata)
    sizes = np.bincount(strata, study.frequencies * is_first)
    if n_small := int((sizes < _FEW_PATIENTS).sum()):
        warn(
            f"Of the strata of {listing(names)}, {n_small:,} have fewer than {_FEW_PATIENTS} "
            "patients, and the file shows their labels and their events. Merge those strata "
            "before you share it."
        )
