"""Every public analysis of flchain, timed in this process: python analyses.py NAME.

`first_calls.py` runs it for each name, here and in the release. It prints the seconds of the first
call and of a second, and some of the answers. JAX and pandas are imported before the clock starts.
"""

from __future__ import annotations  # so that no annotation imports a part of jaxcr early

import contextlib
import io
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcr

STUDY_DATA = Path(os.environ.get("JAXCR_STUDY_DATA", "."))
BY_SEX, FULL, HORIZON = "Surv(time, event) ~ x", "Surv(time, event) ~ x + age", 3000
Table = pd.DataFrame


def flchain() -> Table:
    data = pd.read_csv(STUDY_DATA / "cohorts" / "flchain.csv")
    return data.assign(time=data["time"].clip(0.5))


def transplant_stays() -> Table:
    """The six states and twelve transitions of de Wreede et al. (2011), with a row a stay."""
    patients, stays = jaxcr.read(STUDY_DATA / "courses" / "ebmt4.RData"), []
    onwards = {"tx": ["rec", "ae"], "rec": ["recae"], "ae": ["recae"], "recae": []}
    for patient in patients.to_dict("records"):
        state, start = "tx", 0.0
        while state in onwards:
            seen = [x for x in (*onwards[state], "rel", "srv") if patient[f"{x}.s"]]
            event = min(seen, key=patient.get, default="censored")
            stop = patient.get(event, patient["srv"])
            stays.append(patient | {"start": start, "stop": stop, "state": state, "event": event})
            state, start = event, stop
    return pd.DataFrame(stays).query("stop > start")


def one_patients_states(stays: Table) -> jaxcr.Estimates:
    formula = "Surv(start, stop, event) ~ match + proph + year + agecl"
    fit = jaxcr.cox(formula, stays, state="state", id="id", censored="censored")
    return fit.predict(stays.head(1), np.linspace(0, 3650, 101))


def doubly_robust(data: Table) -> jaxcr.Curves:
    return jaxcr.doubly_robust(jaxcr.cox(FULL, data), jaxcr.iptw("x ~ age", data), HORIZON)


def benefit_risk(data: Table) -> jaxcr.Estimates:
    curves = jaxcr.cuminc(BY_SEX, data)
    return jaxcr.benefit_risk(*(curves.contrast(HORIZON, cause=x) for x in (1, 2)))


def mean_age(data: Table) -> jaxcr.Estimates:
    age = data["age"].to_numpy(float)
    return jaxcr.estimate(lambda w: w @ age / w.sum(), data)


def stays(data: Table) -> Table:
    ended = data.assign(id=data.index, died=1 * (data["event"] > 0))
    return jaxcr.stays(ended, {"dead": ("time", "died")}, {"alive": ["dead"]}, id="id")


def loaded_predictions(data: Table) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        jaxcr.cox(FULL, data).save(path := Path(folder, "model.json"))
        return jaxcr.load(path).predict(data.head(3), HORIZON)


def subsamples(data: Table) -> Table:
    return jaxcr.monte_carlo(
        lambda rng, n: data.sample(n, random_state=rng),
        lambda rows: jaxcr.cox(FULL, rows, cause=1),
        300,
        replicates=100,
    ).summary()


def demo(_: Table) -> Table:
    from jaxcr.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()):
        return pd.DataFrame({"estimate": [main(["demo"])]})


ANALYSES: dict[str, Callable[[Table], jaxcr.Estimates | jaxcr.Bootstrap | Table]] = {
    "`cox`": lambda d: jaxcr.cox(FULL, d),
    "`fine_gray`": lambda d: jaxcr.fine_gray(FULL, d),
    "`describe`": lambda d: jaxcr.describe(FULL, d),
    "`cuminc`": lambda d: jaxcr.cuminc(BY_SEX, d),
    "`gray_test`": lambda d: jaxcr.gray_test(BY_SEX, d),
    "`logrank_test`": lambda d: jaxcr.logrank_test(BY_SEX, d),
    "`multistate`": lambda d: jaxcr.multistate(BY_SEX, d.assign(id=d.index), id="id"),
    "`rates`": lambda d: jaxcr.rates(BY_SEX, d),
    "`mean_count`": lambda d: jaxcr.mean_count(BY_SEX, d.assign(id=d.index), id="id", terminal=3),
    "`stays`": stays,
    "`benefit_risk`": benefit_risk,
    "`pseudo_values`": lambda d: pd.DataFrame(jaxcr.pseudo_values(BY_SEX, d, HORIZON, cause=1)),
    "`risk_regression`": lambda d: jaxcr.risk_regression(FULL, d, HORIZON, cause=1),
    "`landmarks`, and a Cox fit": lambda d: jaxcr.cox(
        "Surv(time, event) ~ x + age", jaxcr.landmarks(FULL, d, [0, 1000], 2000), strata="landmark"
    ),
    "Cox with Firth's penalty": lambda d: jaxcr.cox(FULL, d, penalty="firth"),
    "Cox with an `elastic_net`": lambda d: jaxcr.cox(FULL, d, penalty=jaxcr.elastic_net()),
    "Cox and `predict`": lambda d: jaxcr.cox(FULL, d).predict(d.head(3), HORIZON),
    "Cox, `save`, `load` and `predict`": loaded_predictions,
    "Cox and `simulate`": lambda d: jaxcr.cox(FULL, d).simulate(d),
    "Cox and `check_proportional`": lambda d: jaxcr.cox(FULL, d).check_proportional(),
    "A difference standardized by Cox": lambda d: (
        jaxcr.cox(FULL, d).standardize("x", HORIZON).contrast(HORIZON)
    ),
    "`likelihood_ratio`": lambda d: jaxcr.likelihood_ratio(
        jaxcr.cox(BY_SEX, d), jaxcr.cox(FULL, d)
    ),
    "`compare`": lambda d: jaxcr.compare(jaxcr.cox(FULL, d), jaxcr.fine_gray(FULL, d)),
    "`pool`": lambda d: jaxcr.pool([jaxcr.cox(FULL, d.assign(age=d["age"] // k)) for k in (1, 2)]),
    "`derive`": lambda d: jaxcr.derive(jnp.exp, jaxcr.cox(FULL, d)),
    "`estimate`": mean_age,
    "`score` of a Cox model": lambda d: jaxcr.score(jaxcr.cox(FULL, d), d, HORIZON, cause=1),
    "A difference under `iptw`": lambda d: jaxcr.cuminc(
        BY_SEX, d, weights=jaxcr.iptw("x ~ age", d)
    ).contrast(HORIZON),
    "`match`": lambda d: jaxcr.match("x ~ age", d).balance(),
    "`doubly_robust`": doubly_robust,
    "`mixture`": lambda d: jaxcr.mixture(FULL, d),
    "`mixture` and its `hazard_ratio`": lambda d: jaxcr.mixture(FULL, d).hazard_ratio("x"),
    "`parametric`": lambda d: jaxcr.parametric(FULL, d),
    "`monte_carlo`, 100 Cox fits of 300 rows": subsamples,
    "`jaxcr demo`": demo,
}
REPLICATES, STATES = "32 replicates of `doubly_robust`", "One patient's states, `ebmt4`"


def work_of(name: str) -> Callable[[], jaxcr.Estimates | jaxcr.Bootstrap | Table]:
    if name == STATES:
        stays = transplant_stays()
        return lambda: one_patients_states(stays)
    data = flchain()
    if name == REPLICATES:
        (curves := doubly_robust(data)).tidy()
        return lambda: curves.bootstrap(32)
    return lambda: ANALYSES[name](data)


def measure(name: str) -> dict[str, float | list[float]]:
    work, seconds = work_of(name), []
    for _ in range(2):
        began = time.perf_counter()
        result = work()
        table = result if isinstance(result, pd.DataFrame) else result.tidy()
        seconds.append(time.perf_counter() - began)
    answers = table.filter(["estimate", "std_error"]).to_numpy(float).ravel().tolist()
    return {"first": seconds[0], "second": seconds[1], "answers": answers}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1])))
