"""`compare(unadjusted=True)`: each term's column is that of a fit of the term alone."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import REFERENCE

DATA = pd.read_csv(REFERENCE / "cohort.csv").rename(columns={"z": "lab value"})
LEFT = "Surv(months, event) ~ "


def cells(table, column):
    """The ratio and its limits by cause and term, for the rows that have one."""
    rows = table[table[column] != ""].set_index(["cause", "term"])[column]
    return {
        key: np.array(x.translate(str.maketrans("", "", "(),")).split(), float)
        for key, x in rows.items()
    }


def check(model, terms, data=DATA, alone=None, **options):
    table = jaxcr.compare(model(LEFT + " + ".join(terms), data), unadjusted=True, **options)
    assert table.columns[2] == f"{table.columns[3]}, unadjusted"
    expected = {}
    for term in terms:
        own = jaxcr.compare((alone or model)(LEFT + term, data.dropna()), **options)
        expected |= cells(own, own.columns[2])
    found = cells(table, table.columns[2])
    assert found.keys() == expected.keys()
    for key, values in found.items():  # the two tables may round to different places
        np.testing.assert_allclose(values, expected[key], atol=0.0055)
    return table


@pytest.mark.parametrize(
    "model",
    [
        partial(jaxcr.cox, ties="breslow", strata="centre", weights="w"),
        partial(jaxcr.cox, cause=1, penalty="firth"),
        partial(jaxcr.fine_gray, cause=1, censoring_groups="a", start=1),
        lambda *x: jaxcr.cox(*x, cause=1, cluster="centre").jackknife(),
    ],
    ids=["strata", "firth", "fine_gray", "jackknife"],
)
def test_each_keyword_of_the_fit_is_kept(model):
    check(model, ["x", "a"])


def test_terms_are_fitted_to_the_adjusted_fits_rows_and_bootstrapped_alike():
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 3 == 0))
    terms = ["{x + w}", "C(k, ref=2)", "{a}", "ns(`lab value`, 2)"]
    with pytest.warns(UserWarning, match="Dropped 100"):
        check(partial(jaxcr.cox, cause=1, missing="drop"), terms, data, bootstrap=20)


def test_a_common_coefficient_is_common_alone_too():
    def alone(formula, data):
        return jaxcr.cox(formula, data, common={"a": [1, 3]} if formula.endswith("a") else None)

    check(alone, ["x", "a"])


def test_interactions_and_changing_effects_get_no_ratio_alone():
    fit = jaxcr.cox(LEFT + "x * a + w", DATA, cause=1, time_varying={"w": [6]})
    table = jaxcr.compare(fit, unadjusted=True)
    assert list(cells(table, "Cox, unadjusted")) == [(1, "x"), (1, "a")]
    assert len(cells(table, "Cox")) == 5 and "its term alone" in table.notes[0]


def test_a_papers_table_has_one_column_of_counts_and_a_forest():
    fits = [x(LEFT + "x + C(k)", DATA, cause=1) for x in (jaxcr.cox, jaxcr.fine_gray)]
    table = jaxcr.compare(*fits, unadjusted=True, layout="paper")
    models = ["Cox, unadjusted", "Cox", "Fine–Gray, unadjusted", "Fine–Gray"]
    assert table.columns.tolist()[3:] == ["n", "events", *models]
    assert [x.get_text() for x in table.plot().get_legend().get_texts()] == models


@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_a_mixture_is_refused():
    with pytest.raises(ValueError, match="in a table of their own"):
        jaxcr.compare(jaxcr.mixture(LEFT + "x + a", DATA, dists="exponential"), unadjusted=True)


def test_the_footnote_says_that_weights_stay_and_offsets_go():
    fit = jaxcr.cox(LEFT + "a + offset(x)", DATA, cause=1, weights=np.full(len(DATA), 1.5))
    note = jaxcr.compare(fit, unadjusted=True).notes[0]
    assert "keeps the model's weights" in note
    assert "leaves out the model's offsets" in note
