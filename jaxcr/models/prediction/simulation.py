"""Outcomes drawn from a model's own curves, by inverting their running total."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Label, Table
from jaxcr.messages import check_whole, listing
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.predictor import Predictor
from jaxcr.models.prediction.question import Question
from jaxcr.models.study.start import is_after, read_start
from jaxcr.models.study.states import Chart
from jaxcr.models.study.times import is_past

_POINTS = 256  # of a smooth curve, once evenly spaced and once geometrically
_CELLS_AT_ONCE = 2**21


def simulate(
    predictor: Predictor, newdata: Table, end: float | None, seed: int | np.random.Generator
) -> pd.DataFrame:
    """The rows with a `time` and an `event`. With states, each has a row for each stay."""
    frame, extent = as_frame(newdata, "newdata"), predictor.extent
    if not isinstance(seed, np.random.Generator):
        check_whole("seed", seed, 0)
    written = ["time", "event", *["entry"] * (extent.chart is not None)]
    if clash := [x for x in written if x in predictor.coder.variables]:
        raise ValueError(
            f"simulate writes the column {listing(clash)}, which this model reads as a covariate. "
            "Rename that column, and fit again."
        )
    if extent.chart is not None and extent.times is not None:
        raise ValueError(
            "A model that was saved with times= does not say when people move between those times, "
            "so it cannot simulate their stays. Save it without times=."
        )
    ends = _ends(predictor, read_start(end, "end"))
    question = Question.of(predictor, _grid(predictor, ends.max()))
    patients, rng = question.patients(frame), np.random.default_rng(seed)
    extent.warn_of_values(frame)
    extent.warn_of_times(ends.min(keepdims=True), patients.strata)
    predictor.notes(patients, question.times)
    if extent.chart is not None:
        return _stays(replace(question, kind="cumulative_hazard"), patients, frame, ends, rng)
    time, cause = _first_events(question, patients, ends, rng)
    return frame.assign(time=time, event=_events(extent.causes, cause))


def _ends(predictor: Predictor, end: float | None) -> np.ndarray:
    """When each stratum is censored. Only smooth curves go on past the model's data."""
    extent = predictor.extent
    if end is not None and not is_after(np.array(end), extent.start or 0):
        raise ValueError(f"end must be after time {extent.start or 0:g}, from which the risks run.")
    if extent.times is not None:
        if end is not None:
            extent.check_known(np.minimum([end], extent.times[-1]))
        # Between the times that it knows, the model cannot say who had an event.
        known = np.where(is_past(extent.times, extent.ends), extent.start or 0, extent.times)
        return np.minimum(known.max(1), end or np.inf)
    if end is not None and predictor.jumps is None:
        return np.full(len(extent.ends), end)
    return np.minimum(extent.ends, end or np.inf)


def _grid(predictor: Predictor, end: float) -> np.ndarray:
    start, jumps = predictor.extent.start or 0.0, predictor.jumps
    if jumps is not None:
        return np.append(jumps[(jumps >= start) & is_after(np.array(end), jumps)], end)
    shares = np.append(np.geomspace(1e-9, 1, _POINTS), np.linspace(0, 1, _POINTS + 1)[1:-1])
    return start + (end - start) * np.sort(shares)


def _first_events(
    question: Question, patients: Patients, ends: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time, and the position of its cause or -1."""
    predictor, times, size = question.predictor, question.times, len(patients.matrix)
    chance, within = rng.random((size, 2)).T
    step, cause, highest = np.empty(size, int), np.empty(size, int), []
    block = min(size, max(1, _CELLS_AT_ONCE // (len(question.outcomes) * len(times))))
    for first in range(0, size, block):
        # The last block is filled up, so that all share one compiled program.
        rows = np.arange(first, first + block).clip(max=size - 1)
        own = patients.take(rows)
        curves = question.values(own)
        if (np.isnan(curves).any(1) & ~is_past(times, ends[own.strata])).any():
            raise ValueError("The model gives some of these rows no risk. See .predict() for why.")
        steps = np.nan_to_num(np.diff(curves, prepend=0))
        if (chart := predictor.extent.chart) is not None:
            steps = _first_exits(steps * (chart.pairs[:, 0] == own.states[:, None])[..., None])
        highest.append(steps.sum(2, keepdims=True))
        total = steps.transpose(0, 2, 1).reshape(block, -1).cumsum(1)
        step[rows], cause[rows] = np.divmod((total <= chance[rows, None]).sum(1), curves.shape[1])
    predictor.warn_of_risks(np.concatenate(highest))
    edges = np.r_[question.start or 0.0, times, np.inf]
    time = edges[step + 1]
    if predictor.jumps is None:
        time = time - within * np.diff(edges[:-1], append=0).clip(0)[step]
    is_censored = is_after(time, ends[patients.strata])
    return np.where(is_censored, ends[patients.strata], time), np.where(is_censored, -1, cause)


def _first_exits(hazards: np.ndarray) -> np.ndarray:
    """The chance that each step of these (rows, transitions, times) hazards is the first move."""
    total = hazards.sum(1, keepdims=True)
    leaves = np.exp(total - total.cumsum(2)) * -np.expm1(-total)
    return leaves * hazards / np.where(total > 0, total, 1)


def _stays(
    question: Question,
    patients: Patients,
    frame: pd.DataFrame,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw each subject's next transition, until all are absorbed or censored."""
    chart: Chart | None = question.predictor.extent.chart
    assert chart is not None and chart.column is not None
    rows, parts = np.arange(len(frame)), []
    entry = np.full(len(frame), question.start or 0.0)
    while len(rows):
        time, move = _first_events(question, patients, ends, rng)
        if chart.resets:  # what was drawn is the stay's length
            move = np.where(is_after(entry + time, ends[patients.strata]), -1, move)
            time = np.minimum(entry + time, ends[patients.strata])
        entered = np.where(move < 0, -1, chart.pairs[move, 1])
        parts.append((rows, patients.states, entry, time, entered))
        goes_on = np.isin(entered, chart.pairs[:, 0]) & is_after(ends[patients.strata], time)
        starts = None if chart.resets else time
        patients = patients._replace(states=entered, starts=starts).take(goes_on)
        rows, entry = rows[goes_on], time[goes_on]
    order = np.argsort(np.concatenate([x[0] for x in parts]), kind="stable")
    rows, during, entry, time, entered = (
        np.concatenate(x)[order] for x in zip(*parts, strict=True)
    )
    states = {chart.column: [chart.labels[k] for k in during]}
    events = _events(chart.labels, entered)
    return frame.iloc[rows].assign(**states, entry=entry, time=time, event=events)


def _events(labels: Sequence[Label], positions: np.ndarray) -> np.ndarray:
    """Labels that a formula reads with its defaults, where the position -1 is censored."""
    if all(isinstance(x, int | float) and x for x in labels):
        return np.array([*labels, type(labels[0])()])[positions]
    return np.array([*labels, "censored"], object)[positions]
