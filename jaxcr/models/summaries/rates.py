"""`rates`: events over person-time, and their ratios and differences."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxcr.data.formulas.outcome import choose
from jaxcr.data.types import Label, Table
from jaxcr.display import sentences
from jaxcr.display.glossary import Glossary
from jaxcr.display.notes import added
from jaxcr.engine.stages import Linear, Quotient, pick, selection
from jaxcr.messages import check_choice
from jaxcr.models.curves.against_reference import AgainstReference
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.start import is_after
from jaxcr.models.study.study import Study, prepare
from jaxcr.models.study.times import check_result_size, period_name, read_times, since
from jaxcr.models.study.unnamed_states import warn_of_states
from jaxcr.models.summaries.person_time import person_time_unit, tallies_of
from jaxcr.models.summaries.poisson import RateDefinition, RatioOfRates
from jaxcr.results.confidence import IDENTITY, LOG
from jaxcr.results.definition import Definition, Quantity
from jaxcr.results.estimates import Estimates
from jaxcr.results.labels import label_grid


@analysis
def rates(
    formula: str,
    data: Table,
    *,
    per: float = 1,
    cuts: ArrayLike | None = None,
    **shared: Unpack[Shared],
) -> "Rates":
    """Each cause's events over the person-time at risk, in each group on the formula's right side.

    The limits are Poisson's exact ones, also where there is no event. With `weights`, with
    `cluster`, or if some `id` has several events, they are robust, and formed on the log scale.
    A rate with no event then keeps the exact upper limit, or with `weights` has none.
    A subject's (start, stop] rows may be in different groups, as when an exposure changes.

    Args:
        formula: `"Surv(time, event) ~ groups"` or `"Surv(entry, time, event) ~ groups"`, with `1`
            for a single group.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        per: The amount of person-time that a rate is for, in the unit of follow-up. With time in
            days, 36525 gives rates per 100 person-years.
        cuts: Times that divide follow-up into periods, each with its own rates. An event at a cut
            is in the earlier period. A period in which nobody is followed is left out.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        Rates by group, cause and any period. Their `tidy` also has `events` and `person_time`,
        which are weighted if the rows are.

    Examples:
        >>> import jaxcr
        >>> found = jaxcr.rates("Surv(time / 12, event) ~ sex", jaxcr.datasets.mgus2(), per=100)
        >>> found.estimate.round(2).tolist()
        [7.01, 1.12, 8.9, 1.02]
    """
    if isinstance(per, bool) or not isinstance(per, Real) or not 0 < float(per) < np.inf:
        raise ValueError(f"per must be a positive number, such as 1000, not {per!r}.")
    edges = np.empty(0) if cuts is None else read_times(cuts, "cuts")
    if not is_after(edges[1:], edges[:-1]).all():
        raise ValueError(f"cuts must be in increasing order, not {cuts!r}.")
    study = prepare(formula, data, Options(**shared))
    doubts = warn_of_states(study, None, "take the rates of each state's rows apart.")
    (codes, groups), causes = groups_of(study), study.outcome.causes
    check_result_size(groups=len(groups), causes=len(causes), periods=len(edges) + 1)
    origin = study.start or (0 if study.outcome.entry is None else study.outcome.entry.min())
    edges = edges[is_after(edges, study.start or min(origin, 0))]
    events, time = tallies_of(study.outcome, codes, edges)

    cell = np.arange(events.shape[0]).reshape(len(groups), len(causes), -1)
    is_followed = time.sum(1).reshape(len(groups), -1).any(0)
    if not is_followed.any():
        raise ValueError("Every time is 0, so there is no person-time to divide the events by.")
    is_followed |= events.sum(1).reshape(cell.shape).any((0, 1))
    cell, names = cell[..., is_followed], {"group": groups, "cause": causes}
    if cuts is not None:
        periods = np.array([period_name(*x) for x in pairwise([origin, *edges, np.inf])])
        names["period"] = periods[is_followed].tolist()
    group, _, period = np.unravel_index(cell.ravel(), (*cell.shape[:2], len(is_followed)))
    of_time = group * len(is_followed) + period

    placed = selection(study.places, study.sample.capacity)
    events, time = events[cell.ravel()] @ placed, time @ placed / float(per)
    counted, followed = Linear(events, study.weight), pick(Linear(time, study.weight), of_time)
    stage = Quotient(counted, followed)
    with np.errstate(all="ignore"):
        poisson = stage.value / followed.value
    robust = (
        None if study.estimated else partial(_robust_variances, study, events, time, of_time, stage)
    )
    columns = {"group": study.right.replace("`", ""), "time": study.outcome.time_name}
    # Events that recur make the limits robust, but the units are still subjects.
    described = replace(study, clustered=shared.get("cluster") is not None).notes()
    definition = RateDefinition(
        labels=label_grid(**names),
        stage=stage,
        sample=study.sample,
        quantity=_per("Rate", float(per), study.start, columns, None),
        notes=(*described, *doubts, sentences.RATE_LIMITS(is_robust=study.robust)),
        quick_variances=robust if study.robust else poisson.take,
        model_based=None if study.robust else partial(np.diag, poisson),
        columns=columns,
        events=counted.value if study.rows.weights is not None else counted.value.astype(int),
        person_time=followed.value * float(per),
        per=float(per),
        is_weighted=study.rows.weights is not None,
    )
    is_apart = study.estimated is None and not study.sample.is_split_by(codes)
    return Rates(definition, is_apart or not study.robust, study.start)


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Estimates):
    """Rates by group, cause and any period, from `rates`."""

    definition: RateDefinition
    _are_independent: bool  # the groups
    _start: float | None

    def contrast(
        self, measure: str = "ratio", *, cause: Label = None, reference: Label = None
    ) -> Estimates:
        """Each group against a reference group.

        Where the rates' limits are exact, so are a ratio's limits and its test, which come from
        the binomial distribution, as in R's `poisson.test`. Its `statistic` is then the normal
        deviate that has that p-value. A difference has Wald's limits.

        Args:
            measure: The `"ratio"` or the `"difference"` of the rates.
            cause: One cause. By default, each.
            reference: The group to compare with. By default, the first.

        Returns:
            Estimates by group, cause and any period.

        Examples:
            >>> import jaxcr
            >>> found = jaxcr.rates("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> found.contrast().estimate.round(2).tolist()
            [1.27, 0.91]
        """
        check_choice("measure", measure, ("ratio", "difference"))
        own, is_ratio = self.definition, measure == "ratio"
        groups, causes = (own.labels[x].drop_duplicates().tolist() for x in ("group", "cause"))
        base, chosen = choose(groups, reference, "group")[0], choose(causes, cause, "cause")
        places = own.every_row.reshape(len(groups), len(causes), -1)[:, chosen]
        found = AgainstReference(own, places, base, is_ratio)
        quantity = Quantity(since("Rate ratio", self._start), LOG, 1.0)
        if not is_ratio:
            quantity = _per("Rate difference", own.per, self._start, own.columns, 0.0)
        is_robust = own.model_based is None
        errors = sentences.RATE_CONTRAST_LIMITS(is_robust=is_robust, is_ratio=is_ratio)
        make = partial(RatioOfRates, contrast=found) if is_ratio else Definition
        definition = make(
            labels=found.labels,
            stage=found.stage,
            sample=own.sample,
            quantity=quantity,
            notes=added((sentences.REFERENCE(group=groups[base]), *own.notes), errors),
            quick_variances=found.variances if self._are_independent else None,
            model_based=None if is_robust else found.covariance,
            against=groups[base],
            columns=own.columns,
        )
        return Estimates(definition)


def _per(
    name: str, per: float, start: float | None, columns: Mapping[str, str], null: float | None
) -> Quantity:
    """A rate, or with a `null` a difference of rates. Its title has the reader's unit of time."""
    title = partial(_title, name, per, start)
    scale = LOG if null is None else IDENTITY
    return Quantity(title(Glossary(None, columns)), scale, null, title=title)


def _title(name: str, per: float, start: float | None, glossary: Glossary) -> str:
    unit = person_time_unit(glossary)
    amount = f"{per:,.10g} {unit}" if per != 1 else unit.removesuffix("s")
    return glossary.title(since(f"{name} per {amount}", start))


def _robust_variances(
    study: Study,
    events: sparse.csr_array,
    time: sparse.csr_array,
    of_time: np.ndarray,
    rate: Quotient,
    rows: np.ndarray,
) -> np.ndarray:
    """A unit's influence is its events less those expected in its time, over all the time."""
    sample, size = study.sample, len(study.sample.positions)
    weight, unit = study.weight.value[:size], sample.unit_of_row
    if sample.unit_counts is not None:
        weight = weight / np.sqrt(sample.unit_counts[unit])
    by_unit = sparse.csr_array((weight, (np.arange(size), unit)), (sample.capacity, sample.n_units))
    expected = (
        sparse.diags_array(np.nan_to_num(rate.value[rows], posinf=0))
        @ (time @ by_unit)[of_time[rows]]
    )
    with np.errstate(all="ignore"):
        return (events[rows] @ by_unit - expected).power(2).sum(1) / rate.inputs[1][rows] ** 2
