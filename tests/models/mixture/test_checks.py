"""What a mixture says of itself, and the remedies that it names."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import close, same_tables, study_file

FORMULA, DISTS = "Surv(time, event) ~ x1 + x3", {1: "gengamma", 2: "weibull"}


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(x.message) for x in caught)


def fitted(data, formula=FORMULA, **options):
    return said(lambda: jaxcr.mixture(formula, data, **{"dists": DISTS} | options))


def printed_formula(message):
    return ast.literal_eval(re.search(r"fit (['\"]Interval.*?~[^'\"]*['\"])", message)[1])


def test_a_sound_fit_is_quiet(clustered):
    fit, message = fitted(clustered)
    ratios, more = said(lambda: (fit.hazard_ratio("x3"), fit.probabilities(clustered.head(1)))[0])
    assert message + more == ""
    assert 'Summary by method="mean"' in str(ratios)


def test_a_summary_that_explodes_gives_way():
    data = pd.read_csv(study_file("cohorts/mgus.csv"))
    fit = jaxcr.mixture("Surv(time, event) ~ x + age", data)
    ratios = fit.hazard_ratio("x")
    row = ratios.tidy().query("kind == 'cause_specific' and cause == 'pcm'")
    close(row[["estimate", "conf_low", "conf_high"]], [0.94, 0.59, 1.50], 0.005)
    assert "the summaries disagree" in " ".join(str(ratios).split())
    with pytest.warns(
        UserWarning, match='"mean" puts the cause-specific ratio of cause pcm at 0.00'
    ):
        assert fit.hazard_ratio("x", method="mean").estimate["cause_specific", "pcm"] < 0.004


@pytest.mark.parametrize("visits", [np.arange(40.0), np.array([0, 0.5, 1, 2, 4, 40])])
def test_coarse_times_get_a_formula_that_mends_them(clustered, visits):
    is_event = clustered["event"] > 0
    coarse = visits[np.searchsorted(visits, clustered["time"])]
    data = clustered.assign(time=clustered["time"].mask(is_event, coarse))
    wrong, message = fitted(data)
    assert "The times are coarse" in message
    right, again = fitted(data, printed_formula(message))
    assert "coarse" not in again
    truth = jaxcr.cuminc("Surv(time, event) ~ 1", clustered).at(visits[1]).estimate.sum()
    risks = [x.predict(data, visits[1]).estimate.sum() / len(data) for x in (wrong, right)]
    assert abs(risks[1] - truth) < 0.02 < 0.1 < abs(risks[0] - truth)


def test_colon_in_whole_years():
    data = pd.read_csv(study_file("cohorts/colon.csv"))
    formula = "Surv(np.ceil(time / 365.25), event) ~ x + age"
    message = fitted(data, formula, dists="gengamma")[1]
    assert "where Aalen–Johansen's is 0.239" in message
    fit = jaxcr.mixture(printed_formula(message), data)
    close(fit.predict(data, 1).estimate.groupby("cause").mean()["recur"], 0.239, 0.002)


def test_a_cause_with_too_few_events_gets_a_merge_that_runs(cohort):
    names = cohort["event"].map({0: "censored", 1: "heart", 2: "stroke", 3: "other"})
    names[names.index[names == "heart"][:2]] = "fall"
    names[names.index[names == "heart"][:9]] = "other"
    data, formula = cohort.assign(event=names), "Surv(time, event) ~ x + a"
    options = {"dists": "exponential", "combine": {"vascular": ["heart", "stroke"]}}
    message = fitted(data, formula, **options)[1]
    assert "cause 'fall' has 2 events for 3 parameters" in message
    combine = ast.literal_eval(re.search(r"combine=(\{.*?\})", message)[1])
    assert combine == {"vascular": ["heart", "stroke"], "other": ["fall", "other"]}
    fit, again = fitted(data, formula, **options | {"combine": combine})
    assert fit.converged
    assert "events for" not in again


def test_a_fit_far_from_aalen_johansen_says_so(clustered):
    data = clustered.assign(time=clustered["time"] + 5)
    data["time"] -= 4.999 * (data.index % 3 == 0)
    data["time"] **= np.where(data.index % 3 == 0, 1, 3)
    fit, message = fitted(data)
    cause, time, risk, observed = re.search(
        r"cause (\d) by (\S+) is (\S+), where Aalen–Johansen's is (\S+),", message
    ).groups()
    curves = jaxcr.cuminc("Surv(time, event) ~ 1", data).at(float(time) * 1.00001).tidy()
    close(float(observed), curves["estimate"][curves["cause"] == int(cause)], 0.001)
    close(float(risk), fit.predict(data, float(time)).estimate[:, int(cause)].mean(), 0.02)


def test_risk_before_entry_is_warned_of_where_it_matters(clustered):
    data = clustered[clustered["time"] > 0.2].assign(entry=0.2)
    data = pd.concat([data, data.head(400 - len(data))], ignore_index=True)
    fit, message = fitted(data, "Surv(entry, time, event) ~ x1 + x3")
    share = 1 - said(lambda: fit.predict(data, 0.2, "survival"))[0].estimate.mean()
    assert "precedes" not in message + said(lambda: fit.predict(data.head(1), 1, "hazard"))[1]
    for call in (lambda: fit.hazard_ratio("x3"), lambda: fit.probabilities(data.head(1))):
        found = re.search(r"(\d+)% of the fitted risk.* precedes any entry, at 0.2", said(call)[1])
        close(int(found[1]) / 100, share, 0.015)


def test_extrapolated_probabilities_and_small_studies_have_notes(clustered):
    early = clustered.assign(time=clustered["time"].clip(upper=0.3))
    early["event"] *= clustered["time"] < 0.3
    fit = fitted(early)[0]
    text = " ".join(str(fit.probabilities(early.head(1))).split())
    later = int(re.search(r"(\d+)% of the fitted risk lies after the last time, 0.3", text)[1])
    close(later / 100, fit.predict(early, 0.3, "survival").estimate.mean(), 0.015)
    assert f"With {(early['event'] > 0).sum()} events for 12 parameters" in str(fit)


def test_split_rows_change_nothing(clustered):
    data = clustered.head(240).assign(entry=0.0, who=range(240))
    long = data[data["time"] > 0.4]
    split = pd.concat(
        [data.drop(long.index), long.assign(time=0.4, event=0), long.assign(entry=0.4)],
        ignore_index=True,
    )
    options = {"formula": "Surv(entry, time, event) ~ x1 + x3", "prior": "weak"}
    whole, parts = fitted(data, **options)[0], fitted(split, id="who", **options)[0]
    same_tables(parts.tidy(), whole.tidy(), 1e-5)
    for method in ("mean", "proportional"):
        same_tables(*(x.hazard_ratio("x3", method=method).tidy() for x in (parts, whole)), 1e-5)
    recurrent = fitted(split.assign(event=split["event"].clip(lower=1)), cluster="who", **options)
    with pytest.raises(ValueError, match="Follow-up goes on after a subject's event"):
        recurrent[0].predict(data.head(1), 1)
    with pytest.raises(ValueError, match="'x1' changes within a subject"):
        fitted(split.assign(x1=np.arange(len(split))), id="who", **options)
