"""Errors that are carried forwards, against those that are pulled back one at a time."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.engine import forward
from jaxcr.engine.variance import variances
from tests.models.states.cohorts import FEW, KEYS, LEFT

pytestmark = pytest.mark.filterwarnings("ignore:Few were at risk")
ROWS = FEW.assign(k=FEW["id"] % 3 + 1, site=FEW["id"] % 2)
FIRST = ROWS.query("state == 'healthy'").drop_duplicates("id")
NEW = pd.DataFrame({"x": [0.5, -1], "a": [1, 0], "state": ["ill", "healthy"], "site": [1, 0]})
TIMES = [10, 11, 12, 14, 17, 20, 25, 29]


@pytest.fixture
def pulled(monkeypatch):
    """It lists the outputs that the forward route leaves to the general one."""
    left = []

    def counted(stage, sample, outputs):
        left.extend(outputs)
        return variances(stage, sample, outputs)

    monkeypatch.setattr(forward, "variances", counted)
    return left


def check(result, tolerance=1e-9):
    own, errors = result.definition, result.tidy()["std_error"].to_numpy()
    rows = np.flatnonzero(result.estimate.notna())
    expected = np.sqrt(variances(own.stage, own.sample, rows))
    assert (expected > 0).sum() > forward.FEW_OUTPUTS
    np.testing.assert_allclose(errors[rows], expected, rtol=tolerance, atol=1e-14)


def cox(data=ROWS, right="x + a", **options):
    return jaxcr.cox(LEFT + right, data, **KEYS | options)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"weights": "w", "cluster": "centre", "ties": "breslow"},
        lambda: {"right": "a + offset(x)", "by_cause": {"ill → dead": "1"}, "start": 2},
        lambda: {"common": ["x"]},
        lambda: {"counts": "k", "weights": jaxcr.iptw("a ~ x", ROWS, id="id", counts="k")},
    ],
    ids=["clusters", "offset", "common", "iptw"],
)
def test_a_cox_models_states(options, pulled):
    check(cox(**options()).predict(NEW, TIMES, start=6))
    assert not pulled


@pytest.mark.parametrize("start", [None, np.array([9, 4])], ids=["origin", "own"])
def test_a_cox_models_states_in_strata_and_from_each_rows_start(start, pulled):
    check(cox(counts="k", strata="site").predict(NEW, TIMES, start=start))
    assert not pulled


def test_models_that_it_does_not_suit_are_pulled_back(pulled):
    alive = ROWS.query("state == 'ill' and event != 'healthy'").drop_duplicates("id")
    for fit in (cox(time_varying={"a": [12]}), cox(alive)):  # a lone transition's steps are pooled
        check(fit.predict(NEW[:1], np.arange(8, 26)))
    assert len(pulled) == 18 * (3 + 2)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"counts": "k", "weights": "w"},
        lambda: {"conditional": True, "start": 2},
        lambda: {"weights": jaxcr.iptw("a ~ x", FIRST)},
    ],
    ids=["weights", "conditional", "iptw"],
)
def test_whole_curves_under_clusters(options, pulled):
    curves = jaxcr.cuminc(LEFT + "a", FIRST, cluster="centre", **options())
    check(curves)
    check(curves.survival(np.arange(2, 20)))
    assert not pulled


def test_groups_of_whole_clusters_are_independent(pulled):
    curves = jaxcr.cuminc(LEFT + "b", FIRST.assign(b=FIRST["centre"] % 2), cluster="centre")
    check(curves.contrast(np.arange(1, 20)))
    assert not pulled


def test_errors_that_rounding_would_spoil_are_pulled_back(pulled):
    weights = FIRST["w"] * np.where(FIRST["stop"] < 8, 1e8, 1)
    check(jaxcr.cuminc(LEFT + "a", FIRST, cluster="centre", weights=weights), 1e-6)
    assert pulled
