"""`gray_test` and `logrank_test`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core import rank_tests
from jaxcr.core import sets as risk
from jaxcr.data.groups import read_groups
from jaxcr.data.rows import column_names
from jaxcr.data.types import Censored, Columns, Combine, Label, PerRow, Table
from jaxcr.engine.kernels import Resident, evaluate
from jaxcr.engine.shapes import once_capacity
from jaxcr.engine.stages import Computed
from jaxcr.engine.variance import covariance
from jaxcr.memory import check_fits
from jaxcr.messages import warn
from jaxcr.models.study.options import Options, Weights, refuse_keywords
from jaxcr.models.study.study import Study, prepare

_FEW_EVENTS = 5


def gray_test(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    strata: Columns = None,
    rho: float = 0,
    censored: Censored = None,
    combine: Combine = None,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    missing: str = "raise",
    **refused: object,
) -> pd.DataFrame:
    """Gray's test, for each cause, that the groups share a cumulative incidence curve.

    Times are weighted by (1 − F(t−))^rho. With weights, clusters or delayed entry, which Gray's
    variance does not cover, the variance comes from influence values.
    """
    refuse_keywords(gray_test, refused)
    if not isinstance(rho, int | float | np.number) or not np.isfinite(rho):
        raise ValueError(f"rho must be a number, not {rho!r}.")
    strata = column_names(strata, "strata")
    options = Options(
        censored=censored,
        combine=combine,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    study = prepare(formula, data, options, columns=strata)
    return _test(study, cause, strata, float(rho))


def logrank_test(
    formula: str,
    data: Table,
    *,
    cause: Label = None,
    strata: Columns = None,
    censored: Censored = None,
    combine: Combine = None,
    weights: Weights = None,
    counts: PerRow = None,
    cluster: Columns = None,
    missing: str = "raise",
    **refused: object,
) -> pd.DataFrame:
    """The log-rank test, for each cause, that the groups share a cause-specific hazard.

    `combine={"any": [1, 2]}` tests event-free survival. With weights or clusters it is the robust
    score test.
    """
    refuse_keywords(logrank_test, refused)
    strata = column_names(strata, "strata")
    options = Options(
        censored=censored,
        combine=combine,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    study = prepare(formula, data, options, columns=strata)
    return _test(study, cause, strata, None)


def _test(study: Study, cause: Label, strata_names: list[str], rho: float | None) -> pd.DataFrame:
    codes, groups = read_groups(study.right, study.rows.table)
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
    enters_late = sets.first is not None and bool(sets.first.any())
    robust = study.robust or (rho is not None and enters_late)
    weight, repeats = study.weight.value, study.repeats.value

    rows = []
    for code in study.outcome.codes(cause):
        label, data = study.outcome.causes[code - 1], Resident((sets, study.pad(codes), code, rho))
        score, variance = evaluate(_Score(len(groups)), data, weight)
        if robust:
            variance = covariance(
                Computed(_Score(len(groups), False), data, study.weight), study.sample
            )
        scale = (study.event == code) @ (weight**2 / np.maximum(repeats, 1))
        statistic, df, p_value = evaluate(_chi_square, Resident(None), score, variance, scale)
        events = np.bincount(codes, (study.outcome.event == code) * repeats[study.places])
        _warn_if_weak(label, statistic, df, events, robust)
        rows.append((label, float(statistic), int(df), float(p_value)))
    return pd.DataFrame(rows, columns=["cause", "statistic", "df", "p_value"])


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
    elif robust and events.min() < _FEW_EVENTS:
        warn(
            f"A group has only {events.min():.0f} events of cause {cause!r}. With so few, the "
            "robust variance is too small and the test rejects too often. Merge groups or causes."
        )


@dataclass(frozen=True)
class _Score:
    n_groups: int
    with_variance: bool = True

    def __call__(self, data: Any, weight: Array) -> Any:
        sets, group, cause, rho = data
        counts = rank_tests.group_counts(sets, group, self.n_groups, cause, weight)
        both = (
            rank_tests.logrank_score(counts)
            if rho is None
            else rank_tests.gray_score(counts, sets.strata, rho)
        )
        return both if self.with_variance else both[0]


def _chi_square(_: None, *arguments: Array) -> rank_tests.ChiSquare:
    return rank_tests.chi_square(*arguments)
