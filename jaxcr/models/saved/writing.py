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
from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.parsing import evaluate, outcome_arguments, sides
from jaxcr.data.formulas.scope import Scope
from jaxcr.data.trees.rows import TreeRows
from jaxcr.data.trees.terms import TreeWriter, agree
from jaxcr.data.types import Label
from jaxcr.decimals import TOLERANCE, are_equal
from jaxcr.messages import listing, warn
from jaxcr.models.direct.links import LinkModel
from jaxcr.models.fits.extent import Range
from jaxcr.models.hazards.model import HazardModel
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.saved import file
from jaxcr.models.saved.reading import read_model
from jaxcr.models.saved.writing_hazards import end_of, hazards_of
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import read_times
from jaxcr.results.definition import Coefficients

_FEW_PATIENTS = 5


class Source(NamedTuple):
    """What a fit hands over."""

    model: object
    study: Study
    definition: Coefficients
    causes: list[Label]
    kinds: list[str]  # of prediction
    notes: list[str]  # that its predictions print
    cautions: list[str]  # and the warnings that they give
    ranges: Mapping[str, Range]


def save(source: Source, path: str | os.PathLike[str], times: ArrayLike | None) -> None:
    check_target(path := Path(path).expanduser())
    kept = None if times is None else np.unique(read_times(times, start=source.study.start))
    contents = _contents(source, kept)
    try:
        text = file.sealed(contents)
        read_model(file.opened(text.encode()))
    except ValueError as error:
        raise ValueError(
            f"This model cannot be saved, since load would refuse it: {error}. Fewer terms or "
            "times= make a smaller file, and a long term can be computed as a column."
        ) from None
    with replacing(path) as target:
        target.write(text)


def _contents(source: Source, times: np.ndarray | None) -> dict[str, Json]:
    model, study, definition = source.model, source.study, source.definition
    terms, estimates = TreeWriter(study.rows.table), definition.stage.value
    if isinstance(model, HazardModel):
        own = hazards_of(model, terms, estimates, times)
    elif isinstance(model, MixtureModel):
        own = _mixture(model, terms, estimates, times)
    else:
        assert isinstance(model, LinkModel)
        if times is not None and not are_equal(times, model.time).all():
            raise ValueError(f"This regression knows time {model.time:g} only. Leave out times=.")
        times = np.array([model.time])
        predictor = _predictor(source.causes[0], model.encoder, terms, estimates)
        own = {"model": "risk_regression", "link": model.link, "predictors": [predictor]}
    terms.refuse_ids(_subjects(study).sum())
    if isinstance(model, HazardModel):
        _check_strata(model)
    covariance = definition.covariance
    is_known = np.isfinite(covariance)
    return {
        "written_by": f"jaxcr {sys.modules['jaxcr'].__version__}",
        "model": own.pop("model"),
        "title": definition.quantity.name,
        "formula": study.formula,
        "rows": int(study.rows.size),
        "causes": [*map(as_literal, source.causes)],
        "has_every_cause": len(source.causes) == len(study.outcome.causes),
        "is_by_cause": definition.keys is None,
        "kinds": source.kinds,
        "start": study.start,
        "times": None if times is None else times.tolist(),
        "notes": source.notes,
        "cautions": source.cautions,
        "outcome": _outcome(study),
        "columns": _columns(terms, source.ranges),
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


def _predictor(cause: Label, encoder: Encoder, terms: TreeWriter, estimates: np.ndarray) -> Json:
    trees, offset = terms.of(encoder)
    parts = zip(["Intercept", *encoder.columns], estimates.tolist(), [1, *trees], strict=True)
    coefficients = [{"term": name, "estimate": x, "value": tree} for name, x, tree in parts]
    return {"cause": as_literal(cause), "coefficients": coefficients, "offset": offset}


def _mixture(
    model: MixtureModel, terms: TreeWriter, estimates: np.ndarray, times: np.ndarray | None
) -> dict[str, Json]:
    families = [family.name for family in model.layout.families]
    if not all(family.is_named for family in model.layout.families):
        raise ValueError(
            "A distribution of your own cannot be saved, since a saved model holds no code. Name "
            "one of jaxcr's in dists=, and fit again."
        )
    predictors, first = [], 0
    for block in model.layout.blocks:
        encoder, cause = model.encoders[block.design], model.study.outcome.causes
        own = estimates[first : (first := first + 1 + len(encoder.columns))]
        predictors.append(_predictor(cause[block.cause], encoder, terms, own))
        predictors[-1]["parameter"] = block.parameter
    return {
        "model": "mixture",
        "distributions": families,
        "end": end_of(float(model.study.line.times[-1]), times),
        "predictors": predictors,
    }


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


def _check_strata(model: HazardModel) -> None:
    if model.strata is not None:
        study = model.study
        is_first = _subjects(study) > 0
        if study.histories is not None:
            is_first |= study.histories.changes(model.strata)
        sizes = np.bincount(model.strata, study.frequencies * is_first)
        if n_small := int((sizes < _FEW_PATIENTS).sum()):
            warn(
                f"Of the strata of {listing(model.strata_names)}, {n_small:,} have fewer than "
                f"{_FEW_PATIENTS} patients, and the file shows their labels and their events. "
                "Merge those strata before you share it."
            )
