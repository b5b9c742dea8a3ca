"""Wrote the files of version 1 here, and the predictions of their fits.

Never run it over them again: they stand for the files that users hold. A later version of the
format gets files of its own. From the project's root: python -m tests.reference.saved.make
"""

import json
from pathlib import Path

import numpy as np

import jaxcr
from tests.models.saved.cohort import DATA, LEFT, NEW, TIMES
from tests.models.states.cohorts import KEYS, RECOVERY
from tests.models.states.cohorts import LEFT as STATES

HERE = Path(__file__).parent
FEW = DATA.iloc[:150]
COLUMNS = ["x", "z", "a", "g", "centre", "w", "age", "lab", "flag"]


def models():
    """Each fit, the times that it is saved for, and what it is asked."""
    right = "ns(age, 2) + C(g, Sum) + a + offset(log(w))"
    cox = jaxcr.cox(
        LEFT + right,
        FEW,
        strata="flag",
        by_cause={2: "a + pd.cut(z, [-np.inf, 0, np.inf]) + lab.fillna(1)"},
        time_varying={"a": [4]},
    )
    every = [{}, {"kind": "survival"}, {"kind": "cumulative_hazard"}, {"start": 2}]
    yield "cox", cox, None, every
    yield "cox_times", cox, TIMES, every
    fine_gray = jaxcr.fine_gray(LEFT + "x + I(g == 'p')", FEW, time_varying={"x": np.log})
    yield "fine_gray", fine_gray, None, [{}, {"start": 2}]
    lasso = jaxcr.cox(LEFT + "x + z + a", FEW, penalty=jaxcr.elastic_net(strength=0.05), start=1)
    yield "lasso", lasso, None, [{}]
    dists = {1: "gengamma", 2: "weibull"}
    mixture = jaxcr.mixture("Surv(time * 6, event) ~ age + a", DATA, dists=dists, scale="z")
    yield "mixture", mixture, None, [{}, {"start": 2}]
    regression = jaxcr.risk_regression(LEFT + right, FEW, 6, cause=1, link="cloglog")
    yield "risk_regression", regression, None, [{"times": 6}]
    states = jaxcr.cox(STATES + "x", RECOVERY[RECOVERY["id"] <= 40], **KEYS)
    yield "multistate", states, None, [{"times": [1, 2, 3]}, {"times": [1, 2, 3], "start": 1}]


if __name__ == "__main__":
    patients = NEW[COLUMNS].assign(state=np.resize(RECOVERY["state"].unique(), len(NEW)))[:4]
    patients.to_csv(HERE / "patients.csv", index=False)
    expected = {}
    for name, fit, times, questions in models():
        fit.save(HERE / f"{name}_1.json", times=times)
        asked = [{"times": TIMES} | x for x in questions]
        expected[f"{name}_1"] = [
            {"asked": x, "estimate": fit.predict(patients, **x).estimate.tolist()} for x in asked
        ]
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n")
