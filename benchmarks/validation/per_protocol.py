"""Risks under sustained treatment: python -m benchmarks.validation.per_protocol [DATA_SETS]

People are seen at visits. Disease turns severe or mild between them, and treatment keeps it mild.
Severity raises the risk, and decides who starts, who stops and who is lost. In the trial, people
are censored when they leave their arm's treatment. In the cohort nobody is treated at first, and
each is cloned for "start by the third visit" and for "never start". The truth is exact.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxcr

N_PEOPLE, VISITS, GRACE = 1500, 6, 3
FORMULA = "Surv(start, stop, event) ~ arm"
CENSORED, CAUSE, COMPETING, LOST, STOPPED, STARTED, LATE = range(7)
REASONS = [CENSORED, LOST, STOPPED, STARTED, LATE]
TRIAL = {LOST: "age + severe", STOPPED: "age + severe", STARTED: "age + severe"}
CLONES = {LOST: "age + severe", STARTED: "severe", LATE: "severe"}


def hazards(age: Any, severe: Any, treated: Any) -> tuple[Any, Any]:
    return 0.03 * np.exp(0.3 * age + 1.5 * severe - 0.4 * treated), 0.02 * np.exp(0.5 * age)


def turns_severe(severe: Any, treated: Any) -> Any:
    return 0.25 + 0.5 * severe - 0.15 * treated


def starts(severe: Any) -> Any:
    return 0.1 + 0.25 * severe


def follow(n: int, seed: int, is_trial: bool, visits: int = VISITS, pace: float = 1) -> Any:
    """A row for each interval. `severe` is as found at its end, and `goes_on` the next treatment.

    `pace` multiplies every hazard.
    """
    rng = np.random.default_rng([seed, is_trial])
    age, severe = rng.normal(size=n), rng.random(n) < 0.3
    treated = rng.random(n) < 0.5 * is_trial
    people = pd.DataFrame({"person": range(n), "age": age, "arm": 1 * treated})
    is_followed, parts = np.ones(n, bool), []
    for visit in range(visits):
        waits = rng.exponential(size=(2, n)) / hazards(age, severe, treated) / pace
        severe = rng.random(n) < turns_severe(severe, treated)
        rates = [0.03 * np.exp(0.3 * age + 0.7 * severe)]
        rates.append(0.06 * np.exp(0.2 * age + np.where(treated, 1.8, -1.0) * severe))
        is_lost, deviates = rng.exponential(size=(2, n)) < pace * np.array(rates)
        then = treated ^ deviates if is_trial else treated | (rng.random(n) < starts(severe))
        event = np.select(
            [waits.min(0) < 1, np.full(n, visit == visits - 1), is_lost, deviates & is_trial],
            [waits.argmin(0) + 1, CENSORED, LOST, np.where(treated, STOPPED, STARTED)],
        )
        times = {"start": visit, "stop": visit + waits.min(0).clip(1e-4, 1), "event": event}
        states = {"severe": 1 * severe, "treated": 1 * treated, "goes_on": 1 * then}
        parts.append(people.assign(**times, **states)[is_followed])
        is_followed, treated = is_followed & (event == CENSORED), then
    return pd.concat(parts).sort_values(["person", "start"], ignore_index=True)


def cloned(rows: pd.DataFrame) -> pd.DataFrame:
    is_seen = (rows["event"] == CENSORED) & (rows["stop"] < VISITS)
    deviations = {
        STARTED: is_seen & (rows["goes_on"] == 1),
        LATE: is_seen & (rows["goes_on"] == 0) & (rows["stop"] == GRACE),
    }
    clones = []
    for arm, (reason, deviates) in enumerate(deviations.items()):
        clone = rows.assign(arm=arm, event=rows["event"].mask(deviates, reason))
        clones.append(clone[deviates.groupby(rows["person"]).cumsum() == deviates])
    return pd.concat(clones, ignore_index=True).eval("clone = 2 * person + arm")


def true_risk(arm: int, is_trial: bool) -> float:
    """By the chain of severity and treatment, and Gauss–Hermite quadrature over age."""
    age, weights = np.polynomial.hermite_e.hermegauss(40)
    free = {(0, arm * is_trial): 0.7 * weights, (1, arm * is_trial): 0.3 * weights}
    risk = 0.0
    for visit in range(1, VISITS + 1):
        after = dict.fromkeys(np.ndindex(2, 2), 0 * weights)
        for (severe, treated), share in free.items():
            own, other = hazards(age, severe, treated)
            risk += share @ (own / (own + other) * -np.expm1(-own - other))
            for now, then in after:
                worse = turns_severe(severe, treated)
                taking = arm if is_trial or treated or visit == GRACE else arm * starts(now)
                chance = (worse if now else 1 - worse) * (taking if then else 1 - taking)
                after[now, then] = after[now, then] + share * np.exp(-own - other) * chance
        free = after
    return risk / weights.sum()


def difference(rows: pd.DataFrame, censoring: Any, at: float = VISITS) -> Any:
    design = {"id": "person", "censoring_groups": "arm"}
    if "clone" in rows:  # those who have started can no longer be late
        design = {"id": "clone", "cluster": "person", "censoring_groups": ["arm", "treated"]}
    if censoring is None:
        del design["censoring_groups"]
    reasons = [x for x in REASONS if (rows["event"] == x).any()]
    curves = jaxcr.cuminc(FORMULA, rows, censored=reasons, censoring=censoring, **design)
    return curves.contrast(at, cause=CAUSE)


def simulation(n_data_sets: int) -> None:
    print(f"{n_data_sets} data sets of {N_PEOPLE:,} people.\n")
    print(
        "| design | truth | bias | its Monte Carlo error | deviation | mean error | coverage | "
        "crude bias | data sets with a warning |\n" + "|---" * 9 + "|"
    )
    for name, is_trial in {"Per protocol": True, "Cloned": False}.items():
        truth, found = true_risk(1, is_trial) - true_risk(0, is_trial), []
        for seed in range(n_data_sets):
            rows = follow(N_PEOPLE, seed, is_trial)
            rows = rows if is_trial else cloned(rows)
            with warnings.catch_warnings(record=True, action="always") as caught:
                table = difference(rows, TRIAL if is_trial else CLONES).tidy().iloc[0]
            covers = table["conf_low"] < truth < table["conf_high"]
            crude = difference(rows, None).estimate.iloc[0]
            found.append([table["estimate"], table["std_error"], covers, crude, bool(caught)])
        estimate, error, coverage, crude, warned = np.mean(found, 0)
        spread = np.std(found, 0, ddof=1)[0]
        print(
            f"| {name} | {truth:.4f} | {estimate - truth:+.4f} | "
            f"{spread / np.sqrt(n_data_sets):.4f} | {spread:.4f} | {error:.4f} | {coverage:.1%} | "
            f"{crude - truth:+.4f} | {warned:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    simulation(int(sys.argv[1]) if sys.argv[1:] else 400)
