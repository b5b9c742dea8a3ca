"""The predictors and baselines of a Cox or Fine–Gray fit, as its file holds them."""

import numpy as np

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.files.strict_json import Json
from jaxcr.data.formulas.column_types import as_literal
from jaxcr.data.types import Label
from jaxcr.models.hazards.prediction import Baselines, StepHazard
from jaxcr.models.hazards.schedule import TimeFunction
from jaxcr.models.prediction.extent import Extent
from jaxcr.models.saved.form import Draft

_LARGEST_SHIFT = 100  # of a log hazard. Predictions cap it at 200


def keys_of(model: Baselines, extent: Extent, draft: Draft) -> dict[str, Json]:
    fits, strata = model.causes, draft.coder.strata
    functions = list(dict.fromkeys(x for fit in fits for x in fit.schedule.functions))
    by_cause = np.split(
        draft.estimates, np.cumsum([len(x.transform) for x in fits[:-1]], dtype=int)
    )
    predictors, steps = [], []
    for cause, fit, estimates in zip(extent.causes, fits, by_cause, strict=True):
        predictors.append(_predictor(cause, fit, draft, estimates, functions))
        steps.append(_steps(cause, fit, model, draft.centres, estimates))

    # A row for each stratum and event time, and a column for each cause.
    keys, place = np.unique(np.concatenate([x for x, _ in steps]), return_inverse=True)
    hazard = np.zeros((len(keys), len(fits)))
    hazard[place, np.repeat(range(len(fits)), [len(x) for x, _ in steps])] = np.concatenate(
        [x for _, x in steps]
    )
    stratum, rank = np.divmod(keys, len(model.times))
    time = model.times[rank]
    if draft.times is not None:
        stratum, time, hazard = _only_for(draft.times, model, stratum, time, hazard)

    columns = [] if strata is None else [[*map(as_literal, x)] for x in strata.labels]
    edges, baselines = np.searchsorted(stratum, np.arange(len(model.ends) + 1)), []
    for k, (end, anyone_left) in enumerate(zip(model.ends, model.anyone_left, strict=True)):
        own, last = slice(edges[k], edges[k + 1]), draft.end(end)
        baselines.append(
            {
                "stratum": [values[k] for values in columns],
                "end": last,
                "ends_censored": bool(anyone_left) and last is not None,
                "time": time[own].tolist(),
                "hazard": hazard[own].T.tolist(),
            }
        )
    found: dict[str, Json] = {
        "model": "fine_gray" if model.is_fine_gray else "cox",
        "predictors": predictors,
        "strata": [] if strata is None else strata.names,
        "baselines": baselines,
        "time_functions": [_tabulated(x, np.unique(time)) for x in functions],
    }
    if (states := extent.chart) is not None and extent.state_ends is not None:
        names, is_allowed = [*map(as_literal, states.labels)], extent.state_ends > -np.inf
        is_allowed[:, states.n_transient :] = True
        for baseline, allowed in zip(baselines, is_allowed, strict=True):
            baseline["states"] = [names[k] for k in np.flatnonzero(allowed)]
        found["model"] = "multistate"
        found["states"] = {
            "column": states.column,
            "labels": names,
            "merged": [[as_literal(k), as_literal(x)] for k, x in states.merged.items()],
            "transitions": [[names[k] for k in pair] for pair in states.pairs],
        }
    return found


def _predictor(
    cause: Label,
    fit: StepHazard,
    draft: Draft,
    estimates: np.ndarray,
    functions: list[TimeFunction],
) -> Json:
    (columns, offset), trees, centres = fit.side, draft.trees, draft.centres.tolist()
    coefficients = []
    for effect, column, estimate in zip(fit.schedule.effects, columns, estimates, strict=True):
        entry = {"term": effect.name, "estimate": float(estimate), "centre": centres[column]}
        if effect.function is not None:
            entry["time_function"] = functions.index(effect.function)
        elif np.isfinite([effect.start, effect.stop]).any():
            entry["period"] = [x if np.isfinite(x) else None for x in (effect.start, effect.stop)]
        coefficients.append(entry | {"value": trees[column]})
    return {
        "cause": as_literal(cause),
        "coefficients": coefficients,
        "offset": None if offset is None else ("-", trees[offset], centres[offset]),
    }


def _steps(
    cause: Label, fit: StepHazard, model: Baselines, centre: np.ndarray, estimates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A key for each step's stratum and time, and its size at the new centre."""
    slots, schedule = fit.grid.used, fit.schedule
    stratum, rank = fit.grid.stratum[slots], fit.grid.rank[slots]
    times, distance = model.times, centre - model.centre
    moves = distance[:, fit.side.columns] * estimates
    if schedule.constant:
        shift = moves.sum(1)[stratum]
    else:
        shift = (moves[stratum] * schedule.multipliers(times[rank])).sum(1)
    if fit.side.offset is not None:
        shift += distance[stratum, fit.side.offset]
    sizes = fit.increments.value[slots]
    if not (np.abs(shift).max() < _LARGEST_SHIFT and np.isfinite(sizes).all()):
        raise ValueError(
            f"The baseline of cause {cause!r} cannot be saved: at the covariates' means it is "
            "beyond the range of a number. Correct any wild values, or centre each covariate "
            "within its stratum, and fit again."
        )
    return stratum.astype(np.int64) * len(times) + rank, sizes * np.exp(shift)


def _only_for(
    times: np.ndarray, model: Baselines, stratum: np.ndarray, time: np.ndarray, hazard: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step moves to the next time or cut point, and joins its neighbours where it can."""
    is_needed = time <= times[-1] * (1 + TIME_TOLERANCE)
    stratum, time, hazard = stratum[is_needed], time[is_needed], hazard[is_needed]
    if not len(time) or any(fit.schedule.smooth for fit in model.causes):
        return stratum, time, hazard  # a function of time needs each event's own
    ends = np.unique(np.concatenate([[0], times, *(fit.schedule.cuts for fit in model.causes)]))
    time = ends[np.searchsorted(ends * (1 + TIME_TOLERANCE), time)]
    joins = (np.diff(stratum) == 0) & (np.diff(time) == 0)
    if not model.is_fine_gray and model.has_every_cause:
        # Incidence depends on the order of the causes, so only a run of one cause can be pooled.
        has_step = hazard > 0
        joins &= (has_step[1:] | has_step[:-1]).sum(1) <= 1
        joins &= has_step[1:].any(1) & has_step[:-1].any(1)
    first = np.flatnonzero(np.append(True, ~joins))
    return stratum[first], time[first], np.add.reduceat(hazard, first)


def _tabulated(function: TimeFunction, times: np.ndarray) -> Json:
    return {"name": function.label, "time": times.tolist(), "value": function(times).tolist()}
