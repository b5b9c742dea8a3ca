"""`estimate`: a researcher's own estimator, on the engine of the built-in ones."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxcr.core.numerics import Tree
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Columns, Label, PerRow, Table
from jaxcr.display import sentences
from jaxcr.engine.programs.shapes import pad
from jaxcr.engine.resampling.sample import Sample
from jaxcr.engine.stages import Computed, Mass
from jaxcr.messages import listing, warn
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.derived import users_stage
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import label_array
from jaxcr.results.population import Weights, read_population

_RESERVED = ("estimate", "std_error", "conf_low", "conf_high")


def estimate(
    statistic: Callable[[Array], Tree],
    data: Table,
    *,
    labels: Sequence[Label] | Mapping[str, Sequence[Label]] | pd.DataFrame | None = None,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    **refused: object,
) -> Estimates:
    """Your own estimator, with errors, every bootstrap interval and plots.

    Errors come from the statistic's derivatives in the weights, so it must be smooth in them. For
    one that is not, such as a median, use the bootstrap. Replicates have the draws of any fit of
    the same rows, and `derive` combines the result with those fits.

    Args:
        statistic: A JAX function of one weight for each row of `data`, in its order. It returns a
            number, an array, or any pytree of them. A row that a replicate drew twice has twice its
            weight, and one not drawn has 0. It is read once, now, in float64. A `core.minimize`
            that fails within it gives NaN, which counts as a failed replicate. One that stops at
            its `max_steps`, short of a minimum, leaves only the bootstrap's errors.
        data: The table whose rows the weights belong to.
        labels: A name for each result, or a table with a row for each. A column `time` makes plots
            and bands run over time. Default: paths such as `layer.bias[0]`, or positions.
        weights: Sampling or inverse-probability weights: a column, an array or an `iptw` result.
        counts: Frequency weights: every result equals that of the repeated rows.
        cluster: A column or several. Errors are robust, and the bootstrap draws whole clusters.

    Returns:
        Estimates by `term`, or by the columns of `labels`.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> age = data["age"].to_numpy(float)
        >>> mean = jaxcr.estimate(lambda w: {"age": w @ age / w.sum()}, data)
        >>> mean.tidy()[["estimate", "std_error"]].round(3).values.tolist()
        [[70.423, 0.327]]
    """
    refuse_keywords(estimate, refused)
    if not callable(statistic):
        raise TypeError("The first argument must be a function: estimate(statistic, data).")
    frame = as_frame(data)
    population = read_population(frame, weights=weights, counts=counts, cluster=cluster)
    sample = population.sample
    # A dropped row points at the last padding row, whose weight is 0.
    places = np.full(len(frame), sample.capacity - 1)
    places[sample.positions] = np.arange(len(sample.positions))
    by_row = Computed(
        _by_row, (places, _unit_shares(sample)), population.weight, Mass(population.repeats.value)
    )
    stage, terms = users_stage(statistic, [by_row])
    if unknown := [
        x for x, value in zip(terms, stage.value, strict=True) if not np.isfinite(value)
    ]:
        warn(
            f"The statistic is not finite for {listing(unknown)}. "
            "Check the data for missing values, and that any core.minimize in it converges."
        )
    clusters = 0 if sample.units is None else sample.n_units
    size = sentences.SIZE(rows=population.rows.size, clusters=clusters)
    return Estimates(
        Definition(
            labels=_label_table(terms if labels is None else labels, len(terms)),
            stage=stage,
            sample=sample,
            quantity=Quantity("Estimate", logarithmic=True),
            notes=(size, sentences.ROBUST(differs=False)),
        )
    )


def _unit_shares(sample: Sample) -> np.ndarray:
    """Shares whose product with the mass is the number of units drawn over the number in all."""
    units = sample.unit_of_row
    copies = np.ones(sample.n_units) if sample.unit_counts is None else sample.unit_counts
    shares = (copies / copies.sum() / np.bincount(units, sample.counts))[units]
    return pad(shares, sample.capacity, 0)


def _by_row(data: tuple[Array, Array], weight: Array, mass: Array) -> Array:
    """The weights in the user's row order, normalised to a fixed number of units.

    Otherwise a statistic that depends on the weights' scale, such as a total or a penalised fit,
    would get the influence function of a sample of random size. The jackknife's weights, which lack
    a unit, are scaled up too.
    """
    places, shares = data
    size = shares @ mass
    held = lax.stop_gradient(size)
    # Do not divide by a size that is 1 but for rounding, so that integer weights stay exact.
    return weight[places] * (1 - (size - held)) / jnp.where(abs(held - 1) < 1e-10, 1, held)


def _label_table(
    labels: Sequence[Label] | Mapping[str, Sequence[Label]] | pd.DataFrame, size: int
) -> pd.DataFrame:
    if isinstance(labels, Mapping | pd.DataFrame):
        table = pd.DataFrame(labels).reset_index(drop=True).copy()
    else:
        table = pd.DataFrame({"term": label_array([labels] if isinstance(labels, str) else labels)})
    if len(table) != size:
        raise ValueError(
            f"labels has {len(table):,} rows, but the statistic gives {size:,} values."
        )
    if taken := [name for name in table if name in _RESERVED]:
        raise ValueError(f"labels cannot have a column {listing(taken)}. Rename it.")
    return table
