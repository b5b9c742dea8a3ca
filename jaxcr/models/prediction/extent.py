"""How far a model's data reach, and warnings for predictions beyond that."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.core.at_risk.timeline import rank_before, rank_through
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.tables.columns import column, is_label, refuse_rows
from jaxcr.data.types import Label
from jaxcr.messages import listing, plural, warn
from jaxcr.models.prediction.coding import FormulaCoder, Patients
from jaxcr.models.study.start import is_after
from jaxcr.models.study.states import Chart
from jaxcr.models.study.study import Study
from jaxcr.models.study.times import is_past

_LONGEST_TAIL = 5  # in widths of the range
_ROWS_FOR_A_MEDIAN = 10_000


class Range(NamedTuple):
    """A column's values. The limits are rounded outwards, so that they single out no patient."""

    low: float
    high: float
    least: float  # the values that get no warning
    most: float

    @property
    def is_binary(self) -> bool:
        return (self.least, self.most) == (self.low, self.high)

    def excludes(self, values: np.ndarray) -> np.ndarray:
        return (values < self.least) | (values > self.most)

    def fault(self, name: str) -> str:
        return f"{name!r} is far outside the model's data ({self.low:g} to {self.high:g})"


def ranges_of(table: pd.DataFrame, names: Iterable[str]) -> dict[str, Range]:
    """Numbers and time spans have ranges. Dates have none: models are made for later years."""
    found = {x: numbers_in(table, x) for x in names if not is_label(table[x])}
    known = {name: values[np.isfinite(values)] for name, values in found.items()}
    return {name: _range(values) for name, values in known.items() if len(values)}


def _range(values: np.ndarray) -> Range:
    """Values may pass the range by its own width, or on the side of a long tail by more."""
    low, high = float(values.min()), float(values.max())
    if ((values == low) | (values == high)).all():  # after 0 and 1, a 2 is another coding
        return Range(low, high, low, high)
    middle, width = np.median(values[:: len(values) // _ROWS_FOR_A_MEDIAN + 1]), high - low
    tails = np.array([middle - low, high - middle])
    with np.errstate(divide="ignore"):
        below, above = width * np.clip(tails / tails[::-1] / 2, 1, _LONGEST_TAIL)
    if low >= 0:  # among ages or counts, -99 is a code
        below = min(below, low + width / 4)
    digits = -math.floor(math.log10(width / 2))

    def outwards(value: float, direction: int) -> float:
        return round(direction * math.ceil(direction * value * 10.0**digits) / 10.0**digits, digits)

    return Range(*map(outwards, (low, high, low - below, high + above), (-1, 1, -1, 1)))


def numbers_in(frame: pd.DataFrame, name: str) -> np.ndarray:
    """The column as floats, with NaN where it holds no number."""
    if column(frame, name).dtype.kind == "M":
        return np.full(len(frame), np.nan)
    return ColumnType("duration").read(frame, name)


@dataclass(frozen=True, eq=False, kw_only=True)
class Extent:
    """What a model's data say about its reach. Every family has one, and it holds no rows."""

    causes: Sequence[Label]  # those that were fitted
    has_every_cause: bool
    start: float | None  # the time that it was fitted from, if one was chosen
    first_event: float  # risks from any earlier time are those from the model's own origin
    ends: np.ndarray  # of each stratum's follow-up
    ranges: Mapping[str, Range]
    refusals: Mapping[str, str]  # why these data allow no prediction of some kinds
    times: np.ndarray | None = None  # the only ones that it knows, in order
    chart: Chart | None = None  # if the causes are transitions between states
    # By stratum and state: the last time that somebody was followed in it, or −∞.
    state_ends: np.ndarray | None = None

    @classmethod
    def of(
        cls, study: Study, coder: FormulaCoder, causes: Sequence[Label] | None = None
    ) -> "Extent":
        """That of a fit to these causes, or by default to all."""
        strata = study.codes(coder.strata.names if coder.strata else [])
        causes, states = study.outcome.causes if causes is None else causes, study.states
        refusals = {}
        try:
            study.refuse_rows_past_events("A predicted risk")
        except ValueError as error:  # events that recur still have a rate
            refusals = dict.fromkeys(("cif", "survival", "conditional", "subhazard"), str(error))
        if dead_end := _dead_end(study, strata):
            refusals["cif"] = dead_end
        names = dict.fromkeys(name for x in coder.encoders for name in x.variables)
        return cls(
            causes=causes,
            has_every_cause=len(causes) == len(study.outcome.causes),
            start=study.start,
            first_event=float(study.outcome.time[study.outcome.event > 0].min()),
            ends=study.follow_up_ends(strata)[0],
            ranges=ranges_of(study.rows.table, names),
            refusals=refusals,
            chart=states.chart([*map(study.outcome.causes.index, causes)]) if states else None,
            state_ends=states.ends(study.outcome.time, strata) if states else None,
        )

    def start_within(self, asked: float | None) -> float | None:
        """The time that a prediction runs from: the model's own, or a later one."""
        if asked is None:
            return self.start
        if is_after(np.array(self.start or 0), asked):
            raise ValueError(
                f"The model was fitted with start={self.start:g}, so it knows nothing of time "
                f"{asked:g}. Leave out start=, or fit it again with start={asked:g}."
            )
        return asked

    def has_events_by(self, time: float | None) -> bool:
        return time is not None and not is_after(np.array(self.first_event), time)

    def check_known(self, times: np.ndarray) -> None:
        if self.times is None:
            return
        is_other = rank_through(self.times, times) == rank_before(self.times, times)
        if is_other.any():
            known = ", ".join(f"{x:g}" for x in self.times)
            raise ValueError(
                f"This model holds only the time{'s' * (len(self.times) > 1)} {known}, and not "
                f"{times[is_other][0]:g}. Ask for those, or get a model that was fitted or saved "
                "for it. cox, fine_gray and mixture give whole curves."
            )

    def check_states(self, patients: Patients, times: np.ndarray, index: pd.Index) -> None:
        """A model knows the ways out of a state only while somebody was in it."""
        if self.chart is None or self.state_ends is None:
            return
        first, last = patients.states, self.state_ends
        ends = np.where(first < self.chart.n_transient, last[patients.strata, first], np.inf)
        refuse_rows(
            ends <= (-1 if patients.starts is None else patients.starts),
            index,
            f"Nobody{' of that stratum' * (len(last) > 1)} was followed in the state to start from",
            "Start from another state, or at an earlier time.",
        )
        # Past the end of all follow-up, predictions are NaN and have their own warning.
        is_unseen = is_past(times, ends) & ~is_past(times, self.ends[patients.strata])
        if is_unseen.any():
            row = is_unseen.any(1).argmax()
            warn(
                f"Nobody was followed in {listing([self.chart.labels[first[row]]])} after time "
                f"{ends[row]:g}, so predictions let nobody leave it later. Choose an earlier time."
            )

    def is_past(self, times: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """For rows of these strata, whether some time is past their follow-up."""
        return is_past(times.max(keepdims=True), self.ends)[strata, 0]

    def warn_of_values(self, frame: pd.DataFrame) -> None:
        for name, known in self.ranges.items():
            values = numbers_in(frame, name)
            if (is_far := known.excludes(values)).any():
                warn(
                    f"{known.fault(name)} in {plural(int(is_far.sum()), 'row')} (index "
                    f"{listing(frame.index[is_far][:5])}), as at {values[is_far][0]:g}. Such "
                    "predictions are extrapolations, and their limits do not show it. Check the "
                    "unit and the coding."
                )

    def warn_of_times(self, times: np.ndarray, strata: np.ndarray) -> None:
        end, whose = self.ends[strata].min(initial=np.inf), " in a stratum" * (len(self.ends) > 1)
        if (past := is_past(times, np.array(end))).any():
            # A model that was saved for some times holds only which of them the end precedes.
            when = f", {end:g}" * (self.times is None)
            warn(
                f"Time {times[past].min():g} is past the end of follow-up{whose}{when}, so a "
                "prediction there is missing or extrapolated. Check the unit, or choose an earlier "
                "time."
            )


def _dead_end(study: Study, strata: np.ndarray | None) -> str:
    """A prediction stays in one stratum, which must know the ways out of each state it enters."""
    if (states := study.states) is None or strata is None or study.histories is None:
        return ""
    later = np.flatnonzero(~states.is_first)
    size, earlier = len(states.labels), study.histories.previous[later]
    entered = size * strata[earlier] + states.during[later]
    if not (is_lost := ~np.isin(entered, size * strata + states.during)).any():
        return ""
    state = states.labels[entered[is_lost][0] % size]
    return (
        f"People change stratum as they enter {listing([state])}, so a prediction in one stratum "
        "could never leave that state. Each transition has its own baseline already: keep in "
        "strata= only columns that do not change with the state."
    )
