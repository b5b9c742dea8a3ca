import pytest

import jaxcr
from tests.support import FROM_R, close, formula, keywords, r_cases, same_tables

both = pytest.mark.parametrize("test", [jaxcr.gray_test, jaxcr.logrank_test])


@r_cases("tests")
def test_cmprsk_and_survdiff(cohort, case):
    arguments, options = (formula(case, case["group"]), cohort), keywords(case)
    gray = jaxcr.gray_test(*arguments, rho=case["rho"], **options)
    close([*gray["statistic"], *gray["p_value"]], [*case["gray"], *case["gray_p"]])
    each, composite = (
        jaxcr.logrank_test(*arguments, combine=x, **options) for x in (None, {"any": [1, 2, 3]})
    )
    close([*each["statistic"], *composite["statistic"]], case["logrank"])


def test_weighted_clustered_log_rank_is_the_robust_score_test(cohort):
    table = jaxcr.logrank_test(
        "Surv(months, event) ~ g", cohort, cause=1, weights="w", cluster="pair"
    )
    close(table["statistic"], FROM_R["robust_score"])


@both
def test_two_columns_give_a_group_for_each_combination(cohort, test):
    assert test("Surv(months, event) ~ a + g", cohort)["df"].tolist() == [5, 5, 5]


@both
def test_a_singular_variance_gives_a_reduced_rank(cohort, test):
    cohort.loc[cohort["g"] == "r", ["months", "event"]] = 0
    with pytest.warns(UserWarning, match="reduced rank"):
        table = test("Surv(months, event) ~ g", cohort, cause=1)
    same_tables(table, test("Surv(months, event) ~ g", cohort[cohort["g"] != "r"], cause=1))
    with pytest.warns(UserWarning, match="cannot be tested"):
        assert (
            test("Surv(months, event) ~ g", cohort[cohort["g"] != "q"], cause=1)["p_value"]
            .isna()
            .all()
        )


@pytest.mark.parametrize("test", [jaxcr.gray_test, jaxcr.logrank_test])
@pytest.mark.parametrize("weights", [None, "w"])
def test_groups_that_never_meet_are_not_tested_on_rounding(cohort, test, weights):
    for size in range(100, 300, 20):
        with pytest.warns(UserWarning, match="cannot be tested"):
            result = test("Surv(months, event) ~ a", cohort.head(size), strata="a", weights=weights)
        assert result["p_value"].isna().all()


def test_entry_before_every_event_keeps_grays_variance(cohort):
    late = jaxcr.gray_test("Surv(zero, months, event) ~ a", cohort.assign(zero=0))
    close(late["statistic"], jaxcr.gray_test("Surv(months, event) ~ a", cohort)["statistic"], 1e-9)


def test_a_robust_test_warns_of_a_group_with_few_events(cohort):
    cohort["a"] = cohort.index < 8
    with pytest.warns(UserWarning, match="rejects too often"):
        jaxcr.logrank_test("Surv(months, event) ~ a", cohort, cause=1, weights="w")
