"""Linear functions of a Cox or Fine–Gray fit's coefficients, for rows of covariates."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.formulas.parsing import columns_read
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Label, Table
from jaxcr.display import sentences
from jaxcr.engine.stages import Linear
from jaxcr.messages import listing, unknown
from jaxcr.models.hazards.model import CauseFit, HazardModel
from jaxcr.models.study.strata import Strata
from jaxcr.models.study.times import check_result_size
from jaxcr.results.definition import Coefficients, Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import label_array, label_grid


def contrast(
    model: HazardModel,
    coefficients: Coefficients,
    newdata: Table,
    reference: Table | Mapping[str, Label] | pd.Series,
    times: np.ndarray | None,
) -> Estimates:
    frame = as_frame(newdata, "newdata")
    base = as_frame(dict(reference) if isinstance(reference, pd.Series) else reference, "reference")
    if len(base) != 1:
        raise ValueError(f'reference must be one row, such as {{"age": 60}}, not {len(base):,}.')
    labels = {"row": label_array(frame.index), "cause": [fit.cause for fit in model.causes]}
    labels |= {} if times is None else {"time": times}
    check_result_size(**{f"{name}s": len(x) for name, x in labels.items()})
    variables = list(dict.fromkeys(x for each in model.encoders for x in each.variables))
    stated = [x for x in base if x in variables]
    rows, base, left_out = _completed(model, variables, frame, base)
    differing = [x for x in rows if (rows[x].to_numpy(object) != base[x].to_numpy(object)).any()]

    blocks, offsets = [], []
    for fit in model.causes:
        encoder, schedule = fit.encoder, fit.schedule
        difference = (encoder.encode(rows) - encoder.encode(base))[:, schedule.columns]
        _check_left_out(encoder, differing, left_out)
        if times is not None:
            multipliers = schedule.multipliers(times)
        else:
            multipliers = np.ones((1, len(schedule.effects)))
            used = (x for x, own in zip(schedule.effects, difference.T, strict=True) if own.any())
            if varying := [x.term for x in used if x.name not in encoder.columns]:
                raise ValueError(
                    f"The effect of {listing(dict.fromkeys(varying))} changes with time, and so "
                    "does this ratio. Pass times=."
                )
        blocks.append(np.concatenate(difference[:, None] * multipliers))
        offsets.append(np.repeat(encoder.offset(rows) - encoder.offset(base), len(multipliers)))
    by_cause = np.arange(len(blocks) * len(blocks[0])).reshape(len(blocks), len(rows), -1)
    order = by_cause.transpose(1, 0, 2).ravel()
    matrix = sparse.csr_array(block_diag(*blocks))[order]
    words = {x: f"{x} = {base[x].iloc[0]}" for x in stated}
    own = coefficients.model_covariance
    steps = not any(fit.schedule.smooth for fit in model.causes)
    return Estimates(
        Definition(
            labels=label_grid(**labels),
            stage=Linear(matrix, coefficients.stage, offset=np.concatenate(offsets)[order]),
            sample=coefficients.sample,
            quantity=Quantity(
                f"Log {model.effect}",
                null=0.0,
                logarithmic=True,
                stepwise=steps,
                effect=model.effect,
                chart="effects",
            ),
            notes=(sentences.AGAINST(values=list(words.values())), *coefficients.notes),
            quick_variances=partial(_variances, matrix, coefficients),
            model_based=None if own is None else partial(_covariance, matrix, own),
            against=base[differing].to_dict("records")[0] if differing else "",
            columns={"time": model.study.outcome.time_name},
            patterns=rows.drop(columns=left_out),
        )
    )


def _completed(
    model: HazardModel, variables: list[str], frame: pd.DataFrame, base: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Both sides with every row and column, and the names of those that neither gave."""
    table = model.study.rows.table
    for name in model.strata_names:
        if name in frame and name in base and (frame[name] != base[name].iloc[0]).any():
            raise ValueError(
                f"Each stratum of {name!r} has its own baseline hazard, so the model has no ratio "
                "between them. Compare rows within one stratum."
            )
    if not (shared := [x for x in variables if x in frame and x in base]):
        raise ValueError(
            "newdata and reference must both give a column of the model, for the rows to differ "
            f"in. Its columns are {listing(variables)}."
        )
    # Extra columns are fine in a complete row. In a partial one, an unknown name is a typo.
    for side in (frame, base):
        strange = [x for x in side if x not in (*variables, *table.columns)]
        if strange and not all(x in side for x in variables):
            raise unknown("column in the model called", strange[0], variables)
    left_out = [x for x in variables if x not in frame and x not in base]
    fill = {x: (base if x in base else table)[x].iloc[0] for x in variables if x not in frame}
    rows = frame.assign(**fill)[variables]
    return rows, rows.assign(**{x: base[x].iloc[0] for x in shared}), left_out


def _check_left_out(encoder: Encoder, differing: list[str], left_out: list[str]) -> None:
    """A column may be left out only if the ratio is the same whatever its value."""
    offsets = {f"offset({x})": columns_read([x], encoder.variables) for x in encoder.offsets}
    for term, read in (encoder.reads | offsets).items():
        if set(differing) & set(read) and (needed := [x for x in left_out if x in read]):
            raise ValueError(
                f"Through {term}, this ratio depends on {listing(needed)}. Give a value for it in "
                "reference."
            )


def _covariance(matrix: sparse.csr_array, of_coefficients: np.ndarray) -> np.ndarray:
    return matrix @ (matrix @ np.nan_to_num(of_coefficients)).T


def _variances(
    matrix: sparse.csr_array, coefficients: Coefficients, rows: np.ndarray
) -> np.ndarray:
    """The contrasts' variances. A cause that did not converge makes only its own NaN."""
    covariance, own = coefficients.covariance, matrix[rows].toarray()
    variance = np.maximum((own @ np.nan_to_num(covariance) * own).sum(1), 0)
    return np.where(own[:, np.isnan(np.diag(covariance))].any(1), np.nan, variance)


def linear_predictor(model: HazardModel, fit: CauseFit, frame: pd.DataFrame | None) -> pd.Series:
    """Centred as by R's predict.coxph."""
    study, encoder = model.study, fit.encoder
    if not fit.schedule.constant:
        raise ValueError(
            "With time_varying=, the linear predictor changes with time. Use "
            "contrast(newdata, reference, times=...)."
        )
    own, weight = encoder.encode_own(study.rows.table), study.weight.value[study.places]
    strata = np.zeros(len(own), int) if model.strata is None else model.strata
    members = sparse.csr_array((weight, (strata, np.arange(len(own)))))
    centre = members @ own / members.sum(1)[:, None]
    if model.strata is None:
        centre[:, np.isin(own, (-1, 0, 1)).all(0)] = 0
    if frame is not None:
        own, known = encoder.encode(frame), Strata.of(study, model.strata_names)
        strata = np.zeros(len(frame), int) if known is None else known.codes_in(frame)
    values = (own - centre[strata]) @ (fit.transform @ fit.optimum.value)
    rows = study.rows.table if frame is None else frame
    if encoder.offsets:
        values += encoder.offset(rows) - np.average(
            encoder.offset(study.rows.table), weights=study.rows.counts
        )
    return pd.Series(values, rows.index, name="linear_predictor")
