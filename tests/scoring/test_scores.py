"""Scores of fixed risks, against riskRegression and against sums over all pairs."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcr
from tests.scoring.direct import direct_concordance, direct_scores, direct_weights
from tests.support import (
    REFERENCE,
    close,
    errors_by_differences,
    grouped_times,
    repeated,
    same_tables,
)

SCORES = json.loads((REFERENCE / "scores.json").read_text())
TIMES = np.array([0.3, 1, 2])
OUTCOME = "Surv(time, event)"


def two_models(data):
    rising = 1 - np.exp(-TIMES)
    return {
        "full": np.outer(expit(-0.5 + 0.6 * data["x"] - 0.5 * data["a"]), rising),
        "coarse": np.outer(0.4 + 0.2 * (data["x"] > 0), rising),
    }


def of_tied(data, horizon=12, **keywords):
    risk = expit(data["x"]).round(1)
    return jaxcr.score(risk, data, horizon, cause=1, outcome="Surv(months, event)", **keywords)


@pytest.mark.parametrize(("name", "censoring"), [("km", None), ("cox", "x + a")])
def test_against_riskregression(cohort, name, censoring):
    models, expected = two_models(cohort), SCORES[name]
    scores = jaxcr.score(models, cohort, TIMES, cause=1, outcome=OUTCOME, censoring=censoring)
    table, gains = (x.tidy().set_index("measure") for x in (scores, scores.contrast("full")))
    close(table.loc["ipa", "estimate"], expected["brier"]["IPA"])
    for measure, column in (("brier", "Brier"), ("auc", "AUC")):
        paired = expected[f"{measure}_contrast"]
        close(table.loc[measure, "estimate"], expected[measure][column])
        close(gains.loc[measure, "estimate"], paired[f"delta.{column}"])
        # R's variances divide by n - 1.
        for ours, theirs in ((table, expected[measure]), (gains, paired)):
            close(ours.loc[measure, "std_error"] / theirs["se"], [1] * len(theirs["se"]), 0.004)


@pytest.mark.parametrize(("time", "horizon"), [("time", 1.5), ("months", 1), ("months", 12)])
def test_against_all_pairs(cohort, time, horizon):
    for risk in (expit(cohort["x"]), expit(cohort["x"]).round(1), 0 * cohort["x"] + 0.3):
        outcome = f"Surv({time}, event)"
        scores = jaxcr.score(risk, cohort, horizon, cause=2, outcome=outcome, weights="w")
        direct = direct_scores(risk, cohort[time], cohort["event"], horizon, cohort["w"], cause=2)
        close(scores.estimate, direct, 1e-12)


def test_the_concordance_under_a_model_is_pecs(cohort):
    risk = two_models(cohort)["full"]
    scores = jaxcr.score(risk, cohort, TIMES, cause=1, outcome=OUTCOME, censoring="x + z")
    close(scores.estimate["model", "concordance"], SCORES["concordance"])


def test_the_concordance_under_a_model_weights_each_pair(cohort):
    time, event, site = cohort["months"].to_numpy(), cohort["event"].to_numpy(), cohort["pair"] % 4

    def direct(w):
        model = grouped_times(cohort[["x", "z"]], time, event == 0, event > 0, weights=w)
        risk = expit(cohort["x"]).round(1).to_numpy()
        return [direct_concordance(risk, time, event, 12, *model, w)]

    found = of_tied(cohort.assign(site=site), censoring="x + z", weights="w", cluster="site")
    found = found.tidy().set_index("measure").loc["concordance"]
    close(found["estimate"], direct(cohort["w"].to_numpy()), 1e-8)
    close(found["std_error"], errors_by_differences(direct, cohort["w"], site), 1e-7)


def test_cases_at_the_last_time_of_all_are_not_paired_with_each_other(cohort):
    late = cohort["months"] >= 6
    data = cohort.assign(months=cohort["months"].clip(upper=6), event=cohort["event"].mask(late, 1))
    direct = direct_scores(expit(data["x"]).round(1), data["months"], data["event"], 6)
    close(of_tied(data, 6).estimate, direct, 1e-12)


def test_columns_of_risks_are_paired_with_times_by_their_labels(cohort):
    def scores(risks, times=TIMES[::-1]):
        return jaxcr.score(risks, cohort, times, cause=1, outcome=OUTCOME).estimate

    risks = pd.DataFrame(two_models(cohort)["full"], columns=pd.Index(TIMES, name="time"))
    expected, turned = scores(risks.to_numpy()[:, ::-1]), risks.iloc[:, ::-1]
    for given in (
        risks,
        risks.rename(columns=str),
        pd.concat({"estimate": risks}, axis=1),
        turned.set_axis(["late", "middle", "early"], axis=1),
        pd.DataFrame(turned.to_numpy()),
    ):
        close(scores(given), expected, 0)
    close(scores(risks, 1), scores(risks[1], 1), 0)
    for given, times in (
        (risks, [0.3, 1, 1.5]),
        (risks[1], 2),
        (pd.concat([risks] * 2, axis=1), 1),
    ):
        with pytest.raises(ValueError, match="labelled with the times"):
            scores(given, times)


@pytest.mark.parametrize("keyword", ["weights", "counts", "cluster"])
def test_a_fit_knows_its_rows_in_any_order(cohort, keyword):
    """Many of these rows are alike in all that the model reads."""
    column = {"weights": "w", "counts": "k", "cluster": "pair"}[keyword]
    given = {keyword: column}
    fit = jaxcr.cox("Surv(months, event) ~ a", cohort, **given)
    shuffled, some = cohort.sort_values("z"), cohort.assign(z=cohort["z"].clip(0)).query("z > 0")
    for rows in (shuffled, shuffled.reset_index(drop=True), some):
        found, expected = (jaxcr.score(fit, rows, 6, cause=1, **x).tidy() for x in ({}, given))
        same_tables(found, expected)
    for folds in {"weights": ["centre", 3], "counts": ["centre"], "cluster": [3]}[keyword]:
        tables = (jaxcr.score(fit, x, 6, cause=1, folds=folds).tidy() for x in (shuffled, cohort))
        same_tables(*tables, 1e-6)


def test_a_fit_says_when_it_cannot_lend_its_weights(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ a", cohort, weights=cohort["w"].to_numpy())
    bare = cohort.sort_values("z", ignore_index=True)
    expected = jaxcr.score(fit, cohort, 6, cause=1).tidy()
    same_tables(jaxcr.score(fit, bare, 6, cause=1).tidy(), expected)
    with pytest.warns(UserWarning, match="fitted with weights=, which these scores lack"):
        jaxcr.score({"fit": fit, "rule": bare["w"] / 9}, bare, 6, cause=1)
    same_tables(jaxcr.score(fit, bare, 6, cause=1, weights="w").tidy(), expected)


def test_errors_are_derivatives_by_cluster(cohort):
    risk, cohort["site"] = expit(cohort["x"]).round(1), cohort["pair"] % 12
    errors = errors_by_differences(
        lambda w: direct_scores(risk, cohort["months"], cohort["event"], 12, w),
        cohort["w"],
        cohort["site"],
    )
    close(of_tied(cohort, weights="w", cluster="site").tidy()["std_error"], errors, 1e-8)


def test_counts_and_replicates_are_repeated_rows(cohort):
    few = cohort[:120]
    same_tables(of_tied(few, counts="k").tidy(), of_tied(repeated(few)).tidy())
    boot = pickle.loads(pickle.dumps(of_tied(cohort))).bootstrap(4)
    again = of_tied(cohort.iloc[boot.indices(3)].reset_index(drop=True))
    close(boot.replicates.iloc[3], again.estimate, 1e-10)


def test_without_censoring_a_model_of_it_changes_nothing(cohort):
    complete = cohort[cohort["event"] > 0]
    same_tables(of_tied(complete, censoring="x + a").tidy(), of_tied(complete).tidy())


def test_the_planned_end_of_a_study_is_a_horizon(cohort):
    ended = cohort.assign(
        months=cohort["months"].clip(upper=12), event=cohort["event"] * (cohort["months"] <= 12)
    )
    close(of_tied(ended).estimate.iloc[3], of_tied(cohort).estimate.iloc[3], 1e-12)
    observed = of_tied(ended).estimate.iloc[4] * expit(cohort["x"]).round(1).mean()
    close(observed, jaxcr.cuminc("Surv(months, event) ~ 1", cohort).at(12).estimate.iloc[0], 1e-12)


def test_a_fit_is_scored_as_its_risks_and_labelled(cohort):
    train, test = cohort[:200], cohort[200:]
    fit = jaxcr.cox("Surv(time, event) ~ x + a", train)
    risks = fit.predict(test, TIMES).estimate.xs(2, level="cause").unstack()
    scores = jaxcr.score({"fit": fit, "array": risks[::-1]}, test, TIMES, cause=2)
    close(scores.estimate["fit"], scores.estimate["array"], 1e-12)
    assert "pparent" not in repr(scores)
    for seen in (train, train[::-1].reset_index(drop=True), train[:150]):
        assert repr(jaxcr.score(fit, seen, TIMES, cause=2)).startswith("Apparent scores")
    assert "Partly apparent: 67%" in repr(jaxcr.score(fit, cohort, TIMES, cause=2))


def test_a_fit_lends_its_keywords(cohort):
    cohort["event"] = cohort["event"].map({0: "alive", 1: "p", 2: "q", 3: "r"})
    cohort.loc[:9, "x"] = np.nan
    shared = {"censored": "alive", "combine": {"any": ["p", "r"]}}
    own = {"weights": "w", "cluster": "pair", "missing": "drop"}
    with pytest.warns(UserWarning, match="Dropped 10"):
        fit = jaxcr.fine_gray("Surv(time, event) ~ x + a", cohort, cause="any", **shared, **own)
        lent = jaxcr.score(fit, cohort, 1, cause="any")
    rest = cohort[10:]
    risks = fit.predict(rest, 1).estimate.to_numpy()
    given = jaxcr.score(risks, rest, 1, cause="any", outcome=OUTCOME, **shared, **own)
    same_tables(lent.tidy(), given.tidy())
    with pytest.raises(ValueError, match="never saw the outcome 'lost'"):
        jaxcr.score(fit, rest.replace({"q": "lost"}), 1, cause="any")


def test_a_horizon_before_any_case_says_what_it_lacks(cohort):
    risks = two_models(cohort)["full"]
    with pytest.warns(UserWarning, match="'ipa', 'auc', 'concordance' cannot be computed"):
        table = jaxcr.score(risks, cohort, [1e-9, 1, 2], cause=1, outcome=OUTCOME).tidy()
    assert table["std_error"].isna().sum() == table["estimate"].isna().sum() == 3


def test_a_fit_whose_risks_are_impossible_says_so(cohort):
    fit = jaxcr.risk_regression("Surv(time, event) ~ x + a", cohort, 1, cause=1, link="identity")
    with pytest.warns(UserWarning, match="does not hold them within 0 to 1"):
        jaxcr.score(fit, cohort.assign(x=5 * cohort["x"]), 1, cause=1)


def test_a_horizon_that_few_reach_is_warned_of(cohort):
    followed = cohort["months"][cohort["months"] > 11].sort_values(ascending=False).index
    cohort.loc[followed[2:], ["months", "event"]] = 11, 0
    with pytest.warns(UserWarning, match="rest on few rows"):
        of_tied(cohort)


def test_calibration_is_aalen_johansen_within_groups_of_risk(cohort):
    risk = expit(cohort["x"])
    scores = jaxcr.score(risk, cohort, 12, cause=1, outcome="Surv(months, event)")
    cohort["third"] = pd.qcut(risk, 3, labels=False)
    observed = jaxcr.cuminc("Surv(months, event) ~ third", cohort).at(12).estimate[:, 1]
    drawn = scores.plot_calibration(groups=3).lines[0].get_data()
    close(drawn, [risk.groupby(cohort["third"]).mean(), observed], 1e-12)


def test_net_benefit_follows_its_formula(cohort):
    cuts, risk = np.array([0.1, 0.3, 0.6]), expit(cohort["x"]).round(1).to_numpy()
    time, event, weight = (cohort[x].to_numpy() for x in ("months", "event", "w"))
    share = weight * direct_weights(time, event, 12, weight) / weight.sum()
    gains = share * np.where((event == 1) & (time <= 12), 1, -(cuts / (1 - cuts))[:, None])
    model, everyone, _ = of_tied(cohort, weights="w").plot_decision(thresholds=cuts).lines
    close(model.get_ydata(), (gains * (risk >= cuts[:, None])).sum(1), 1e-12)
    close(everyone.get_ydata(), gains.sum(1), 1e-12)


def test_each_measure_has_its_own_panel(cohort):
    scores = jaxcr.score(two_models(cohort), cohort, TIMES, cause=1, outcome=OUTCOME)
    for result in (scores, scores.contrast("full"), scores.bootstrap(4)):
        assert result.plot().get_title("left") == "Brier score"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": 1000}, "past the end of follow-up"),
        ({"times": [1, 2]}, "a column for each time"),
        ({"outcome": None}, "need the outcome"),
        ({"outcome": "Surv(entry, time, event)"}, "delayed entry"),
        ({"outcome": "Interval(time, time, event)"}, "intervals"),
        ({"cause": 7}, "of the cause 7"),
        ({"models": np.full(300, 30.0)}, "not between 0 and 1"),
        ({"models": np.r_[np.nan, np.zeros(299)]}, "missing values, in 'the risks of model'"),
        ({"models": pd.Series(0.5, range(1, 301))}, "index does not match"),
        ({"models": ["cox", "fine_gray"]}, "as a dict"),
        ({"folds": 5}, "cannot be refitted"),
        ({"folds": 5, "optimism": 5}, "Choose one"),
    ],
)
def test_refusals(cohort, change, message):
    usual = {"models": np.full(300, 0.3), "times": 1, "cause": 1, "outcome": OUTCOME}
    with pytest.raises(ValueError, match=message):
        jaxcr.score(data=cohort, **usual | change)


def test_a_fit_has_no_risk_past_its_own_follow_up(cohort):
    early = cohort.assign(
        time=cohort["time"].clip(upper=1), event=cohort.eval("event * (time < 1)")
    )
    with pytest.raises(ValueError, match="past the follow-up of the data it was fitted to"):
        jaxcr.score(jaxcr.cox("Surv(time, event) ~ x + a", early), cohort, TIMES, cause=1)


def test_a_horizon_after_everyone_has_had_an_event_is_scored():
    data = {"time": [1, 2, 3, 4], "event": [1, 2, 1, 2]}
    found = jaxcr.score([0.9, 0.2, 0.6, 0.7], data, 5, cause=1, outcome="Surv(time, event)")
    close(found.estimate["model", "brier", 5], (0.1**2 + 0.2**2 + 0.4**2 + 0.7**2) / 4)
    close(found.estimate["model", "auc", 5], 3 / 4)


def test_a_fit_whose_rows_repeat_is_scored_as_its_predictions_are(cohort):
    data = cohort.assign(x=cohort["x"].round())
    fit = jaxcr.cox(f"{OUTCOME} ~ x + a", data)
    risks = fit.predict(data, 1).estimate.to_numpy().reshape(len(data), -1)[:, 0]
    expected = jaxcr.score(risks, data, 1, cause=1, outcome=OUTCOME).estimate
    close(jaxcr.score(fit, data, 1, cause=1).estimate, expected, 1e-12)
