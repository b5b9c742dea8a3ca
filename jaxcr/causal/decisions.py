"""Treatment that is decided anew in each row: its two models, and their product by subject."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.causal.logistic import Choices, trimmed_probabilities
from jaxcr.causal.propensity import Propensity, Treatments, read_treatments, regress
from jaxcr.core.numerics import AnyArray, running_sum, take
from jaxcr.data.formulas import parsing as formulas
from jaxcr.data.selection import column_names
from jaxcr.data.tables.columns import column, combinations, is_label, levels, refuse_rows, select
from jaxcr.data.types import Columns, Label, PerRow
from jaxcr.display import sentences
from jaxcr.display.notes import Note
from jaxcr.engine.stages import Computed, join
from jaxcr.messages import listing, plural, warn
from jaxcr.models.study.histories import in_sequence
from jaxcr.results.caveats import with_caveats
from jaxcr.results.population import read_population

_RULED_OUT = 1e-9  # a separated fit takes the probabilities that tend to 0 far below this


@dataclass(frozen=True, eq=False, kw_only=True)
class Decisions:
    model: Propensity
    numerator: Propensity | None
    time: str
    times: list[Label]  # distinct, in order
    rank: np.ndarray  # of each row's time
    order: np.ndarray  # the rows by subject, and then by time
    earlier: np.ndarray  # the code of the treatment in the subject's row before, or -1
    possible: np.ndarray  # (levels, rows) the treatments that each row could have had

    @property
    def assumption(self) -> Note:
        encoder = None if self.numerator is None else self.numerator.encoder
        return sentences.CHANGING_WEIGHTS(
            numerator=encoder.right if encoder and encoder.columns else ""
        )


def fit_decisions(
    formula: str,
    frame: pd.DataFrame,
    missing: str,
    counts: PerRow,
    id: Columns,
    time: str,
    numerator: str | None,
) -> Decisions:
    """`numerator` is a right side, or None for weights that are not stabilized."""
    left, right = formulas.sides(formula, "treatment ~ age + sex")
    subjects = column_names(id, "id")
    if not subjects:
        raise ValueError("time= orders each subject's rows. Pass id= too, the subjects' column.")
    rank, times = _read_order(frame, time)
    factors = [x for side in (right, numerator or "1") for x in formulas.factors(side)]
    read = partial(
        read_population, frame, [time], counts=counts, id=id, expressions=[left, *factors]
    )
    population = read(missing=missing)
    if len(population.rows.positions) < len(frame):
        kept = _before_gaps(select(frame, subjects), rank, population.rows.positions)
        if kept.sum() < len(population.rows.positions):
            population = read(among=np.flatnonzero(kept))
    given = read_treatments(left, frame, population, population.rows.counts)
    rank, subject = rank[given.rows.positions], given.sample.unit_of_row
    order, previous = in_sequence(subject, rank)
    if len(twice := np.flatnonzero((previous >= 0) & (rank == rank[previous]))):
        whose = listing(given.rows.table[x].iloc[twice[0]] for x in subjects)
        raise ValueError(
            f"Subject {whose} has several rows with {time} = {times[rank[twice[0]]]}, so their "
            f"order is unknown. That is so for {plural(len(set(subject[twice])), 'subject')} in "
            "all. Keep one row for each decision, or name a finer column in time=."
        )
    earlier = np.where(previous < 0, -1, given.codes[previous])
    occurs = np.zeros((len(given.levels), len(given.levels) + 1), bool)  # -1 is the last column
    occurs[given.codes, earlier] = True
    possible, stabilizer = occurs[:, earlier], None
    if numerator is not None:
        stabilize = partial(_regress, given, numerator, name="the numerator's model")
        if not (stabilizer := stabilize(possible)).optimum.converged:
            # What the numerator's terms rule out, such as a change between visits, is by design.
            possible &= stabilizer.probabilities > _RULED_OUT
            possible[given.codes, np.arange(len(order))] = True
            stabilizer = stabilize(possible)
        stabilizer.warn_of_separation("Remove that term from numerator=.")
    model = _regress(given, right, possible, name="the propensity model")
    model.warn_of_separation(
        "If the design fixes the treatment there, as between visits, put that term in numerator= "
        "too. Otherwise remove it, or end follow-up before those rows."
    )
    return Decisions(
        model=model,
        numerator=stabilizer,
        time=time,
        times=times,
        rank=rank,
        order=order,
        earlier=earlier,
        possible=possible,
    )


def _read_order(frame: pd.DataFrame, time: str) -> tuple[np.ndarray, list[Label]]:
    if not isinstance(time, str):
        raise ValueError("time must be a column's name. Add it to the data.")
    values = column(frame, time)
    if is_label(values) and not values.cat.ordered:
        raise ValueError(
            f"{time!r} holds labels, whose order is unknown. Give time= numbers, dates or an "
            "ordered Categorical."
        )
    return levels(values)


def _before_gaps(ids: pd.DataFrame, rank: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """Which rows come before any that their subject lacks. A missing time could be the first."""
    remedy = "Some subject's weights would lack their factors. Fill it in."
    refuse_rows(ids.isna().any(axis=1).to_numpy(), ids.index, "The id is missing", remedy)
    subject, is_absent = combinations(ids), np.ones(len(rank), bool)
    is_absent[complete] = False
    first_gap = np.full(subject.max() + 1, len(rank))
    np.minimum.at(first_gap, subject[is_absent], rank[is_absent])
    kept = rank < first_gap[subject]
    if not kept.any():
        raise ValueError(
            "Every subject's first row is incomplete, and later weights need its factor. If it "
            "lacks earlier treatment, fill that in, as with shift(fill_value=0)."
        )
    if (is_later := ~kept & ~is_absent).any():
        warn(
            f"Dropped {plural(int(is_later.sum()), 'more row')}, since a weight needs all of a "
            f"subject's earlier rows. That censors {plural(len(set(subject[is_later])), 'subject')}"
            " early, which biases the results if gaps depend on health. Consider filling the "
            'gaps, and give the analysis missing="drop" too.'
        )
    return kept


def _regress(given: Treatments, right: str, possible: np.ndarray, name: str) -> Propensity:
    has_choice = possible.sum(0) > 1
    if not has_choice.any():
        raise ValueError(
            f"In every row {given.treatment!r} follows from the row before, or from the terms of "
            "numerator=, so there is no decision to model."
        )
    for_knots = given.rows.counts if has_choice.all() else given.people * has_choice
    restriction = None if possible.all() else possible
    return regress(given, right, given.mass, for_knots, possible=restriction, name=name)


class _Sequence(NamedTuple):
    models: list[Choices]  # the propensity's, and then any numerator's
    floors: AnyArray | None
    order: AnyArray
    subject: AnyArray  # of the rows in that order
    place: AnyArray  # of each row in that order


def product_weights(decisions: Decisions, floors: np.ndarray | None) -> Computed:
    """The mass times the weights. `floors` has the least probability allowed for each level."""
    model, order = decisions.model, decisions.order
    models = [model] if decisions.numerator is None else [model, decisions.numerator]
    padding = np.arange(len(order), model.sample.capacity)
    subject = np.append(model.sample.unit_of_row[order], padding)
    order = np.append(order, padding)
    sequence = _Sequence(
        models=[x.choices for x in models],
        floors=floors,
        order=order.astype(np.int32),
        subject=subject.astype(np.int32),
        place=np.argsort(order).astype(np.int32),
    )
    stage = Computed(_products, sequence, join(*(x.optimum for x in models)), model.mass)
    return with_caveats(stage, decisions.assumption)


def _products(sequence: _Sequence, parameters: Array, mass: Array) -> Array:
    first = sequence.models[0]
    parts = jnp.split(parameters, [first.design.shape[1] * (len(first.received) - 1)])
    log_factor = jnp.zeros_like(mass)
    for sign, choices, params in zip((-1, 1), sequence.models, parts, strict=False):
        own = (choices.received * trimmed_probabilities(choices, params, sequence.floors)).sum(0)
        log_factor += sign * jnp.log(jnp.where(mass > 0, own, 1))
    log_weight = running_sum(take(log_factor, sequence.order), sequence.subject)
    return mass * jnp.exp(take(log_weight, sequence.place))
