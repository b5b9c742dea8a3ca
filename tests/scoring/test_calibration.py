"""Calibration and net benefit, against R, direct formulas and the guide's figures."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.optimize import fsolve
from scipy.special import expit

import jaxcr
from jaxcr.scoring.smooth_curve import place_knots
from tests.display.plots.boxes import drawn_text, faults
from tests.scoring.direct import direct_weights
from tests.support import (
    REFERENCE,
    close,
    errors_by_differences,
    grouped_times,
    same_tables,
    study_file,
)

UNTIED, TIED = "Surv(time, event)", "Surv(months, event)"


def cloglog(risk):
    return np.log(-np.log(1 - np.asarray(risk)))


def risk_of(eta):
    return 1 - np.exp(-np.exp(eta))


def two_models(data, times):
    rules = {"full": -0.5 + 0.6 * data["x"] - 0.5 * data["a"], "extreme": 2 * data["x"]}
    return {name: np.outer(expit(x), 1 - np.exp(-np.array(times))) for name, x in rules.items()}


def scored(risk, data, outcome=UNTIED, horizon=1, **options):
    return jaxcr.score(risk, data, horizon, cause=1, outcome=outcome, **options)


def direct_calibration(risk, outcome, is_case, inverse, weight):
    """The intercept and the slope; and the ICI, of a weighted regression on z itself."""
    z, both = cloglog(risk), np.column_stack([np.ones(len(risk)), cloglog(risk)])

    def normal_equations(eta, design):
        return (weight * (outcome - risk_of(eta)) * np.exp(eta - np.exp(eta))) @ design

    (intercept,) = fsolve(lambda a: normal_equations(a + z, both[:, 0]), 0, xtol=1e-11)
    _, slope = fsolve(lambda b: normal_equations(both @ b, both), [0, 1], xtol=1e-11)
    line = fsolve(lambda b: (weight * inverse * (is_case - risk_of(both @ b))) @ both, [0, 1])
    return np.array([intercept, slope, np.average(abs(risk_of(both @ line) - risk), None, weight)])


def test_it_is_survivals_pseudo_values_and_crr(cohort):
    expected = json.loads((REFERENCE / "calibration.json").read_text())
    found = scored(two_models(cohort, [1, 2]), cohort, horizon=[1, 2]).calibration()
    close(found.estimate, list(expected.values()))
    table = found.tidy()
    assert (table["std_error"].isna() == table["measure"].isin(["e50", "e90", "emax"])).all()
    assert "only by .bootstrap()" in str(found)


def test_errors_on_tied_times_are_derivatives_by_cluster(cohort):
    time, event, risk = cohort["months"].to_numpy(), cohort["event"].to_numpy(), expit(cohort["x"])
    is_case, steps = (event == 1) & (time <= 6), np.arange(1, 7)[:, None]

    def direct(w):
        """Pseudo-values as Y/G, plus the integral of the risk to come against censoring."""
        inverse = direct_weights(time, event, 6, w)
        leaves, stays = (time == steps) & (event == 0), time > steps
        hazard = (leaves @ w / ((leaves | stays) @ w))[:, None]
        to_come = stays @ (w * inverse * is_case) / (stays @ w)
        pseudo = inverse * is_case + to_come @ (leaves - (leaves | stays) * hazard)
        benefit = np.average(inverse * (risk >= 0.4) * np.where(is_case, 1, -2 / 3), weights=w)
        return np.append(direct_calibration(risk, pseudo, is_case, inverse, w), benefit)

    scores = scored(risk, cohort, TIED, 6, weights="w", cluster="pair")
    found = scores.calibration(1)
    assert "heavily tied" in str(found)
    table = pd.concat([found.tidy().head(3), scores.net_benefit(0.4).tidy().head(1)])
    close(table["estimate"], direct(cohort["w"].to_numpy()))
    close(
        table["std_error"], errors_by_differences(direct, cohort["w"], cohort["pair"], 1e-4), 1e-5
    )


def test_a_model_of_censoring_weights_the_outcomes(cohort):
    time, event, risk = cohort["months"].to_numpy(), cohort["event"].to_numpy(), expit(cohort["x"])
    relative, steps = grouped_times(cohort[["z"]], time, event == 0, event > 0)
    hazard = np.array([sum(x for u, x in steps.items() if u < min(t, 6.5)) for t in time])
    inverse, is_case = (
        np.exp(hazard * relative) * ((event > 0) | (time > 6)),
        (event == 1) & (time <= 6),
    )
    found = scored(risk, cohort, TIED, 6, censoring="z").calibration(1).estimate
    close(found[:3], direct_calibration(risk, inverse * is_case, is_case, inverse, np.ones(300)))


def test_the_band_is_that_of_fine_gray_and_the_histogram_holds_every_row(cohort):
    risk = expit(cohort["x"])
    cut = cohort.assign(z=cloglog(risk), event=cohort["event"] * (cohort["time"] <= 1))
    fit = jaxcr.fine_gray(UNTIED + " ~ ns(z, 3)", cut, cause=1, weights="w")
    ax = scored(risk, cohort, weights="w").plot_calibration(smooth=True)
    predicted, observed = ax.lines[0].get_data()
    expected = fit.predict({"z": cloglog(predicted)}, 1).tidy()
    close(observed, expected["estimate"])
    spread = 1.959964 * expected["std_error"] / (1 - observed) / -np.log(1 - observed)
    close(ax.collections[0].get_paths()[0].vertices[1:201, 1], risk_of(cloglog(observed) - spread))
    tops, edges, floor = ax.patches[0].get_data()
    shares = np.histogram(risk, edges, weights=cohort["w"])[0] / cohort["w"].sum()
    close((tops - floor) / (tops - floor).sum(), shares, 1e-12)


def test_a_replicate_is_a_refit_and_the_jackknife_spares_the_centiles(cohort):
    data = cohort.assign(risk=expit(cohort["x"]), site=cohort["pair"] % 10)
    found = pickle.loads(pickle.dumps(scored(data["risk"], data, cluster="site").calibration(1)))
    boot = found.bootstrap(4)
    rows = data.iloc[boot.indices(3)].reset_index(drop=True)
    close(boot.replicates.iloc[3], scored(rows["risk"], rows).calibration(1).estimate, 1e-5)
    assert boot.tidy(method="bca")["conf_low"].notna().all()
    assert found.jackknife().tidy()["std_error"].isna().tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("seed", range(20))
def test_knots_are_quantiles_and_never_merge(seed):
    rng = np.random.default_rng(seed)
    z, copies = rng.normal(size=40), rng.integers(1, 4, 40)
    close(place_knots(z, copies, 4), np.quantile(z.repeat(copies), np.linspace(0, 1, 5)), 1e-12)
    tied = rng.geometric(0.7, 40).astype(float)
    knots = place_knots(tied, copies, 4)
    assert len(knots) == min(5, len(set(tied))) and (np.diff(knots) > 0).all()


def test_few_distinct_risks_are_judged_by_group(cohort):
    risk = 0.2 + 0.3 * (cohort["x"] > 0)
    inverse = direct_weights(*(cohort[x].to_numpy() for x in ("months", "event")), 6, np.ones(300))
    cases = pd.Series(inverse * ((cohort["event"] == 1) & (cohort["months"] <= 6)))
    observed = cases.groupby(risk).sum() / pd.Series(inverse).groupby(risk).sum()
    with pytest.warns(UserWarning, match="'flat' at time 6 has no calibration slope"):
        found = scored({"two": risk, "flat": 0 * risk + 0.4}, cohort, TIED, 6).calibration()
    close(found.estimate["two", "emax", 6], abs(observed - observed.index).max())
    close(found.estimate["flat", "ici", 6], abs(cases.mean() - 0.4))
    assert found.tidy()["std_error"].notna().sum() == 5 and "only 2 distinct risks" in str(found)


def test_what_cannot_be_judged_says_why(cohort):
    certain = expit(2 * cohort["x"]).round(1)
    with pytest.raises(ValueError, match=r"risk of 0 or 1.*np.clip\(risks, 0.001, 0.999\)"):
        scored(certain, cohort).calibration()
    assert scored(np.clip(certain, 0.001, 0.999), cohort).calibration().estimate.notna().all()
    with pytest.warns(UserWarning, match="cannot be computed"):
        early = scored(expit(cohort["x"]), cohort, horizon=1e-9)
    with pytest.raises(ValueError, match="needs some rows with the cause"):
        early.plot_calibration(smooth=True)
    sparing = 0.1 + 0.4 * ((cohort["event"] == 1) | (cohort["x"] > 0))
    with pytest.warns(UserWarning) as caught:
        assert np.isnan(scored(sparing, cohort).calibration().estimate["model", "ici", 1])
    assert "has no finite estimate" in str(caught[0].message)
    for thresholds in (1, -0.1, [], "0.2", np.nan):
        with pytest.raises(ValueError, match="thresholds must be one or more risks"):
            early.net_benefit(thresholds)
    with pytest.raises(ValueError, match="df must be a whole number"):
        early.calibration(0)


def test_refitted_risks_are_named_for_what_they_are(cohort):
    fit = jaxcr.fine_gray(UNTIED + " ~ x + a", cohort, cause=1)
    folded = jaxcr.score(fit, cohort, 1, cause=1, folds="centre")
    held_out = pd.concat(
        jaxcr.fine_gray(UNTIED + " ~ x + a", cohort.drop(own.index), cause=1)
        .predict(own, 1)
        .estimate
        for _, own in cohort.groupby("centre")
    ).droplevel(["cause", "time"])
    close(folded.calibration().estimate, scored(held_out, cohort).calibration().estimate)
    assert str(folded.net_benefit(0.2)).startswith("Cross-validated net benefit")
    text = str(jaxcr.score(fit, cohort, 1, cause=1, optimism=2).calibration())
    assert text.startswith("Apparent calibration") and "Corrected" not in text


def test_rows_of_a_failed_fold_are_left_out(cohort):
    """Nobody is censored, so the other rows have the pseudo-values that they would have alone."""
    data = cohort.assign(event=cohort["event"].replace(0, 2), fold=cohort.index % 4)
    data["rare"] = (data["fold"] == 0) * data["a"]
    fit = jaxcr.fine_gray(UNTIED + " ~ x + rare", data, cause=1)
    with pytest.warns(UserWarning, match="failed in 1 of 4 folds"):
        folded = jaxcr.score(fit, data, 1, cause=1, folds="fold")
    is_kept = data["fold"] > 0
    alone = scored(folded.definition.risks["model"][is_kept], data[is_kept])
    same_tables(folded.calibration().tidy(), alone.calibration().tidy(), 1e-6)
    same_tables(folded.net_benefit(0.3).tidy(), alone.net_benefit(0.3).tidy())


def test_from_a_later_time_it_judges_those_still_at_risk(cohort):
    later = scored(expit(cohort["x"]), cohort, "Surv(entry, time, event)", 2, start=0.3)
    left = cohort.query("entry <= 0.3 < time")
    same_tables(
        later.calibration().tidy(), scored(expit(left["x"]), left, horizon=2).calibration().tidy()
    )


@pytest.mark.parametrize("times", [[1], [1, 2]])
def test_every_figure_takes_long_labels(cohort, times):
    labels = {
        1: "relapse or progression of the disease",
        "full": "The model with every clinical covariate",
        "time_unit": "years",
    }
    scores = scored(two_models(cohort, times), cohort, horizon=times)
    for ax in (
        scores.plot(labels=labels),
        scores.calibration().plot(labels=labels),
        scores.plot_calibration(smooth=True, labels=labels),
        scores.net_benefit([0.1, 0.2, 0.3, 0.4]).plot(labels=labels),
    ):
        assert not faults(ax.figure)
        words = " ".join(" ".join(text for text, _ in drawn_text(ax.figure)).split())
        assert labels["full"] in words and f"risk of {labels[1]}" in words
        assert len(times) > 1 or (len(ax.figure.axes) == 1 and "by 1 year" in words)
    assert len({x.get_ylim() for x in ax.figure.axes}) == 1
    pyplot.close("all")


def test_van_geloven_2022(tmp_path):
    development, validation = (jaxcr.read(study_file(f"validation/{x}data.rds")) for x in "rv")
    fit = jaxcr.cox("Surv(time, status_num) ~ age + size + ncat + hr_status", development)
    fit.save(tmp_path / "model.json")
    model = jaxcr.load(tmp_path / "model.json")
    scores = jaxcr.score(model, validation, 5, cause=1)
    close(scores.estimate.drop("ipa", level="measure").round(2), [0.09, 0.71, 0.71, 0.81], 1e-12)
    close(scores.net_benefit(0.2).estimate.iloc[0].round(3), 0.014, 1e-12)
    table = scores.calibration(6).tidy()
    close(table["estimate"][:2].round(2), [-0.15, 1.22], 1e-12)
    close(table["estimate"][2:].round(4), [0.0274, 0.0305, 0.0346, 0.1153], 1e-12)
    close(table[["conf_low", "conf_high"]][:2].round(2), [-0.35, 0.05, 0.86, 1.58], 1e-12)

    # R gives the guide's own Emax and test of drift only with cph, which stops early.
    in_r = json.loads((REFERENCE / "van_geloven.json").read_text())
    drift = fit.check_proportional(transform="identity").query("term == 'GLOBAL'")["statistic"]
    close(drift, in_r["coxph"]["drift"])
    close(np.round(in_r["cph"]["drift"], 3), [2.713, 9.374], 1e-12)
    close(round(in_r["cph"]["distances"][3], 4), 0.1167, 1e-12)
    close(np.round(in_r["cph"]["slope"], 2), [1.22, 0.84, 1.6], 1e-12)
    # With riskRegression's steps, S(t−)·ΔΛ and S = Π(1 − ΔΛ), the rest of Emax's gap closes.
    times = np.unique([0, *development["time"][development["time"] <= 5]])
    hazards = model.predict(validation, times, "cumulative_hazard")["estimate"]
    steps = np.diff(hazards.to_numpy().reshape(len(validation), 2, -1))
    left = 1 - steps.sum(1)
    risks = (np.cumprod(left, 1) / left * steps[:, 0]).sum(1)
    found = scored(risks, validation, "Surv(time, status_num)", 5).calibration(6).estimate
    close(found[2:], in_r["coxph"]["distances"])
    close(found[:2], [in_r["coxph"][x][0] for x in ("intercept", "slope")], 1e-5)
