"""`fixed=`, `common=`, `prior=`, `by_cause=` and offsets, against direct fits in R."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import jaxcr
from tests.support import REFERENCE, close

FROM_R = json.loads((REFERENCE / "constraints.json").read_text("utf-8"))["mixture"]
DATA, DISTS = pd.read_csv(REFERENCE / "clustered.csv"), {1: "gengamma", 2: "weibull"}
NEW = pd.DataFrame({"x1": [0.5], "x2": [2.0], "x3": [1.0]})


def log_prior(b):
    gap = b[1, "location", "x1"] - b[2, "location", "x1"]
    return -((gap / 0.1) ** 2 + ((b[1, "shape"] - 1) / 0.2) ** 2) / 2


CASES = {
    "fixed": {"fixed": {(1, "shape"): 0.5}},
    "common": {
        "fixed": {(1, "location", "Intercept"): 0.2, (1, "location", "x3"): -0.1},
        "common": ["x1", "log_scale"],
    },
    "prior": {"prior": log_prior},
    "offset": {"right": "x1 + x3 + offset(0.3 * x2)", "by_cause": {2: "x1 + offset(0.3 * x2)"}},
}


def mixture(right="x1 + x3", data=DATA, **options):
    return jaxcr.mixture(f"Surv(time, event) ~ {right}", data, **{"dists": DISTS} | options)


@pytest.fixture(scope="module")
def fit():
    return mixture(**CASES["common"])


@pytest.mark.parametrize("name", CASES)
def test_fits_agree_with_r_and_are_saved(name, tmp_path):
    found, case = mixture(**CASES[name]), FROM_R[name]
    kept = np.arange(12) != (10 if name == "offset" else -1)
    close(found.coef, np.array(case["coef"])[kept], 1e-5)
    close(found.se, np.array(case["std_error"])[kept], 1e-5)
    close(found.loglik, case["loglik"], 1e-5)
    found.save(path := tmp_path / "model.json")
    assert json.loads(path.read_text())["version"] == 1 + (name == "offset")
    close(jaxcr.load(path).predict(NEW, 1)["estimate"], found.predict(NEW, 1).estimate, 1e-9)


def test_an_offset_shifts_its_terms_coefficient_and_no_risk():
    free, shifted = mixture(), mixture("x1 + x3 + offset(2 * x1)")
    is_moved = [x[1:] == ("location", "x1") for x in free.coef.index]
    close(shifted.coef, free.coef - 2 * np.array(is_moved))
    close(*(x.predict(NEW, 1).tidy()[["estimate", "std_error"]] for x in (free, shifted)))


def test_it_is_nested_in_any_fit_with_fewer_constraints(fit):
    free = mixture()
    tests = jaxcr.likelihood_ratio(fit, free)
    close(tests[["statistic", "df"]], [2 * (free.loglik - FROM_R["common"]["loglik"]), 4], 1e-5)
    close(fit.aic, 16 - 2 * fit.loglik)
    larger = mixture(common=["x1"], fixed={(1, "location", "Intercept"): 0.2})
    assert jaxcr.likelihood_ratio(fit, larger)["df"].tolist() == [2]
    with pytest.raises(ValueError, match=r"not nested.*common in the larger"):
        jaxcr.likelihood_ratio(fit, mixture(common=["x3"]))
    with pytest.raises(ValueError, match=r"not nested.*'shape'.*fixed in the larger"):
        jaxcr.likelihood_ratio(fit, mixture(**CASES["fixed"]))
    with pytest.raises(ValueError, match=r"not nested.*'offset'"):
        jaxcr.likelihood_ratio(mixture(**CASES["offset"]), free)
    with pytest.raises(ValueError, match="used a prior"):
        jaxcr.likelihood_ratio(fit, mixture(**CASES["prior"]))


def test_a_replicate_is_the_fit_of_its_rows(fit):
    drawn = pickle.loads(pickle.dumps(fit)).bootstrap(3)
    refit = mixture(data=DATA.iloc[drawn.indices(1)], **CASES["common"])
    close(drawn.replicates.iloc[1], refit.coef, 1e-4)


def test_every_table_marks_what_was_fixed(fit):
    pooled = jaxcr.pool([fit, fit, mixture(data=DATA[1:], **CASES["common"])])
    for result in (fit, fit.bootstrap(3), pooled):
        table = result.tidy()
        assert np.flatnonzero(table["fixed"]).tolist() == [0, 2]
        own = table.loc[2, ["estimate", "std_error", "conf_low", "conf_high", "p_value"]]
        np.testing.assert_array_equal(own.astype(float), [-0.1, 0, -0.1, -0.1, np.nan])
        assert "−0.10 (fixed)" in str(result.table(digits=2))
        assert str(result).count(" fixed") == 2
    assert "Fixed for 1: Intercept in location = 0.2, x3 in location = -0.1." in str(fit)
    assert fit.test_terms().query("cause == 1")["term"].tolist() == ["x1", "GLOBAL"]
    assert sum("(fixed)" in x.get_text() for x in fit.plot().figure.findobj(Text)) == 2
    with pytest.raises(ValueError, match="same fixed="):
        jaxcr.pool([fit, mixture()])


def test_a_ratio_that_is_fixed_at_one_has_no_test():
    parts = [(1, "location"), (2, "location"), (2, "probability")]
    ratios = mixture(fixed={(*x, "x3"): 0 for x in parts}).hazard_ratio("x3", 1).tidy()
    close(ratios["estimate"], np.ones(4), 1e-12)
    assert ratios["p_value"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {(1, "shap"): 1}}, "no parameter of cause 1, .* 'shap'. Did you mean 'shape'"),
        ({"fixed": {(2, "shape"): 1}}, "no parameter of cause 2.*Known: 'probability', 'location'"),
        ({"fixed": {(3, "shape"): 1}}, "no cause, for fixed=, called 3"),
        ({"fixed": {(1, "location", "x11"): 1}}, "no term in the location.*Did you mean 'x1'"),
        ({"fixed": {(1, "location"): 1}}, r"several coefficients.*\(1, 'location', 'Intercept'\)"),
        ({"fixed": {"shape": 1}}, "fixed must be a dict"),
        ({"fixed": {(1, "shape"): np.nan}}, "fixed must be a dict"),
        ({"fixed": {(1, "shape"): 8}}, "pass prior=None"),
        (
            {"fixed": {(1, "log_scale"): 0, (2, "log_scale"): 1}, "common": "log_scale"},
            "two values",
        ),
        ({"common": ["scale"]}, "called 'scale'. Did you mean 'log_scale'"),
        ({"common": ["shape"]}, "no two of the causes have it"),
        ({"common": ["log_scale"], "dists": "auto"}, "Name the families"),
        ({"by_cause": {3: "x1"}}, "no cause, for by_cause=, called 3"),
        ({"prior": lambda b: b[1, "shap"]}, r"no coefficient, for prior=.*mean \(1, 'shape'"),
        ({"prior": lambda b: jnp.stack(list(b.values()))}, "must return one number"),
        ({"prior": lambda b: np.log(b[1, "shape"])}, "JAX cannot trace prior"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mixture(**options)
