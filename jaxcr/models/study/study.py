"""What every analysis starts from: checked rows, an outcome, weights and resampling units."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxcr.core.timeline import Timeline, timeline
from jaxcr.data import formula as formulas
from jaxcr.data.outcome import Outcome, read_outcome
from jaxcr.data.rows import Rows, column_names, select_rows
from jaxcr.data.source import Source
from jaxcr.data.table import as_frame, combinations
from jaxcr.data.types import Table
from jaxcr.engine.sample import Sample, same_values
from jaxcr.engine.shapes import pad
from jaxcr.engine.stages import Computed, Mass, Repeats, Stage
from jaxcr.messages import plural, warn
from jaxcr.models.study import units
from jaxcr.models.study.options import EstimatedWeights, Options


@dataclass(frozen=True, eq=False)
class Study:
    formula: str
    right: str
    rows: Rows
    outcome: Outcome
    sample: Sample
    mass: Stage  # counts and draws
    weight: Stage  # those times any weights
    repeats: Stage
    estimated: EstimatedWeights | None
    clustered: bool
    episodes: bool  # whether some subject has several rows

    @property
    def robust(self) -> bool:
        """Whether a model-based variance would be invalid."""
        return self.clustered or self.rows.weights is not None

    @cached_property
    def places(self) -> np.ndarray:
        """Where the rows are in the sample, which may hold more if only its weights use them."""
        if len(self.rows.positions) == len(self.sample.positions):
            return np.arange(len(self.rows.positions))
        return np.searchsorted(self.sample.positions, self.rows.positions)

    def pad(self, values: np.ndarray, fill: float | None = None) -> Any:
        """One value for each row as one for each place. Padding has no weight."""
        if len(values) == len(self.sample.positions):
            return pad(values, self.sample.capacity, fill)
        padded = pad(values[:0], self.sample.capacity, values[0] if fill is None else fill)
        padded[self.places] = values
        return padded

    @cached_property
    def line(self) -> Timeline:
        times, exits, entries = timeline(self.outcome.time, self.outcome.entry)
        return Timeline(times, self.pad(exits), None if entries is None else self.pad(entries))

    @cached_property
    def event(self) -> np.ndarray:
        return self.pad(self.outcome.event, 0)

    def codes(self, names: list[str]) -> np.ndarray | None:
        return combinations(self.rows.table[names]) if names else None

    def follow_up_ends(self, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each group's last time, and whether anyone was still event-free then."""
        exits = self.line.exit[self.places]
        groups = np.zeros(len(exits), int) if groups is None else groups
        last = np.zeros(groups.max() + 1, int)
        np.maximum.at(last, groups, exits)
        is_left = (exits == last[groups]) & (self.outcome.event == 0)
        return self.line.times[last], np.bincount(groups, is_left) > 0

    def warn_of_gaps(self, groups: np.ndarray | None) -> None:
        """With delayed entry, a product-limit curve cannot cross a time when nobody is at risk."""
        if self.line.entry is None:
            return
        offset = 0 if groups is None else groups * len(self.line.times)
        entries, exits = (
            np.sort(x[self.places] + offset) for x in (self.line.entry, self.line.exit)
        )
        group, rank = np.divmod(exits[:-1], len(self.line.times))
        gaps = (entries[1:] >= exits[:-1]) & (entries[1:] // len(self.line.times) == group)
        if gaps.any():
            warn(
                f"Nobody is left at risk at time {self.line.times[rank[gaps][0]]:g}, before others "
                "enter, so risks after it are not identified. Start follow-up at a later time."
            )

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
            size += f" in {plural(self.sample.n_units, 'cluster' if self.clustered else 'subject')}"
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
) -> Study:
    """`columns` and `right_sides` name what else the model reads, so that it is checked too."""
    left, right = formulas.sides(formula, "Surv(time, event) ~ age + sex")
    frame = as_frame(data)
    arguments = formulas.outcome_arguments(left)
    if arguments.right is not None and not takes_intervals:
        raise ValueError(
            "Only the mixture takes Interval(left, right, event): risk sets need the order of the "
            "events, which intervals do not give. Fit a mixture, or write Surv(time, event)."
        )
    expressions = [x for x in (arguments.entry, arguments.time, arguments.event) if x is not None]
    expressions += [x for side in (right, *right_sides) for x in formulas.factors(side)]
    clusters, subjects = column_names(options.cluster, "cluster"), column_names(options.id, "id")
    # A censored row has no right end.
    optional = [arguments.right] if arguments.right else []
    columns = [*columns, *clusters, *subjects]

    read = formulas.columns_read([*expressions, *optional], frame.columns)
    named = [x for x in (options.weights, options.counts) if isinstance(x, str)]
    source = Source.of(frame, [*read, *columns, *named])
    weights = options.weights
    estimated = weights if isinstance(weights, EstimatedWeights) else None
    if isinstance(weights, EstimatedWeights):
        weights = _by_position(weights, source)
    rows = select_rows(
        frame,
        columns,
        options.missing,
        weights,
        options.counts,
        expressions=expressions,
        optional=optional,
        times=[x for x in (arguments.entry, arguments.time, arguments.right) if x is not None],
    )
    outcome = read_outcome(
        arguments, rows.table, options.censored, options.combine, options.unknown
    )
    recurrent = bool(subjects) and units.check_subjects(rows, outcome, subjects, clusters)

    positions, frequencies = rows.positions, rows.counts
    if estimated is not None:
        positions, frequencies = estimated.sample.positions, estimated.sample.counts
        shared = None if frequencies is None else frequencies[np.isin(positions, rows.positions)]
        if not same_values(shared, rows.counts):
            raise ValueError("Pass the same counts= to iptw and to this function.")
    sample = units.sample_of(frame, source, positions, frequencies, clusters, subjects)
    mass, weight, repeats = _weight_stages(sample, rows, estimated)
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
        clustered=bool(clusters) or recurrent,
        episodes=bool(subjects) and rows.table.duplicated(subjects).any(),
    )


def unit_mass(sample: Sample) -> np.ndarray:
    counts = np.ones(len(sample.positions)) if sample.counts is None else sample.counts
    return pad(counts, sample.capacity, 0)


def _by_position(estimated: EstimatedWeights, source: Source) -> np.ndarray:
    sample = estimated.sample
    if not sample.source.matches(source):
        raise ValueError(
            "These weights were estimated on other rows, or on these in another order. Call iptw "
            "on this same table, or pass their .values to treat them as fixed."
        )
    values = np.full(source.size, np.nan)
    values[sample.positions] = estimated.by_row()
    return values


def _weight_stages(
    sample: Sample, rows: Rows, estimated: EstimatedWeights | None
) -> tuple[Stage, Stage, Stage]:
    """Mass, weight and repeats."""
    mass: Stage = Mass(unit_mass(sample))
    repeats = Repeats(mass.value)
    if estimated is None:
        if rows.weights is None:
            return mass, mass, repeats
        return mass, Computed(_scaled, pad(rows.weights, sample.capacity, 0), mass), repeats
    if len(rows.positions) == len(sample.positions):
        return mass, estimated.stage, repeats
    used = pad(np.isin(sample.positions, rows.positions).astype(float), sample.capacity, 0)
    return Computed(_scaled, used, mass), Computed(_scaled, used, estimated.stage), repeats


def _scaled(factors: jax.Array, values: jax.Array) -> jax.Array:
    return factors * values
