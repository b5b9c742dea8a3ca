"""Agreement with flexsurv and rstpm2 on two real cohorts. `parametric.R` made their figures."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import REFERENCE, close

CASES = json.loads((REFERENCE / "parametric.json").read_text())["cases"]
NEW, TIMES = pd.DataFrame({"x": [-1, 0.5], "a": [0, 1]}), [1, 5, 10]
NAMES = {"llogis": "loglogistic", "lnorm": "lognormal"}


def cohort(case):
    if case["cohort"] == "mgus2":
        d = jaxcr.datasets.mgus2()
        cause = (d["event"] == "death") + 2 * (d["event"] == "progression")
        d = d.assign(years=d["time"] / 12, cause=cause, a=1 * (d["sex"] == "M"))
    else:
        d = jaxcr.datasets.rotterdam()
        cause = np.where(d["recur"], 1, 2 * d["death"])
        years = np.where(cause == 2, d["dtime"], d["rtime"]) / 365.25
        d = d.assign(years=years, cause=cause, a=d["hormon"])
    entry = case["is_late"] * (np.arange(1, len(d) + 1) % 2) * (d["age"] % 10) * 0.2
    return d.assign(entry=entry, x=(d["age"] - 60) / 10)[entry + 1e-9 < d["years"]]


def fitted(case, **options):
    left = "Surv(entry, years, cause)" if case["is_late"] else "Surv(years, cause)"
    return jaxcr.parametric(f"{left} ~ x + a", cohort(case), **options)


def label_of(dist, name):
    """The parameter and term of one of flexsurv's coefficients, and its sign."""
    first = "log_hazard" if dist in ("spline", "gompertz") else "location"
    if name in ("x", "a"):
        return first, name, 1
    if name in ("gamma0", "rate", "mu", "meanlog", "scale"):
        return first, "Intercept", 1
    if name.startswith("gamma"):
        return f"spline_{name[5]}", name[7:-1] or "Intercept", 1
    if name == "Q" or dist == "gompertz":
        return "shape", "Intercept", 1
    return "log_scale", "Intercept", -1 if name == "shape" else 1


@pytest.mark.parametrize(
    ("case", "theirs"),
    [
        pytest.param(x, y, id=f"{x['cohort']}-{x['is_late']}-{y['dist']}-{y['varying']}")
        for x in CASES
        for y in x["flexsurv"]
    ],
)
def test_fits_and_predictions_are_flexsurvs(case, theirs):
    dist = theirs["dist"]
    varying = {"df": 2, "time_varying": ["a"]} if theirs["varying"] else {}
    if dist == "gengamma":  # progression's Q has no finite estimate: flexsurv's error is 115
        fit = fitted(case, dists=dist, cause=1)
        labels = [label_of(dist, x)[:2] for x in theirs["coef"][0]]
        close(fit.coef[labels], list(theirs["coef"][0].values()), 1e-5)
        close(fit.se[labels] / theirs["se"][0], np.ones(5), 1e-3)
        hazards = np.reshape(theirs["hazard"], (2, 2, 3))[:, 0]
        return close(fit.predict(NEW, TIMES, "hazard").estimate, hazards)
    fit = fitted(case, dists=NAMES.get(dist, dist), **varying)
    assert fit.prior is None and len(fit.coef) == sum(map(len, theirs["coef"]))
    close(fit.loglik, theirs["loglik"])
    for cause, (values, errors) in enumerate(zip(theirs["coef"], theirs["se"], strict=True), 1):
        for (name, value), error in zip(values.items(), errors, strict=True):
            *label, sign = label_of(dist, name)
            close(sign * fit.coef[cause, *label], value, 1e-5)
            close(fit.se[cause, *label] / error, 1, 1e-3)  # R's Hessian is by differences
    close(fit.predict(NEW, TIMES, "hazard").estimate, theirs["hazard"])
    close(fit.predict(NEW, TIMES).estimate, theirs["cif"])


@pytest.mark.parametrize("case", CASES, ids=lambda x: f"{x['cohort']}-{x['is_late']}")
def test_the_default_spline_is_rstpm2s(case):
    fit, theirs = fitted(case), case["rstpm2"]
    is_term = fit.coef.index.get_level_values("term") != "Intercept"
    close(fit.loglik, theirs["loglik"])
    close(fit.coef[is_term], theirs["coef"], 1e-5)
    close(fit.se[is_term], theirs["se"], 1e-5)
    found = fit.predict(NEW, TIMES, "cumulative_hazard").estimate
    close(found, theirs["cumulative_hazard"], 1e-5)
