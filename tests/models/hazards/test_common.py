"""`cox(common=)`, against coxph and mstate on stacked rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.models.states.cohorts import KEYS, LEFT, RECOVERY
from tests.support import NEW, REFERENCE, close, errors_by_differences

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FROM_R = json.loads((REFERENCE / "constraints.json").read_text("utf-8"))
COHORT = pd.read_csv(REFERENCE / "cohort.csv")
COMMON, STACKED = {"x": [1, 2, 3], "a": [2, 3]}, [0, 1, 0, 2, 0, 2]


def cox(right="x + a", data=COHORT, left="Surv(months, event)", **options):
    return jaxcr.cox(f"{left} ~ {right}", data, **{"common": COMMON} | options)


@pytest.fixture(scope="module")
def fit():
    return cox()


@pytest.mark.parametrize("name", ["plain", "late"])
def test_a_fit_is_that_of_the_stacked_rows(name):
    late = {"left": "Surv(entry_months, months, event)", "strata": "centre", "weights": "w"}
    found, case = cox(**late, cluster="pair") if name == "late" else cox(), FROM_R["cox"][name]
    close(found.coef, np.array(case["coef"])[STACKED], 1e-8)
    close(found.vcov, np.array(case["vcov"])[np.ix_(STACKED, STACKED)], 1e-8)
    close(found.loglik, case["loglik"])
    assert found.coef[1, "x"] == found.coef[3, "x"]


def test_residuals_and_the_test_of_drift_agree_with_r(fit):
    for kind in ("martingale", "score", "dfbeta"):
        close(fit.residuals(kind).loc[2][:8], FROM_R["cox"][kind], 1e-8)
    drift = fit.check_proportional(transform="identity").set_index(["cause", "term"])
    close(drift.loc[(2, "x"), "statistic"], FROM_R["cox"]["drift"])


def test_transitions_agree_with_mstate():
    case, common = FROM_R["multistate"], {"x": ["healthy -> dead", "ill -> dead"]}
    found = jaxcr.cox(LEFT + "x + a", RECOVERY, **KEYS, ties="breslow", common=common)
    order = [0, 3, 1, 4, 2, 5, 1, 6]
    close(found.coef.loc[case["transitions"]], np.array(case["coef"])[order], 1e-8)
    close(found.se.loc[case["transitions"]], np.array(case["std_error"])[order], 1e-8)
    new = {"x": 0.5, "a": 1, "state": "ill"}
    hazards = found.predict(new, [3, 12, 30], "cumulative_hazard").estimate
    close(hazards.droplevel("row").loc[case["transitions"]], case["hazards"], 1e-8)
    # Many times are carried forwards, and one is pulled back.
    many, one = (found.predict(new, x).tidy().query("time == 12") for x in (range(1, 30), 12))
    close(many["std_error"], one["std_error"], 1e-9)


def test_it_is_nested_in_the_free_fit_and_counts_its_free_coefficients(fit):
    gain = 2 * (FROM_R["cox"]["free_loglik"] - fit.loglik)
    tests = jaxcr.likelihood_ratio(fit, cox(common=None))
    assert tests[["cause", "df"]].to_numpy().tolist() == [["all", 3]]
    close([*tests["statistic"], fit.aic], [gain, 6 - 2 * fit.loglik])
    assert jaxcr.likelihood_ratio(cox(common=["x", "a"]), fit)["df"].tolist() == [1]
    curved = cox("poly(x, 2) + a", common="poly(x, 2)")
    assert jaxcr.likelihood_ratio(fit, curved)["df"].tolist() == [2]
    for small in (cox("x", common=None), cox(common={"x": [1, 2], "a": [1, 2, 3]})):
        with pytest.raises(ValueError, match=r"not nested.*common in the larger"):
            jaxcr.likelihood_ratio(small, curved)


def test_causes_are_compared_only_where_they_differ(fit):
    error = np.sqrt(np.array([0, 1, -1]) @ np.array(FROM_R["cox"]["plain"]["vcov"]) @ [0, 1, -1])
    expected = ((fit.coef[1, "a"] - fit.coef[2, "a"]) / error) ** 2
    assert fit.compare_causes()[["term", "df"]].to_numpy().tolist() == [["a", 1]]
    close(fit.compare_causes()["statistic"], expected)


def test_a_replicate_is_the_fit_of_its_rows_even_without_some_causes_events(fit):
    drawn = fit.bootstrap(3)
    close(drawn.replicates.iloc[2], cox(data=COHORT.iloc[drawn.indices(2)]).coef, 1e-5)
    is_lone = (COHORT["event"] == 3).cumsum() == 1
    rare = COHORT.assign(event=COHORT["event"].mask((COHORT["event"] == 3) & ~is_lone, 0))
    drawn = cox(data=rare, common=["x", "a"]).bootstrap(8)
    b = next(b for b in range(8) if 3 not in rare["event"].to_numpy()[drawn.indices(b)])
    refit = cox(data=rare.iloc[drawn.indices(b)], common=["x", "a"])
    close(drawn.replicates.iloc[b][:4], refit.coef, 1e-5)


def test_the_errors_of_risks_allow_for_every_cause():
    def risks(weights):
        return cox(data=COHORT.assign(w=weights), weights="w", cluster="centre").predict(NEW, 6)

    expected = errors_by_differences(lambda w: risks(w).estimate, COHORT["w"], COHORT["centre"])
    close(risks(COHORT["w"]).tidy()["std_error"], expected)


def test_it_is_saved_in_the_first_version_and_says_what_is_common(fit, tmp_path):
    fit.save(path := tmp_path / "model.json")
    assert json.loads(path.read_text())["version"] == 1
    close(jaxcr.load(path).predict(NEW, 6)["estimate"], fit.predict(NEW, 6).estimate, 1e-12)
    close(pickle.loads(pickle.dumps(fit)).predict(NEW, 6).estimate, fit.predict(NEW, 6).estimate)
    for notes in (str(fit), str(fit.table().notes), str(jaxcr.compare(fit).notes)):
        assert "Common to 2, 3: a." in notes


def test_a_cause_without_the_term_is_fitted_alone():
    found = cox(by_cause={1: "x"}, common=["a"])
    assert found.coef[2, "a"] == found.coef[3, "a"]
    close(found.coef[1], cox("x", cause=1, common=None).coef, 1e-9)


def test_a_common_term_is_finite_where_one_cause_is_separated():
    rows = COHORT.assign(a=COHORT["a"] * (COHORT["event"] != 3))
    assert cox(data=rows).converged
    with pytest.warns(UserWarning, match="cause 3 did not converge.*'a' diverges") as caught:
        found = cox(data=rows, common=["x"])
    assert len(caught) == 1
    assert found.se.isna().tolist() == [False] * 5 + [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"common": ["xx"]}, "no term, for common=, called 'xx'. Did you mean 'x'"),
        ({"common": {"x": [1, 4]}}, "no cause, for common=, called 4"),
        ({"common": {"x": 1}}, "common must be a list"),
        ({"common": True}, "common must be a list"),
        ({"common": ["x"], "cause": 1}, "no two of the causes have it"),
        ({"by_cause": {3: "x"}}, "Cause 3 has no 'a' to share"),
        ({"penalty": "firth"}, "Leave out penalty= or common="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cox(**options)
