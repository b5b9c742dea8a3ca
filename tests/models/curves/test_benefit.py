import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import close

BY_ARM = "Surv(time, event) ~ arm"


def lesko():
    rows = [
        (0, "remission", 13),
        (0, "toxicity", 1),
        (0, "censored", 86),
        (1, "remission", 54),
        (1, "toxicity", 39),
        (1, "censored", 7),
    ]
    data = pd.DataFrame(rows, columns=["arm", "event", "n"])
    curves = jaxcr.cuminc(
        BY_ARM, data.assign(time=np.where(data["event"] == "censored", 2, 1)), counts="n"
    )
    return curves.contrast(2, cause="remission"), curves.contrast(2, cause="toxicity")


def test_leskos_counts():
    benefit, harm = lesko()
    close([*benefit.estimate, *harm.estimate], [0.41, 0.38], 1e-12)
    result = jaxcr.benefit_risk(benefit, harm, seriousness=2)
    close(result.estimate, [1 / 0.41, 1 / 0.38, 0.41 / 0.38, 0.41 - 0.76], 1e-10)
    assert round(result.estimate["ratio"], 2) == 1.08
    close(jaxcr.benefit_risk(benefit, harm, prevents=True).estimate["net_benefit"], -0.79, 1e-12)


def test_joint_intervals_allow_for_the_correlation():
    result = jaxcr.benefit_risk(*lesko())
    table = result.tidy().set_index("measure")
    # Multinomial variances of the two differences, and their covariance.
    gain, loss = (0.13 * 0.87 + 0.54 * 0.46) / 100, (0.01 * 0.99 + 0.39 * 0.61) / 100
    cross = -(0.13 * 0.01 + 0.54 * 0.39) / 100
    close(table["std_error"]["net_benefit"] ** 2, gain + loss - 2 * cross, 1e-12)
    limits = table.loc["ratio", ["conf_low", "conf_high"]].to_numpy(float)
    close(
        (0.41 - limits * 0.38) / np.sqrt(gain - 2 * limits * cross + limits**2 * loss),
        [1.959964, -1.959964],
    )
    resampled = result.bootstrap(4000).tidy()[["conf_low", "conf_high"]]
    close(resampled.head(3).to_numpy() / table[["conf_low", "conf_high"]].head(3), np.ones(6), 0.05)


def test_an_interval_that_spans_no_difference_passes_through_infinity(cohort):
    curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort)
    benefit, harm = curves.contrast(6, cause=2), curves.contrast(6, cause=3)
    difference = harm.tidy().iloc[0]
    assert difference["conf_low"] < 0 < difference["conf_high"]
    result, nnt = jaxcr.benefit_risk(benefit, harm), curves.contrast(6, "nnt", cause=3)
    limits = nnt.tidy()[["conf_low", "conf_high", "conf_beyond"]].to_numpy().ravel()
    close(np.sort(1 / limits), [difference["conf_low"], 0, difference["conf_high"]], 1e-12)
    for table in (
        nnt.tidy(),
        nnt.bootstrap(300).tidy(),
        result.tidy()[1:3],
        result.bootstrap(300).tidy()[1:3],
    ):
        assert np.isinf(table[["conf_low", "conf_high"]]).any(axis=1).all()
        assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()


def test_conditional_and_unconditional_risks_can_disagree():
    arm = np.arange(4000) % 2
    rates = np.where(arm[:, None], [2.4, 1.5], [0.2, 0.01])
    trial = {**jaxcr.simulate.cause_specific(rates, end=1, seed=1), "arm": arm}
    ratios = {}
    for conditional in (False, True):
        curves = jaxcr.cuminc(BY_ARM, trial, conditional=conditional)
        result = jaxcr.benefit_risk(curves.contrast(1, cause=1), curves.contrast(1, cause=2))
        ratios[conditional] = result.estimate["ratio"]
    assert ratios[True] < 1 < ratios[False]


def test_semi_competing_events_come_from_two_outcomes_on_the_same_rows(cohort):
    first = jaxcr.cuminc("Surv(months, event) ~ a", cohort).contrast(6, cause=1)
    other = cohort.assign(event=cohort["event"] == 2)
    second = jaxcr.cuminc("Surv(months, event) ~ a", other, conditional=True).contrast(6)
    result = jaxcr.benefit_risk(first, second)
    expected = jaxcr.derive(lambda x, y: x - y, first, second).tidy()["std_error"]
    close(result.tidy()["std_error"].iloc[3], expected, 1e-12)
    with pytest.raises(ValueError, match="same rows"):
        jaxcr.benefit_risk(first, jaxcr.cuminc("Surv(months, event) ~ a", other[1:]).contrast(6))
    with pytest.raises(ValueError, match="must be a risk difference"):
        jaxcr.benefit_risk(
            first, jaxcr.cuminc("Surv(months, event) ~ a", other).contrast(6, "ratio")
        )
