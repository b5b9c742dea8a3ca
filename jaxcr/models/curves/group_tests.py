"""`gray_test` and `logrank_test`."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core import rank_tests
from jaxcr.core.at_risk import risk_sets as risk
from jaxcr.core.numerics import Tree
from jaxcr.data.selection import column_names
from jaxcr.data.types import Columns, Label, Table
from jaxcr.display.layouts import ResultTable
from jaxcr.engine.programs.kernels import Resident, evaluate
from jaxcr.engine.programs.shapes import once_capacity
from jaxcr.engine.stages import Computed
from jaxcr.engine.variance import covariance
from jaxcr.memory import check_fits
from jaxcr.messages import warn
from jaxcr.models.study.options import Options, Shared, analysis
from jaxcr.models.study.spells import groups_of
from jaxcr.models.study.study import Study, prepare
from jaxcr.models.study.unnamed_states import warn_of_states

FEW_EVENTS = 5


@analysis
def gray_test(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    strata: Columns = None,
    rho: float = 0,
    **shared: Unpack[Shared],
) -> ResultTable:
    """Gray's test, for each cause, that the groups share a cumulative incidence curve.

    With weights, clusters or delayed entry, which the variance of Gray (1988) does not cover, the
    variance comes from influence values.

    Args:
        formula: `"Surv(time, event) ~ groups"` or `"Surv(entry, time, event) ~ groups"`.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        cause: The one cause to test.
        strata: The column or columns within whose levels the groups are compared.
        rho: Times are weighted by (1 − F(t−))^rho.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        A DataFrame of `cause, statistic, df, p_value`.

    Examples:
        >>> import jaxcr
        >>> table = jaxcr.gray_test("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
        >>> table["p_value"].round(3).tolist()
        [0.001, 0.274]
    """
    if not isinstance(rho, int | float | np.number) or not np.isfinite(rho):
        raise ValueError(f"rho must be a number, not {rho!r}.")
    strata = column_names(strata, "strata")
    study = prepare(formula, data, Options(**shared), columns=strata)
    if shared.get("id") is not None:
        study.check_one_history("gray_test", weights_may_change=True)
    return rank_tests_of(study, cause, strata, float(rho))


@analysis
def logrank_test(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    strata: Columns = None,
    **shared: Unpack[Shared],
) -> ResultTable:
    """The log-rank test, for each cause, that the groups share a cause-specific hazard.

    `combine={"any": [1, 2]}` tests event-free survival. With weights or clusters it is the robust
    score test.

    Args:
        formula: `"Surv(time, event) ~ groups"` or `"Surv(entry, time, event) ~ groups"`.
        data: A DataFrame, a Polars or Arrow table, or a dict of columns.
        cause: The one cause to test.
        strata: The column or columns within whose levels the groups are compared.
        **shared: The shared keywords, such as `weights`, `cluster` and `missing`.

    Returns:
        A DataFrame of `cause, statistic, df, p_value`.

    Examples:
        >>> import jaxcr
        >>> table = jaxcr.logrank_test("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
        >>> table["p_value"].round(3).tolist()
        [0.001, 0.751]
    """
    strata = column_names(strata, "strata")
    study = prepare(formula, data, Options(**shared), columns=strata)
    warn_of_states(study, cause, "test each state's rows apart, or use cox with state=.")
    return rank_tests_of(study, cause, strata, None)


def rank_tests_of(
    study: Study, cause: Label, strata_names: list[str], rho: float | None
) -> ResultTable:
    codes, groups = groups_of(study)
    if len(groups) < 2:
        raise ValueError("A test needs at least two groups on the formula's right side.")
    strata = study.codes(strata_names)
    strata = None if strata is None else study.pad(strata)
    capacity = partial(once_capacity, padded_rows=study.sample.capacity)
    check_fits(
        160 * len(groups) * study.sample.capacity,
        f"A test of {len(groups):,} groups",
        "Merge some.",
    )
    grid = risk.event_grid(study.line, study.event > 0, strata, capacity)
    sets = risk.index_rows(study.line, study.event, strata, grid)
    group = study.pad(codes)
    robust = study.robust or (rho is not None and _has_delayed_entry(sets, group, study.mass.value))
    weight, repeats = study.weight.value, study.repeats.value

    rows = []
    for code in study.outcome.codes(cause):
        label, data = study.outcome.causes[code - 1], Resident((sets, group, code, rho))
        score, variance = map(np.asarray, evaluate(_ScoreAndVariance(len(groups)), data, weight))
        if robust:
            variance = covariance(Computed(_Score(len(groups)), data, study.weight), study.sample)
        scale = (study.event == code) @ (weight**2 / np.maximum(repeats, 1))
        statistic, df, p_value = map(float, rank_tests.chi_square(score, variance, scale))
        events = np.bincount(codes, (study.outcome.event == code) * repeats[study.places])
        _warn_if_weak(label, statistic, int(df), events, robust)
        rows.append((label, statistic, int(df), p_value))
    table = pd.DataFrame(rows, columns=["cause", "statistic", "df", "p_value"])
    if rho is None:
        return ResultTable.titled(table, "Log-rank tests of equal cause-specific hazards")
    return ResultTable.titled(table, "Gray's tests of equal cumulative incidence")


def _has_delayed_entry(sets: risk.RiskSets, group: np.ndarray, mass: np.ndarray) -> bool:
    """Whether there is true delayed entry: a risk set grows between events, unlike at a split."""
    if sets.first is None:
        return False
    cells = np.concatenate([sets.first, sets.last]) + len(sets.times) * np.tile(group, 2)
    flows = np.concatenate([mass * (sets.first > 0), -mass * (sets.event == 0)])
    return bool((np.bincount(cells, flows) > 0).any())


def _warn_if_weak(
    cause: Label, statistic: float, df: int, events: np.ndarray, robust: bool
) -> None:
    """`events` are those of the cause in each group."""
    if np.isnan(statistic):
        warn(
            f"Cause {cause!r} cannot be tested: it has too few events while two groups are at risk."
        )
    elif df < len(events) - 1:
        warn(
            f"The test of cause {cause!r} has reduced rank, {df} df: some groups cannot be "
            "compared."
        )
    elif robust and events.min() < FEW_EVENTS:
        warn(
            f"A group has only {events.min():.0f} events of cause {cause!r}. With so few, the "
            "robust variance is too small and the test rejects too often. Merge groups or causes."
        )


@dataclass(frozen=True)
class _ScoreAndVariance:
    n_groups: int

    def __call__(self, data: Tree, weight: Array) -> rank_tests.Score:
        sets, group, cause, rho = data
        counts = rank_tests.group_counts(sets, group, self.n_groups, cause, weight)
        if rho is None:
            return rank_tests.logrank_score(counts)
        return rank_tests.gray_score(counts, sets.strata, rho)


class _Score(_ScoreAndVariance):
    def __call__(self, data: Tree, weight: Array) -> Tree:
        return super().__call__(data, weight)[0]
