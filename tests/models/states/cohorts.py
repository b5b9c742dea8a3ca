"""Three cohorts that move between states, as tests/reference/states.R has them."""

import json

import pandas as pd

import jaxcr
from tests.support import REFERENCE, close

FROM_R = json.loads((REFERENCE / "states.json").read_text("utf-8"))
LEFT = "Surv(start, stop, event) ~ "
KEYS = {"id": "id", "state": "state"}


def illness_and_death():
    d = jaxcr.datasets.mgus2()
    onset = d["ptime"] - 0.1 * ((d["pstat"] == 1) & (d["ptime"] == d["futime"]))
    end = d["death"].map({0: "censored", 1: "death"})
    after = d.assign(start=onset, stop=d["futime"], event=end, state="progression")
    before = d.assign(start=0.0, stop=onset, state="initial")
    return pd.concat([before, after[d["pstat"] == 1]], ignore_index=True)


COHORTS = {
    "mgus2": illness_and_death(),
    "myeloid": pd.read_csv(REFERENCE / "myeloid.csv"),
    "recovery": pd.read_csv(REFERENCE / "recovery.csv"),
}
RECOVERY = COHORTS["recovery"]
FEW = RECOVERY[RECOVERY["id"] <= 85]  # it shares its compiled programs with the grid of laws


def agrees(result, records):
    """Whether every row of a result has R's figures, found by the labels that R gives."""
    theirs = pd.DataFrame(records)
    ours = result.tidy() if "std_error" in theirs else result.estimate.reset_index()
    figures = [x for x in ("estimate", "std_error") if x in theirs]
    labels = [x for x in theirs if x in ours and x not in figures]
    ours, theirs = (x.sort_values(labels, kind="stable") for x in (ours, theirs))
    assert ours[labels].to_numpy().tolist() == theirs[labels].to_numpy().tolist()
    close(ours[figures], theirs[figures])
