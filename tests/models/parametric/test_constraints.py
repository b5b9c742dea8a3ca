"""`fixed=`, `common=` and `prior=` in `parametric`, against survreg and flexsurv."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import REFERENCE, close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FROM_R = json.loads((REFERENCE / "constraints.json").read_text("utf-8"))["parametric"]
COHORT = pd.read_csv(REFERENCE / "cohort.csv")
COMMON = {"x": [1, 2, 3], "a": [2, 3], "log_scale": [1, 2, 3]}


def parametric(right="x + a", data=COHORT, **options):
    return jaxcr.parametric(f"Surv(time, event) ~ {right}", data, **options)


def ridge(b):
    return -25 * (b[1, "location", "x"] ** 2 + b[1, "location", "a"] ** 2) / 2


def test_common_weibulls_are_those_of_the_stacked_rows():
    found, case = parametric(dists="weibull", common=COMMON), FROM_R["weibull"]
    order = [0, 3, 4, 6, 1, 3, 5, 6, 2, 3, 5, 6]
    close(found.coef, np.array(case["coef"])[order], 1e-8)
    close(found.vcov, np.array(case["vcov"])[np.ix_(order, order)], 1e-7)
    close(found.aic, 14 - 2 * case["loglik"])
    assert jaxcr.likelihood_ratio(found, parametric(dists="weibull"))["df"].tolist() == [5]
    with pytest.raises(ValueError, match="not nested"):
        jaxcr.likelihood_ratio(found, parametric(dists="weibull", common=["a"]))


def test_a_fixed_effect_is_flexsurvs():
    found, case = parametric(cause=1, fixed={(1, "log_hazard", "x"): 0.2}), FROM_R["spline"]
    close(found.coef, np.array(case["coef"])[[0, 4, 5, 1, 2, 3]], 1e-5)
    close(found.se, np.append(case["std_error"], 0)[[0, 5, 4, 1, 2, 3]], 1e-4)
    close(found.aic, case["aic"])


def test_a_prior_is_survregs_ridge_also_in_replicates():
    options, case = {"dists": "weibull", "cause": 1, "prior": ridge}, FROM_R["ridged"]
    found = pickle.loads(pickle.dumps(parametric(**options)))
    close(
        [*found.coef, *found.se, found.loglik], [*case["coef"], *case["std_error"], case["loglik"]]
    )
    drawn = found.bootstrap(2)
    close(
        drawn.replicates.iloc[1],
        parametric(data=COHORT.iloc[drawn.indices(1)], **options).coef,
        1e-5,
    )
    assert found.prior == "function"


def test_a_constraint_settles_a_users_parameters_that_the_data_cannot():
    def weibull(p, t, x):
        return (jnp.log(t) - p["level"] - p["spare"] - x @ p["slopes"]) / jnp.exp(p["log_scale"])

    own = jaxcr.Hazard(
        weibull, {"level": 0.0, "spare": 0.0, "slopes": np.zeros(2), "log_scale": 0.0}
    )
    found, built_in = (
        parametric(dists=own, cause=1, fixed={(1, "spare"): 1}),
        parametric(dists="weibull", cause=1),
    )
    close([found.aic, found.coef["level", "level"] + 1], [built_in.aic, built_in.coef.iloc[0]])

    # Without one it is trained as a network is, and the training heeds the prior and fixed= too.
    def shrunk(b):
        return -25 * (b[1, "slopes", "slopes[0]"] ** 2 + b[1, "slopes", "slopes[1]"] ** 2) / 2

    case = FROM_R["ridged"]
    with pytest.warns(UserWarning, match="no single maximum"):
        found = parametric(
            dists=own, cause=1, prior=shrunk, fixed={(1, "log_scale"): case["coef"][3]}
        )
    close([*found.coef["slopes"], found.loglik], [*case["coef"][1:3], case["loglik"]], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"common": ["spline_2"]}, "differ in their knots"),
        ({"common": ["x"], "dists": {1: "weibull"}}, "another parameter in cause 1"),
        ({"common": ["x"], "dists": "auto"}, "Name the distributions"),
        ({"cause": 1, "fixed": {(1, "spline_1"): -1}}, "no positive hazard"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        parametric(**options)
