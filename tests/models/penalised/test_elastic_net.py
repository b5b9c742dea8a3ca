"""The elastic net, against glmnet and against the conditions for a minimum."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxcr
from jaxcr import elastic_net
from tests.support import REFERENCE, close, direct_loglik, direct_tails, repeated

GLMNET = json.loads((REFERENCE / "penalties.json").read_text())
RIGHT = "x + z + a + g + x:z"
FORMULA = f"Surv(time, event) ~ {RIGHT}"


def breslow(data, penalty, formula=FORMULA, **options):
    return jaxcr.cox(formula, data, cause=1, ties="breslow", penalty=penalty, **options)


def with_columns(data, values, *terms):
    columns = pd.DataFrame(values).add_prefix("v")
    return data.join(columns), f"Surv(time, event) ~ {' + '.join([*terms, *columns])}"


@pytest.mark.parametrize("case", GLMNET["fits"], ids=lambda x: f"{x['strength']}-{x['l1']}")
def test_equals_glmnet(cohort, case):
    fit = breslow(
        cohort,
        elastic_net(case["strength"], l1=case["l1"], keep=["g"] * case["keep"]),
        FORMULA.replace("(", "(" + "entry, " * case["entry"]) + " + offset(k/4)" * case["offset"],
        weights="w" if case["weights"] else None,
        strata="centre" if case["entry"] else None,
    )
    close(fit.coef, case["coef"], 1e-8)
    assert (fit.coef == 0).tolist() == [x == 0 for x in case["coef"]]
    assert fit.path is None and fit.strength[1] == case["strength"]


def test_more_columns_than_rows(cohort):
    i, j = np.arange(1, 81)[:, None], np.arange(1, 120)
    data, formula = with_columns(cohort[:80], np.sin(i * j + i**2 / j), "x")
    fit = breslow(data, elastic_net(0.06), formula)
    close(fit.coef, GLMNET["wide"], 1e-8)
    assert np.count_nonzero(fit.coef) == np.count_nonzero(GLMNET["wide"]) == 25
    assert "Coefficients of 0 are not shown: 95" in repr(fit)


def test_the_path_equals_glmnets_with_each_cluster_as_a_fold(cohort):
    fit, expected = breslow(cohort, elastic_net(folds=3), cluster="centre"), GLMNET["cv"]
    path = pickle.loads(pickle.dumps(fit.path))
    close(path["strength"][:40], expected["strength"], 1e-9)
    close(path["deviance"][:40], expected["deviance"], 2e-5)
    close(path["std_error"][:40] / expected["error"], np.ones(40), 0.01)
    close([fit.strength[1], *path["strength"][path["chosen"]]], [expected["chosen"]] * 2, 1e-9)
    close(path.coef[path["chosen"]], fit.coef)
    close(path.coef.loc[30], breslow(cohort, elastic_net(path["strength"][30])).coef)
    assert path["nonzero"].tolist() == (path.coef != 0).sum(axis=1).tolist()
    left, right = path.plot(labels={"x": "Dose"}).figure.axes[:2]
    close(left.lines[0].get_ydata(), path.coef["x"] * cohort["x"].std(ddof=0))
    close(right.lines[0].get_ydata(), path["deviance"])
    pyplot.close("all")


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_tied_and_weighted_fits_meet_the_conditions_for_a_minimum(cohort, model):
    penalty = elastic_net(0.04, l1=0.8, keep="k")
    fit = model(
        "Surv(months, event) ~ x + z + a + k", cohort, cause=1, weights="w", penalty=penalty
    )
    x, time, event, w = (cohort[k].to_numpy() for k in (list("xzak"), "months", "event", "w"))
    scale = np.sqrt(np.diag(np.cov(x.T, aweights=w, ddof=0)))
    how = {"efron": True} if model is jaxcr.cox else {"tails": direct_tails(time, event, w)}

    def loglik(b):
        return direct_loglik(x / scale @ b, time, event, w, **how)

    b = fit.coef.to_numpy() * scale
    pull = np.array([loglik(b + h) - loglik(b - h) for h in 1e-5 * np.eye(4)]) / 2e-5 / w.sum()
    lasso, ridge = np.outer([0.04 * 0.8, 0.04 * 0.2], [1, 1, 1, 0])
    assert 0 < (b == 0).sum() < 3
    close(pull[b != 0], (lasso * np.sign(b) + ridge * b)[b != 0], 1e-8)
    assert (np.abs(pull) < lasso)[b == 0].all()
    close(fit.loglik, loglik(b))


def test_counts_equal_repeated_rows_folds_included(cohort):
    data, formula = cohort[:140], f"Surv(months, event) ~ {RIGHT}"
    counted = jaxcr.cox(formula, data, cause=1, counts="k", penalty=elastic_net(folds=4))
    written = jaxcr.cox(formula, repeated(data), cause=1, penalty=elastic_net(folds=4))
    close(counted.path["deviance"], written.path["deviance"])
    close(counted.coef, written.coef)


def test_order_units_and_split_rows_change_nothing(cohort):
    data, formula = cohort[:150].assign(id=range(150)), "Surv(entry, time, event) ~ x + z + a"
    options = {"penalty": elastic_net(0.02, l1=0.5), "formula": formula, "strata": "centre"}
    expected = breslow(data, weights="w", **options).coef
    middle = (data["entry"] + data["time"]) / 2
    halves = [data.assign(time=middle, event=0)[:100], data.assign(entry=middle)[:100], data[100:]]
    changed = pd.concat(halves).sample(frac=1, random_state=0).reset_index(drop=True)
    changed = changed.assign(x=1e6 * changed["x"] + 1e7, w=changed["w"] * 1000)
    close(breslow(changed, weights="w", id="id", **options).coef * [1e6, 1, 1], expected)


def test_constant_and_equal_columns(cohort):
    data, formula = cohort.assign(one=0.1, copy=cohort["x"]), "Surv(time, event) ~ x + one + copy"
    alone = breslow(data, elastic_net(0.02), "Surv(time, event) ~ x").coef["x"]
    lasso, ridge = (breslow(data, elastic_net(0.02, l1=x), formula).coef for x in (1, 0))
    close(sorted(lasso), [0, 0, alone])
    close(ridge["x"], ridge["copy"])
    assert ridge["one"] == 0


def test_replicates_are_refits_and_say_how_often_a_term_is_selected(cohort):
    fit = breslow(cohort, elastic_net(folds=3))
    boot = pickle.loads(pickle.dumps(fit)).bootstrap(20)
    refit = breslow(cohort.iloc[boot.indices(3)], elastic_net(fit.strength[1]))
    close(boot.replicates.loc[3], refit.coef)
    table = boot.tidy()
    close(table["selected"], (boot.replicates != 0).mean())
    assert table["selected"][0] == 1 and 0 < table["selected"].min() < 1
    assert table["p_value"].isna().all() and "not confidence intervals" in repr(boot)
    with pytest.raises(ValueError, match="BCa"):
        boot.tidy(method="bca")


def test_a_replicate_that_separates_a_kept_term_fails(cohort):
    first = cohort.index[cohort["event"] == 1][0]
    data = cohort.assign(
        rare=((cohort["event"] != 1) & (cohort["a"] == 1)) | (cohort.index == first)
    )
    fit = breslow(data, elastic_net(0.02, keep="rare"), "Surv(time, event) ~ x + rare")
    with pytest.warns(UserWarning, match="Keep fewer rare terms"):
        boot = fit.bootstrap(8)
    lacks_it = [first not in boot.indices(b) for b in range(8)]
    assert boot.replicates.isna().any(axis=1).tolist() == lacks_it


def test_nothing_that_rests_on_the_fit_has_a_wald_error(cohort):
    formula = "Surv(time, event) ~ x + z + a"
    fit, plain = (
        jaxcr.fine_gray(formula, cohort, cause=1, penalty=x) for x in (elastic_net(0.03), None)
    )
    results = [fit, fit.predict(cohort[:2], 1), fit.contrast({"x": 1}, {"x": 0})]
    results += [fit.standardize("a", 1).contrast(1), jaxcr.derive(lambda a, b: a - b, fit, plain)]
    for result in results:
        with pytest.raises(ValueError, match="an elastic net gives none"):
            jaxcr.pool([result, result])
        table = result.tidy()
        assert table["estimate"].notna().all() and "would mislead" in repr(result)
        assert table.filter(regex="std_error|conf_|statistic|p_value").isna().all(axis=None)
    assert fit.vcov.isna().all(axis=None)
    table = jaxcr.compare(plain, fit, p_values=True)
    assert table["Fine–Gray, lasso"][0] == f"{np.exp(fit.coef['x']):.2f}"
    assert "would mislead" in table.notes[0]
    for refused in (fit.test_terms, fit.compare_causes):
        with pytest.raises(ValueError, match="would mislead"):
            refused()
    for refused in (
        fit.check_proportional,
        lambda: fit.aic,
        lambda: fit.residuals("dfbeta"),
        lambda: jaxcr.likelihood_ratio(fit, plain),
    ):
        with pytest.raises(ValueError, match="a penalised one is not"):
            refused()


def test_predictions_follow_from_the_coefficients(cohort):
    fit = jaxcr.fine_gray(
        "Surv(time, event) ~ x + z + a", cohort, cause=1, penalty=elastic_net(0.03)
    )
    risk = np.exp(cohort[["x", "z", "a"]] @ fit.coef).to_numpy()
    time, event = cohort["time"].to_numpy(), cohort["event"].to_numpy()
    tails = direct_tails(time, event, np.ones(len(time)))
    hazard = sum(
        1 / (risk @ np.where(time >= t, 1, (event > 1) * tails(t)))
        for t in time[(event == 1) & (time <= 1)]
    )
    close(fit.predict(cohort[:2], 1).estimate, 1 - np.exp(-hazard * risk[:2]))


def test_a_folds_fit_is_that_of_its_own_rows_with_their_own_strength(cohort):
    def lasso(data):
        return jaxcr.fine_gray(FORMULA, data, cause=1, penalty=elastic_net(folds=3))

    risks, strengths = pd.Series(np.nan, cohort.index), set()
    for _, rows in cohort.groupby("centre"):
        fit = lasso(cohort.drop(rows.index))
        risks[rows.index] = fit.predict(rows, 1).estimate.to_numpy()
        strengths.add(fit.strength[1])
    models = {"refitted": lasso(cohort), "by hand": risks}
    scores = jaxcr.score(models, cohort, 1, cause=1, folds="centre").estimate
    close(scores["refitted"], scores["by hand"])
    assert len(strengths) == 3


def test_pure_noise_scores_an_auc_near_one_half(cohort):
    data, formula = with_columns(cohort, np.random.default_rng(0).normal(size=(300, 100)))
    fit = jaxcr.fine_gray(formula, data, cause=1, penalty=elastic_net(l1=0, folds=3))

    def auc(**how):
        return jaxcr.score(fit, data, 1, cause=1, **how).estimate["model", "auc", 1]

    apparent = auc()
    assert apparent > 0.75
    assert abs(auc(folds=5) - 0.5) < 0.08  # two standard errors
    assert auc(optimism=2) < apparent - 0.15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strength": 0}, "leave out penalty="),
        ({"strength": [0.1, 0.2]}, "one positive number"),
        ({"strength": np.nan}, "one positive number"),
        ({"l1": 1.5}, "l1 must"),
        ({"folds": 1}, "folds must"),
        ({"keep": [1]}, "keep must name"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        elastic_net(**arguments)


@pytest.mark.parametrize(
    ("right", "penalty", "options", "message"),
    [
        ("x", "lasso", {}, r"The lasso is jaxcr.elastic_net\(\)"),
        ("x", elastic_net(), {"time_varying": {"x": [1]}}, "Split the rows"),
        ("x", "firth", {"optimizer": jaxcr.core.bfgs()}, "its own solver"),
        ("x + g", elastic_net(keep="gg"), {}, "Did you mean 'g'"),
        ("x", elastic_net(keep="x"), {}, "Nothing is left to penalise"),
        ("x", elastic_net(), {"cluster": "centre"}, "more than the 3 independent"),
        ("x + I(event == 2)", elastic_net(0.1, keep="I(event == 2)"), {}, "no finite estimate"),
        ("x", elastic_net(), {"weights": "one_event"}, "cannot be cross-validated"),
    ],
)
def test_refusals(cohort, right, penalty, options, message):
    is_event = cohort["event"] == 1
    data = cohort.assign(one_event=1.0 * (~is_event | (is_event.cumsum() == 1)))
    with pytest.raises(ValueError, match=message):
        breslow(data, penalty, f"Surv(time, event) ~ {right}", **options)
