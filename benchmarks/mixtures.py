"""The default mixture on hard data: replicates that need the prior, and six causes."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import formula_of, registry, wihs, wihs_path
from harness import AtMost, Result, against_itself

import jaxcr

FIRST_RELEASE = "39dc838"
FIT = """
import sys, time, pandas, jaxcr
data, began = pandas.read_csv(sys.argv[1]), time.perf_counter()
fit = jaxcr.mixture(sys.argv[2], data)
print(time.perf_counter() - began, *fit.predict(data.head(20), [365, 3650]).estimate)
"""


def pbc_replicates() -> Result:
    data, n = pd.read_csv(wihs_path().parent / "cohorts" / "pbc.csv"), 640
    fit = partial(jaxcr.mixture, "Surv(time, event) ~ x + age + lbili")
    fits = fit(data), jaxcr.mixture(formula_of(wihs()), wihs())
    result, boot = against_itself(*(partial(x.bootstrap, n, progress=False) for x in fits), n)
    refits = [fit(data.iloc[boot.indices(b)]).coef for b in range(3)]
    return result._replace(difference=np.abs(boot.replicates.to_numpy()[:3] - refits).max())


def six_causes() -> Result:
    """A first fit in a new process. The first release has no prior, so risks agree less closely."""
    root, data = Path(__file__).parent.parent, registry()
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"))

        def fit(source: Path | str) -> np.ndarray:
            command = [
                sys.executable,
                "-W",
                "ignore",
                "-P",
                "-c",
                FIT,
                "data.csv",
                formula_of(data),
            ]
            environment = os.environ | {"PYTHONPATH": str(source)}
            return np.array(
                subprocess.check_output(command, env=environment, cwd=folder).split(), float
            )

        ours = fit(root)
        archive = subprocess.run(
            ["git", "archive", FIRST_RELEASE, "jaxcr"], cwd=root, capture_output=True
        )
        if archive.returncode:
            return Result(ours[0], ours[0], None, None)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        theirs = fit(folder)
    return Result(ours[0], ours[0], theirs[0], np.abs(ours - theirs)[1:].max(), tolerance=0.01)


ROWS = [
    ("Default mixture replicate, pbc", "WIHS", AtMost(5), pbc_replicates),
    ("Default mixture, six causes and 9,000 rows", "first release", 5, six_causes),
]
