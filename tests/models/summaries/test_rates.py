"""`rates`, against R's `poisson.test` and `glm`."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import jaxcr
from tests.support import REFERENCE, close, same_tables, study_file

FROM_R = json.loads((REFERENCE / "rates.json").read_text())
DATA = pd.read_csv(REFERENCE / "cohort.csv")
LATE, INTERVAL = "Surv(entry_months, months, event) ~ a", ["estimate", "conf_low", "conf_high"]
pytestmark = pytest.mark.filterwarnings("error")


def agrees(result, expected, tolerance=1e-8):
    close(result.tidy()[list(expected)], pd.DataFrame(expected), tolerance)


def text(result):
    return " ".join(str(result).split())


def test_periods_and_ratios_have_the_exact_limits_of_r():
    found = jaxcr.rates(LATE, DATA, cuts=[0, 3, 9])
    assert found.tidy()["period"][:3].tolist() == ["(0, 3]", "(3, 9]", "(9, inf)"]
    agrees(found, FROM_R["cohort"]["rates"])
    agrees(found.contrast(), FROM_R["cohort"]["ratios"])
    same_tables(pickle.loads(pickle.dumps(found)).contrast().tidy(), found.contrast().tidy(), 0)


def test_weights_and_clusters_give_the_sandwich_of_a_poisson_regression():
    found = jaxcr.rates(LATE, DATA, cuts=[3, 9], weights="w", cluster="pair", per=100)
    table, expected = found.tidy(), pd.DataFrame(FROM_R["cohort"]["robust"])
    close(table["estimate"], 100 * expected["estimate"])
    close(np.log(table["conf_high"] / table["estimate"]), 1.959964 * expected["log_error"])
    close(100 * table["events"] / table["person_time"], table["estimate"])
    for each in (found, found.contrast(), found.contrast("difference")):
        close(each.tidy()["std_error"] ** 2, (each.influence**2).sum(), 1e-9)


def test_a_subjects_repeated_events_make_the_limits_robust():
    rows = {"who": [1, 1, 1, 2], "a": [0, 1, 3, 0], "b": [1, 3, 4, 4], "e": [1, 1, 0, 0]}
    found = jaxcr.rates("Surv(a, b, e) ~ 1", rows, id="who")
    # Each subject has one event more or less than the one expected, in 8 units of time.
    close(found.tidy()[["estimate", "std_error"]], [2 / 8, np.sqrt(2) / 8])
    assert "robust" in text(found) and "2 subjects" in text(found)


def test_a_group_without_events_has_limits_and_so_has_its_ratio():
    rows = {"t": [10, 10, 5, 5, 10], "e": [0, 0, 1, 1, 1], "g": list("aabbb")}
    found = jaxcr.rates("Surv(t, e) ~ g", rows)
    close(found.tidy().loc[0, INTERVAL], [0, 0, -np.log(0.025) / 20])
    odds = 0.025 ** (1 / 3) / (1 - 0.025 ** (1 / 3))
    close(found.contrast().tidy()[INTERVAL], [np.inf, odds, np.inf])
    zero = found.contrast(reference="b")
    close(zero.tidy()[[*INTERVAL, "p_value"]], [0, 0, 1 / odds, 2 * binom.pmf(0, 3, 0.5)])
    assert f"0.00 (0.00, {1 / odds:.2f})" in text(zero.table())
    assert all(x.plot() for x in (found, zero, found.contrast()))


def test_differences_share_the_variance_of_their_reference():
    found = jaxcr.rates("Surv(months, event) ~ C(centre % 3)", DATA, per=12)
    own = found.tidy().query("cause == 1")
    variance = (144 * own["events"] / own["person_time"] ** 2).to_numpy()
    difference = found.contrast("difference", cause=1)
    close(difference.estimate, own["estimate"][1:] - own["estimate"][0])
    close(difference.vcov, np.diag(variance[1:]) + variance[0], 1e-12)


def test_a_replicate_is_the_rate_of_the_rows_drawn():
    boot = jaxcr.rates(LATE, DATA, cuts=6).contrast().bootstrap(2)
    again = jaxcr.rates(LATE, DATA.iloc[boot.indices(1)], cuts=6).contrast()
    close(boot.replicates.loc[1], again.estimate, 1e-9)


def test_periods_keep_every_event_and_leave_out_only_what_nobody_reached():
    rows = {"t": [0, 0.1 + 0.2, 0.3, 1], "e": [1, 1, 1, 1]}
    table = jaxcr.rates("Surv(t, e) ~ 1", rows, cuts=[0.3, 1, 2]).tidy()
    assert table["period"].tolist() == ["(0, 0.3]", "(0.3, 1]"]
    close(table[["events", "person_time"]], [[3, 0.9], [1, 0.7]], 1e-12)
    later = jaxcr.rates("Surv(t, e) ~ 1", rows, cuts=[0.3, 1], start=0.5).tidy()
    assert later[["period", "events", "person_time"]].values.tolist() == [["(0.5, 1]", 1, 0.5]]


def test_the_table_has_the_sums_and_the_readers_unit():
    table = jaxcr.rates("Surv(months, event) ~ 1", DATA, per=1000).table({"time_unit": "months"})
    assert "Rate per 1,000 person-months" in str(table)
    sums = [str((DATA["event"] == 1).sum()), f"{DATA['months'].sum():,.1f}"]
    assert table.loc[0, ["Events", "Person-time"]].tolist() == sums


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"per": 0}, "positive number"),
        ({"per": "1000"}, "positive number"),
        ({"cuts": [6, 3]}, "increasing order"),
        ({"cuts": [3, np.inf]}, "finite"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        jaxcr.rates(LATE, DATA, **options)


def test_the_safety_table_of_the_cdisc_pilot_study():
    data, expected = jaxcr.read(study_file("courses/adam_adtte.rda")), FROM_R["safety"]
    formula = "Surv(AVAL, CNSR) ~ TRTA"
    curves = jaxcr.cuminc(formula, data, censored=1)
    rates = jaxcr.rates(formula, data, censored=1, per=36525)
    fit = jaxcr.cox(f"{formula} + AGE + SEX", data, censored=1)
    ratios = jaxcr.compare(fit, unadjusted=True)

    agrees(jaxcr.cuminc(formula, data, censored=1, conditional=True).at(84), expected["risks"])
    close(curves.at(84).estimate, expected["risks"]["estimate"])
    agrees(curves.contrast(84, "survival"), expected["survival"])
    agrees(curves.contrast(84, "time_free"), expected["time_free"])
    agrees(rates, expected["rates"], 1e-6)
    agrees(rates.contrast(), expected["rate_ratios"])
    for column, name in [("Cox, unadjusted", "unadjusted"), ("Cox", "adjusted")]:
        close(ratios[column].str.split().str[0], expected[name], 5e-4)


def test_a_robust_rate_without_events_has_the_exact_upper_limit_or_none():
    data = {"t": [2, 3, 4, 6], "e": [1, 1, 0, 0], "g": list("AABB"), "w": [1, 2, 1.5, 1]}
    clustered = jaxcr.rates("Surv(t, e) ~ g", data, cluster="t")
    weighted = jaxcr.rates("Surv(t, e) ~ g", data, weights="w")
    for found in (clustered, clustered.jackknife()):
        assert found.tidy()["conf_high"][1] == pytest.approx(-np.log(0.025) / 10)
    assert np.isnan(weighted.tidy()["conf_high"][1])
    for found in (clustered, weighted, clustered.table(), weighted.table()):
        assert "A rate with no events" in str(found)
