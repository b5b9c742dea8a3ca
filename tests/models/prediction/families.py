"""A fit of each family to one cohort, and the same model after a trip through a file."""

import functools
import tempfile
from pathlib import Path

import pandas as pd

import jaxcr
from tests.models.states.cohorts import FEW, KEYS, LEFT
from tests.support import REFERENCE

COHORT = pd.read_csv(REFERENCE / "cohort.csv")
FORMULA = "Surv(months, event) ~ x + a"
FAMILIES = {
    "cox": lambda d: jaxcr.cox(FORMULA, d),
    "strata": lambda d: jaxcr.cox(FORMULA, d, strata="centre", time_varying={"a": [4]}),
    "fine_gray": lambda d: jaxcr.fine_gray(FORMULA, d),
    "mixture": lambda d: jaxcr.mixture(FORMULA, d, dists="weibull", combine={2: [2, 3]}),
    "parametric": lambda d: jaxcr.parametric(FORMULA, d, df=2, combine={2: [2, 3]}),
    "regression": lambda d: jaxcr.risk_regression(FORMULA, d, 12, cause=1),
}


@functools.cache
def fitted(name):
    if name == "states":
        return jaxcr.cox(LEFT + "x", FEW, **KEYS)
    return FAMILIES[name](COHORT)


def loaded(fit, **options):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "model.json"), **options)
        return jaxcr.load(Path(folder, "model.json"))
