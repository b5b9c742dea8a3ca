"""The rows of an analysis, their weights, and the units that the bootstrap resamples."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from jaxcr.data.formulas.scope import columns_read
from jaxcr.data.selection import Caution, Rows, column_names, select_rows
from jaxcr.data.tables.columns import combinations, refuse_rows, select
from jaxcr.data.tables.fingerprint import Source
from jaxcr.data.types import Columns, PerRow
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample, same_values
from jaxcr.engine.stages import Computed, Mass, Repeats, Stage
from jaxcr.results.labels import as_index


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimatedWeights:
    """Weights whose model is part of the estimator."""

    sample: Sample
    stage: Computed  # the weights times the mass; its parents are the parameters and the mass
    period: str | None = None  # the column that orders a subject's rows, if weights change
    fixed: np.ndarray | None = None  # the part of each row's weight that no model gave

    def sampled(self, mass: Stage) -> Stage:
        """The mass times any fixed part, such as sampling weights."""
        return mass if self.fixed is None else restricted(self.fixed, mass)


def weights_by_row(estimated: EstimatedWeights) -> np.ndarray:
    """The weights alone, without the mass or the padding."""
    size, stage = len(estimated.sample.positions), estimated.stage
    return stage.value[:size] / stage.inputs[1][:size]


Weights: TypeAlias = PerRow | EstimatedWeights


class Population(NamedTuple):
    rows: Rows
    sample: Sample  # it also holds any rows that only the weights' model uses
    mass: Stage  # counts and draws
    weight: Stage  # the mass times any weights
    repeats: Stage
    estimated: EstimatedWeights | None


def read_population(
    frame: pd.DataFrame,
    columns: Iterable[str] = (),
    *,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    id: Columns = None,
    missing: str = "raise",
    expressions: Collection[str] = (),
    optional: Collection[str] = (),
    times: Collection[str] = (),
    caution: Caution | None = None,
    among: np.ndarray | None = None,
) -> Population:
    """`columns`, and the keywords from `missing` on, are as for `select_rows`."""
    clusters, subjects = column_names(cluster, "cluster"), column_names(id, "id")
    columns = [*columns, *clusters, *subjects]
    read = columns_read([*expressions, *optional], frame.columns)
    source = Source.of(
        frame, [*read, *columns, *(x for x in (weights, counts) if isinstance(x, str))]
    )
    estimated = weights if isinstance(weights, EstimatedWeights) else None
    if isinstance(weights, EstimatedWeights):
        weights = _by_position(weights, source)
    rows = select_rows(
        frame,
        columns,
        missing,
        weights,
        counts,
        expressions=expressions,
        optional=optional,
        times=times,
        caution=caution,
        among=among,
    )
    positions, frequencies = rows.positions, rows.counts
    if estimated is not None:
        positions, frequencies = estimated.sample.positions, estimated.sample.counts
        shared = None if frequencies is None else frequencies[np.isin(positions, rows.positions)]
        if not same_values(shared, rows.counts):
            raise ValueError("Pass the same counts= to iptw and to this function.")
    sample = _sample_of(frame, source, positions, frequencies, clusters, subjects)
    if estimated is not None and estimated.sample.is_split_by(sample.unit_of_row):
        raise ValueError("These weights are by subject. Pass their id= here too, or a cluster=.")
    mass, weight, repeats = _weight_stages(sample, rows, estimated)
    return Population(
        rows=rows, sample=sample, mass=mass, weight=weight, repeats=repeats, estimated=estimated
    )


def restricted(chosen: np.ndarray, stage: Stage) -> Stage:
    """A mass or a weight, made 0 in all but the chosen rows. Numbers scale it instead."""
    return Computed(_scaled, pad(chosen.astype(float), len(stage.value), 0), stage)


def _sample_of(
    frame: pd.DataFrame,
    source: Source,
    positions: np.ndarray,
    counts: np.ndarray | None,
    clusters: list[str],
    subjects: list[str],
) -> Sample:
    if not clusters and not subjects:
        names = frame.index if len(positions) == len(frame) else frame.index[positions]
        return Sample(source, positions, counts, None, counts, names)
    labels = select(frame, clusters or subjects).iloc[positions]
    refuse_rows(labels.isna().any(axis=1).to_numpy(), labels.index, "The cluster is missing")
    units = combinations(labels)
    if not units.any():
        raise ValueError("There is only one cluster, so no error can be estimated. Drop cluster=.")
    unit_counts = None
    if counts is not None and not clusters:
        unit_counts = counts[np.unique(units, return_index=True)[1]]
        refuse_rows(unit_counts[units] != counts, labels.index, "counts changes within an id")
    a_row = np.zeros(units.max() + 1, int)
    a_row[units] = np.arange(len(units))
    return Sample(source, positions, counts, units, unit_counts, as_index(labels.iloc[a_row]))


def _by_position(estimated: EstimatedWeights, source: Source) -> np.ndarray:
    sample = estimated.sample
    if not sample.source.matches(source):
        remedy = "Call iptw on this same table."
        # Rows that moved under an equal index were renumbered, so their labels no longer pair them.
        if sample.source.index != source.index:
            remedy += (
                " If its index still names the same rows, their .values serve as fixed weights."
            )
        raise ValueError(
            f"These weights were estimated on other rows, or on these in another order. {remedy}"
        )
    values = np.full(source.size, np.nan)
    values[sample.positions] = weights_by_row(estimated)
    return values


def _weight_stages(
    sample: Sample, rows: Rows, estimated: EstimatedWeights | None
) -> tuple[Stage, Stage, Stage]:
    """Mass, weight and repeats."""
    counts = np.ones(len(sample.positions)) if sample.counts is None else sample.counts
    mass: Stage = Mass(pad(counts, sample.capacity, 0))
    repeats = Repeats(mass.value)
    if estimated is None:
        if rows.weights is None:
            return mass, mass, repeats
        return mass, Computed(_scaled, pad(rows.weights, sample.capacity, 0), mass), repeats
    if len(rows.positions) == len(sample.positions):
        return mass, estimated.stage, repeats
    used = np.isin(sample.positions, rows.positions)
    return restricted(used, mass), restricted(used, estimated.stage), repeats


def _scaled(factors: jax.Array, values: jax.Array) -> jax.Array:
    return factors * values
