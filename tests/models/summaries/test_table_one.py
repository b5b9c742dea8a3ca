"""Table 1, quantiles of curves, and the difference in time lost."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr import describe
from tests.support import REFERENCE, close, errors_by_differences, repeated, same_tables

R = json.loads((REFERENCE / "regression.json").read_text())


def values(table, *statistics):
    """By statistic, then by group, without the overall column."""
    rows = table.tidy().query("group != 'Overall'")
    return [
        rows["value"][(rows["statistic"] == x) & (rows["variable"] == y)] for y, x in statistics
    ]


def test_table_1_matches_r(cohort):
    expected = R["described"]
    table = describe("Surv(months, event) ~ ns(x, 3) + C(centre)", cohort, by="a")
    quartiles = [("x", name) for name in ("median", "lower_quartile", "upper_quartile")]
    close(values(table, *quartiles), expected["quartiles"])
    close(values(table, ("x", "sd")), expected["sd"])
    close(values(table, ("Follow-up", "median")), expected["follow_up"])
    close(values(table, ("centre", "n")), pd.crosstab(cohort["a"], cohort["centre"]))
    late = describe("Surv(entry, time, event) ~ 1", cohort, by="a")
    close(values(late, ("Follow-up", "median")), expected["late_follow_up"])
    close(values(late, ("Follow-up", "person_time")), expected["person_time"])
    events = pd.crosstab(cohort["a"], cohort["event"]).to_numpy()[:, 1:]
    rates = late.tidy().query("statistic == 'rate' and group != 'Overall'")["value"]
    close(rates, events / np.array(expected["person_time"])[:, None])
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


def test_table_1_by_hand():
    data = {"t": [1, 2, 3, 4], "e": [1, 0, 0, 0], "x": [1, 2, 4, None], "s": ["a", "b", "b", "b"]}
    table = describe("Surv(t, e) ~ x + s", data, labels={"s": "Site", "a": "North"})
    assert table.to_numpy().tolist() == [
        ["n", "", "4"],
        ["x", "median (quartiles)", "2 (1.5, 3)"],
        ["x", "mean (SD)", "2.33 (1.53)"],
        ["x", "(missing)", "1"],
        ["Site", "North", "1 (25.0%)"],
        ["Site", "b", "3 (75.0%)"],
        ["Events", "1", "1 (25.0%)"],
        ["Events", "(censored)", "3 (75.0%)"],
        ["Follow-up", "person-time", "10.0"],
        ["Follow-up", "median", "3.00"],
        ["Rate per 1,000 person-time", "1", "100"],
    ]
    with pytest.warns(UserWarning, match="Dropped 1"):
        assert describe("Surv(t, e) ~ x", data, missing="drop").iloc[0, 2] == "3"


def test_table_1_is_the_same_for_counts_and_for_split_rows(cohort):
    formula = "Surv(entry, time, event) ~ x + C(centre)"
    written_out = describe(formula, repeated(cohort), by="a").tidy()
    same_tables(describe(formula, cohort, by="a", counts="k").tidy(), written_out)
    weighted = describe(formula, cohort, by="a", weights="k").tidy()
    is_shared = weighted["statistic"].isin(["mean", "percent", "rate"])
    same_tables(weighted[is_shared], written_out[is_shared])

    cohort["person"], middle = cohort.index, (cohort["entry"] + cohort["time"]) / 2
    split = pd.concat([cohort.assign(entry=middle, x=9.0), cohort.assign(time=middle, event=0)])
    whole = describe(formula, cohort, by="a").tidy()
    same_tables(describe(formula, split, by="a", id="person").tidy(), whole)
    same_tables(describe(formula, split, by="a", cluster="person").tidy(), whole)
    halves = pd.concat([cohort.assign(entry=middle), cohort.assign(entry=0, time=middle, event=0)])
    with pytest.warns(UserWarning, match="Table 1 counts rows.*Pass id="):
        describe(formula, halves)


def test_quantiles_and_their_limits_match_r(cohort):
    curves = jaxcr.cuminc("Surv(time, event) ~ a", cohort, conditional=True)
    table = curves.quantiles([0.1, 0.25, 0.5, 0.99]).tidy().query("cause == 1")
    for ours, theirs in (("estimate", "quantile"), ("conf_low", "lower"), ("conf_high", "upper")):
        close(table[ours], R["quantiles"][theirs])
    with pytest.raises(ValueError, match="between 0 and 1"):
        curves.quantiles(50)


@pytest.mark.filterwarnings("ignore:.*replicates are infinite")
def test_quantiles_are_bootstrapped_and_derived_from(cohort):
    def quantiles(data, **options):
        return jaxcr.cuminc("Surv(time, event) ~ a", data, **options).quantiles([0.1, 0.9])

    result = quantiles(cohort)
    table, boot = result.tidy(), result.bootstrap(200)
    refitted = quantiles(cohort.iloc[boot.indices(3)]).estimate
    close(boot.replicates.iloc[3], refitted.fillna(np.inf))
    assert not boot.failed
    first = table.query("cause == 1 and q == 0.1")
    close(np.log(boot.tidy()["std_error"][first.index] / first["std_error"]), [0, 0], 0.5)
    difference = jaxcr.derive(lambda x: x[6] - x[0], result).tidy()
    close(difference["std_error"], np.hypot(*first["std_error"]))
    # Clusters of one take the general engine, which computes errors only near the quantile.
    same_tables(quantiles(cohort.reset_index(), cluster="index").tidy(), table)
    same_tables(pickle.loads(pickle.dumps(result)).tidy(), table)


def test_the_difference_in_time_lost(cohort):
    def difference(weights):
        curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort, weights=weights)
        lost = np.array([curves.time_lost(h).estimate.to_numpy().reshape(2, 3) for h in (6, 12)])
        return (lost[:, 1] - lost[:, 0]).T.ravel()

    curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort)
    table = curves.contrast([6, 12], "time_lost").tidy()
    close(table["estimate"], difference(np.ones(len(cohort))), 1e-12)
    apart = curves.time_lost(12).tidy()["std_error"].to_numpy().reshape(2, 3)
    close(table["std_error"][1::2], np.hypot(*apart), 1e-10)
    units = cohort["centre"]
    clustered = jaxcr.cuminc("Surv(months, event) ~ a", cohort, cluster="centre")
    expected = errors_by_differences(difference, np.ones(len(cohort)), units)
    close(clustered.contrast([6, 12], "time_lost").tidy()["std_error"], expected)


def test_terms_of_dates_are_described_in_their_place():
    birth = pd.date_range("1930-01-01", periods=60, freq="100D")
    start = pd.Series(pd.date_range("1991-12-02", periods=60)).mask(np.arange(60) == 59)
    data = {"t": 1, "e": np.arange(60) % 2, "birth": birth, "start": start.dt.strftime("%Y-%m-%d")}
    right = "I(start >= '1992-01-01') + ns((start - birth) / 365.25, 2)"
    table = describe(f"Surv(t, e) ~ {right}", pd.DataFrame(data))
    assert table.iloc[1:4].to_numpy().tolist() == [
        ["I(start >= '1992-01-01')", "False", "30 (50.8%)"],
        ["I(start >= '1992-01-01')", "True", "29 (49.2%)"],
        ["I(start >= '1992-01-01')", "(missing)", "1"],
    ]
    mean = table.tidy().query("variable == '(start - birth) / 365.25' and statistic == 'mean'")
    close(mean["value"], (start - birth).dt.days.mean() / 365.25, 1e-6 / 86_400)  # spans are in µs


def test_a_skewed_marker_and_small_weights_keep_their_digits():
    marker = [0.01, 0.05, 0.34, 2.64, 320.55, np.nan, np.nan, np.nan]
    data = pd.DataFrame({"t": 1, "e": [0, 1] * 4, "marker": marker, "w": 1 / 8})
    table = describe("Surv(t, e) ~ marker", data, weights="w")
    assert table["Overall"].tolist()[1:5] == ["0.34 (0.05, 2.64)", "65 (143)", "3", "0.5 (50.0%)"]
    rare = describe("Surv(t, e) ~ 1", data.assign(e=[1] + [0] * 7, w=1 / 800), weights="w")
    assert rare["Overall"].iloc[1] == "0.00125 (12.5%)"
