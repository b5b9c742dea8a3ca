"""What `cox` and `fine_gray` share: invariances, and the ways that a fit fails."""

import dataclasses

import numpy as np
import optax
import pytest

import jaxcr
from tests.support import NEW, close, repeated, same_tables

PLAIN = "Surv(months, event) ~ x + a"
both = pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])


@both
def test_counts_equal_repeated_rows(cohort, model):
    cohort = cohort.head(140)
    counted, long = model(PLAIN, cohort, counts="k"), model(PLAIN, repeated(cohort))
    assert counted.n == long.n
    close(counted.loglik, long.loglik)
    for result in (
        lambda fit: fit.tidy(),
        lambda fit: fit.predict(NEW, [2, 6, 12]).tidy(),
        lambda fit: fit.check_proportional(),
        lambda fit: fit.residuals("schoenfeld"),
        lambda fit: fit.bootstrap(10).tidy(method="bca"),
    ):
        same_tables(result(counted), result(long), 1e-5)


@both
def test_row_order_offset_and_unit_change_nothing(cohort, model):
    def change(data):
        return data.assign(x=data["x"] * 1e6, a=data["a"] + 2000)

    fit, changed = model(PLAIN, cohort), model(PLAIN, change(cohort.sample(frac=1, random_state=0)))
    close([*changed.coef, *changed.se] * np.tile([1e6, 1], 6), [*fit.coef, *fit.se], 1e-9)
    same_tables(
        changed.predict(change(NEW), [2, 6, 12]).tidy(), fit.predict(NEW, [2, 6, 12]).tidy()
    )


@pytest.mark.parametrize(
    ("model", "options"), [(jaxcr.cox, {"ties": "breslow"}), (jaxcr.fine_gray, {})]
)
def test_weights_of_four_keep_errors_and_counts_halve_them(cohort, model, options):
    def errors(**more):
        return model(PLAIN, cohort.assign(one=1, four=4), cause=1, **options, **more).se

    close(errors(weights="four"), errors(weights="one"), 1e-10)
    close(errors(counts="four"), errors() / 2, 1e-10)


@both
def test_separation_is_flagged_and_named(cohort, model):
    cohort["a"] = ((cohort["event"] == 1) | (cohort["a"] == 1)).astype(int)
    with pytest.warns(UserWarning, match="cause 1 did not converge.*coefficient of 'a' diverges"):
        fit = model(PLAIN, cohort)
    assert fit.converged is False
    assert fit.se.isna().tolist() == [False, True, False, False, False, False]
    assert "diverges" in str(fit)


@both
def test_columns_without_information_are_named(cohort, model):
    cohort = cohort.assign(same=3.3, twin=2 * cohort["x"] - cohort["a"], early=0)
    cohort.loc[0, ["early", "months", "event"]] = [1, 0, 0]
    for right, options, message in [
        ("x + same", {}, "'same' is constant"),
        ("x + z + a + twin", {}, "'twin' is collinear with 'x', 'a',"),
        ("x + centre", {"strata": "centre"}, "'centre' is constant within every stratum"),
        ("x + early", {}, "effect of 'early' on cause 1 cannot be estimated"),
        ("x + a", {"time_varying": {"a": [500]}}, r"no events that inform 'a:\(500, inf\)'"),
        ("x + a", {"time_varying": {"a": [6, 2]}}, "increasing order"),
        ("x + a", {"time_varying": {"aa": [6]}}, "Did you mean 'a'"),
        ("x + a", {"time_varying": {"a": lambda t: np.log(t - 1)}}, "not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(f"Surv(months, event) ~ {right}", cohort, **options)


@both
def test_a_cause_without_events_is_an_error(cohort, model):
    with pytest.raises(ValueError, match="No row has an event"):
        model(PLAIN, cohort.assign(event=0))
    with pytest.raises(ValueError, match="no cause 2"):
        model(PLAIN, cohort[cohort["event"] != 2], cause=2)


def test_the_users_optimizer(cohort):
    expected = jaxcr.cox(PLAIN, cohort, cause=1).coef
    close(jaxcr.cox(PLAIN, cohort, cause=1, optimizer=optax.adam(0.05)).coef, expected)
    with pytest.warns(UserWarning, match="optimizer stopped short"):
        assert not jaxcr.cox(PLAIN, cohort, cause=1, optimizer=optax.sgd(1e-9)).converged


def test_keywords_without_meaning_are_refused_with_the_reason(cohort):
    with pytest.raises(TypeError, match="only the Cox model"):
        jaxcr.fine_gray(PLAIN, cohort, ties="efron")
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        jaxcr.cox(PLAIN, cohort, weight="w")


def test_a_fit_is_labelled_and_immutable(cohort):
    fit = jaxcr.cox(PLAIN, cohort)
    columns = [
        "cause",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "statistic",
        "p_value",
    ]
    assert fit.tidy().columns.tolist() == columns
    close(fit.tidy(exponentiate=True)["conf_low"], np.exp(fit.coef - 1.959964 * fit.se))
    assert fit.vcov.loc[(2, "a"), (2, "a")] == pytest.approx(fit.se[2, "a"] ** 2)
    before, coef = fit.tidy(), fit.coef
    coef[:] = 0
    cohort["x"] = 0
    same_tables(fit.tidy(), before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False


@pytest.mark.parametrize("index", [2, "x"])
def test_derive_refuses_an_index_that_jax_would_clamp(cohort, index):
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    with pytest.raises(ValueError, match="vectors of 2 values"):
        jaxcr.derive(lambda beta: beta[index], fit)
    close(jaxcr.derive(lambda beta: beta.at[0].set(0.0), fit).estimate, [0, fit.coef["a"]])


@both
def test_rows_of_no_risk_change_nothing_however_far_out(cohort, model):
    rows = cohort.index[cohort["event"] == 0][:15]
    near, far = (
        model(
            "Surv(time, event) ~ x + a",
            cohort.assign(x=cohort["x"].mask(cohort.index.isin(rows), x)),
            cause=1,
        )
        for x in (-200, -9999)
    )
    same_tables(*(x.predict(NEW, 1, "cumulative_hazard").tidy() for x in (near, far)), 1e-6)


@both
def test_a_first_event_of_huge_risk_is_no_separation(cohort, model):
    first = cohort["time"].idxmin()
    cohort.loc[first, ["event", "x"]] = 1, 2000
    formula = "Surv(time, event) ~ x + a"
    fit, without = (model(formula, x, cause=1) for x in (cohort, cohort.drop(first)))
    assert fit.coef["x"] * 2000 > 750  # its exponential is past the largest float
    same_tables(fit.tidy(), without.tidy(), 1e-6)


def test_an_offset_in_one_stratum_changes_no_prediction(cohort):
    def predicted(offset):
        data = cohort.assign(x=cohort["x"] + offset * (cohort["centre"] == 2))
        fit = jaxcr.cox("Surv(months, event) ~ x + a", data, strata="centre")
        return fit.predict(NEW.assign(x=NEW["x"] + offset), 6).tidy()

    same_tables(predicted(3000), predicted(0), 1e-6)
