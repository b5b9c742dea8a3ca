"""Offsets, null models, a right side for each cause, and levels without events, against R."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr
from tests.support import ASKED, NEW, REFERENCE, close, same_tables

FROM_R = json.loads((REFERENCE / "hazards.json").read_text())
ROWS, TIMES = NEW.assign(z=[0.3, -2], g=["q", "r"]), ASKED["months"]
LEFT = "Surv(months, event) ~ "


@pytest.mark.parametrize(
    ("name", "right", "strata"),
    [
        ("offset", "x + offset(z)", None),
        ("offset", "x + offset(z + 5000)", None),
        ("offset_in_strata", "x + offset(z)", "centre"),
        ("null", "1", None),
    ],
)
def test_cox_with_an_offset_or_no_covariates(cohort, name, right, strata):
    fit, expected = jaxcr.cox(LEFT + right, cohort, cause=1, strata=strata), FROM_R[name]
    close(
        [*fit.coef, *fit.se, fit.loglik], [*expected["coef"], *expected["se"], expected["loglik"]]
    )
    close(fit.predict(ROWS, TIMES, "cumulative_hazard").estimate, expected["hazard"])


def test_an_offset_alone(cohort):
    close(jaxcr.cox(LEFT + "offset(z)", cohort, cause=1).loglik, FROM_R["offset_alone"]["loglik"])


def test_a_null_fit_prints_and_has_errors_of_its_risks(cohort):
    fit = jaxcr.cox("Surv(time, event) ~ 1", cohort)
    assert "300 rows" in str(fit)
    assert fit.tidy().empty
    risks = fit.predict(NEW.head(1), [0.3, 1]).tidy()
    curves = jaxcr.cuminc("Surv(time, event) ~ 1", cohort).at([0.3, 1]).tidy()
    close(risks[["estimate", "std_error"]], curves[["estimate", "std_error"]], 2e-3)
    with pytest.raises(ValueError, match="no covariates"):
        jaxcr.fine_gray(LEFT + "1", cohort)


def test_fine_gray_with_an_offset(cohort):
    fit = jaxcr.fine_gray("Surv(time, event) ~ x + offset(z)", cohort, cause=1)
    close(fit.coef, FROM_R["fine_gray_offset"]["coef"])
    close(fit.predict(ROWS, ASKED["time"]).estimate, FROM_R["fine_gray_offset"]["risks"])


@pytest.mark.parametrize("varying", [None, {"a": jnp.log}])
def test_an_offset_that_is_a_covariate_only_moves_its_coefficient(cohort, varying):
    plain, moved = (
        jaxcr.cox(LEFT + right, cohort, cause=1, time_varying=varying)
        for right in ("x + a", "x + a + offset(2 * x)")
    )
    shift = 2 * (plain.coef.index == "x")
    close([*(moved.coef + shift), *moved.se], [*plain.coef, *plain.se])
    if varying is None:
        close(moved.bootstrap(5).replicates + shift, plain.bootstrap(5).replicates, 1e-5)


def test_a_right_side_for_each_cause(cohort):
    options = {"combine": {2: [2, 3]}, "ties": "breslow"}
    fit = jaxcr.cox(LEFT + "x + a", cohort, by_cause={2: "x + g + z"}, **options)
    assert fit.coef[2].index.tolist() == ["x", "g[T.q]", "g[T.r]", "z"]
    expected = FROM_R["by_cause"]
    close([*fit.coef, *fit.se], [*expected["coef"], *expected["se"]])
    close(fit.predict(ROWS, TIMES).estimate, expected["risks"])
    for by_cause, message in [({4: "x"}, "no cause 4"), ("x", "must be a dict")]:
        with pytest.raises(ValueError, match=message):
            jaxcr.cox(LEFT + "x", cohort, by_cause=by_cause)


def test_each_cause_has_its_own_schedule_and_offset(cohort):
    rights, varying = {1: "x + a", 2: "x + offset(z)", 3: "1"}, {"a": [4]}
    fit = jaxcr.cox(LEFT + "x", cohort, by_cause=rights, time_varying=varying)
    hazards = fit.predict(ROWS, TIMES, "cumulative_hazard").estimate
    for cause, right in rights.items():
        own = varying if cause == 1 else None
        alone = jaxcr.cox(LEFT + right, cohort, cause=cause, time_varying=own)
        expected = alone.predict(ROWS, TIMES, "cumulative_hazard").estimate
        close(hazards.xs(cause, level="cause"), expected, 1e-10)


def test_a_factors_effect_in_each_stratum(cohort):
    fit = jaxcr.cox(LEFT + "g + g:C(a)", cohort, cause=1, strata="a")
    close([*fit.coef, *fit.se], [*FROM_R["by_stratum"]["coef"], *FROM_R["by_stratum"]["se"]])


@pytest.mark.parametrize("level", ["r", "p"])
@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_a_level_without_events_leaves_the_rest_their_errors(cohort, model, level):
    cohort.loc[(cohort["g"] == level) & (cohort["event"] == 1), "event"] = 0
    lost = ["g[T.r]"] if level == "r" else ["g[T.q]", "g[T.r]"]
    with pytest.warns(UserWarning, match="other terms keep their estimates and errors") as caught:
        fit = model(LEFT + "x + g", cohort, cause=1)
    assert f"coefficient of {', '.join(map(repr, lost))} diverges" in str(caught[0].message)
    assert fit.se.index[fit.se.isna()].tolist() == lost
    expected, kept = FROM_R["without_events"][level][model.__name__], slice(3 - len(lost))
    close([*fit.coef[kept], *fit.se[kept]], [*expected["coef"][kept], *expected["se"][kept]])

    rows = ROWS.assign(g=[x for x in "pqr" if x != level])
    kind, key = ("cumulative_hazard", "hazard") if model is jaxcr.cox else ("cif", "risks")
    table = fit.predict(rows, TIMES, kind).tidy()
    close(table["estimate"], expected[key])
    if model is jaxcr.cox:  # for which those rows are as good as absent
        others = model(LEFT + "x + g", cohort[cohort["g"] != level], cause=1)
        same_tables(table, others.predict(rows, TIMES, kind).tidy(), 1e-6)


@pytest.mark.parametrize("log", [jnp.log, np.log])
def test_a_function_of_time_is_read_once_and_pickles(cohort, log):
    scale = [1.0]
    expected, fit = (
        jaxcr.fine_gray(LEFT + "x + a", cohort, cause=1, time_varying={"a": form})
        for form in (log, lambda t: scale[0] * log(t))
    )
    scale[0] = 5.0
    expected, fit = pickle.loads(pickle.dumps((expected, fit)))
    close(fit.predict(NEW, TIMES).estimate, expected.predict(NEW, TIMES).estimate, 1e-12)
    between = ({"a": [1]}, {"a": 0})
    ratio = fit.coef.iloc[1:] @ [1, np.log(2.5)]
    close(expected.contrast(*between, times=2.5).estimate, ratio)
    if log is jnp.log:
        close(fit.contrast(*between, times=2.5).estimate, ratio)
    else:
        with pytest.raises(ValueError, match="known only at the event times"):
            fit.contrast(*between, times=2.5)
