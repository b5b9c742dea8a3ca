"""The predictors and baselines of a Cox or Fine–Gray fit, as its file holds them."""

import numpy as np

from jaxcr.core.at_risk.timeline import TIME_TOLERANCE
from jaxcr.data.files.strict_json import Json
from jaxcr.data.formulas.column_types import as_literal
from jaxcr.data.tables.columns import levels
from jaxcr.data.trees.terms import TreeWriter
from jaxcr.models.hazards.model import CauseFit, HazardModel
from jaxcr.models.hazards.schedule import TimeFunction
from jaxcr.models.study.times import is_past

_LARGEST_SHIFT = 100  # of a log hazard. Predictions cap it at 200


def hazards_of(
    model: HazardModel, terms: TreeWriter, estimates: np.ndarray, times: np.ndarray | None
) -> dict[str, Json]:
    study, fits = model.study, model.causes
    functions = list(dict.fromkeys(x for fit in fits for x in fit.schedule.functions))
    trees = {encoder: terms.of(encoder) for encoder in model.encoders}
    centres = {}
    for encoder in model.encoders:
        columns = [*encoder.encode_own(study.rows.table).T, encoder.offset(study.rows.table)]
        centres[encoder] = np.array([_round_mean(x) for x in columns])
    predictors, steps = [], []
    for fit, own in zip(fits, model.slices, strict=True):
        centre = centres[fit.encoder]
        predictors.append(_predictor(fit, *trees[fit.encoder], centre, estimates[own], functions))
        steps.append(_steps(fit, centre, estimates[own], study.line.times))

    # A row for each stratum and event time, and a column for each cause.
    keys, place = np.unique(np.concatenate([x for x, _ in steps]), return_inverse=True)
    hazard = np.zeros((len(keys), len(fits)))
    hazard[place, np.repeat(range(len(fits)), [len(x) for x, _ in steps])] = np.concatenate(
        [x for _, x in steps]
    )
    stratum, rank = np.divmod(keys, len(study.line.times))
    time = study.line.times[rank]
    if times is not None:
        stratum, time, hazard = _only_for(times, model, stratum, time, hazard)

    for name in model.strata_names:
        terms.add_factor(name)
    strata = np.zeros(len(study.places), int) if model.strata is None else model.strata
    firsts = np.unique(strata, return_index=True)[1]
    coded = (levels(study.rows.table[name]) for name in model.strata_names)
    columns = [[as_literal(labels[k]) for k in codes[firsts]] for codes, labels in coded]
    edges, baselines = np.searchsorted(stratum, np.arange(len(firsts) + 1)), []
    for k, (end, anyone_left) in enumerate(zip(*study.follow_up_ends(model.strata), strict=True)):
        own = slice(edges[k], edges[k + 1])
        last = end_of(float(end), times)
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
        "strata": model.strata_names,
        "baselines": baselines,
        "time_functions": [_tabulated(x, np.unique(time)) for x in functions],
    }
    if (states := study.states) is not None:
        names = [*map(as_literal, states.labels)]
        is_allowed = np.zeros((len(baselines), len(names)), bool)
        is_allowed[strata, states.during] = is_allowed[:, states.n_transient :] = True
        for baseline, allowed in zip(baselines, is_allowed, strict=True):
            baseline["states"] = [names[k] for k in np.flatnonzero(allowed)]
        found["model"] = "multistate"
        found["states"] = {
            "column": states.column,
            "labels": names,
            "merged": [[as_literal(k), as_literal(x)] for k, x in states.merged.items()],
            "transitions": [[names[k] for k in states.pairs[fit.code - 1]] for fit in fits],
        }
    return found


def _round_mean(values: np.ndarray) -> float:
    """One centre serves all strata. The fit's own are medians, which are patients' values."""
    spread = values.std() or abs(values.mean()) or 1.0
    return round(float(values.mean()), 1 - int(np.floor(np.log10(spread))))


def _predictor(
    fit: CauseFit,
    trees: list[Json],
    offset: Json,
    centre: np.ndarray,
    estimates: np.ndarray,
    functions: list[TimeFunction],
) -> Json:
    coefficients = []
    for effect, estimate in zip(fit.schedule.effects, estimates.tolist(), strict=True):
        entry = {"term": effect.name, "estimate": estimate, "centre": float(centre[effect.column])}
        if effect.function is not None:
            entry["time_function"] = functions.index(effect.function)
        elif np.isfinite([effect.start, effect.stop]).any():
            entry["period"] = [x if np.isfinite(x) else None for x in (effect.start, effect.stop)]
        coefficients.append(entry | {"value": trees[effect.column]})
    return {
        "cause": as_literal(fit.cause),
        "coefficients": coefficients,
        "offset": None if offset is None else ("-", offset, float(centre[-1])),
    }


def _steps(
    fit: CauseFit, centre: np.ndarray, estimates: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A key for each step's stratum and time, and its size at the new centre."""
    slots, schedule = fit.grid.used, fit.schedule
    stratum, rank = fit.grid.stratum[slots], fit.grid.rank[slots]
    moves = (centre[:-1] - fit.centre)[:, schedule.columns] * estimates
    if schedule.constant:
        shift = moves.sum(1)[stratum]
    else:
        shift = (moves[stratum] * schedule.multipliers(times[rank])).sum(1)
    shift += (centre[-1] - fit.offset_centre)[stratum]
    sizes = fit.increments.value[slots]
    if not (np.abs(shift).max() < _LARGEST_SHIFT and np.isfinite(sizes).all()):
        raise ValueError(
            f"The baseline of cause {fit.cause!r} cannot be saved: at the covariates' means it is "
            "beyond the range of a number. Correct any wild values, or centre each covariate "
            "within its stratum, and fit again."
        )
    return stratum.astype(np.int64) * len(times) + rank, sizes * np.exp(shift)


def _only_for(
    times: np.ndarray, model: HazardModel, stratum: np.ndarray, time: np.ndarray, hazard: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step moves to the next time or cut point, and joins its neighbours where it can."""
    is_needed = time <= times[-1] * (1 + TIME_TOLERANCE)
    stratum, time, hazard = stratum[is_needed], time[is_needed], hazard[is_needed]
    if not len(time) or any(fit.schedule.smooth for fit in model.causes):
        return stratum, time, hazard  # a function of time needs each event's own
    ends = np.unique(np.concatenate([[0], times, *(fit.schedule.cuts for fit in model.causes)]))
    time = ends[np.searchsorted(ends * (1 + TIME_TOLERANCE), time)]
    joins = (np.diff(stratum) == 0) & (np.diff(time) == 0)
    if not model.is_fine_gray and len(model.causes) == len(model.study.outcome.causes):
        # Incidence depends on the order of the causes, so only a run of one cause can be pooled.
        has_step = hazard > 0
        joins &= (has_step[1:] | has_step[:-1]).sum(1) <= 1
        joins &= has_step[1:].any(1) & has_step[:-1].any(1)
    first = np.flatnonzero(np.append(True, ~joins))
    return stratum[first], time[first], np.add.reduceat(hazard, first)


def end_of(end: float, times: np.ndarray | None) -> float | None:
    """With `times`, only which of them the end of follow-up comes before."""
    if times is None:
        return end
    n_within = int((~is_past(times, np.array(end))).sum())
    before = times[n_within - 1] if n_within else 0.0
    if end <= before * (1 + TIME_TOLERANCE):
        return float(before)
    return None if n_within == len(times) else float(before + times[n_within]) / 2


def _tabulated(function: TimeFunction, times: np.ndarray) -> Json:
    return {"name": function.label, "time": times.tolist(), "value": function(times).tolist()}
