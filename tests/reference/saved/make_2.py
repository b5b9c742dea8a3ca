"""Wrote the file of version 2 here, and the predictions of its fit.

Never run it over them again. From the project's root: python -m tests.reference.saved.make_2
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcr
from tests.models.saved.cohort import DATA, TIMES

HERE = Path(__file__).parent

if __name__ == "__main__":
    # One cause is cut in three, so that the file has a spline, a Gompertz and two other families.
    event = DATA["event"].mask(DATA["event"] == 1, np.resize([1, 3, 1, 4], len(DATA)))
    fit = jaxcr.parametric(
        "Surv(time * 6, event) ~ x + a + offset(log(w))",
        DATA.assign(event=event),
        dists={2: "gengamma", 3: "gompertz", 4: "loglogistic"},
        df=2,
        time_varying=["a"],
        by_cause={3: "ns(age, 2)", 4: "g"},
        scale={4: "a"},
    )
    fit.save(HERE / "parametric_2.json")
    patients = pd.read_csv(HERE / "patients.csv")
    asked = [{"times": TIMES} | x for x in ({}, {"kind": "hazard"}, {"start": 2})]
    found = [{"asked": x, "estimate": fit.predict(patients, **x).estimate.tolist()} for x in asked]
    (HERE / "expected_2.json").write_text(json.dumps({"parametric_2": found}) + "\n")
