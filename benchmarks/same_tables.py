"""Whether every public function gives a revision's tables: python benchmarks/same_tables.py [REV]

The default is the release, as `speed/release.py` finds it. The exit status is 1 if any table
differs in its labels, or in a number by more than 1e-6.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for `benchmarks`, when run as a file

import jaxcr
from benchmarks.speed import release
from jaxcr import core, simulate

S = "Surv(time, event) ~ "


def analyses() -> dict[str, Any]:
    data = jaxcr.datasets.mgus2().dropna(subset="hgb")
    data = data.assign(site=np.arange(len(data)) % 40, male=1 * (data["sex"] == "M"))
    new, formula = data.head(3), S + "age + sex"
    cox, fine_gray, mixture = (
        f(formula, data) for f in (jaxcr.cox, jaxcr.fine_gray, jaxcr.mixture)
    )
    curves, weights = jaxcr.cuminc(S + "sex", data), jaxcr.iptw("sex ~ age + hgb", data)
    smooth = jaxcr.cox(S + "ns(age, 3) + sex", data)
    scores = jaxcr.score({"cox": cox, "fine_gray": fine_gray}, data, 120, cause="death")
    effects = [curves.contrast(120, cause=x) for x in ("death", "progression")]
    return {
        "read": jaxcr.read(Path(jaxcr.datasets.__file__).with_name("transplant.csv")),
        "rotterdam": jaxcr.datasets.rotterdam(),
        "transplant": jaxcr.datasets.transplant(),
        "describe": jaxcr.describe(formula, data, by="male"),
        "cuminc": curves,
        "cuminc, censoring": jaxcr.cuminc(S + "sex", data, censoring="age").at(120),
        "gray_test": jaxcr.gray_test(S + "sex", data),
        "logrank_test": jaxcr.logrank_test(S + "sex", data),
        "cox": cox,
        "cox, options": jaxcr.cox(S + "age", data, strata="sex", cluster="site", weights="hgb"),
        "cox, time_varying": jaxcr.cox(formula, data, time_varying={"age": [60]}),
        "predict": cox.predict(new, [60, 120]),
        "standardize": cox.standardize("sex", 120),
        "check_proportional": cox.check_proportional(),
        "test_terms": smooth.test_terms(),
        "likelihood_ratio": jaxcr.likelihood_ratio(cox, smooth),
        "fine_gray": fine_gray,
        "bootstrap": fine_gray.bootstrap(50, seed=3),
        "elastic_net": jaxcr.cox(formula + " + hgb", data, penalty=jaxcr.elastic_net()),
        "firth": jaxcr.cox(formula, data, penalty="firth", cause="progression"),
        "mixture": mixture,
        "mixture, bootstrap": mixture.hazard_ratio("sex").bootstrap(20),
        "mixture, probabilities": mixture.probabilities(new),
        "compare": jaxcr.compare(cox, fine_gray, mixture),
        "risk_regression": jaxcr.risk_regression(formula, data, 120, cause="death"),
        "pseudo_values": jaxcr.pseudo_values(S + "sex", data, 120, cause="death"),
        "iptw": jaxcr.cuminc(S + "sex", data, weights=weights).contrast(120),
        "match": jaxcr.match("male ~ age + hgb", data).balance(),
        "doubly_robust": jaxcr.doubly_robust(cox, weights, 120),
        "benefit_risk": jaxcr.benefit_risk(*effects),
        "score": scores,
        "pool": jaxcr.pool(
            [jaxcr.cox(formula, data.assign(age=data["age"] + data["hgb"] * k)) for k in (0, 1, 2)]
        ),
        "derive": jaxcr.derive(jnp.subtract, *effects),
        "estimate": jaxcr.estimate(lambda w: w @ data["age"].to_numpy(float) / w.sum(), data),
    }


def predictions() -> dict[str, Any]:
    """Each use of each family's predictor, from the fit and from its file."""
    data = jaxcr.datasets.mgus2().assign(old=lambda d: d["age"] > 70)
    formula, new = S + "age + sex", data.head(3)
    stays = pd.read_csv(release.ROOT / "tests" / "reference" / "recovery.csv")
    states = jaxcr.cox("Surv(start, stop, event) ~ x + a", stays, id="id", state="state")
    fits = {
        "cox": jaxcr.cox(
            formula + " + offset(age / 99)", data, strata="old", time_varying={"age": [60]}
        ),
        "fine_gray": jaxcr.fine_gray(formula, data),
        "mixture": jaxcr.mixture(formula, data, dists="weibull"),
        "risk_regression": jaxcr.risk_regression(formula, data, 120, cause="death"),
    }
    found = {
        "multistate": jaxcr.multistate("Surv(start, stop, event) ~ a", stays, id="id").at(9),
        "states, predict": states.predict(stays.head(3), [4, 9], start=2),
        "states, time in state": states.standardize("a", 9, start=2).time_in_state(9),
        "separable": fits["cox"].standardize("sex", 120, separable="death").contrast(120),
        "landmarks": jaxcr.landmarks(formula, data, at=[0, 24], window=60),
    }
    for name, fit in fits.items():
        start = None if name == "risk_regression" else 24
        with tempfile.TemporaryDirectory() as folder:
            fit.save(path := Path(folder, "model.json"), times=[24, 120] if start else None)
            loaded = jaxcr.load(path)
        found |= {
            f"{name}, from a start": fit.predict(new, 120, start=start),
            f"{name}, standardize": fit.standardize("sex", 120, start=start),
            f"{name}, folds": jaxcr.score(fit, data, 120, cause="death", folds=3),
            f"{name}, loaded": loaded.predict(new, 120, start=start),
            f"{name}, loaded and scored": jaxcr.score(loaded, data, 120, cause="death"),
        }
    return found


def building_blocks() -> dict[str, Any]:
    x = np.random.default_rng(0).normal(size=(200, 2))
    drawn = simulate.fine_gray(x, [0.5, -0.5], censoring=0.4)
    sets, eta = core.risk_sets(drawn["time"], drawn["event"]), x @ [0.3, -0.2]
    with jax.enable_x64(True):
        found = {
            "simulate.fine_gray": drawn["time"],
            "simulate.cause_specific": simulate.cause_specific(np.exp(x))["time"],
            "core.cox_loglik": core.cox_loglik(eta, sets),
            "core.minimize": core.minimize(
                lambda b: -core.fine_gray_loglik(x @ b, sets), np.zeros(2)
            ).params,
            "core.mixture_loglik": core.mixture_loglik(
                x, 0.0, 1.0, 0.5, drawn["time"], drawn["event"]
            ),
            "core.gengamma": core.gengamma.quantile(np.array([0.1, 0.9]), 0.0, 1.0, 0.5),
            "core.bootstrap": core.bootstrap(lambda w: w @ x, 200, 5),
            "core.influence": core.influence(lambda w: w @ x / w.sum(), 200),
        }
    return {name: pd.DataFrame(np.atleast_1d(value)) for name, value in found.items()}


def tables() -> dict[str, pd.DataFrame]:
    found = analyses() | predictions() | building_blocks()
    return {
        k: pd.DataFrame(x if isinstance(x, pd.DataFrame | pd.Series) else x.tidy())
        for k, x in found.items()
    }


def main(revision: str) -> int:
    from benchmarks.same_tables import tables  # under a name that another process can import

    source = release.source_of(revision)
    if source is None:
        raise SystemExit(f"This clone has no revision {revision}.")
    ours, theirs, differing = release.run(tables, release.ROOT), release.run(tables, source), 0
    for name, table in ours.items():
        try:
            pd.testing.assert_frame_equal(table, theirs[name], rtol=1e-6, atol=1e-6)
        except AssertionError as error:
            differing += 1
            print(f"{name}: {error}\n")
    print(f"{len(ours) - differing} of {len(ours)} tables equal those of {revision}.")
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1] if sys.argv[1:] else release.revision()))
