"""The jackknife of every analysis, with all its keywords at once, is that of explicit refits."""

import numpy as np
import pytest

from tests.laws.changes import repeated, split, study_with, with_strays
from tests.laws.grid import ANALYSES, beside
from tests.support import close, same_tables

# These give no errors, or only those of another analysis. test_jackknife.py has benefit_risk.
WITHOUT = {"gray_test", "logrank_test", "describe", "pseudo_values", "match", "firth", "lasso"}
WITHOUT |= {"benefit_risk", "score of a fit", "landmarks", "stays"}
SITES = 5


def last_result(name, study):
    return [x for x in ANALYSES[name].run(study) if hasattr(x, "jackknife")][-1]


@pytest.mark.parametrize("name", [x for x in ANALYSES if x not in WITHOUT])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_leaving_out_clusters(name):
    study = study_with(beside(name))
    if "start" in study.options:  # earlier than the grid's, after which some refit has a risk of 0
        study = with_strays(study, months=0.25, x=0.0).given(start=0.5)
    study = study.assign(pair=study.data["person"] % SITES)
    whole = last_result(name, study)
    assert f"only {SITES} clusters" in " ".join(str(whole).split())
    scale, value = whole.definition.quantity.scale, whole.estimate.to_numpy()
    parts = [study.with_rows(study.data[study.data["pair"] != k]) for k in range(SITES)]
    refits = np.array([last_result(name, x).estimate for x in parts])
    deviations = (scale.forward(refits) - scale.forward(value)) / scale.slope(value)
    if name == "score":  # observed over expected
        deviations[:, -1] = np.log(refits[:, -1] / value[-1]) * value[-1]
    errors = np.sqrt((SITES - 1) / SITES * (deviations**2).sum(0))
    assert np.isfinite(errors).all()
    close(whole.jackknife().tidy()["std_error"], errors, 1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_without_clusters_it_leaves_out_one_copy_of_a_subject():
    study = study_with(beside("cox", "cluster"))
    tables = [
        last_result("cox", x).jackknife().tidy()
        for x in (split(study), repeated(study.given(counts=None)))
    ]
    same_tables(*tables, 1e-6)
