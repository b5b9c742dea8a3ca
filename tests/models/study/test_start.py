"""Risks from a later time: against R, against formulas, and against rows cut by hand."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcr
from jaxcr.cli.flags import in_flags
from jaxcr.cli.main import main
from tests.laws.changes import COHORT, entering, split
from tests.laws.grid import Study
from tests.support import NEW, REFERENCE, close, formula, same_tables

pytestmark = pytest.mark.filterwarnings("ignore:Few were at risk", "ignore:The times are coarse")

CASES = json.loads((REFERENCE / "later.json").read_text())
S, LATE, START, TIMES = "Surv(months, event) ~ ", "Surv(start, months, event) ~ ", 2, [6, 12]
ENTERED = entering(Study(COHORT), "entry_months").data
PARTS = split(replace(Study(ENTERED)), (1, 3, 6.5)).data
SHIFTED = COHORT.query("months > @START").assign(months=lambda d: d["months"] - START)
OBSERVED = ENTERED.query("start <= @START < months")
LANDMARK = OBSERVED.assign(months=OBSERVED["months"] - START)


@pytest.fixture(scope="module")
def cox():
    return jaxcr.cox(S + "x + a", COHORT)


@pytest.fixture(scope="module")
def gray():
    return jaxcr.fine_gray(S + "x + a", COHORT)


@pytest.fixture(scope="module")
def weibull():
    return jaxcr.mixture(S + "x + a", COHORT, dists="weibull")


def same_numbers(first, second):
    same_tables(*(x.tidy()[["estimate", "std_error"]] for x in (first, second)), 1e-6)


@pytest.mark.parametrize("case", CASES, ids=lambda x: f"{x['time']}-{x['entry']}")
def test_it_matches_r(cohort, case):
    start, times = case["start"], case["times"]
    curves = jaxcr.cuminc(formula(case, "a"), cohort, start=start).at(times).tidy()
    close(curves["estimate"], case["curves"])
    close(curves["std_error"], case["curve_errors"])
    fit = jaxcr.cox(formula(case), cohort, ties="breslow")
    close(fit.predict(NEW, times, start=start).estimate, case["risks"])
    hazard = fit.predict(NEW, times, "cumulative_hazard", start=start).estimate
    close(hazard.xs(1, level="cause"), case["hazard"])
    later = jaxcr.cox(formula(case), cohort, cause=1, start=start)
    close([later.coef, later.se], [case["coef"], case["se"]])
    left, risks = formula(case, "1"), 1 / (1 + np.exp(1 - cohort["x"]))
    cohort["person"] = cohort.index  # tied entries could be splits
    options = {"cause": 1, "start": start, "id": "person"}
    scores = jaxcr.score(risks, cohort, times[1], outcome=left, **options).estimate
    close(scores["model"][["auc", "brier"]], [case["auc"], case["brier"]])
    values = jaxcr.pseudo_values(left, cohort, times[1], **options)
    close(values.head(20), case["pseudo"])


@pytest.mark.parametrize("model", ["cox", "gray", "weibull"])
def test_a_prediction_and_its_errors_are_those_of_the_quotient(model, request):
    fit = request.getfixturevalue(model)

    def quotient(risks):
        risks = risks.reshape(2, 2, 3)
        before = risks[..., :1]
        return ((risks[..., 1:] - before) / (1 - before.sum(1, keepdims=True))).ravel()

    later = fit.predict(NEW, TIMES, start=START)
    same_numbers(later, jaxcr.derive(quotient, fit.predict(NEW, [START, *TIMES])))
    assert "incidence from time 2" in str(later)
    assert not fit.predict(NEW, START, start=START).estimate.any()
    close(fit.predict(NEW, TIMES, start=0).estimate, fit.predict(NEW, TIMES).estimate, 1e-12)


@pytest.mark.parametrize("model", ["cox", "gray", "weibull"])
def test_standardized_risks_are_the_mean_over_those_still_followed(model, request):
    fit, left = request.getfixturevalue(model), COHORT[COHORT["months"] > START]
    curves = fit.standardize("a", TIMES, start=START)
    each = [fit.predict(left.assign(a=a), TIMES, start=START).estimate for a in (0, 1)]
    close(curves.estimate, [x.groupby(["cause", "time"]).mean() for x in each])
    assert curves.risk_table([1, START])["at_risk"].sum() == len(left)
    # Months are whole, so the middles of months integrate a step function exactly.
    area = curves.at(np.arange(START, 6) + 0.5).estimate.groupby(["group", "cause"]).sum()
    close(curves.time_lost(6).estimate, area, 2e-3 if model == "weibull" else 1e-9)
    close(curves.time_free(6).estimate, 4 - curves.time_lost(6).estimate.groupby("group").sum())


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_hazards_add_up_from_the_start(model, request):
    fit = request.getfixturevalue(model)
    whole = fit.predict(NEW, [START, 6], "cumulative_hazard").estimate.to_numpy()
    hazard = np.diff(whole.reshape(2, 2, 2))
    close(fit.predict(NEW, 6, "cumulative_hazard", start=START).estimate, hazard)
    close(fit.predict(NEW, 6, "conditional", start=START).estimate, -np.expm1(-hazard))
    close(fit.predict(NEW, 6, "survival", start=START).estimate, np.exp(-hazard.sum(1)))


def test_fine_grays_cumulative_hazard_is_that_of_its_later_risk(gray):
    risk, hazard = (gray.predict(NEW, TIMES, x, start=START) for x in ("cif", "cumulative_hazard"))
    close(hazard.estimate, -np.log1p(-risk.estimate))


def test_an_early_event_that_empties_the_risk_set_does_no_harm():
    first = ENTERED.head(1).assign(start=0.0, months=0.5, event=1)
    data = pd.concat(
        [first, ENTERED.assign(start=ENTERED["start"] + 1, months=lambda d: d["months"] + 1)]
    )
    with pytest.warns(UserWarning, match="Nobody is left at risk.*pass start=1"):
        jaxcr.cuminc(LATE + "1", data)
    same_numbers(
        jaxcr.cuminc(LATE + "1", data, start=1).at(7), jaxcr.cuminc(LATE + "1", ENTERED).at(6)
    )
    fits = [jaxcr.cox(LATE + "x + a", x) for x in (data, ENTERED)]
    same_numbers(fits[0].predict(NEW, 7, start=1), fits[1].predict(NEW, 6))


def test_the_advised_start_is_not_before_the_entries_nor_at_the_end_of_follow_up():
    data = {"entry": [0, 1.2345612, 1.2345612, 1.2345612, 8], "time": [1, 5, 6, 7, 9], "e": [1] * 5}
    with pytest.warns(UserWarning, match="not identified.*pass start=1.23457"):
        jaxcr.cuminc("Surv(entry, time, e) ~ 1", data)
    with pytest.warns(UserWarning, match="at time 7.*Ask for earlier times"):
        curves = jaxcr.cuminc("Surv(entry, time, e) ~ 1", data, start=1.23457)
    close(curves.at(5).estimate, 1 / 3)


def test_a_mixture_from_the_start_is_the_truncated_one():
    fit = jaxcr.mixture(S + "x + a", COHORT, dists="weibull", start=START)
    row, coef = NEW.head(1), fit.coef

    def value(cause, parameter):
        own = coef.get((cause, parameter), pd.Series())
        return sum(x * {"Intercept": 1, **row.iloc[0]}[term] for term, x in own.items())

    times = [
        stats.weibull_min(np.exp(-value(j, "log_scale")), scale=np.exp(value(j, "location")))
        for j in (1, 2)
    ]
    odds = np.exp([0, value(2, "probability")])
    odds /= odds @ [x.sf(START) for x in times]
    close(fit.probabilities(row).estimate, odds * [x.sf(START) for x in times])
    close(fit.quantiles(row, 0.25).estimate, [x.isf(0.75 * x.sf(START)) for x in times])
    risks = odds * [integrate.quad(x.pdf, START, 6)[0] for x in times]
    close(fit.predict(row, 6).estimate, risks)
    subhazard = odds * [x.pdf(6) for x in times] / (1 - risks)
    close(fit.predict(row, 6, "subhazard").estimate, subhazard)
    assert fit.plot_fit().get_xlim()[0] == START


def test_a_mixtures_ratios_are_those_of_its_later_predictions(weibull):
    left = COHORT[COHORT["months"] > START]
    rows, events = pd.DataFrame({"x": left["x"].mean(), "a": [0, 1]}), left.query("event > 0")
    hazards = [
        weibull.predict(rows, events["months"], x, start=START)
        .estimate.to_numpy()
        .reshape(2, 2, -1)
        for x in ("hazard", "subhazard")
    ]
    ratios = np.array([x[1] / x[0] for x in hazards])
    close(weibull.hazard_ratio("a", events["months"], start=START).estimate, ratios)
    mean = weibull.hazard_ratio("a", method="mean", start=START).estimate
    close(mean, np.exp(np.log(ratios).mean(-1)))


def test_an_exponential_mixture_from_the_start_is_one_on_a_clock_set_back():
    fit = jaxcr.mixture(S + "a", COHORT, dists="exponential", start=START)
    shifted = jaxcr.mixture(S + "a", SHIFTED, dists="exponential")
    close(fit.loglik, shifted.loglik)
    same_numbers(*(x.hazard_ratio("a", method="proportional") for x in (fit, shifted)))


def test_curves_run_from_the_start():
    curves = jaxcr.cuminc(S + "a", COHORT, start=START)
    shifted = jaxcr.cuminc(S + "a", SHIFTED)
    same_numbers(curves.time_lost(12), shifted.time_lost(10))
    same_numbers(curves.time_free(12), shifted.time_free(10))
    close(curves.quantiles(0.2).estimate, shifted.quantiles(0.2).estimate + START)
    assert "Cumulative incidence from time 2" in str(curves)
    for kind in ("curves", "survival", "stacked"):
        ax = curves.plot(kind=kind)
        assert ax.get_xlim()[0] == START
        assert "from time 2" in " ".join(ax.get_ylabel().split())


def test_a_report_follows_its_own_advice_to_start_later(tmp_path, capsys):
    first = ENTERED.head(1).assign(start=0.0, months=0.5, event=1)
    data = pd.concat(
        [first, ENTERED.assign(start=ENTERED["start"] + 1).eval("months = months + 1")]
    )
    data.to_csv(tmp_path / "late.csv", index=False)
    command = ["report", str(tmp_path / "late.csv"), LATE + "a + x", "--json"]
    with pytest.warns(UserWarning, match="Nobody is left") as caught:
        jaxcr.cuminc(LATE + "1", data)
    assert in_flags(str(caught[0].message)).endswith("pass --start 1.")
    assert main([*command, "--start", "1"]) == 0
    risks = pd.DataFrame(json.loads(capsys.readouterr().out)["incidence"])
    expected = jaxcr.cuminc(LATE + "a", ENTERED).at(risks["time"].unique() - 1)
    close(risks["estimate"], expected.estimate)


def test_rows_that_end_by_the_start_may_lack_a_covariate_a_weight_and_have_their_own_labels():
    is_early = COHORT["months"] <= START
    data = COHORT.assign(
        a=COHORT["a"].mask(is_early),
        w=COHORT["w"].mask(is_early),
        event=COHORT["event"].mask(is_early, 7),
    )
    expected = jaxcr.cuminc(S + "a", COHORT, weights="w", start=START).at(6)
    for combine in (None, {2: [2, 7]}):
        found = jaxcr.cuminc(S + "a", data, weights="w", combine=combine, start=START)
        same_numbers(found.at(6), expected)


def test_one_row_each_takes_the_covariates_in_force_and_stops_at_a_gap():
    is_in_force = (PARTS["start"] <= START) & (PARTS["months"] > START)
    data = PARTS.assign(x=PARTS["x"].where(is_in_force), a=PARTS["a"].where(is_in_force, 9))
    data = data[(data["start"] != 3) | (data["person"] > 10)]
    has_gap = (LANDMARK["person"] <= 10) & (LANDMARK["person"] % 4 > 0) & (LANDMARK["months"] > 1)
    assert has_gap.any()
    by_hand = LANDMARK.assign(
        months=LANDMARK["months"].mask(has_gap, 1), event=LANDMARK["event"].mask(has_gap, 0)
    )
    fit = jaxcr.risk_regression(LATE + "x + a", data, 6, cause=1, id="person", start=START)
    expected = jaxcr.risk_regression(S + "x + a", by_hand, 4, cause=1)
    same_numbers(fit, expected)
    same_numbers(jaxcr.score(fit, data, 6, cause=1), jaxcr.score(expected, by_hand, 4, cause=1))
    validated = jaxcr.score(fit, data, 6, cause=1, folds="half")
    same_numbers(validated, jaxcr.score(expected, by_hand, 4, cause=1, folds="half"))


def test_folds_hold_out_all_of_a_scored_subjects_rows_and_keep_the_unscored():
    fit = jaxcr.cox(LATE + "x + a", PARTS, id="person")
    risks = []
    for _, held in OBSERVED.groupby("half"):
        rest = jaxcr.cox(LATE + "x + a", ENTERED.drop(held.index))
        risks.append(
            rest.predict(held, 6, start=START).estimate.xs(1, level="cause").droplevel("time")
        )
    expected = jaxcr.score(pd.concat(risks), LANDMARK, 4, cause=1, outcome=S + "1")
    found = jaxcr.score(fit, PARTS, 6, cause=1, start=START, folds="half")
    close(*(x.estimate["model"][["brier", "observed_expected"]] for x in (found, expected)))
    apparent, corrected = (
        jaxcr.score(fit, PARTS, 6, cause=1, start=START, optimism=x).estimate["model", "brier", 6]
        for x in (None, 32)
    )
    assert apparent < corrected < 1.2 * apparent


def test_doubly_robust_risks_are_those_of_the_landmark_cohort():
    fit = jaxcr.risk_regression(LATE + "x + a", PARTS, 6, cause=1, id="person", start=START)
    found = jaxcr.doubly_robust(fit, jaxcr.iptw("a ~ x", PARTS, id="person"), 6)
    fit = jaxcr.risk_regression(S + "x + a", LANDMARK, 4, cause=1)
    same_numbers(found, jaxcr.doubly_robust(fit, jaxcr.iptw("a ~ x", LANDMARK), 4))

    found, expected = (
        jaxcr.doubly_robust(
            jaxcr.cox(S + "x + a", x, start=s), jaxcr.iptw("a ~ x", x), t, censoring="x"
        )
        for x, s, t in ((COHORT, START, 6), (SHIFTED, None, 4))
    )
    same_numbers(found, expected)
    close(found.time_lost(6).estimate, expected.time_lost(4).estimate)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_that_a_fit_drops_after_the_start_censor_nobody():
    data = PARTS.assign(x=PARTS["x"].mask((PARTS["start"] == 3) & (PARTS["event"] > 0)))
    fit = jaxcr.cox(LATE + "x + a", data, id="person", start=START, missing="drop")
    outcome = fit.study.observed_at_start("doubly_robust").outcome
    assert np.array_equal(np.bincount(outcome.event), np.bincount(OBSERVED["event"]))


def test_landmarks_are_those_of_a_loop():
    data = PARTS.assign(
        x=PARTS["start"], event=PARTS["event"].map({0: "alive", 1: "ill", 2: "dead"})
    )
    rows = []
    for landmark in (0, 3, 6.5):
        for row in data.query("start <= @landmark < months").itertuples():
            last = data[data["person"] == row.person].nlargest(1, "months").iloc[0]
            time = last["months"] - landmark
            rows.append(
                (row.person, landmark, min(time, 4), "alive" if time > 4 else last["event"], row.x)
            )
    found = jaxcr.landmarks(
        LATE + "log(x + 1)", data, [3, 0, 6.5], 4, id="person", censored="alive"
    )
    assert list(found) == ["person", "landmark", "time", "event", "x"]
    assert list(found.itertuples(index=False, name=None)) == rows


@pytest.mark.parametrize(
    ("events", "censored", "label"),
    [
        ([True, True], None, False),
        (["a", "b"], [], "censored"),
        ([0, 1], 1, 1),
        ([1.0, 2.0], None, 0),
        (["a", "b"], {"a"}, "a"),
    ],
)
def test_the_windows_end_gets_a_label_that_means_censored(events, censored, label):
    data = {"t": [0.1 + 0.2, 9], "e": events, "id": [7, 5]}
    found = jaxcr.landmarks("Surv(t, e) ~ 1", data, 0, 0.3, censored=censored)
    assert found["event"].tolist() == [events[0], label]
    assert found["id"].tolist() == [7, 5]


AFTER_EVENTS = pd.concat(
    [ENTERED, ENTERED.query("event == 1 and months <= 2").assign(start=2, months=9)]
)
VISITS = COHORT.assign(low=COHORT["months"] - 1, high=COHORT["months"].where(COHORT["event"] > 0))


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        (lambda: jaxcr.cuminc(S + "1", COHORT, start="start"), r"Surv\(entry, time, event\)"),
        (lambda: jaxcr.cuminc(S + "1", COHORT, start=np.nan), "must be one time"),
        (lambda: jaxcr.cuminc(S + "1", COHORT, start=999), "No row is followed after time 999"),
        (lambda: jaxcr.cuminc(LATE + "1", AFTER_EVENTS, id="person", start=2), "after a subject's"),
        (lambda: jaxcr.cox(S + "x", COHORT, start=2).predict(NEW, 6, start=1), "knows nothing"),
        (
            lambda: jaxcr.pseudo_values(LATE + "1", split(Study(COHORT)).data, 6, cause=1, start=2),
            "Pass id=",
        ),
        (
            lambda: jaxcr.mixture("Interval(low, high, event) ~ x", VISITS, start=2.5),
            "before start=2.5 or after",
        ),
        (lambda: jaxcr.pool([jaxcr.cox(S + "x", COHORT, start=x) for x in (1, 2)]), "same start="),
        (
            lambda: jaxcr.likelihood_ratio(
                *(jaxcr.cox(S + "x", COHORT, start=x) for x in (2, 2.5))
            ),
            "start=",
        ),
        (
            lambda: jaxcr.score(
                {x: jaxcr.cox(S + "x", COHORT, start=x) for x in (1, 2)}, COHORT, 6, cause=1
            ),
            "such as start=2",
        ),
        (
            lambda: jaxcr.cox(S + "x", COHORT.query("event != 1 or months < 2"), start=2, cause=1),
            "No event of 1 is left",
        ),
        (
            lambda: jaxcr.doubly_robust(
                jaxcr.cox(LATE + "x + a", ENTERED), jaxcr.iptw("a ~ x", ENTERED), 6
            ),
            "Pass start= to the fit",
        ),
        (lambda: jaxcr.landmarks(S + "x", COHORT, 999, 1), "Nobody is at risk"),
        (lambda: jaxcr.landmarks(S + "x", COHORT, 1, 0), "window must be"),
        (lambda: jaxcr.landmarks(S + "time", COHORT, 1, 1), "its own column 'time'"),
        (lambda: jaxcr.landmarks(LATE + "x", PARTS, 1, 1), "Pass id="),
    ],
)
def test_refusals(trouble, words):
    with pytest.raises(ValueError, match=words):
        trouble()


def test_no_risk_is_given_from_a_time_that_nobody_outlives(cox, gray):
    assert cox.predict(NEW, 999, start=COHORT["months"].max()).estimate.isna().all()
    with pytest.warns(UserWarning, match="sum to 1 or more by time 12"):
        assert gray.predict({"x": 30, "a": 1}, 13, start=12).estimate.isna().all()
