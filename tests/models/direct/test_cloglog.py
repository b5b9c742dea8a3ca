"""The complementary log-log link of `risk_regression`."""

import json

import jax
import mpmath
import numpy as np
from scipy.optimize import fsolve

import jaxcr
from jaxcr.models.direct import cloglog
from tests.support import NEW, REFERENCE, close, errors_by_differences

FROM_R = json.loads((REFERENCE / "proportional.json").read_text())


def test_the_loss_is_the_exponential_integral(x64):
    etas = np.array([-20, -3, 0, 1, 2.5, 3.6, 3.7, 9])
    with mpmath.workdps(40):
        exact = [float(x + mpmath.euler + mpmath.e1(mpmath.exp(x))) for x in etas]
    close(jax.jit(cloglog.integral)(etas) / np.array(exact), np.ones(8), 1e-13)


def test_it_solves_its_equation_as_glm_does(cohort):
    time, event = cohort["time"].to_numpy(), cohort["event"].to_numpy()
    design, order = np.column_stack([np.ones(300), cohort[["x", "a"]]]), np.argsort(time)

    def risk(eta):
        return 1 - np.exp(-np.exp(eta))

    def solve(w):
        leaving = (w * (event == 0))[order] / np.cumsum(w[order][::-1])[::-1]
        kept = np.cumprod(np.append(1, 1 - leaving[:-1]))[np.argsort(order)]
        outcome = (event == 1) * (time <= 1) / kept
        return fsolve(lambda b: (w * (outcome - risk(design @ b))) @ design, FROM_R["cloglog"])

    fit = jaxcr.risk_regression("Surv(time, event) ~ x + a", cohort, 1, cause=1, link="cloglog")
    close(fit.coef, FROM_R["cloglog"], 1e-7)
    close(fit.se, errors_by_differences(solve, np.ones(300), step=1e-3), 1e-5)
    rows = np.column_stack([np.ones(2), NEW[["x", "a"]]])
    eta, error = rows @ fit.coef, np.sqrt(np.diag(rows @ fit.vcov.to_numpy() @ rows.T))
    table = fit.predict(NEW).tidy()
    close(table[["estimate", "conf_high"]].T, risk(np.array([eta, eta + 1.959964 * error])))
    assert "subdistribution hazard ratio (95% CI)" in str(fit)
