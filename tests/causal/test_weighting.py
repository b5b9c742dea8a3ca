import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import (
    ASKED,
    FROM_R,
    ROWS,
    close,
    errors_by_differences,
    r_cases,
    repeated,
    same_tables,
)

BY_ARM, TIMES = "Surv(months, event) ~ a", ASKED["months"]


@r_cases("iptw")
def test_glm_with_survfit_and_coxph(cohort, case):
    weights = jaxcr.iptw("a ~ x + z", cohort, estimand=case["estimand"])
    close(weights.values.iloc[ROWS], case["weights"])
    close(
        jaxcr.cuminc(BY_ARM, cohort, weights=weights).at(TIMES).estimate,
        np.reshape(case["pstate"], (2, 4, 3))[:, 1:],
    )
    fixed = jaxcr.cox(BY_ARM, cohort, cause=1, weights=weights.values)
    close([*fixed.coef, *fixed.se], [*case["coef"], *case["se"]])


def test_three_treatments(cohort):
    weights = jaxcr.iptw("g ~ x + z", cohort, stabilize=False)
    close(weights.propensity.iloc[ROWS], FROM_R["multinomial"])
    close(
        1 / weights.values[cohort["g"] == "r"], weights.propensity["r"][cohort["g"] == "r"], 1e-12
    )
    assert weights.balance()["group"].tolist() == ["q", "q", "r", "r"]
    with pytest.raises(ValueError, match="needs two treatments"):
        jaxcr.iptw("g ~ x + z", cohort, estimand="att")


def test_trimming_effective_size_and_balance(cohort):
    trimmed = jaxcr.iptw("a ~ x + z", cohort, stabilize=False, trim=(0.3, 0.8))
    score = trimmed.propensity.clip(0.3, 0.8)
    close(trimmed.values, np.where(cohort["a"], 1 / score, 1 / (1 - score)), 1e-12)
    close(
        trimmed.effective_size,
        trimmed.values.groupby(cohort["a"]).agg(lambda w: w.sum() ** 2 / (w @ w)),
    )
    # Overlap weights balance the model's own covariates exactly.
    table, by_arm = (
        jaxcr.iptw("a ~ x + z", cohort, estimand="overlap").balance(),
        cohort.groupby("a")[["x", "z"]],
    )
    close(table["after"], [0, 0], 1e-9)
    close(table["before"], by_arm.mean().diff().iloc[1] / np.sqrt(by_arm.var().mean()), 1e-12)


def test_censoring_weights(cohort):
    curves = jaxcr.cuminc(
        BY_ARM, cohort, weights=jaxcr.iptw("a ~ x + z", cohort), censoring="x + z"
    )
    close(curves.at(TIMES).estimate, np.reshape(FROM_R["censoring_weights"], (2, 4, 3))[:, 1:])


PIPELINES = {
    "censoring": lambda data, **more: jaxcr.cuminc(
        "Surv(entry_months, months, event) ~ a", data, censoring="x + z", **more
    ).contrast(TIMES),
    "cox": lambda data, **more: jaxcr.cox(BY_ARM, data, cause=1, ties="breslow", **more),
    "mixture": lambda data, **more: jaxcr.mixture(BY_ARM, data, dists="exponential", **more),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_errors_allow_for_every_stage(cohort, name):
    def pipeline(counts):
        weights = jaxcr.iptw("a ~ x + z", cohort, counts=counts)
        return PIPELINES[name](cohort, weights=weights, counts=counts, cluster="block")

    # Large counts let a row's weight move by a small fraction in every stage at once.
    cohort["block"], counts = cohort.index % 10, np.full(300, 10_000.0)
    expected = errors_by_differences(
        lambda x: pipeline(x.round()).estimate, counts, cohort["block"], 1e-4
    )
    close(pipeline(counts).tidy()["std_error"], expected)


@pytest.mark.parametrize(
    "analysis", [PIPELINES["censoring"], lambda data, **more: jaxcr.fine_gray(BY_ARM, data, **more)]
)
def test_a_replicate_refits_every_stage(cohort, analysis):
    def pipeline(data):
        with pytest.warns(UserWarning, match="Dropped"):
            return analysis(data, weights=jaxcr.iptw("a ~ x + z", data), missing="drop")

    cohort.loc[:15, "months"] = np.nan  # these rows still inform the propensity
    boot = pipeline(cohort).bootstrap(3)
    for b in range(3):
        close(boot.replicates.loc[b], pipeline(cohort.iloc[boot.indices(b)]).estimate, 1e-5)


def test_quick_errors_of_curves_equal_the_general_engine_and_repeated_rows(cohort):
    cohort = cohort.head(140)
    curves = jaxcr.cuminc(
        BY_ARM, cohort, counts="k", weights=jaxcr.iptw("a ~ x + z", cohort, counts="k")
    )
    for quick in (curves.at(TIMES), curves.survival(TIMES)):
        close(
            quick.tidy()["std_error"], jaxcr.derive(lambda x: x, quick).tidy()["std_error"], 1e-10
        )
    long = repeated(cohort)
    same_tables(
        curves.tidy(), jaxcr.cuminc(BY_ARM, long, weights=jaxcr.iptw("a ~ x + z", long)).tidy()
    )


def test_positivity_warnings(cohort):
    strong = cohort.assign(a=(3 * cohort["x"] + cohort["w"] > 1.5).astype(int))
    with pytest.warns(UserWarning, match=r"positivity.*largest weights are [\d.]+ \(index \d+\)"):
        jaxcr.iptw("a ~ x + z", strong)
    with pytest.warns(UserWarning, match="'x' predicts 'x > 0' perfectly"):
        jaxcr.iptw("x > 0 ~ x + z", cohort, estimand="overlap")


def test_weights_from_other_rows_are_refused(cohort):
    weights = jaxcr.iptw("a ~ x + z", cohort)
    for other in (cohort[1:], cohort[::-1].reset_index(drop=True)):
        with pytest.raises(ValueError, match="estimated on other rows"):
            jaxcr.cuminc(BY_ARM, other, weights=weights)
    with pytest.raises(ValueError, match="same counts"):
        jaxcr.cuminc(BY_ARM, cohort, weights=weights, counts="k")


@pytest.mark.parametrize("term", ["g", "C(g, ref='q')", "C(g, Sum)"])
def test_balance_has_a_row_for_every_level(cohort, term):
    weights = jaxcr.iptw(f"a ~ x + {term}", cohort)
    table = weights.balance().set_index("term").filter(regex=r"\[(T\.)?[pqr]\]", axis=0)
    dummies = pd.get_dummies(cohort["g"], dtype=float)
    shares = dummies.groupby(cohort["a"]).mean()
    deviation = np.sqrt((shares * (1 - shares)).mean())
    close(table["before"], shares.diff().iloc[1] / deviation, 1e-12)
    weighted = dummies.mul(weights.values, axis=0).groupby(cohort["a"]).sum()
    after = weighted.div(weighted.sum(axis=1), axis=0).diff().iloc[1] / deviation
    close(table["after"], after, 1e-12)


def test_split_rows_count_once_with_id(cohort):
    whole = cohort[:150].assign(person=range(150), start=0.0)
    long = whole[whole["months"] > 4]
    split = pd.concat([long.assign(months=4, event=0), whole], ignore_index=True)
    split.loc[len(long) :, "start"] = np.where(whole["months"] > 4, 4.0, 0)
    formula, results = "Surv(start, months, event) ~ x + a", []
    for data in (whole, split):
        weights = jaxcr.iptw("a ~ ns(x, 2)", data, id="person")
        fit = jaxcr.cox(formula, data, weights=weights, id="person", cause=1, ties="breslow")
        results.append([fit.tidy(), weights.balance(), weights.effective_size.to_frame()])
    for first, second in zip(*results, strict=True):
        pd.testing.assert_frame_equal(first, second, rtol=1e-7)
    with pytest.raises(ValueError, match="Pass their id= here too"):
        jaxcr.cox(formula, split, weights=weights)
    with pytest.raises(ValueError, match="'start' changes within an id"):
        jaxcr.iptw("a ~ x + start", split, id="person")
    with pytest.warns(UserWarning, match="pass the same id= to iptw"):
        jaxcr.cox(formula, split, weights=jaxcr.iptw("a ~ x + z", split), id="person")
