"""Products of weights, as one stage whose parameters are those of every model."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcr.core.numerics import Tree, ratio
from jaxcr.data.selection import per_row
from jaxcr.data.tables.columns import as_array, non_negative, refuse_rows
from jaxcr.display import sentences
from jaxcr.display.notes import added
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample, same_values
from jaxcr.engine.stages import Computed, join
from jaxcr.engine.types import Function
from jaxcr.results.caveats import with_caveats
from jaxcr.results.population import EstimatedWeights


def times_estimated(first: EstimatedWeights, second: EstimatedWeights) -> Computed:
    ours, theirs = first.sample, second.sample
    if not (ours.source.matches(theirs.source) and same_values(ours.positions, theirs.positions)):
        raise ValueError(
            "These weights were not estimated on the same rows. Call iptw on one table for both, "
            "and fill in or drop its incomplete rows beforehand."
        )
    if not (same_values(ours.units, theirs.units) and same_values(ours.counts, theirs.counts)):
        raise ValueError("These weights differ in id= or counts=. Give both the same.")
    one, other = first.stage, second.stage
    (parameters, mass), others = one.parents, other.parents[0]
    function = _TimesEstimated(one.function, other.function, len(parameters.value))
    stage = Computed(function, (one.data, other.data), join(parameters, others), mass)
    return with_caveats(stage, *added((*one.caveats, *other.caveats)))


def times_fixed(weights: EstimatedWeights, factors: np.ndarray) -> Computed:
    own, data = weights.stage, pad(factors, weights.sample.capacity, 0)
    stage = Computed(_TimesFixed(own.function), (own.data, data), *own.parents)
    is_sampled = np.ptp(factors[factors > 0]) > 0  # a column of 0 and 1 only leaves rows out
    return with_caveats(stage, *own.caveats, *[sentences.SAMPLING_WEIGHTS()] * int(is_sampled))


def fixed_factors(given: pd.Series | ArrayLike, sample: Sample, table: pd.DataFrame) -> np.ndarray:
    """Return a factor for each row of `table`, which has those of the user's that `iptw` used."""
    if isinstance(given, str):
        raise TypeError(f"Multiply by the column itself: weights * data[{given!r}].")
    values, size = as_array(given), sample.source.size
    if np.shape(values) == ():
        values = np.full(size, values)
    if isinstance(values, pd.Series):
        if len(values) == size and values.index[sample.positions].equals(table.index):
            values = values.iloc[sample.positions]
    elif np.shape(values) == (size,):
        values = pd.Series(values).iloc[sample.positions].set_axis(table.index)
    else:
        raise ValueError(
            f"Weights multiply by other weights, or by one number for each of the {size:,} rows, "
            f"and not by the shape {np.shape(values)}."
        )
    values = per_row(values, "weights", table)
    remedy = "Fill it in, with 0 to leave a row out."
    refuse_rows(values.isna().to_numpy(), table.index, "The fixed weight is missing", remedy)
    if not (factors := non_negative(values, "weights")).any():
        raise ValueError("Every fixed weight is 0, so no row would be left.")
    return factors


@dataclass(frozen=True)
class _TimesEstimated:
    first: Function
    second: Function
    n_first: int  # of the parameters

    def __call__(self, data: tuple[Tree, Tree], parameters: Array, mass: Array) -> Array:
        own, others = jnp.split(parameters, [self.n_first])
        # Each function gives its weights times the mass, which must count only once.
        return self.first(data[0], own, mass) * ratio(self.second(data[1], others, mass), mass)


@dataclass(frozen=True)
class _TimesFixed:
    function: Function

    def __call__(self, data: tuple[Tree, Array], parameters: Array, mass: Array) -> Array:
        return self.function(data[0], parameters, mass) * data[1]
