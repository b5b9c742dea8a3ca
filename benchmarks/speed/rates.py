"""Rates and mean counts of a million subjects, beside a tenth as many."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.speed.harness import Result, against_itself

FORMULA, HORIZON = "Surv(start, stop, event) ~ arm", 2
RATE, DEATH_RATE = 1.0, 0.2


def followed(n: int) -> pd.DataFrame:
    """Events recur at a constant rate until death or censoring, in about three rows a subject."""
    rng = np.random.default_rng(0)
    death, end = rng.exponential(1 / DEATH_RATE, n), rng.uniform(1, 4, n)
    last = np.minimum(death, end)
    who = np.repeat(np.arange(n), 1 + rng.poisson(RATE * last))
    is_first, is_last = np.diff(who, prepend=-1) > 0, np.diff(who, append=n) > 0
    # Exponential gaps, scaled to fill the follow-up, give the times of a Poisson process. Their
    # floor keeps two of a subject's times from being equal to within rounding.
    gaps = pd.Series(rng.exponential(size=len(who)) + 1e-6).groupby(who)
    stop = (gaps.cumsum() / gaps.transform("sum")).to_numpy() * last[who]
    event = np.where(is_last, 2 * (death < end)[who], 1)
    start = np.where(is_first, 0, np.roll(stop, 1))
    return pd.DataFrame({"who": who, "arm": who % 2, "start": start, "stop": stop, "event": event})


def rates(rows: pd.DataFrame) -> float:
    """Robust rates in four periods, and how far they are from the truth."""
    table = jaxcr.rates(FORMULA, rows, id="who", cuts=[1, 2, 3]).tidy()
    return (table["estimate"] - table["cause"].map({1: RATE, 2: DEATH_RATE})).abs().max()


def mean_count(rows: pd.DataFrame) -> float:
    """Errors at every time, and how far the mean at the horizon is from the truth."""
    curves = jaxcr.mean_count(FORMULA, rows, id="who", terminal=2)
    curves.tidy()
    truth = -RATE / DEATH_RATE * np.expm1(-DEATH_RATE * HORIZON)
    return (curves.at(HORIZON).estimate - truth).abs().max()


def growth(work: Callable[[pd.DataFrame], float]) -> Result:
    large, small = followed(1_000_000), followed(100_000)
    result, off = against_itself(partial(work, large), partial(work, small))
    note = f"{len(large):,} rows; the difference is from the truth"
    return result._replace(difference=off, tolerance=0.02, note=note)


ROWS = [
    ("Rates by period, 1,000,000 subjects", "100,000 subjects", partial(growth, rates)),
    (
        "Mean counts with errors at every time, 1,000,000 subjects",
        "100,000 subjects",
        partial(growth, mean_count),
    ),
]
