"""What every analysis starts from: checked rows, an outcome, weights and resampling units."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxcr.core.at_risk.timeline import Timeline, rank_through, timeline
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.formulas.outcome import Outcome, harm_of_dropping, read_outcome
from jaxcr.data.selection import Rows, column_names
from jaxcr.data.tables.columns import as_frame, column, combinations, refuse_rows
from jaxcr.data.types import Label, Table
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Stage
from jaxcr.messages import warn
from jaxcr.models.study.histories import (
    Histories,
    check_periods,
    late_entries_are_splits,
    read_histories,
    refuse_unlinked,
)
from jaxcr.models.study.options import Options
from jaxcr.models.study.stand_ins import refuse_stand_ins, with_stand_ins
from jaxcr.models.study.start import Cut, FollowUp, cut_at, is_after, later_origin
from jaxcr.models.study.states import States, state_columns, states_from
from jaxcr.results.population import EstimatedWeights, read_population, restricted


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
    subjects: list[str]  # the columns that link rows: `id`, or clusters that serve as one
    cut: Cut | None  # what `start=` left out
    states: States | None  # if so, the outcome's causes are transitions

    @property
    def start(self) -> float | None:
        """The time that `start=` chose. No row ends by it, and `outcome.entry` is never before."""
        return None if self.cut is None else self.cut.start

    @property
    def origin(self) -> float:
        """The time that curves run from: `start`, or else the first entry."""
        if self.start is not None:
            return self.start
        return 0.0 if self.line.entry is None else float(self.line.times[0])

    @property
    def follow_up(self) -> FollowUp:
        return FollowUp(self.rows, self.outcome, self.histories)

    @property
    def robust(self) -> bool:
        """Whether a model-based variance would be invalid."""
        return self.clustered or self.rows.weights is not None

    @property
    def episodes(self) -> bool:
        """Whether some subject has several rows."""
        return self.histories is not None

    @cached_property
    def changing(self) -> dict[str, np.ndarray]:
        """For each covariate that changes within a subject, the rows in which it does."""
        if (histories := self.histories) is None:
            return {}
        table = self.rows.table
        found = {x: histories.changes_in(table[x]) for x in self.covariates}
        return {name: rows for name, rows in found.items() if rows.any()}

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
        """Where all rows enter at `start`, none is late, and the quicker routes apply."""
        entry = self.outcome.entry
        if entry is not None and self.start is not None and not is_after(entry, self.start).any():
            entry = None
        times, exits, entries = timeline(self.outcome.time, entry)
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

    def has_events_by(self, time: float | None) -> bool:
        """If not, a fit's risks from that time are those from its own origin."""
        return time is not None and bool(self.event[self.ended_by(time)].any())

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

    def warn_of_gaps(self, groups: np.ndarray | None, recurs: np.ndarray | bool = False) -> None:
        """With delayed entry, a product-limit curve cannot cross a time when nobody is at risk.

        `recurs` marks the rows whose event leaves their subject at risk.
        """
        if self.line.entry is None:
            return
        offset = 0 if groups is None else groups * len(self.line.times)
        entries, exits = (x[self.places] + offset for x in (self.line.entry, self.line.exit))
        goes_on = (self.outcome.event == 0) | recurs
        if self.states is not None and self.histories is not None:
            goes_on |= self.histories.is_continued
        censorings = exits[goes_on]
        entries, exits = np.sort(entries)[1:], np.sort(exits)[:-1]
        group, rank = np.divmod(exits, len(self.line.times))
        # An entry at the very time of the last censoring is no gap: split rows look like that.
        gaps = (entries > exits) | ((entries == exits) & ~np.isin(exits, censorings))
        gaps &= entries // len(self.line.times) == group
        if gaps.any():
            # Only a start that most of the rows outlast is worth advising.
            resumes = self.line.times[entries[gaps] % len(self.line.times)]
            resumes = resumes[resumes < np.median(self.outcome.time)]
            remedy = later_origin(resumes.max()) if len(resumes) else "Ask for earlier times."
            warn(
                f"Nobody is left at risk at time {self.line.times[rank[gaps][0]]:g}, before others "
                f"enter, so risks after it are not identified. {remedy}"
            )

    @cached_property
    def late_entries_are_splits(self) -> bool:
        """Whether, with no id, the times suggest split follow-up rather than delayed entry."""
        return not self.subjects and late_entries_are_splits(self._unpadded_line, self.outcome)

    @property
    def _unpadded_line(self) -> Timeline:
        times, exits, entries = self.line
        entries = None if entries is None else entries[self.places]
        return Timeline(times=times, exit=exits[self.places], entry=entries)

    def refuse_unlinked_rows(self, what: str) -> None:
        """Refuse what looks like split follow-up with no id: `what` would count splits as exits."""
        if not self.subjects and self.line.entry is not None:
            covariates = self.rows.table[self.covariates]
            refuse_unlinked(self._unpadded_line, self.outcome, covariates, what)

    def check_one_history(
        self, what: str, columns: Iterable[str] | None = None, *, weights_may_change: bool = False
    ) -> None:
        """Refuse columns or weights that change within a subject, and rows after its event."""
        if (histories := self.histories) is None:
            return
        table, weights = self.rows.table, self.rows.weights
        remedy = (
            f"{what} needs one value a subject, since a risk is for those who start alike. Use "
            "the values at entry, those at a later time from landmarks, or the hazard ratios of "
            "cox."
        )
        for name in self.covariates if columns is None else columns:
            if (changes := self.changing.get(name)) is not None:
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
        if self.states is None:
            self.follow_up.refuse_past_events(what, self.cut is not None and self.cut.had_event)

    def subject_rows(self, what: str) -> np.ndarray:
        """One row for each subject, for `what` to average over."""
        self.refuse_unlinked_rows(what)
        refuse_stand_ins(self.rows, what)
        self.check_one_history(what)
        if self.histories is None:
            return np.arange(len(self.places))
        return np.flatnonzero(self.histories.previous < 0)

    def observed_at_start(self, what: str) -> "Study":
        """The study that `one_row_each` gives, but within this one's sample."""
        assert self.cut is not None
        if not self.subjects:
            self.follow_up.refuse_unlinked(self.cut.start, self.rows.table[self.covariates], what)
        # A later row that the fit dropped as incomplete still says how follow-up ends.
        whole, kept = self.cut.whole, self.follow_up.observed_at(self.cut.start)
        if self.states is None:
            whole.refuse_past_events(what)
        cut = replace(self.cut, kept=self.cut.kept[kept], last=whole.last_of(self.cut.kept[kept]))
        is_kept = self.pad(np.isin(np.arange(len(self.places)), kept), False)
        return replace(
            self,
            rows=self.rows.take(kept),
            outcome=cut.outcome,
            mass=restricted(is_kept, self.mass),
            weight=restricted(is_kept, self.weight),
            histories=None,
            cut=cut,
        )

    def event_counts(self, horizon: float | None = None) -> np.ndarray:
        """Censored, then each cause, then any events of unknown cause, up to any horizon."""
        outcome, counts = self.outcome, self.frequencies
        if horizon is not None:
            is_early = is_after(np.array(horizon), outcome.time)
            counts = counts * np.where(outcome.event, ~is_after(outcome.time, horizon), is_early)
        return np.bincount(outcome.event, counts, len(outcome.causes) + 1).astype(int)

    def notes(self, horizon: float | None = None) -> Notes:
        """What every result says of its rows. An analysis with one horizon counts up to it."""
        censored, *events = self.event_counts(horizon).tolist()
        units = {"clusters": 0, "subjects": 0}
        if self.sample.units is not None:
            count = int(np.count_nonzero(np.bincount(self.sample.units[self.places])))
            histories = self.histories
            is_each = self.states and histories and (histories.previous < 0).sum() == count
            units["clusters" if self.clustered and not is_each else "subjects"] = count
        right = self.formula.partition("~")[2].strip()
        notes = [
            sentences.FORMULA(formula=self.formula, right=right, has_several="+" in right),
            sentences.COUNTS(
                rows=self.rows.size,
                events=dict(zip([*self.outcome.causes, "unknown cause"], events, strict=False)),
                episodes=bool(self.episodes),
                censored=censored,
                horizon=horizon,
                **units,
            ),
        ]
        if self.cut is not None:
            notes.append(self.cut.note)
        if self.rows.n_missing:
            notes.append(sentences.DROPPED(rows=self.rows.n_missing))
        if self.rows.weights is not None:
            notes.append(sentences.WEIGHTED(is_estimated=bool(self.estimated)))
        return tuple(notes)


def prepare(
    formula: str,
    data: Table,
    options: Options,
    *,
    columns: Iterable[str] = (),
    right_sides: Iterable[str] = (),
    takes_intervals: bool = False,
    one_row_each: str | None = None,
    has_states: bool = False,
    state: str | None = None,
    terms_by_transition: Mapping[Label, list[str]] | None = None,
) -> Study:
    """`columns` and `right_sides` name what else the model reads, so that it is checked too.

    With `has_states`, an event is the state entered, and `state` may name that during each row.
    Rows may then lack the `terms_by_transition` of moves that their state cannot make.

    An analysis that needs one row a subject gives its name as `one_row_each`. With `start=` it then
    gets the rows in force just after that time, each followed to its subject's end.
    """
    left, right = formulas.sides(formula, "Surv(time, event) ~ age + sex")
    frame = as_frame(data)
    arguments = formulas.outcome_arguments(left)
    if arguments.right is not None and not takes_intervals:
        raise ValueError(
            "Only the mixture takes Interval(left, right, event): risk sets need the order of the "
            "events, which intervals do not give. Fit a mixture, or write Surv(time, event)."
        )
    factors = [x for side in (right, *right_sides) for x in formulas.factors(side)]
    columns = list(columns)
    covariates = list(dict.fromkeys([*formulas.columns_read(factors, frame.columns), *columns]))
    filled = None
    if state is not None and terms_by_transition:
        frame, filled = with_stand_ins(frame, arguments, options, state, terms_by_transition)
    if arguments.entry is None:
        check_periods(options, arguments, columns)
    cut = cut_at(arguments, frame, options, covariates, one_row_each, has_states)
    rows, sample, mass, weight, repeats, estimated = read_population(
        frame,
        columns + (state_columns(options.id, state) if has_states else []),
        weights=options.weights,
        counts=options.counts,
        cluster=options.cluster,
        id=options.id,
        missing=options.missing,
        expressions=arguments.required + factors,
        optional=arguments.ends,
        caution=partial(harm_of_dropping, arguments, options.censored),
        times=arguments.times,
        among=None if cut is None else cut.positions,
    )
    if filled is not None:
        rows = replace(rows, filled=filled.iloc[rows.positions])
    if cut is None:
        outcome = read_outcome(
            arguments, rows.table, options.censored, options.combine, options.unknown
        )
    else:
        cut = cut.within(rows)
        outcome, rows = (
            cut.outcome,
            replace(rows, n_missing=rows.n_missing + cut.whole.rows.n_missing),
        )
    clusters, subjects = column_names(options.cluster, "cluster"), column_names(options.id, "id")
    histories, states = read_histories(rows, outcome, subjects, clusters), None
    if has_states:
        ids = column(frame, subjects[0])
        follow_up = FollowUp(rows, outcome, histories)
        states, outcome = states_from(follow_up, cut, ids, state, options.combine)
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
        covariates=covariates,
        histories=histories,
        states=states,
        named={k: x for k in ("weights", "counts") if isinstance(x := getattr(options, k), str)},
        subjects=subjects or clusters * bool(histories or (cut and cut.whole.histories)),
        cut=cut,
    )
