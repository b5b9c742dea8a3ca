"""Missing means missing once a term is evaluated."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.formulas.missing import gaps_in
from jaxcr.data.selection import read_columns
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import prepare
from tests.support import close

LEFT = "Surv(months, event) ~ "
SMALL = pd.DataFrame(
    {
        "x": [np.nan, np.nan, 2, 0.5],
        "y": [1, 0, np.nan, 99],
        "odd name": [1, 0, 1, 0],
        "s": [None, "u", "v", "u"],
        "b": [True, None, None, False],
        "day": ["2020-01-31", None, "2020-03-01", "2020-04-01"],
    }
)


def high(x):
    return x > 1


def filled(x):
    return np.where(np.isnan(x), 0, x)


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        ("x.fillna(1.1)", []),
        ("ns(log(x.fillna(y)), 2)", []),
        ("y.fillna(x) + x.isna()", []),
        ("np.fmin(x, y) > 1", []),
        ("x.fillna(x.median())", []),
        ("x.fillna(x.groupby(`odd name`).transform('mean'))", []),
        ("np.where(x.notna(), x > 1, False)", []),
        ("x.mask(pd.isna(x), 0)", []),
        ("s.fillna('unknown') == 'u'", []),
        ("b.fillna(False)", []),
        ("filled(x)", []),
        ("day.fillna('2020-05-01') >= '2020-02-01'", []),
        ("np.where(`odd name` == 1, y, x)", [1, 2]),
        ("x.where(`odd name` == 1, 0)", [0]),
        ("(x > 1) & (y > 0)", [0, 2]),  # R's NA & FALSE is FALSE
        ("(x > 1) | (y > 0)", [1]),
        ("b & (`odd name` == 1)", [2]),
        ("y.replace(99, np.nan) > 1", [2, 3]),
        ("y.where(y < 99)", [2, 3]),
        ("s.map({'u': 1})", [0, 2]),
        *[
            (hidden, [0, 1])
            for hidden in (
                "x > 1",
                "(x > 1).fillna(True)",
                "(x > 1).values.astype(int)",
                "np.where(x > 1, 1, 0)",
                "np.select([x > 1], [1], 0)",
                "x.isin([2])",
                "high(x)",
                "x.map(lambda v: v > 1)",
                "x > np.median(x)",
                "x.fillna(np.median(x))",
                "center(x)",
            )
        ],
        ("s.cat.codes", [0]),
        ("s != 'u'", [0]),
        ("day >= '2020-02-01'", [1]),
    ],
)
def test_the_rows_that_an_expression_lacks(expression, rows):
    assert np.flatnonzero(gaps_in(expression, read_columns(SMALL, [expression]))).tolist() == rows


def test_a_filled_outcome_uses_every_row():
    data = jaxcr.datasets.mgus2()
    data["prog"] = data["time"].where(data["event"] == "progression")
    found = jaxcr.cuminc("Surv(prog.fillna(time), prog.notna()) ~ 1", data, missing="drop")
    close(found.at(120).estimate, 0.095, 5e-4)  # 1 - survfit's Kaplan–Meier


@pytest.fixture
def gappy(cohort):
    return cohort.assign(
        lab=cohort["x"].mask(cohort.index % 7 == 0),
        arm=cohort["a"].map({0: "no", 1: "yes"}).mask(cohort.index % 5 == 0),
    )


def test_filled_terms_fit_and_predict_as_filled_columns_do(gappy):
    whole = gappy.fillna({"lab": 0.3, "arm": "no"})
    fit = jaxcr.cox(LEFT + "I(lab.fillna(0.3)) + C(arm.fillna('no'))", gappy)
    plain = jaxcr.cox(LEFT + "lab + arm", whole)
    close(fit.coef, plain.coef, 1e-10)
    close(fit.predict(gappy[:8], 6).estimate, plain.predict(whole[:8], 6).estimate, 1e-10)
    unknown = fit.predict({"lab": None, "arm": None}, 6)
    close(unknown.estimate, plain.predict(whole[:1], 6).estimate, 1e-10)
    with pytest.raises(ValueError, match="'lab' is missing in 2 rows"):
        plain.predict(gappy[:8].assign(arm="no"), 6)


def test_new_rows_are_not_filled_from_each_other(gappy):
    fit = jaxcr.cox(LEFT + "I(lab.fillna(lab.median())) + a", gappy.assign(lab=gappy["x"]))
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict(gappy[:8], 6)


def test_a_missing_left_end_is_left_censored():
    data = {"left": [None, -np.inf, 2, 3], "right": [4, 5, 6, None], "e": [1, 2, 1, 0], "entry": 1}

    def ends(arguments, table=data):
        study = prepare(f"Interval({arguments}, e) ~ 1", table, Options(), takes_intervals=True)
        return np.array(study.outcome.interval).tolist()

    assert ends("left, right") == [[0, 0, 2, 3], [4, 5, 6, np.inf]]
    assert ends("entry, left, right")[0] == [1, 1, 2, 3]
    with pytest.raises(ValueError, match="Only censored rows lack their time"):
        ends("left, right", data | {"left": [None, 1, 2, None]})


@pytest.mark.parametrize(
    ("column", "is_lost", "words"),
    [
        ("months", "event == 0", "Only censored rows lack their time"),
        ("months", "event != 1", "All censored rows lack their time"),
        ("months", "event == 2", "Only rows with an event lack their time"),
        ("event", "event == 0", "No other row is censored"),
    ],
)
def test_gaps_that_the_outcome_decides_are_not_to_be_dropped(cohort, column, is_lost, words):
    data = cohort.assign(other_column=cohort["months"])
    data[column] = data[column].mask(data.eval(is_lost))
    with pytest.raises(ValueError, match=words) as refusal:
        jaxcr.cox(LEFT + "x + a", data)
    with pytest.warns(UserWarning, match=words):
        prepare(LEFT + "x + a", data, Options(missing="drop"))
    remedy = re.search(r"\w+\.fillna\(\w+\)", str(refusal.value))[0]
    mended = jaxcr.cox(LEFT.replace(column, remedy) + "x + a", data)
    close(mended.coef, jaxcr.cox(LEFT + "x + a", cohort).coef, 1e-12)


def test_a_date_of_death_filled_by_the_last_visit_gives_days():
    data = {"start": "2020-01-01", "died": ["2020-01-11", None], "seen": ["05Jan2020", "21Jan2020"]}
    outcome = prepare("Surv(died.fillna(seen) - start, died.notna()) ~ 1", data, Options()).outcome
    assert (outcome.time.tolist(), outcome.event.tolist()) == ([10, 20], [1, 0])
    assert outcome.is_in_days


def test_a_fit_that_fills_its_gaps_is_scored_on_every_row(gappy):
    def fitted(usual=0.3):  # a name that is gone by the time of scoring
        return jaxcr.cox(LEFT + "I(lab.fillna(usual)) + a", gappy)

    whole = gappy.fillna({"lab": 0.3})
    expected = jaxcr.score(jaxcr.cox(LEFT + "lab + a", whole), whole, 6, cause=1)
    close(jaxcr.score(fitted(), gappy, 6, cause=1).estimate, expected.estimate, 1e-10)
    assert not gappy.attrs


@pytest.mark.parametrize("order", ["age", "sex"])
def test_the_index_does_not_decide_what_is_missing(order):
    data = jaxcr.datasets.mgus2().sort_values(order)
    data["relapse"] = data["time"].where(data["event"] == "progression")
    curves = jaxcr.cuminc("Surv(relapse.fillna(time), relapse.notna()) ~ 1", data, missing="drop")
    close(curves.at(120).estimate, 0.0952, 5e-5)
