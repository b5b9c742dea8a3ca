"""The articles' tables, from data that the project may not hold."""

import numpy as np
import pytest

import jaxcr
from tests.support import EXPECTED, close

LAU = "Surv(time, event) ~ idu + age + black + cd4"


@pytest.mark.parametrize(
    ("model", "name", "article"),
    [
        (jaxcr.cox, "cox_efron", [0.67, 0.57, 0.80, 1.71, 1.37, 2.13]),
        # The article prints 1.62 for the limit that R and jaxcr both put at 1.6146.
        (jaxcr.fine_gray, "fine_gray", [0.60, 0.50, 0.71, 2.01, 1.61, 2.51]),
    ],
)
def test_lau_table_4_proportional_models(wihs, model, name, article):
    fit = model(LAU, wihs)
    for cause in (1, 2):
        expected = EXPECTED["wihs"][f"cause{cause}"][name]
        close([*fit.coef[cause], *fit.se[cause]], [*expected["coef"], *expected["se"]])
    table = fit.tidy(exponentiate=True).query("term == 'idu'")
    close(table[["estimate", "conf_low", "conf_high"]].round(2), article, 1e-12)


def test_lau_table_4_mixture(wihs):
    wihs = wihs.assign(age=(wihs["age"] - 36) / 10, cd4=wihs["cd4"] - 3.5)
    fit = jaxcr.mixture(LAU, wihs, dists={1: "lognormal", 2: "gengamma"})
    expected = EXPECTED["wihs"]["mixture"]
    estimate, error = (
        np.array([x.get(key, 0) for x in expected["parameters"]]) for key in ("est", "se")
    )
    estimate[[1, 7, 13]] = np.log([estimate[1] / estimate[0], estimate[7], estimate[13]])
    order = [6, 8, 9, 10, 11, 7, 1, 2, 3, 4, 5, 12, 15, 16, 17, 18, 13, 14]
    close(fit.loglik, expected["loglik"], 1e-5)
    close(fit.coef, estimate[order], 1e-4)
    close(fit.se / error[order], np.ones(18), 0.01)
    assert fit.hazard_ratio("idu").estimate.round(3).tolist() == [0.706, 1.775, 0.604, 2.029]


def test_varadhan_table_3(prostate):
    formula = "Surv(dtime, cause) ~ treated"
    assert prostate["cause"].value_counts()[["cancer", "cardiovascular", "other"]].tolist() == [
        149,
        139,
        56,
    ]
    close(
        jaxcr.cox(formula, prostate, combine={"any": ["cancer", "cardiovascular", "other"]}).coef,
        -0.1977648,
    )
    close(jaxcr.cox(formula, prostate).coef, [-0.4233452, 0.1901962, -0.5696946])
    # crr with gtol=1e-13. Its default stops short, at -0.4335225, 0.3008606 and -0.5229187.
    close(jaxcr.fine_gray(formula, prostate).coef, [-0.4335237, 0.3008607, -0.5229331])
    close(jaxcr.gray_test(formula, prostate)["statistic"], [6.580741, 3.276148, 3.458128])
