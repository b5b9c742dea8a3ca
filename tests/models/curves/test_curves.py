import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr import core
from tests.support import ASKED, close, formula, keywords, r_cases, repeated, same_tables

BY_ARM = "Surv(months, event) ~ a"


def curves_of(times, events, **options):
    return jaxcr.cuminc("Surv(t, e) ~ 1", {"t": times, "e": events}, **options)


@r_cases("survfit")
def test_survfit(cohort, case):
    curves, times = jaxcr.cuminc(formula(case, "a"), cohort, **keywords(case)), ASKED[case["time"]]
    table = pd.concat([curves.survival(times).tidy(), curves.at(times).tidy()]).sort_values(
        "group", kind="stable"
    )
    close(table["estimate"], case["pstate"])
    close(table["std_error"], case["se"])


@r_cases("cuminc")
def test_cmprsk(cohort, case):
    table = (
        jaxcr.cuminc(formula(case, "a"), cohort, variance="aalen").at(ASKED[case["time"]]).tidy()
    )
    close(table["estimate"], case["estimate"], 1e-10)
    close(table["std_error"] ** 2, case["variance"], 1e-10)


@r_cases("kaplan_meier")
def test_conditional_risk_time_lost_and_numbers_at_risk(cohort, case):
    times = ASKED[case["time"]]
    conditional = jaxcr.cuminc(formula(case, "a"), cohort, conditional=True)
    table = conditional.at(times).tidy().query("cause == 1")
    close([*(1 - table["estimate"]), *table["std_error"]], [*case["surv"], *case["se"]])
    assert "Kaplan–Meier" in str(conditional.contrast(times))
    curves = jaxcr.cuminc(formula(case, "a"), cohort)
    close(curves.time_lost(times[-1]).estimate, case["time_lost"])
    assert curves.risk_table(times)["at_risk"].tolist() == case["at_risk"]


@pytest.mark.parametrize(
    ("times", "events", "asked", "expected"),
    [
        ([1, 1, 2, 3], [1, 2, 1, 0], [1, 2], [0.25, 0.5, 0.25, 0.25]),
        ([3, 1, 2, 1], [0, 2, 1, 1], [1, 2], [0.25, 0.5, 0.25, 0.25]),
        ([0, 2, 3, 5, 7], [1, 2, 1, 0, 1], [0, 4, 7], [0.2, 0.4, 0.8, 0, 0.2, 0.2]),
        ([1, 2, 3, 4], [1, 2, 1, 2], [4, 99], [0.5] * 4),
        ([1, 2, 3], [0, 0, 0], [1, 3], [0, 0]),
        ([1, 2, 3], [1, 0, 0], [3, 3.5], [1 / 3, np.nan]),
        (np.float32([0.3, 0.5, 1]), [1, 0, 0], [0.3], [1 / 3]),
        ([0.1 + 0.2, 0.3, 1], [1, 0, 0], [0.3], [1 / 3]),
    ],
)
def test_by_hand(times, events, asked, expected):
    table = curves_of(times, events).at(asked).tidy()
    close(table["estimate"], expected, 1e-14)
    assert table["std_error"].isna().equals(table["estimate"].isna())


@pytest.mark.parametrize("variance", ["influence", "aalen"])
def test_a_curve_that_reaches_one(variance):
    table = curves_of([2, 4, 6], [1, 1, 1], variance=variance).at([1, 6]).tidy()
    assert table["estimate"].tolist() == [0, 1]
    assert np.isfinite(table.iloc[:, 3:].to_numpy()).all()


def test_a_group_without_a_cause_has_a_zero_curve(cohort):
    cohort.loc[(cohort["a"] == 1) & (cohort["event"] == 2), "event"] = 0
    table = jaxcr.cuminc(BY_ARM, cohort).tidy().query("group == 1")
    assert table.groupby("cause").size().nunique() == 1
    assert not table.query("cause == 2").iloc[:, 3:].to_numpy().any()


def test_the_risk_table_adds_up(cohort):
    table = jaxcr.cuminc(BY_ARM, cohort).risk_table([0, 3.5, 1000])
    assert table.iloc[:, 2:].sum(axis=1).tolist() == np.repeat(np.bincount(cohort["a"]), 3).tolist()


@pytest.mark.parametrize("seed", range(8))
def test_curves_are_monotone_and_sum_with_survival_to_one(seed):
    rng = np.random.default_rng(seed)
    times = rng.exponential(size=300).round(1 if seed % 2 else 6)
    curves = curves_of(times, rng.integers(0, 4, 300), weights=rng.lognormal(0, 2, 300))
    table = curves.tidy()
    risks = table["estimate"].to_numpy().reshape(3, -1)
    assert (np.diff(risks) >= 0).all()
    close(
        risks.sum(0) + curves.survival(table["time"].unique()).estimate,
        np.ones(risks.shape[1]),
        1e-12,
    )
    assert ((table["conf_low"] >= 0) & (table["conf_high"] <= 1)).all()


def test_counts_equal_repeated_rows(cohort):
    cohort = cohort.head(140)
    for variance in ("influence", "aalen"):
        counted = jaxcr.cuminc(BY_ARM, cohort, counts="k", variance=variance)
        long = jaxcr.cuminc(BY_ARM, repeated(cohort), variance=variance)
        for result in (
            lambda x: x.tidy(),
            lambda x: x.risk_table([1, 5]),
            lambda x: x.time_lost(6).tidy(),
            lambda x: x.contrast(6, "ratio").tidy(),
            lambda x: x.at(6).bootstrap(20, scheme="bayesian").tidy(),
        ):
            same_tables(result(counted), result(long))


@pytest.mark.parametrize("measure", ["difference", "ratio", "nnt"])
def test_quick_errors_of_contrasts_equal_the_general_engine(cohort, measure):
    curves = jaxcr.cuminc("Surv(entry, time, event) ~ g", cohort, weights="w")
    contrast = curves.contrast([1, 2], measure, cause=2, reference="q")
    risks = curves.at([1, 2]).estimate.xs(2, level="cause")
    own, base = risks[["p", "r"]].to_numpy(), np.tile(risks["q"], 2)
    close(
        contrast.estimate,
        {"difference": own - base, "ratio": own / base, "nnt": 1 / (own - base)}[measure],
        1e-10,
    )
    general = jaxcr.derive(lambda x: x, contrast).tidy()["std_error"]
    close(contrast.tidy()["std_error"] / general, np.ones(4), 1e-9)


def test_event_free_time_is_the_area_under_kaplan_meier(cohort):
    model = "Surv(entry, time, event) ~ a"
    curves = jaxcr.cuminc(model, cohort, weights="w")
    merged = jaxcr.cuminc(model, cohort, weights="w", combine={"any": [1, 2, 3]})
    free, lost = curves.time_free(2).tidy(), merged.time_lost(2).tidy()
    close(free["estimate"], 2 - lost["estimate"], 1e-12)
    close(free["std_error"], lost["std_error"], 1e-12)
    close(curves_of([1, 2, 3, 4], [1, 2, 0, 0]).time_free(4).estimate, [1 + 3 / 4 + 2 / 2], 1e-12)
    assert curves_of([1, 2, 3, 4], [1, 2, 0, 0]).time_free(5).estimate.isna().all()
    with pytest.raises(ValueError, match="every cause"):
        jaxcr.cuminc(model, cohort, conditional=True).time_free(2)


def test_survival_and_its_mean_are_contrasted_at_each_time_and_from_a_start(cohort):
    curves = jaxcr.cuminc(BY_ARM, cohort, start=1)
    for measure, each in [("survival", curves.survival), ("time_free", curves.time_free)]:
        table = curves.contrast([12, 6], measure, reference=1).tidy()
        arms = [each(x).tidy() for x in (12, 6)]
        close(table["estimate"], [-np.diff(x["estimate"]) for x in arms], 1e-12)
        close(table["std_error"], [np.hypot(*x["std_error"]) for x in arms], 1e-12)
        with pytest.raises(ValueError, match="Leave out cause="):
            curves.contrast(6, measure, cause=1)
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort)
    for model in (fit.standardize("a", 6), fit.standardize("a", 6, separable=1)):
        risks = model.contrast(6).estimate.to_numpy().reshape(-1, 3)
        close(model.contrast(6, "survival").estimate, -risks.sum(1), 1e-12)


def test_log_log_limits(cohort):
    row = jaxcr.cuminc(BY_ARM, cohort).at(6).tidy().iloc[0]
    reach = 1.959964 * row["std_error"] / (row["estimate"] * -np.log(row["estimate"]))
    close(row[["conf_low", "conf_high"]], row["estimate"] ** np.exp([reach, -reach]))


def test_two_grouping_columns_and_composite_end_points(cohort):
    curves = jaxcr.cuminc("Surv(months, event) ~ a + g", cohort, combine={"any": [1, 2, 3]})
    risks = curves.at(6).estimate
    assert risks.index[:2].tolist() == [("a=0, g=p", "any", 6), ("a=0, g=q", "any", 6)]
    close(
        risks, 1 - jaxcr.cuminc("Surv(months, event) ~ a + g", cohort).survival(6).estimate, 1e-12
    )


def test_the_core_counts_causes_that_it_does_not_report(x64):
    curves = core.aalen_johansen(core.risk_sets([1, 2, 3, 4], [3, 1, 0, 1]), n_causes=1)
    close(curves.incidence[0, 1:4], [0, 0.25, 0.75], 1e-14)


def test_a_gap_before_late_entry_is_warned_of():
    with pytest.warns(UserWarning, match="Nobody is left at risk at time 1,"):
        jaxcr.cuminc("Surv(s, t, e) ~ 1", {"s": [0, 2, 2], "t": [1, 3, 4], "e": [1, 1, 0]})


def test_bad_requests(cohort):
    curves = jaxcr.cuminc(BY_ARM, cohort)
    for call, message in [
        (lambda: jaxcr.cuminc(BY_ARM, cohort, variance="aalen", weights="w"), "unweighted"),
        (lambda: jaxcr.cuminc("Surv(time, event) ~ x", cohort), "continuous"),
        (lambda: curves.contrast(1, reference=2), "no group 2"),
        (lambda: curves.contrast(1, "odds"), "must be one of"),
        (lambda: curves.at("soon"), "must be a number"),
        (lambda: curves.tidy(level=95), "between 0 and 1"),
        (lambda: curves_of([1, 2], [1, 0]).contrast(1), "two groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_ratios_of_zero_and_infinity():
    data = {"t": [1, 2, 3, 4, 9] * 4 + [3, 4, 5, 6, 9] * 4, "e": [1, 1, 1, 1, 0] * 8}
    curves = jaxcr.cuminc("Surv(t, e) ~ g", data | {"g": np.repeat([1, 0], 20)})
    zero = curves.contrast(2, "ratio", reference=1).tidy()
    assert zero["estimate"][0] == 0
    assert zero[["std_error", "conf_low", "conf_high", "p_value"]].isna().all(axis=None)

    with pytest.warns(UserWarning, match="replicates are infinite"):
        bands = curves.contrast([2, 3, 6], "ratio").bootstrap(400).bands()
    close(
        bands.iloc[2][["conf_low", "conf_high"]],
        curves.contrast(6, "ratio").bootstrap(400).bands()[["conf_low", "conf_high"]],
        1e-12,
    )


def test_equal_risks_have_an_infinite_number_needed_to_treat():
    data = {"t": [*range(1, 11), *[1] * 3, *[10] * 7], "e": ([1] * 3 + [0] * 7) * 2}
    curves = jaxcr.cuminc("Surv(t, e) ~ g", data | {"g": np.repeat([0, 1], 10)})
    assert curves.contrast(3, "nnt").estimate.tolist() == [np.inf]


def test_no_more_time_is_lost_than_there_is():
    curves = jaxcr.cuminc("Surv(t, e) ~ 1", {"t": [1, 1, 1, 9], "e": [1, 1, 1, 0]})
    close(curves.time_lost(9).tidy()[["estimate", "conf_high"]], [6, 9])


def test_bca_counts_replicates_that_tie_with_a_risk_as_half():
    curves = jaxcr.cuminc("Surv(t, e) ~ 1", {"t": np.arange(1, 41), "e": [1] * 3 + [2] * 37})
    limits = curves.at(3).bootstrap(4000).tidy(method="bca")[["conf_low", "conf_high"]]
    close(limits.head(1), [1 / 40, 8 / 40])
