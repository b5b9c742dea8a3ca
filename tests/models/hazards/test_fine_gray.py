import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcr
from tests.support import (
    ASKED,
    EXPECTED,
    FROM_R,
    NEW,
    close,
    direct_loglik,
    direct_tails,
    errors_by_differences,
    formula,
    r_cases,
    same_tables,
)

PLAIN = "Surv(months, event) ~ x + a"


@r_cases("crr")
def test_crr(cohort, case):
    groups = "centre" if case["groups"] else None
    fit = jaxcr.fine_gray(formula(case), cohort, cause=case["cause"], censoring_groups=groups)
    close([*fit.coef, fit.loglik], [*case["coef"], case["loglik"]])
    # With groups, crr sums the censoring term over each group's own events only.
    close(fit.se / case["se"], [1, 1], 2e-3 if groups else 1e-6)
    close(fit.predict(NEW, ASKED[case["time"]]).estimate, case["cif"])
    close(fit.residuals("schoenfeld").groupby("time").sum().head(8), case["schoenfeld_by_time"])


@r_cases("crr_varying")
def test_crr_with_cov2(cohort, case, tmp_path):
    for name, form in {"steps": ASKED[case["time"]][:2], "smooth": jnp.log}.items():
        fit = jaxcr.fine_gray(formula(case), cohort, cause=1, time_varying={"a": form})
        close([*fit.coef, *fit.se], [*case[name]["coef"], *case[name]["se"]])
    close(fit.predict(NEW, ASKED[case["time"]]).estimate, case["cif"])
    fit.save(tmp_path / "model.json", times=ASKED[case["time"]])
    close(jaxcr.load(tmp_path / "model.json").predict(NEW)["estimate"], case["cif"])


@pytest.mark.parametrize("time", ["time", "months"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fine_gray", {}),
        ("cluster_pair", {"cluster": "pair"}),
        ("strata_centre_censoring_by_centre", {"strata": "centre", "censoring_groups": "centre"}),
        ("strata_pair_cluster_pair", {"strata": "pair", "cluster": "pair"}),
    ],
)
def test_crrsc(clustered, time, name, options):
    fit = jaxcr.fine_gray(f"Surv({time}, event) ~ x1 + x2 + x3 + x4", clustered, cause=1, **options)
    expected = EXPECTED["clustered"][time][name]
    close([*fit.coef, *fit.se], [*expected["coef"], *expected["se"]])


def test_delayed_entry(cohort):
    fit = jaxcr.fine_gray("Surv(entry, time, event) ~ x + a", cohort, cause=1)
    close(fit.coef, FROM_R["finegray_entry"])
    at_zero = jaxcr.fine_gray("Surv(zero, months, event) ~ x + a", cohort.assign(zero=0), cause=1)
    same_tables(at_zero.tidy(), jaxcr.fine_gray(PLAIN, cohort, cause=1).tidy())


def test_weights_solve_the_direct_likelihood(cohort):
    time, event, weights = (cohort[name].to_numpy() for name in ("months", "event", "w"))
    tails, design = direct_tails(time, event, weights), cohort[["x", "a"]].to_numpy()
    found = optimize.minimize(
        lambda b: -direct_loglik(design @ b, time, event, weights, tails=tails),
        [0, 0],
        jac="3-point",
        tol=1e-7,
    )
    close(jaxcr.fine_gray(PLAIN, cohort, cause=1, weights="w").coef, found.x)


def test_errors_of_a_combined_design_equal_finite_differences(cohort):
    # Without censoring, crr's convention for differentiating G drops out and equality is exact.
    cohort = cohort.assign(block=cohort.index % 12, event=cohort["event"].replace(0, 3))

    def estimates(weights):
        fit = jaxcr.fine_gray(
            "Surv(entry, time, event) ~ x + a",
            cohort,
            cause=1,
            weights=weights,
            cluster="block",
            strata="centre",
            censoring_groups="g",
            time_varying={"a": [0.5]},
        )
        return fit, fit.predict(NEW, [0.3, 1])

    expected = errors_by_differences(
        lambda w: np.concatenate([x.estimate for x in estimates(w)]), cohort["w"], cohort["block"]
    )
    close(np.concatenate([x.tidy()["std_error"] for x in estimates(cohort["w"])]), expected)


def test_both_forms_of_time_variation_agree_in_a_combined_design(cohort):
    options = {"cause": 1, "strata": "centre", "censoring_groups": "g", "weights": "w"}
    steps, smooth = (
        jaxcr.fine_gray(
            "Surv(entry_months, months, event) ~ x + a", cohort, time_varying={"a": form}, **options
        )
        for form in ([6], lambda t: t > 6)
    )
    close(steps.coef, [*smooth.coef.iloc[:2], smooth.coef.iloc[1:].sum()])
    close(steps.se.iloc[:2], smooth.se.iloc[:2])


def test_residuals_add_up(cohort):
    fit = jaxcr.fine_gray(PLAIN, cohort, cause=1)
    martingale = fit.residuals("martingale")
    close(martingale @ cohort[["x", "a"]].assign(one=1), [0, 0, 0], 1e-8)
    close(fit.residuals("score").sum(), [0, 0], 1e-8)


def test_incidences_that_sum_past_one_are_warned_of(cohort):
    fit = jaxcr.fine_gray(PLAIN, cohort)
    with pytest.warns(UserWarning, match="sum to as much as"):
        fit.predict({"x": [25.0], "a": [0]}, ASKED["months"])
    with pytest.raises(ValueError, match="Use cox or mixture"):
        fit.predict(NEW, 2, "survival")
