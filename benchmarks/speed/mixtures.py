"""The default mixture on real cohorts and hard designs, beside the release."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcr
from benchmarks.cohorts import formula_of, real, registry, simulated
from benchmarks.speed import peers
from benchmarks.speed.harness import Result, against_itself, race, timed
from benchmarks.speed.release import Measured, against_release

USUAL = "Surv(time, event) ~ x + age"
_SAME_MAXIMUM = 1e-2  # replicates that differ by more have ended at different ones


def analysis(name: str) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """A real cohort by its name, or one of the designs below."""
    if name in ("simulated", "registry"):
        data = simulated(100_000) if name == "simulated" else registry()
        return formula_of(data), data, {}
    if name == "trace":
        return "Surv(age, age + time, event) ~ x + sex", real(name), {}
    if name == "auto":
        return USUAL, real("flchain"), {"dists": "auto"}
    if name not in ("entry", "intervals", "unknown"):
        return USUAL, real(name), {}
    data = real("mgus2")
    if name == "entry":
        return "Surv(time * (age % 2) / 2, time, event) ~ x + age", data, {}
    if name == "intervals":
        data["right"] = data["time"].where(data["event"] > 0)
        return "Interval(time - (event > 0), right, event) ~ x + age", data, {}
    data["event"] = data["event"].mask((data.index % 7 == 0) & (data["event"] > 0), 9)
    return USUAL, data, {"unknown": 9}


def draw_replicates(name: str, n: int, rounds: int) -> Measured:
    formula, data, options = analysis(name)
    fitting, fit = timed(lambda: jaxcr.mixture(formula, data, **options))
    runs = [timed(lambda: fit.bootstrap(n, progress=False)) for _ in range(1 + rounds)]
    return Measured(fitting + runs[0][0], min(x[0] for x in runs) / n, runs[0][1].replicates.values)


def where_alike(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, str]:
    gaps = np.abs(ours - theirs).max(1)
    is_alike, failed = gaps < _SAME_MAXIMUM, [int(np.isnan(x[:, 0]).sum()) for x in (ours, theirs)]
    note = f"{(gaps >= _SAME_MAXIMUM).sum()} of {len(gaps)} at another maximum"
    note += f"; {failed[0]} fail, and {failed[1]} in the release" * any(failed)
    return gaps[is_alike].max() if is_alike.any() else np.inf, note


def replicates(name: str, n: int, rounds: int = 1) -> Result:
    return against_release(partial(draw_replicates, name, n, rounds), where_alike)


def fit_again(name: str, rounds: int) -> Measured:
    formula, data, options = analysis(name)
    runs = [timed(lambda: jaxcr.mixture(formula, data, **options)) for _ in range(1 + rounds)]
    return Measured(runs[0][0], min(x[0] for x in runs), runs[0][1].coef.to_numpy())


def fits(name: str, rounds: int = 2) -> Result:
    """With no more rounds, the time is that of the first fit in a process."""
    return against_release(partial(fit_again, name, rounds))


def try_formulas(is_first: bool) -> Measured:
    """The first formula's time, or the mean of the next three's."""
    data, sides = jaxcr.datasets.mgus2(), ["", " + age", " + age + dxyr", " + ns(age, 3) + dxyr"]

    def ratios(side: str) -> np.ndarray:
        table = jaxcr.mixture(f"Surv(time, event) ~ sex{side}", data).hazard_ratio("sex").tidy()
        return table[["estimate", "std_error"]].to_numpy()

    seconds, answers = zip(
        *(timed(partial(ratios, x)) for x in sides[: 1 if is_first else 4]), strict=True
    )
    return Measured(seconds[0], np.mean(seconds[1:] or seconds), np.array(answers))


def formulas(is_first: bool) -> Result:
    return against_release(partial(try_formulas, is_first))


def beside_flexsurv() -> Result:
    """The answers are the log-likelihood and the slopes. Age is scaled, to help the peer."""
    data = real("mgus2").eval("age = (age - 70) / 10").rename(columns={"x": "x1", "age": "x2"})
    theirs = peers.r("flexsurvmix", data[["time", "event", "x1", "x2"]], [np.arange(len(data))])

    def fit() -> list[np.ndarray]:
        found = jaxcr.mixture("Surv(time, event) ~ x1 + x2", data, dists="weibull")
        slopes = found.tidy().query("term != 'Intercept'").sort_values("parameter", kind="stable")
        return [np.append(found.loglik, slopes["estimate"])]

    return race(fit, 1, lambda _: theirs, list)


def constrained(name: str, n: int) -> Result:
    """The fit, or with `n` its replicates. It must be the fit with its common values fixed too."""
    fit = partial(jaxcr.mixture, USUAL, real(name))
    cause = (free := fit()).causes[0]
    # Both shapes stay free, so that the two fits search from as many starts.
    held = partial(fit, common=["x", "log_scale"], fixed={(cause, "location", "age"): -0.05})
    found = held()
    works = [partial(x.bootstrap, n, progress=False) for x in (found, free)] if n else [held, fit]
    result = against_itself(*works, count=n or 1)[0]
    again = fit(fixed=found.coef[found.coef.duplicated(keep=False) | (found.se == 0)].to_dict())
    return result._replace(difference=np.abs(again.coef - found.coef).max())


_REPLICATE, _FIT = "Default mixture replicate", "Default mixture fit"
ROWS = [
    (f"{_REPLICATE}, flchain, 7,874 rows", "release", partial(replicates, "flchain", 96)),
    (f"{_REPLICATE}, 100,000 rows", "release", partial(replicates, "simulated", 64)),
    (f"{_REPLICATE}, transplant", "release", partial(replicates, "transplant", 320)),
    (f"{_REPLICATE}, mgus2", "release", partial(replicates, "mgus2", 640)),
    (f"{_REPLICATE}, pbc", "release", partial(replicates, "pbc", 640)),
    (f"{_REPLICATE}, trace", "release", partial(replicates, "trace", 16, 0)),
    (f"{_REPLICATE}, mgus2 with entry", "release", partial(replicates, "entry", 320)),
    (f"{_REPLICATE}, mgus2 in intervals", "release", partial(replicates, "intervals", 96)),
    (f"{_REPLICATE}, mgus2, causes unknown", "release", partial(replicates, "unknown", 320)),
    (f"{_FIT}, flchain", "release", partial(fits, "flchain")),
    (f"{_FIT}, 100,000 rows", "release", partial(fits, "simulated")),
    (f"{_FIT}, six causes and 9,000 rows, cold", "release", partial(fits, "registry", 0)),
    ('Mixture with dists="auto", flchain, cold', "release", partial(fits, "auto", 0)),
    ("Mixture and its ratios, a later formula", "release", partial(formulas, False)),
    ("Mixture and its ratios, the first formula", "release", partial(formulas, True)),
    ("Mixture of two Weibulls, mgus2", "flexsurvmix", beside_flexsurv),
    ("Constrained mixture fit, mgus2", "the free fit", partial(constrained, "mgus2", 0)),
    ("Constrained mixture replicate, mgus2", "the free fit", partial(constrained, "mgus2", 96)),
]
