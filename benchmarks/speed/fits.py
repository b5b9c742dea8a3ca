"""Fits, curves and their replicates beside other libraries."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, simulated, terms_of, wihs
from benchmarks.speed import peers
from benchmarks.speed.harness import Result, peak_gigabytes, race, replicates


def regression(model: Any, peer: Any, load: Callable[[], pd.DataFrame]) -> Result:
    data = load()
    n, n_peer = (4000, 200) if len(data) < 10_000 else (300, 3 if model is jaxcr.fine_gray else 10)
    return replicates(
        lambda: model(formula_of(data), data, cause=1), n, partial(peer, data), n_peer
    )


def mixture() -> Result:
    """The peer fits another model, so the answer is checked against a refit."""
    data = wihs()
    fit = partial(jaxcr.mixture, formula_of(data), dists={1: "lognormal", 2: "gengamma"})

    def peer(draws: list) -> Any:
        result = peers.comprisk(data, draws)
        return result and result._replace(
            answers=np.array([fit(data.iloc[x]).coef for x in draws[:3]])
        )

    return replicates(lambda: fit(data), 1000, peer, 200)


def iptw() -> Result:
    data = simulated(164_000, tied=True)

    def difference() -> Any:
        weights = jaxcr.iptw(f"treatment ~ {' + '.join(terms_of(data))}", data)
        return jaxcr.cuminc("Surv(time, event) ~ treatment", data, weights=weights).contrast(
            365, cause=1
        )

    return replicates(difference, 200, partial(peers.r, "iptw", data, at=365), 2)


def fit_with_errors(data: pd.DataFrame) -> list:
    return [jaxcr.fine_gray(formula_of(data), data, cause=1).tidy()["estimate"]]


def peak_of_a_million(tied: bool) -> float:
    fit_with_errors(simulated(1_000_000, tied=tied))
    return peak_gigabytes()


def million(tied: bool) -> Result:
    # A forkserver's child does not inherit this process's peak.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        peak = pool.submit(peak_of_a_million, tied).result()
    data = simulated(1_000_000, tied=tied)
    result = race(
        partial(fit_with_errors, data),
        1,
        lambda _: peers.comprisk(data, [np.arange(len(data))]),
        list,
    )
    return result._replace(note=f"peak {peak:.2f} GB")


def one_fit(model: Any, peer: Any, load: Callable[[], pd.DataFrame] = wihs) -> Result:
    data = load()
    return race(
        lambda: [model(formula_of(data), data, cause=1).tidy()["estimate"]],
        1,
        lambda _: peer(data, [np.arange(len(data))] * (200 if len(data) < 10_000 else 1)),
        list,
    )


def curves() -> Result:
    data = simulated(1_000_000, 1)

    def at_one(table: pd.DataFrame) -> list:
        rows = table[table["time"] <= 1].groupby("cause").last()
        return [rows[["estimate", "std_error"]].to_numpy().ravel()]

    return race(
        lambda: jaxcr.cuminc("Surv(time, event) ~ 1", data, variance="aalen").tidy(),
        1,
        lambda _: peers.r("cuminc", data, [np.arange(len(data))], at=1),
        at_one,
    )


def matching() -> Result:
    data = simulated(1_000_000)
    data["treatment"] = (data["x1"] + data["x2"] + 0.7 * data["x5"] > 0.8).astype(int)
    result = race(
        lambda: jaxcr.match("treatment ~ x1 + x2 + x3 + x4", data), 1, lambda _: None, list
    )
    return result._replace(note="poor overlap")


fine_gray = partial(regression, jaxcr.fine_gray, peers.comprisk)
cox = partial(regression, jaxcr.cox, partial(peers.r, "cox"))
untied, tied = partial(simulated, 100_000), partial(simulated, 100_000, tied=True)
ROWS = [
    ("Fine–Gray replicate, WIHS", "comprisk", partial(fine_gray, wihs)),
    ("Fine–Gray replicate, 100,000 rows", "comprisk", partial(fine_gray, untied)),
    ("Fine–Gray replicate, 100,000 tied", "comprisk", partial(fine_gray, tied)),
    ("Cox replicate, WIHS", "coxph.fit", partial(cox, wihs)),
    ("Cox replicate, 100,000 rows", "coxph.fit", partial(cox, untied)),
    ("Cox replicate, 100,000 tied", "coxph.fit", partial(cox, tied)),
    ("Mixture replicate, WIHS", "comprisk Fine–Gray", mixture),
    ("Fine–Gray with errors, 1,000,000 rows", "comprisk", partial(million, False)),
    ("Fine–Gray with errors, 1,000,000 tied", "comprisk", partial(million, True)),
    ("IPTW difference replicate, 164,000 tied", "glm.fit + survfit", iptw),
    ("Curves with errors, 1,000,000 rows", "cmprsk::cuminc", curves),
    ("Matching, 1,000,000 rows", "", matching),
    ("One Cox fit, WIHS", "coxph", partial(one_fit, jaxcr.cox, partial(peers.r, "formula"))),
    ("One Cox fit, WIHS", "Rust survival", partial(one_fit, jaxcr.cox, peers.rust_cox)),
    (
        "One Cox fit, 100,000 rows",
        "Rust survival",
        partial(one_fit, jaxcr.cox, peers.rust_cox, untied),
    ),
    ("One Fine–Gray fit, WIHS", "comprisk", partial(one_fit, jaxcr.fine_gray, peers.comprisk)),
]
