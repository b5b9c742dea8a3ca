"""Calibration at each horizon, as six measures and as a smooth curve. The risks are held fixed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.stages import Constant, Linear, Stage, selection
from jaxcr.messages import check_whole, listing, plural
from jaxcr.models.direct import cloglog
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.labels import label_grid
from jaxcr.results.population import restricted
from jaxcr.results.quantity import Measure
from jaxcr.scoring import recalibration
from jaxcr.scoring.definitions import Scored
from jaxcr.scoring.measures import Horizon
from jaxcr.scoring.smooth_curve import Curve, fit_curve, place_knots, unfit_for_fine_gray

MEASURES = ("intercept", "slope", "ici", "e50", "e90", "emax")
_RANKED = MEASURES[3:]
# Neither influence values nor the jackknife suit a centile or a maximum.
_LIMITS = {"ici": Measure(0, 1)} | dict.fromkeys(_RANKED, Measure(has_error=False))
_DIGITS = 10  # of z: risks that agree to so many are one
_POINTS, _EDGES = 100, 41
_NOTES = (sentences.CALIBRATED(), sentences.RANKED_DISTANCES())


class _Judged(NamedTuple):
    """One model at one horizon. The arrays are padded."""

    name: Label
    horizon: Horizon
    weight: Stage  # 0 in rows that are not scored
    risk: np.ndarray
    z: np.ndarray
    curve: Curve | None

    def __str__(self) -> str:
        return f"{listing([self.name])} at time {self.horizon.time:g}"


def calibration(scored: Scored, df: int) -> Definition:
    each = list(_each(scored, df))
    pseudo = {x: recalibration.pseudo_values(x) for x in {own.horizon for own in each}}
    stages: list[Stage] = []
    notes = _method_notes(each, df) + _warn_of_lacking_curves(each)
    for own in each:
        for fit in (recalibration.intercept, recalibration.slope):
            if (stage := fit(own.z, own.weight, pseudo[own.horizon])) is None:
                message = (
                    f"{own} has no calibration {fit.__name__}: its risks are all equal, or part "
                    "the cases from the others perfectly, or too few cases are left to judge them."
                )
                notes.append(sentences.warned(message))
            stages.append(stage or Constant(np.full(1, np.nan)))
        if own.curve is None:
            stages.append(Constant(np.full(1 + len(_RANKED), np.nan)))
        else:
            stages += own.curve.distances(own.risk, own.weight, own.horizon.study.repeats)
    labels = label_grid(model=list(scored.risks), measure=MEASURES, time=scored.times)
    order = np.arange(len(labels)).reshape(len(scored.risks), -1, len(MEASURES)).swapaxes(1, 2)
    stage = Linear(selection(order, len(labels)), *stages)
    quantity = scored.of_risks("calibration").quantity("measures", _LIMITS)
    return scored.judged(quantity, labels, stage, (*scored.risk_notes, *notes, *_NOTES))


def smooth_tables(
    scored: Scored, df: int, level: float, few: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The curves with their limits, and histograms. Up to `few` risks, a curve has those alone."""
    each, curves, histograms = list(_each(scored, df)), [], []
    _warn_of_lacking_curves(each)
    for own in each:
        edges = np.linspace(0, max(x.risk.max() for x in each if x.horizon is own.horizon), _EDGES)
        shares = np.histogram(own.risk, edges, weights=own.weight.value / own.weight.value.sum())[0]
        histograms.append(_rows_of(own, low=edges[:-1], high=edges[1:], share=shares))
        if len(z := np.unique(own.z)) > few:
            even = cloglog.link(np.linspace(own.risk.min(), own.risk.max(), _POINTS))
            z = np.sort(np.append(even, np.linspace(z[0], z[-1], _POINTS)))
        table = _rows_of(own, predicted=-np.expm1(-np.exp(z)))
        columns = ["estimate", "conf_low", "conf_high"]
        table[columns] = np.nan
        if own.curve is not None:
            stage = Linear(own.curve.design(z), own.curve.coefficients)
            eta = Definition(
                labels=table[[]], stage=stage, sample=scored.sample, quantity=Quantity("η")
            )
            with np.errstate(over="ignore"):
                table[columns] = -np.expm1(-np.exp(eta.tidy(eta.every_row, level)[columns]))
        curves.append(table)
    return pd.concat(curves, ignore_index=True), pd.concat(histograms, ignore_index=True)


def _rows_of(own: _Judged, **columns: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    return table.assign(time=own.horizon.time, model=[own.name] * len(table))


def _each(scored: Scored, df: int) -> Iterator[_Judged]:
    """By model and then by time."""
    check_whole("df", df, 1)
    study, is_scored = scored.horizons[0].study, scored.is_scored
    weight = study.weight
    if not is_scored.all():
        weight = restricted(study.pad(is_scored, False), weight)
    horizons = list(map(_without_idle_model, scored.horizons))
    for name, risks in scored.risks.items():
        for horizon, risk in zip(horizons, risks.T, strict=True):
            _check_judgeable(name, risk[is_scored], horizon, weight)
            typical = risk[is_scored][0]
            risk = study.pad(np.where(is_scored, risk, typical), typical)
            z = cloglog.link(risk).round(_DIGITS)
            knots = place_knots(z[study.places][is_scored], study.frequencies[is_scored], df)
            yield _Judged(name, horizon, weight, risk, z, fit_curve(horizon, z, knots, weight))


def _without_idle_model(horizon: Horizon) -> Horizon:
    """A model of censoring that gives Kaplan–Meier's weights must not change the method."""
    is_idle = np.allclose(horizon.inverse.value, horizon.marginal.value, rtol=1e-7)
    return replace(horizon, inverse=horizon.marginal) if is_idle else horizon


def _check_judgeable(name: Label, risk: np.ndarray, horizon: Horizon, weight: Stage) -> None:
    is_known = weight.value * horizon.inverse.value > 0
    if len(np.unique(horizon.is_case[is_known])) < 2:
        raise ValueError(
            f"Calibration needs some rows with the cause by time {horizon.time:g}, and some "
            "without. Score another time."
        )
    if n_certain := int(((risk <= 0) | (risk >= 1)).sum()):
        raise ValueError(
            f"{listing([name])} gives {plural(n_certain, 'row')} a risk of 0 or 1, or beyond, at "
            f"time {horizon.time:g}. Calibration is fitted to log(−log(1 − risk)), which is then "
            "infinite. Score np.clip(risks, 0.001, 0.999) and report that bound, or use the "
            "groups of plot_calibration(), which take any risk."
        )


def _method_notes(each: list[_Judged], df: int) -> list[Note]:
    reasons = {x: unfit_for_fine_gray(x) for x in dict.fromkeys(own.horizon for own in each)}
    notes = []
    for reason in dict.fromkeys(reasons.values()):
        is_mixed = len(set(reasons.values())) > 1
        times = [f"{x.time:g}" for x, own in reasons.items() if own == reason and is_mixed]
        notes.append(sentences.CALIBRATION_CURVE(times=times, bias=reason, df=df))
    sizes = {(x.name, len(x.curve.knots)): None for x in each if x.curve is not None}
    return notes + [
        sentences.FEW_RISKS(model=[name], risks=size, df=size - 1)
        for name, size in sizes
        if size <= df
    ]


def _warn_of_lacking_curves(each: list[_Judged]) -> list[Note]:
    if not (lacking := [str(x) for x in each if x.curve is None]):
        return []
    message = (
        f"The calibration curve of {' and '.join(lacking)} has no finite estimate, as "
        "when some range of risks has no case, or only cases. Lower df, or use the groups of "
        "plot_calibration()."
    )
    return [sentences.warned(message)]
