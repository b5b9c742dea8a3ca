"""A model for each reason for leaving, and censoring groups, against slow direct formulas."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.models.censoring import weighted_counts
from jaxcr.scoring.plot_tables import calibration_table
from tests.support import REFERENCE, close, grouped_times, same_tables

pytestmark = pytest.mark.filterwarnings("ignore:Few were at risk", "ignore:An event has a cens")

LEFT, LABELS, HORIZON = "Surv(months, event)", [0, 8, 9], 6
MODELS = {9: "z", 8: "x"}
# Months are heavily tied. A third of the events become censorings, for three reasons in all.
DATA = pd.read_csv(REFERENCE / "cohort.csv")
DATA["event"] = DATA["event"].clip(upper=2) * (np.arange(300) % 3 > 0)
DATA["event"] += (DATA["event"] == 0) * np.random.default_rng(0).choice(LABELS, 300)
DATA["half"], DATA["person"] = DATA["centre"] % 2, DATA.index


def log_weights(data, models, groups, weights):
    """By row and month from 0, −log G through that month. The reasons act in their order."""
    time, event = data["months"].to_numpy(), data["event"].to_numpy()
    ahead, total = ~np.isin(event, list(models)), np.zeros((len(data), time.max() + 1))
    for label, column in models.items():
        # Each group has times of its own, which gives it a baseline of its own.
        offset, leaves = 1000 * np.asarray(groups), event == label
        x = data[[column] if column else []]
        relative, steps = grouped_times(x, time + offset, leaves, ahead, offset, weights)
        for u, step in steps.items():
            total[offset == u - u % 1000, u % 1000 :] += (
                step * relative[offset == u - u % 1000, None]
            )
        ahead = ahead | leaves
    return total


def direct_risk(data, log_weight, causes=(1, 2)):
    survival, incidence = 1.0, 0.0
    for month in range(1, HORIZON + 1):
        weight = np.exp(log_weight[:, month - 1]) * (data["months"] >= month)
        ended = data["event"].where(data["months"] == month)
        incidence += survival * np.average(ended == 1, weights=weight)
        survival *= 1 - np.average(ended.isin(causes), weights=weight)
    return incidence


def risk(data=DATA, right="1", **options):
    return jaxcr.cuminc(f"{LEFT} ~ {right}", data, censored=LABELS, **options).at(HORIZON)


def scores(data=DATA, **options):
    return jaxcr.score(
        data["w"] / 9, data, HORIZON, cause=1, outcome=LEFT, censored=LABELS, **options
    )


def test_curves_follow_the_direct_formula_with_sampling_weights_in_the_models():
    w = DATA["w"].to_numpy()
    log_weight = log_weights(DATA, {0: None} | MODELS, DATA["half"], w) + np.log(w)[:, None]
    found = risk(censoring=MODELS, censoring_groups="half", weights="w")
    close(found.estimate.iloc[0], direct_risk(DATA, log_weight), 1e-9)


def test_a_competing_cause_is_a_reason_for_conditional_risks():
    found = risk(conditional=True, censoring={9: "z", 2: "x"}).estimate.iloc[0]
    pooled = DATA.assign(event=DATA["event"].replace(8, 0))
    log_weight = log_weights(pooled, {2: "x", 0: None, 9: "z"}, np.zeros(300, int), np.ones(300))
    close(found, direct_risk(DATA, log_weight, [1]), 1e-9)


def test_scores_and_regression_follow_the_direct_formula():
    log_weight = log_weights(DATA, {0: None} | MODELS, DATA["half"], np.ones(300))
    time, event, risks = (DATA[x].to_numpy() for x in ("months", "event", "w"))
    own = np.exp(log_weight[np.arange(300), time - 1])
    in_order = total = 0.0
    for i in np.flatnonzero(is_case := (event == 1) & (time <= HORIZON)):
        is_later = (time > time[i]) | (time == time[i]) & np.isin(event, LABELS)
        partner = np.exp(log_weight[:, time[i] - 1]) * is_later
        pairs = own[i] * (partner + own * (event == 2) * (time <= time[i]))
        in_order, total = (
            in_order + pairs @ (1 + np.sign(risks[i] - risks)) / 2,
            total + pairs.sum(),
        )
    options = {"censoring": MODELS, "censoring_groups": "half"}
    scored = scores(**options)
    assert "Cox model (9 on z; 8 on x)" in " ".join(scored.table().notes)
    found = scored.estimate["model"]
    close(found["concordance"], in_order / total, 1e-6)
    close(found["observed_expected"], own @ is_case / (risks / 9).sum(), 1e-9)
    fit = jaxcr.risk_regression(
        LEFT + " ~ 1", DATA, HORIZON, cause=1, link="identity", censored=LABELS, **options
    )
    close(fit.coef, np.mean(own * is_case), 1e-9)


def test_reasons_without_effect_multiply_to_kaplan_meier():
    data = pd.concat([DATA.head(150).assign(copy=k) for k in (0, 1)], ignore_index=True)
    fit = jaxcr.cox(LEFT + " ~ a", data, censored=LABELS)
    weights = jaxcr.iptw("a ~ x", data)
    for analysis, same in (
        (lambda **x: scores(data, **x), {}),
        (
            lambda **x: jaxcr.doubly_robust(fit, weights, HORIZON, data=data, **x),
            {"censoring": "1"},
        ),
    ):
        named = dict.fromkeys(LABELS if same else MODELS, "copy")
        close(analysis(censoring=named).estimate, analysis(**same).estimate, 1e-9)


def test_groups_alone_average_the_groups_own_curves():
    parts = risk(right="half").estimate.xs(1, level="cause").to_numpy()
    expected = parts @ np.bincount(DATA["half"]) / 300
    close(risk(censoring_groups="half").estimate.iloc[0], expected, 1e-12)
    close(
        scores(censoring_groups="half").estimate.iloc[4], expected / np.mean(DATA["w"] / 9), 1e-12
    )
    same_tables(risk(right="half", censoring_groups="half").tidy(), risk(right="half").tidy())


def test_the_series_of_several_reasons_in_groups_is_the_direct_sum(monkeypatch):
    def late():
        options = {"censored": LABELS, "censoring": MODELS, "censoring_groups": "half"}
        return jaxcr.cuminc("Surv(entry_months, months, event) ~ a", DATA, **options).at(HORIZON)

    direct = late().estimate
    monkeypatch.setattr(weighted_counts, "_LITTLE_WORK", 0)
    monkeypatch.setattr(weighted_counts, "_TERM_COST", -np.inf)
    quick = late()
    assert all(hasattr(x, "quick") for x in quick.definition.stage.parents)
    close(quick.estimate, direct, 1e-9)


def test_labels_that_are_no_reasons_are_refused():
    with pytest.raises(ValueError, match=r"names 2, which is a cause.*list it in censored="):
        risk(censoring={2: "x"})
    jaxcr.cuminc(LEFT + " ~ 1", DATA, censored=[*LABELS, 2], censoring={2: "1"})
    with pytest.raises(ValueError, match=r"no reason for leaving 'lost'.*Known: 0, 8, 9"):
        risk(censoring={"lost": "x"})
    with pytest.raises(ValueError, match="or one for each reason"):
        risk(censoring={8: None})


def test_a_group_that_runs_out_is_warned_of():
    stops = (DATA["half"] == 1) & (DATA["months"] > 3)
    data = DATA.assign(months=DATA["months"].mask(stops, 3), event=DATA["event"] * ~stops)
    with pytest.warns(UserWarning, match="At time 3 the last of a censoring group leave"):
        risk(data, censoring_groups="half")
    with pytest.warns(UserWarning, match="the last of a censoring group leave"):
        risk(censoring_groups="person")  # nobody who leaves has another to stand for them


def test_a_calibration_plot_has_the_scores_model_of_censoring():
    options = {"censoring": MODELS | {8: "x * half"}, "censoring_groups": "half"}
    scored = scores(**options).definition
    table = calibration_table(scored.horizons, scored.risks, scored.is_scored, 1, 0.95)
    close(table["estimate"], risk(**options).estimate.iloc[0], 1e-9)
