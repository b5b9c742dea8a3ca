"""Formulas that would give a wrong number in silence."""

import warnings

import pytest

import jaxcr
from tests.support import NEW, close

LEFT = "Surv(months, event) ~ "


@pytest.mark.parametrize(
    "term",
    [
        "I(x > np.median(x))",
        "I(x >= np.median(x))",
        "I(x - x.mean())",
        "I(x / x.std())",
        "I(x.rank())",
        "np.minimum(x, np.quantile(x, 0.99))",
    ],
)
def test_new_rows_are_refused_where_a_term_reads_other_rows(cohort, term):
    fit = jaxcr.cox(f"{LEFT}a + {term}", cohort)
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict(NEW, 6)


@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "I(2 * x + 1)", "poly(x, degree=1)"])
def test_terms_of_one_row_predict_as_the_plain_column(cohort, term):
    plain, other = (jaxcr.cox(f"{LEFT}a + {x}", cohort).predict(NEW, 6) for x in ("x", term))
    close(other.estimate, plain.estimate)


@pytest.mark.parametrize("function", [jaxcr.cox, jaxcr.cuminc])
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(k^2)", r"Write \*\*"),
        ("I(old + `is male`)", r"1\*a \+ 1\*b"),
        ("I((x > 0) + (k > 1))", r"1\*a \+ 1\*b"),
        ("I(-old)", "Minus True"),
        ("I(k > 1 & old)", "Put brackets"),
        ("np.log(age.y)", "backticks round the column: `age.y`"),
        ("as.factor(k)", r"Write C\(column\)"),
        ("a + (1|centre)", "no random effects"),
        (".", "Name each column"),
    ],
)
def test_habits_from_r_get_their_remedy(cohort, function, right, message):
    cohort = cohort.assign(**{"old": cohort["x"] > 0, "is male": cohort["a"] > 0, "age.y": 50})
    with pytest.raises(ValueError, match=message):
        function(LEFT + right, cohort)


def test_booleans_count_once_they_are_numbers(cohort):
    cohort["score"] = (cohort["x"] > 0).astype(int) + (cohort["k"] > 1)
    written, stored = (
        jaxcr.cox(f"{LEFT}a + {x}", cohort) for x in ("I(1*(x > 0) + 1*(k > 1))", "score")
    )
    close(written.coef, stored.coef)


def test_doubtful_causes_and_levels_are_warned_of(cohort):
    with pytest.warns(UserWarning, match="0 in 'event' counts as a cause"):
        jaxcr.cuminc(LEFT + "a", cohort, censored=1)
    text = cohort.assign(event=cohort["event"].map({0: "censored", 1: "death", 2: "", 3: "other"}))
    with pytest.warns(UserWarning, match="'' in 'event' counts as a cause"):
        jaxcr.cuminc(LEFT + "a", text)
    with pytest.warns(UserWarning, match="'a' has empty text"):
        jaxcr.cox(LEFT + "x + a", cohort.assign(a=cohort["a"].map({0: "", 1: "yes"})))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        jaxcr.cuminc(LEFT + "a", cohort.assign(event=1 * (cohort["event"] == 0)), censored=1)
