"""Predictions from a loaded model, beside those of its fit."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxcr
from benchmarks.cohorts import formula_of, simulated
from benchmarks.speed.harness import Result, race, timed
from benchmarks.speed.peers import Timed

TIMES = [0.5, 1.0, 1.5]


def loaded(analysis: str, n_rows: int) -> Result:
    """The fit gives its estimates alone, without the errors that a loaded model lacks."""
    data, new = simulated(2000), simulated(n_rows)
    fit = getattr(jaxcr, analysis)(formula_of(data), data)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "model.json"))
        model = jaxcr.load(Path(folder, "model.json"))

    def from_fit(_: object) -> Timed:
        return Timed(*timed(lambda: fit.predict(new, TIMES).estimate.to_numpy()))

    result = race(lambda: model.predict(new, TIMES)["estimate"], 1, from_fit, np.asarray)
    return result._replace(tolerance=1e-9, note="two causes, three times")


ROWS = [
    (f"A loaded {title} model, 1,000,000 rows", "its fit", partial(loaded, name, 10**6))
    for name, title in (("cox", "Cox"), ("fine_gray", "Fine–Gray"))
]
