import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxcr
from tests.support import close, same_tables

PLAIN = "Surv(months, event) ~ x + a"
FUNCTIONS = [
    jaxcr.cox,
    jaxcr.fine_gray,
    jaxcr.mixture,
    jaxcr.cuminc,
    jaxcr.gray_test,
    jaxcr.logrank_test,
]


def spoil(column, value):
    return lambda data: data.assign(**{column: data[column].mask(data.index.isin([4, 9]), value)})


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoil("time", -1), r"'time' is negative in 2 rows \(index 4, 9\)"),
        (spoil("time", np.inf), r"'time' is not finite in 2 rows \(index 4, 9\)"),
        (spoil("entry", 99), r"'entry' is not before 'time' in 2 rows \(index 4, 9\)"),
        (spoil("w", -1), r"'w' is negative in 2 rows \(index 4, 9\)"),
        (spoil("a", np.nan), r"in 'a' \(2\).*missing=\"drop\""),
        (
            lambda data: data.rename(columns={"event": "Events"}),
            "no column 'event'. Did you mean 'Events'",
        ),
        (
            lambda data: data.assign(time=pd.to_datetime(data["months"], unit="D")),
            r"dates.*\.dt\.days",
        ),
        (lambda data: data.assign(time=data["time"].astype(str)), "'time' must hold numbers"),
        (lambda data: data.assign(event=data["g"]), "means censored. It has 'p', 'q', 'r'"),
        (lambda data: data.assign(event=data["x"]), "too many for causes"),
        (
            lambda data: data.assign(
                event=data["g"].map({"p": "censored", "q": "Dead", "r": "dead "})
            ),
            "case or spacing",
        ),
        (lambda data: pd.concat([data, data["a"]], axis=1), "Several columns are called 'a'"),
        (lambda data: data.head(0), "no rows"),
    ],
)
def test_bad_tables_are_refused_by_every_function(cohort, function, change, message):
    with pytest.raises(ValueError, match=message):
        function("Surv(entry, time, event) ~ a", change(cohort), weights="w")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("months ~ x", {}, r"must be Surv\(time, event\)"),
        ("Surv(months, event)", {}, "must look like"),
        ("Surv(months, event) ~ x +", {}, "Cannot read the formula"),
        ("Surv(months, event) ~ bs(xx, df=3)", {}, "no column 'xx'"),
        ("Surv(months, event) ~ x + strata(g)", {}, "Pass strata="),
        ("Surv(months, event) ~ x - 1", {}, "intercept"),
        ("Surv(months, event) ~ np.log(a)", {}, r"'np.log\(a\)' is not finite"),
        ("Surv(months, event) ~ text", {}, "'text' holds numbers as text"),
        ("Surv(months, event) ~ name", {}, "'name' has 300 levels.*identifier"),
        (
            "Surv(months, event) ~ C(months):C(entry_months):g:C(centre):C(k)",
            {},
            "over 2,000 columns",
        ),
        (PLAIN, {"cause": 9}, "no cause 9.*1, 2, 3"),
        (PLAIN, {"censored": 9}, "no censored label"),
        (PLAIN, {"combine": {"any": [0, 1]}}, "censored"),
        (PLAIN, {"combine": {3: [1, 2]}}, "another label"),
        (PLAIN, {"counts": "w"}, "not a whole number"),
        (PLAIN, {"weights": [1, 2]}, "one value for each"),
        (PLAIN, {"weights": pd.Series(np.ones(300), range(1, 301))}, "index of weights"),
        (PLAIN, {"missing": "ignore"}, "must be one of"),
    ],
)
def test_bad_arguments(cohort, formula, options, message):
    cohort = cohort.assign(text=cohort["x"].astype(str), name=[f"P{k}" for k in range(300)])
    with pytest.raises(ValueError, match=message):
        jaxcr.cox(formula, cohort, **options)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.set_axis(data.index[::-1] * 3),
        lambda data: data.set_axis([7] * len(data)),
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        lambda data: data.astype({"event": float, "months": "int8"}),
        lambda data: data.assign(
            event=pd.Categorical(data["event"], range(6)),
            g=pd.Categorical(data["g"], list("opqrs")),
        ),
        lambda data: data.assign(
            g=pd.arrays.ArrowExtensionArray(
                pyarrow.array(list(data["g"].sort_values()))
                .dictionary_encode()
                .take(data["g"].rank(method="first").astype(int).to_numpy() - 1)
            )
        ),
        lambda data: polars.DataFrame(data.to_dict("list")),
        pyarrow.Table.from_pandas,
        lambda data: {name: values.to_numpy() for name, values in data.items()},
    ],
)
def test_every_kind_of_table_gives_one_result(cohort, convert):
    formula = "Surv(months, event) ~ g"
    same_tables(
        jaxcr.cox(formula, convert(cohort), weights="w").tidy(),
        jaxcr.cox(formula, cohort, weights="w").tidy(),
    )
    same_tables(
        jaxcr.cuminc(formula, convert(cohort)).at(6).tidy(),
        jaxcr.cuminc(formula, cohort).at(6).tidy(),
    )


def test_labels_booleans_expressions_and_odd_names(cohort):
    expected = jaxcr.cox(PLAIN, cohort, cause=1).coef
    labelled = cohort.assign(
        event=cohort["event"].map({0: "alive", 1: "relapse", 2: "dead", 3: "lost"})
    )
    with pytest.raises(ValueError, match="Did you mean 'relapse'"):
        jaxcr.cox(PLAIN, labelled, censored="alive", cause="relaps")
    for fit in (
        jaxcr.cox(PLAIN, labelled, censored=["alive", "lost"], cause="relapse"),
        jaxcr.cox(
            PLAIN, cohort.assign(event=cohort["event"] == 1, a=(cohort["a"] == 1).astype("boolean"))
        ),
        jaxcr.cox("Surv(months / 12, event == 1) ~ x + a", cohort),
        jaxcr.cox(
            "Surv(`t (m), ~`, event) ~ `x 1` + a",
            cohort.rename(columns={"months": "t (m), ~", "x": "x 1"}),
            cause=1,
        ),
    ):
        close(fit.coef, expected, 1e-10)


def test_dropping_reports_and_leaves_the_data_alone(cohort):
    data = spoil("x", np.nan)(cohort)
    before = data.copy()
    with pytest.warns(UserWarning, match="Dropped 2 of 300 rows") as caught:
        fit = jaxcr.cox(PLAIN, data, missing="drop")
    assert caught[0].filename == __file__
    assert fit.n == 298
    assert not {4, 9} & set(fit.bootstrap(1).indices(0))
    close(fit.coef, jaxcr.cox(PLAIN, data.dropna()).coef, 0)
    pd.testing.assert_frame_equal(data, before)


def test_doubtful_covariates_are_warned_of(cohort):
    for column, message in [
        (np.arange(300), "identifier"),
        (cohort["a"].astype(str), "numbers as text"),
        (np.where(cohort["a"], "Yes", "yes"), "case or spacing"),
    ]:
        with pytest.warns(UserWarning, match=message):
            jaxcr.cox("Surv(months, event) ~ x + odd", cohort.assign(odd=column), cause=1)


def test_the_bundled_cohorts():
    counts = jaxcr.datasets.mgus2()["event"].value_counts().to_dict()
    assert counts == {"death": 860, "censored": 409, "progression": 115}
    assert [len(jaxcr.datasets.transplant()), len(jaxcr.datasets.rotterdam())] == [815, 2982]
