"""Marginal structural, direct and separable effects, in simulations with a known truth.

`python -m benchmarks.validation.treatment [DATA_SETS]` prints the table of docs/validation.md.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcr

PEOPLE, VISITS = 700, 4
LOG_RATIO = -0.5
OUTCOME = "Surv(start, stop, event) ~ "

Found = dict[str, tuple[float, jaxcr.Estimates, jaxcr.Estimates]]
"""For each effect: its truth, its estimate, and a crude estimate."""


def visit_rows(k: int, waits: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """`waits` are the times from visit k to dropout, and then to each cause."""
    first = waits.min(0)
    ends = {"start": k, "stop": k + np.minimum(first, 1), "event": waits.argmin(0) * (first < 1)}
    return pd.DataFrame(ends | columns).reset_index(names="person")


def followed(visits: list[pd.DataFrame]) -> pd.DataFrame:
    """Without the rows after a subject's event or dropout."""
    data = pd.concat(visits, ignore_index=True)
    is_last = data["stop"] < data["start"] + 1
    return data[is_last.groupby(data["person"]).cumsum() == is_last]


def changing_cohort(rng: np.random.Generator, can_stop: bool, size: int = PEOPLE) -> pd.DataFrame:
    """The marker shows who is near an event, prompts treatment, and is lowered by it.

    Each person has cause 1 when their cumulative hazard reaches an exponential draw. That hazard
    depends on current treatment alone, so the marginal structural Cox model holds exactly.
    """
    reserve, a, visits = rng.exponential(size=size), np.zeros(size), []
    for k in range(VISITS):
        earlier, marker = a, rng.normal(1.2 * np.exp(-3 * np.maximum(reserve, 0)) - 0.5 * a)
        a = rng.random(size) < expit(-1.2 + 0.6 * marker + 1.5 * earlier)
        a = (a if can_stop else np.maximum(a, earlier)).astype(int)
        hazard = 0.12 * np.exp(LOG_RATIO * a)
        waits = np.array([rng.exponential(25, size), reserve / hazard, rng.exponential(16, size)])
        visits.append(visit_rows(k, waits, a=a, earlier=earlier, marker=marker))
        reserve = reserve - hazard
    return followed(visits)


def structural(rng: np.random.Generator, can_stop: bool) -> Found:
    data = changing_cohort(rng, can_stop)
    weights = jaxcr.iptw(
        "a ~ marker + earlier", data, id="person", time="start", numerator="earlier"
    )
    fit = partial(jaxcr.cox, OUTCOME + "a", data, cause=1, id="person")
    name = "can be stopped" if can_stop else "is never stopped"
    return {
        f"Marginal structural log ratio: treatment {name}": (LOG_RATIO, fit(weights=weights), fit())
    }


def hazards(a: np.ndarray | int, b: np.ndarray | int, ill: np.ndarray) -> np.ndarray:
    """Illness hastens both causes. Treatment a lowers cause 1, and treatment b raises cause 2."""
    return np.array([0.04 * np.exp(1.8 * ill - 0.3 * a), 0.04 * np.exp(1.6 * ill + 0.8 * b)])


def onset(a: np.ndarray | int) -> np.ndarray | float:
    """The chance of falling ill at a visit."""
    return 0.25 - 0.1 * a


def cohort(rng: np.random.Generator, changes: bool) -> pd.DataFrame:
    """Two fifths are ill at first, and are more often treated. Others may fall ill later."""
    ill = at_first = (rng.random(PEOPLE) < 0.4).astype(int)
    a, visits = (rng.random(PEOPLE) < 0.4 + 0.2 * ill).astype(int), []
    for k in range(VISITS):
        waits = rng.exponential(1 / np.vstack([np.full(PEOPLE, 0.04), hazards(a, a, ill)]))
        visits.append(visit_rows(k, waits, a=a, ill=ill, at_first=at_first))
        ill = np.maximum(ill, changes * (rng.random(PEOPLE) < onset(a)))
    return followed(visits)


def true_risk(a: int, b: int | None, changes: bool) -> float:
    """Of cause 1 by the last visit's end, with cause 2 removed if b is None."""
    own, other = hazards(a, b or 0, np.array([0, 1]))
    total = own + other * (b is not None)
    free, risk = np.array([0.6, 0.4]), 0.0
    for _ in range(VISITS):
        risk += free @ (own / total * -np.expm1(-total))
        free = free * np.exp(-total)
        free += changes * onset(a) * free[0] * np.array([-1, 1])
    return risk


def direct_by_weighting(rng: np.random.Generator) -> Found:
    data = cohort(rng, changes=True)
    curves = partial(jaxcr.cuminc, OUTCOME + "a", data, conditional=True, id="person")
    weighted = curves(
        weights=jaxcr.iptw("a ~ at_first", data, id="person"), censoring={2: "a + ill"}
    )
    found, crude = (x.contrast(VISITS, cause=1) for x in (weighted, curves()))
    truth = true_risk(1, None, True) - true_risk(0, None, True)
    return {"Direct risk difference by weighting: illness changes": (truth, found, crude)}


def by_the_g_formula(rng: np.random.Generator) -> Found:
    data = cohort(rng, changes=False).groupby("person").last()
    fits = [jaxcr.cox(f"Surv(stop, event) ~ {right}", data) for right in ("a + ill", "a")]
    direct = [x.standardize("a", VISITS, "conditional").contrast(VISITS, cause=1) for x in fits]
    pairs = [x.standardize("a", VISITS, separable=1).contrast(VISITS, cause=1) for x in fits]
    risk = partial(true_risk, changes=False)
    found: Found = {
        "Direct risk difference by the g-formula": (risk(1, None) - risk(0, None), *direct)
    }
    for row, (name, pair) in enumerate({"indirect": (0, 1), "direct": (1, 0)}.items()):
        own = (jaxcr.derive(lambda x, row=row: x[row], x) for x in pairs)
        found[f"Separable {name} risk difference"] = (risk(*pair) - risk(0, 0), *own)
    return found


def report(scenario: Callable[[np.random.Generator], Found], n_data_sets: int) -> None:
    results: dict[str, list[list[float]]] = {}
    for seed in range(n_data_sets):
        for name, (truth, found, crude) in scenario(np.random.default_rng([seed, 21])).items():
            row = found.tidy().iloc[0]
            covers = row["conf_low"] < truth < row["conf_high"]
            figures = [truth, row["estimate"], row["std_error"], covers, crude.estimate.iloc[0]]
            results.setdefault(name, []).append(figures)
    for name, rows in results.items():
        truth, estimate, error, covered, crude = np.mean(rows, 0)
        spread = np.std(rows, 0, ddof=1)[1]
        print(
            f"| {name} | {truth:.3f} | {crude - truth:+.3f} | {estimate - truth:+.4f} ± "
            f"{spread / np.sqrt(n_data_sets):.4f} | {spread:.4f} | {error:.4f} | {covered:.1%} |",
            flush=True,
        )


SCENARIOS = [
    partial(structural, can_stop=True),
    partial(structural, can_stop=False),
    direct_by_weighting,
    by_the_g_formula,
]

if __name__ == "__main__":
    warnings.simplefilter("once")
    print("| effect | truth | crude bias | bias | deviation | mean error | coverage |")
    print("|---" * 7 + "|")
    for each in SCENARIOS:
        report(each, int(sys.argv[1]) if sys.argv[1:] else 400)
