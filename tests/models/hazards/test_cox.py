import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.models.hazards.fast.routes import Routes
from tests.support import (
    ASKED,
    FROM_R,
    NEW,
    ROWS,
    close,
    errors_by_differences,
    formula,
    keywords,
    r_cases,
    same_tables,
)

PLAIN = "Surv(months, event) ~ x + a"


@r_cases("cox")
def test_coxph(cohort, case):
    fit = jaxcr.cox(formula(case), cohort, cause=1, **keywords(case))
    close([*fit.coef, *fit.se, fit.loglik], [*case["coef"], *case["se"], case["loglik"]])


@r_cases("cox_diagnostics")
def test_residuals_zph_and_baseline(cohort, case):
    fit = jaxcr.cox(formula(case), cohort, cause=1, **keywords(case))
    close(fit.residuals("martingale").iloc[ROWS], case["martingale"])
    close(fit.residuals("score").iloc[ROWS], case["score"])
    close(np.sort(fit.residuals("schoenfeld"), axis=0)[:12], case["schoenfeld_sorted"])
    close(fit.check_proportional(robust=False)["statistic"], case["zph"])
    close(
        fit.predict(NEW, ASKED[case["time"]], "cumulative_hazard").estimate,
        case["cumulative_hazard"],
    )


@r_cases("cox_incidence")
def test_multi_state_survfit(cohort, case):
    fit, times = jaxcr.cox(formula(case), cohort, **keywords(case)), ASKED[case["time"]]
    incidence = fit.predict(NEW, times).estimate
    close(incidence, case["cif"])
    close(
        fit.predict(NEW, times, "survival").estimate,
        1 - incidence.groupby(["row", "time"]).sum(),
        1e-12,
    )


@r_cases("cox_varying")
def test_time_varying_effects(cohort, case):
    for name, form in {"smooth": jnp.log, "steps": ASKED[case["time"]][:2]}.items():
        fit = jaxcr.cox(formula(case), cohort, cause=1, time_varying={"a": form}, **keywords(case))
        close([*fit.coef, *fit.se], [*case[name]["coef"], *case[name]["se"]])


@r_cases("lunn_mcneil")
def test_compare_causes(cohort, case):
    table = jaxcr.cox(formula(case), cohort, **keywords(case)).compare_causes()
    close(table["statistic"], case["statistic"])
    assert table["df"].tolist() == [2, 2]


def episodes(cohort):
    """Each subject in two rows, cut half-way."""
    whole = cohort.assign(id=cohort.index, start=0.0)
    first = whole.assign(months=whole["months"] / 2, event=0)
    return pd.concat([first, whole.assign(start=whole["months"] / 2)], ignore_index=True)


def test_episodes_of_a_subject_are_one_unit(cohort):
    cohort = cohort.head(150)
    whole = jaxcr.cox(PLAIN, cohort, cause=1, weights="w")
    split = jaxcr.cox(
        "Surv(start, months, event) ~ x + a", episodes(cohort), cause=1, weights="w", id="id"
    )
    same_tables(split.tidy(), whole.tidy())
    close(split.bootstrap(5).replicates, whole.bootstrap(5).replicates, 1e-5)
    with pytest.raises(ValueError, match="overlap"):
        jaxcr.cox(PLAIN, episodes(cohort), id="id")


def test_periods_predict_as_a_time_varying_covariate_would(cohort):
    fit = jaxcr.cox(PLAIN, cohort, cause=1, time_varying={"a": [2, 6]})
    assert fit.coef.index.tolist() == ["x", "a:(0, 2]", "a:(2, 6]", "a:(6, inf)"]
    hazard = fit.predict({"x": [0.0, 0.0], "a": [0, 1]}, [2, 6, 12], "cumulative_hazard").estimate
    steps = np.diff(hazard.to_numpy().reshape(2, 3), prepend=0)
    close(np.log(steps[1] / steps[0]), fit.coef.iloc[1:], 1e-10)


def test_errors_of_predictions_equal_finite_differences(cohort):
    def estimates(weights):
        fit = jaxcr.cox(PLAIN, cohort, weights=weights, cluster="block", combine={2: [2, 3]})
        return fit.predict(NEW, [2, 6, 12]), fit.standardize("a", [2, 6, 12])

    cohort["block"] = cohort.index % 12
    expected = errors_by_differences(
        lambda w: np.concatenate([x.estimate for x in estimates(w)]), cohort["w"], cohort["block"]
    )
    close(np.concatenate([x.tidy()["std_error"] for x in estimates(cohort["w"])]), expected)


def test_standardized_risks(cohort):
    fit = jaxcr.cox("Surv(time, event) ~ x + a", cohort, ties="breslow")
    curves = fit.standardize("a", ASKED["time"])
    each = [
        fit.predict(cohort.assign(a=a), ASKED["time"]).estimate.groupby(["cause", "time"]).mean()
        for a in (0, 1)
    ]
    close(curves.estimate, each, 1e-12)
    # riskRegression steps by S(t−)·ΔΛ, which differs by the order of ΔΛ.
    table = curves.tidy().query("cause == 1")
    close(table["estimate"], FROM_R["ate"]["estimate"], 2e-3)
    close(table["std_error"] / FROM_R["ate"]["se"], np.ones(6), 0.03)

    times = np.unique([0, *cohort["time"][cohort["time"] < 0.2]])
    area = curves.at(times).estimate.to_numpy().reshape(6, -1) @ np.diff(times, append=0.2)
    close(curves.time_lost(0.2).estimate, area, 1e-12)


def test_a_replicate_without_the_stratum_has_no_prediction(cohort):
    cohort.loc[cohort.query("event == 1").index[0], "centre"] = 9
    fit = jaxcr.cox(PLAIN, cohort, cause=1, strata="centre")
    with pytest.warns(UserWarning, match="replicates failed"):
        boot = fit.predict(NEW.assign(centre=9), [2, 6, 50], "cumulative_hazard").bootstrap(20)
    assert boot.failed == sum(
        9 not in cohort["centre"].to_numpy()[boot.indices(b)] for b in range(20)
    )


def test_far_predictions_stay_coherent(cohort):
    risks = jaxcr.cox(PLAIN, cohort).predict({"x": [30, -5000.0], "a": [1, 0]}, [2, 6, 12]).estimate
    risks = risks.to_numpy().reshape(2, 3, 3)
    assert (np.diff(risks) >= 0).all()
    assert (risks.sum(1) <= 1 + 1e-15).all()
    close(risks[0].sum(0), np.ones(3))


def test_new_data_reuse_categories_and_knots(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ bs(x, df=4) + g + C(centre)", cohort, cause=1)
    together = fit.predict(cohort.head(4), 6, "conditional").estimate
    close(fit.predict(cohort.iloc[[2]], 6, "conditional").estimate, together.iloc[2], 1e-12)
    for change, levels in (({"g": "s"}, "'p', 'q', 'r'"), ({"centre": 7}, "1, 2, 3")):
        with pytest.raises(ValueError, match=f"has not seen. Its levels are {levels}"):
            fit.predict(cohort.head(1).assign(**change), 6, "conditional")


def test_requests_that_the_model_cannot_meet(cohort):
    fit = jaxcr.cox(PLAIN, cohort, cause=1)
    for call, message in [
        (lambda: fit.predict(NEW, 1), "without cause="),
        (lambda: fit.predict(NEW, 1, "hazard"), "cumulative_hazard"),
        (lambda: fit.predict(NEW, -1, "conditional"), "not negative"),
        (lambda: fit.predict(NEW[["x"]], 1, "conditional"), "no column 'a'"),
        (lambda: fit.predict(cohort, np.arange(1e7), "conditional"), "GB of memory"),
        (fit.compare_causes, "at least two"),
        (lambda: fit.residuals("deviance"), "must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plain_proportionality_test_warns_of_weights(cohort):
    fit = jaxcr.cox(PLAIN, cohort, cause=1, weights="w")
    with pytest.warns(UserWarning, match="robust=True"):
        fit.check_proportional()
    scaled = jaxcr.cox(PLAIN, cohort, cause=1, weights=100 * cohort["w"])
    close(
        scaled.check_proportional(robust=True)["statistic"],
        fit.check_proportional(robust=True)["statistic"],
    )


@pytest.mark.parametrize(("gap", "is_by_hand"), [(1, True), (30, False)])
def test_delayed_entry_by_hand_is_the_general_route(cohort, monkeypatch, gap, is_by_hand):
    """Subtracting late entrants of far higher risk would leave no digits, so JAX takes those."""
    is_late = cohort["months"] > 8
    rows = cohort.assign(entry=is_late * (4 + cohort["a"]), lift=gap * is_late)

    def tables():
        formula = "Surv(entry, months, event) ~ x + a + offset(lift)"
        fit = jaxcr.cox(formula, rows.query("months > 0"), cause=1, weights="w")
        hazard = fit.predict({"x": 0, "a": 1, "lift": 0}, [3, 12], "cumulative_hazard")
        return fit.model.causes[0].plain_derivatives is not None, fit.tidy(), hazard.tidy()

    by_hand, *ours = tables()
    monkeypatch.setattr(Routes, "_closed_form", lambda _: None)
    assert by_hand == is_by_hand
    for pair in zip(ours, tables()[1:], strict=True):
        same_tables(*pair, 1e-8)
