"""What every analysis starts from: checked rows, an outcome, weights and resampling units."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jaxcr.core.at_risk.timeline import Timeline, rank_through, timeline
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.formulas.outcome import Outcome, harm_of_dropping, read_outcome
from jaxcr.data.selection import Rows, column_names
from jaxcr.data.tables.columns import as_frame, column, combinations, refuse_rows
from jaxcr.data.types import Table
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Stage
from jaxcr.messages import plural, warn
from jaxcr.models.study.histories import (
    Histories,
    late_entries_are_splits,
    patterns_are_subjects,
    read_histories,
)
from jaxcr.models.study.options import Options
from jaxcr.models.study.states import States, read_states, state_columns
from jaxcr.results.population import EstimatedWeights, read_population


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    formula: str
    right: str
    rows: Rows
    outcome: Outcome
    sample: Sample
    mass: Stage  # counts and draws
    weight: Stage  # the mass times any weights
    repeats: Stage
    estimated: EstimatedWeights | None
    clustered: bool
    covariates: list[str]  # the columns that the right sides read, and any strata
    histories: Histories | None  # where some subject has several rows
    named: dict[str, str]  # the columns that `weights` and `counts` name, by keyword
    states: States | None  # if so, the outcome's causes are transitions

    @property
    def robust(self) -> bool:
        """Whether a model-based variance would be invalid."""
        return self.clustered or self.rows.weights is not None

    @property
    def episodes(self) -> bool:
        """Whether some subject has several rows."""
        return self.histories is not None

    @cached_property
    def places(self) -> np.ndarray:
        """The rows' positions in the sample, which also holds any rows that only `iptw` used."""
        if len(self.rows.positions) == len(self.sample.positions):
            return np.arange(len(self.rows.positions))
        return np.searchsorted(self.sample.positions, self.rows.positions)

    def pad(self, values: np.ndarray, fill: float | None = None) -> np.ndarray:
        """Spread one value a row over the padded sample. Padding rows have no weight."""
        if len(values) == len(self.sample.positions):
            return pad(values, self.sample.capacity, fill)
        padded = pad(values[:0], self.sample.capacity, values[0] if fill is None else fill)
        padded[self.places] = values
        return padded

    @cached_property
    def line(self) -> Timeline:
        times, exits, entries = timeline(self.outcome.time, self.outcome.entry)
        return Timeline(
            times=times, exit=self.pad(exits), entry=None if entries is None else self.pad(entries)
        )

    @cached_property
    def event(self) -> np.ndarray:
        return self.pad(self.outcome.event, 0)

    @property
    def frequencies(self) -> np.ndarray:
        """Each row's count, which is 1 without `counts=`."""
        return np.ones(len(self.places)) if self.rows.counts is None else self.rows.counts

    @property
    def is_censored(self) -> np.ndarray:
        """Whether each row ends with no event, and no later row of its subject continues it."""
        no_event = self.outcome.event == 0
        return no_event if self.histories is None else no_event & ~self.histories.is_continued

    def exposed_to(self, code: int) -> np.ndarray:
        """Whether each row can end in that cause. A transition needs the state that it leaves."""
        if self.states is None:
            return np.ones(len(self.places), bool)
        return self.states.during == self.states.pairs[code - 1, 0]

    def ended_by(self, time: float) -> np.ndarray:
        """Whether each padded row ends at or before that time."""
        return self.line.exit <= rank_through(self.line.times, np.array(time))

    def codes(self, names: list[str]) -> np.ndarray | None:
        return combinations(self.rows.table[names]) if names else None

    def follow_up_ends(self, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each group's last time, and whether anyone was still event-free then."""
        exits = self.line.exit[self.places]
        groups = np.zeros(len(exits), int) if groups is None else groups
        last = np.zeros(groups.max() + 1, int)
        np.maximum.at(last, groups, exits)
        is_left = (exits == last[groups]) & (self.outcome.event == 0)
        if self.states is not None and self.states.n_transient > 1:
            is_left[:] = True  # the last event empties only one of the states
        return self.line.times[last], np.bincount(groups, is_left) > 0

    def warn_of_gaps(self, groups: np.ndarray | None) -> None:
        """With delayed entry, a product-limit curve cannot cross a time when nobody is at risk."""
        if self.line.entry is None:
            return
        offset = 0 if groups is None else groups * len(self.line.times)
        entries, exits = (x[self.places] + offset for x in (self.line.entry, self.line.exit))
        goes_on = self.outcome.event == 0
        if self.states is not None and self.histories is not None:
            goes_on |= self.histories.is_continued
        censorings = exits[goes_on]
        entries, exits = np.sort(entries)[1:], np.sort(exits)[:-1]
        group, rank = np.divmod(exits, len(self.line.times))
        # An entry at the very time of the last censoring is no gap: split rows look like that.
        gaps = (entries > exits) | ((entries == exits) & ~np.isin(exits, censorings))
        gaps &= entries // len(self.line.times) == group
        if gaps.any():
            warn(
                f"Nobody is left at risk at time {self.line.times[rank[gaps][0]]:g}, before others "
                "enter, so risks after it are not identified. Start follow-up at a later time."
            )

    @cached_property
    def late_entries_are_splits(self) -> bool:
        """Whether, with no id, the times suggest split follow-up rather than delayed entry."""
        return self.histories is None and late_entries_are_splits(self._unpadded_line, self.outcome)

    @property
    def _unpadded_line(self) -> Timeline:
        times, exits, entries = self.line
        entries = None if entries is None else entries[self.places]
        return Timeline(times=times, exit=exits[self.places], entry=entries)

    def refuse_unlinked_rows(self, what: str) -> None:
        """Refuse what looks like split follow-up with no id: `what` would count splits as exits."""
        if (
            self.histories is None
            and self.line.entry is not None
            and (
                self.late_entries_are_splits
                or patterns_are_subjects(
                    self._unpadded_line, combinations(self.rows.table[self.covariates])
                )
            )
        ):
            raise ValueError(
                "Late rows start just where censored ones end, as when follow-up is split, and "
                f"{what} needs to know whose they are. Pass id=, the column that names each "
                "subject, even if each has one row."
            )

    def check_one_history(
        self, what: str, columns: Iterable[str] | None = None, *, weights_may_change: bool = False
    ) -> None:
        """Refuse columns or weights that change within a subject, and rows after its event."""
        if (histories := self.histories) is None:
            return
        table, weights = self.rows.table, self.rows.weights
        remedy = (
            f"{what} needs one value a subject, since a risk is for those who start alike. Use "
            "the values at entry, or the hazard ratios of cox."
        )
        for name in self.covariates if columns is None else columns:
            changes = histories.changes(combinations(table[[name]]))
            refuse_rows(changes, table.index, f"{name!r} changes within a subject", remedy)
        if weights is not None and not weights_may_change:
            changes = (histories.previous >= 0) & ~np.isclose(
                weights, weights[histories.previous], 1e-9, 0
            )
            remedy = (
                f"{what} needs one weight a subject. With weights that change, use the curves of "
                "cuminc or the hazard ratios of cox."
            )
            refuse_rows(changes, table.index, "The weight changes within a subject", remedy)
        self.refuse_rows_past_events(what)

    def refuse_rows_past_events(self, what: str) -> None:
        if self.histories is not None and self.states is None:
            refuse_rows(
                self.histories.follows_event(self.outcome),
                self.rows.table.index,
                "Follow-up goes on after a subject's event",
                f"{what} is about the first event: drop the later rows. To follow people from "
                "state to state, use multistate, or cox with state=.",
            )

    def subject_rows(self, what: str) -> np.ndarray:
        """One row for each subject, for `what` to average over."""
        self.refuse_unlinked_rows(what)
        self.check_one_history(what)
        if self.histories is None:
            return np.arange(len(self.places))
        return np.flatnonzero(self.histories.previous < 0)

    def event_counts(self) -> np.ndarray:
        """Censored, then each cause, then any events of unknown cause."""
        outcome = self.outcome
        return np.bincount(outcome.event, self.rows.counts, len(outcome.causes) + 1).astype(int)

    def notes(self) -> tuple[str, ...]:
        censored, *events = self.event_counts()
        parts = [
            f"{cause}: {count:,}"
            for cause, count in zip([*self.outcome.causes, "unknown cause"], events, strict=False)
        ]
        size = plural(self.rows.size, "row")
        if self.sample.units is not None:
            units, histories = self.sample.n_units, self.histories
            is_each = self.states and histories and (histories.previous < 0).sum() == units
            noun = "cluster" if self.clustered and not is_each else "subject"
            size += f" in {plural(units, noun)}"
        rest = "Rows without an event" if self.episodes else "Censored"
        notes = [self.formula, f"{size}. Events of {'; '.join(parts)}. {rest}: {censored:,}."]
        if self.rows.n_missing:
            notes.append(f"Dropped {plural(self.rows.n_missing, 'row')} with missing values.")
        if self.rows.weights is not None:
            notes.append(
                "Weighted" + ("; errors allow for the weights' model." if self.estimated else ".")
            )
        return tuple(notes)


def prepare(
    formula: str,
    data: Table,
    options: Options,
    *,
    columns: Iterable[str] = (),
    right_sides: Iterable[str] = (),
    takes_intervals: bool = False,
    has_states: bool = False,
    state: str | None = None,
) -> Study:
    """`columns` and `right_sides` name what else the model reads, so that it is checked too.

    With `has_states`, an event is the state entered, and `state` may name that during each row.
    """
    left, right = formulas.sides(formula, "Surv(time, event) ~ age + sex")
    frame = as_frame(data)
    arguments = formulas.outcome_arguments(left)
    if arguments.right is not None and not takes_intervals:
        raise ValueError(
            "Only the mixture takes Interval(left, right, event): risk sets need the order of the "
            "events, which intervals do not give. Fit a mixture, or write Surv(time, event)."
        )
    ends = [arguments.time, arguments.right] if arguments.right else []  # either end may be missing
    needed = (arguments.entry, None if ends else arguments.time, arguments.event)
    expressions = [x for x in needed if x is not None]
    factors = [x for side in (right, *right_sides) for x in formulas.factors(side)]
    columns = list(columns)
    rows, sample, mass, weight, repeats, estimated = read_population(
        frame,
        columns + (state_columns(options.id, state) if has_states else []),
        weights=options.weights,
        counts=options.counts,
        cluster=options.cluster,
        id=options.id,
        missing=options.missing,
        expressions=expressions + factors,
        optional=ends,
        caution=partial(harm_of_dropping, arguments, options.censored),
        times=[x for x in (arguments.entry, arguments.time, arguments.right) if x is not None],
    )
    outcome = read_outcome(
        arguments, rows.table, options.censored, options.combine, options.unknown
    )
    clusters, subjects = column_names(options.cluster, "cluster"), column_names(options.id, "id")
    histories, states = read_histories(rows, outcome, subjects, clusters), None
    if has_states:
        ids = column(frame, subjects[0])
        states, outcome = read_states(rows, outcome, histories, ids, state, options.combine)
    if histories is not None and estimated is not None and estimated.sample.units is None:
        warn(
            "The weights' model counts each row of a subject as a person. If the treatment is "
            "given once, pass the same id= to iptw."
        )
    recurrent = (
        histories is not None
        and np.bincount(combinations(rows.table[subjects or clusters]), outcome.event > 0).max() > 1
    )
    return Study(
        formula=formula,
        right=right,
        rows=rows,
        outcome=outcome,
        sample=sample,
        mass=mass,
        weight=weight,
        repeats=repeats,
        estimated=estimated,
        clustered=bool(clusters or recurrent),
        covariates=list(
            dict.fromkeys([*formulas.columns_read(factors, rows.table.columns), *columns])
        ),
        histories=histories,
        states=states,
        named={k: x for k in ("weights", "counts") if isinstance(x := getattr(options, k), str)},
    )
