"""What each term of a formula gives, in the fit and for new rows."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.formulas.design import CategoricalTerm, build
from jaxcr.data.tables.columns import select
from tests.support import REFERENCE, close, repeated

LEFT = "Surv(months, event) ~ "
FROM_R = json.loads((REFERENCE / "formulas.json").read_text())


@pytest.fixture
def data(cohort):
    grade = pd.Categorical(np.array(list("acd"))[cohort["k"] % 3], list("abcd"), ordered=True)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(cohort["months"], "D")
    return cohort.assign(o=grade, b=cohort["z"] > 0, day=day, tied=cohort["x"].clip(-0.3))


def design(right, data, counts=None, **options):
    return build(right, select(data, data.columns), counts, **options)


@pytest.mark.parametrize(
    "right",
    [
        "g * a + b",
        "g:C(a):C(b)",
        "x:g + x:C(k)",
        "g / x + C(a):z",
        "(x + g + C(a))**2",
        "C(g, Treatment('q')) * x",
        "C(g, Sum) * C(k, Helmert)",
        "C(g, Poly) + C(k, contr.diff) + C(a, contr.SAS)",
        "C(g, {'u': [1, 0, 0], 'v': [1, 2, 4]}) + C(a, levels=[1, 0])",
        "bs(x, df=5, include_intercept=True):g + cr(z, df=3, constraints='center')",
        "poly(x, 2) + scale(z) + center(w) + standardize(k) + cc(w, df=3)",
        "2:x + {z + 1} + log(w) + log2(w) + log10(w) + exp(x) + exp2(x) + hashed(g, levels=3)",
    ],
)
def test_names_and_columns_are_formulaics(data, right):
    encoder, matrix = design(right, data)
    # formulaic 1.2.0 does not take pandas 3's text for categories.
    expected = formulaic.model_matrix(right, data.astype({"g": object}), context={}).iloc[:, 1:]
    assert encoder.columns == expected.columns.tolist()
    close(matrix, expected, 1e-12)
    close(encoder.encode(data.iloc[[7, 2]]), matrix[[7, 2]], 1e-12)


@pytest.mark.filterwarnings("ignore:Ties put a knot")
@pytest.mark.parametrize("term", FROM_R["bases"])
def test_ns_is_rs_basis_within_and_beyond_the_boundary(data, term):
    new = pd.DataFrame({"x": FROM_R["at"], "tied": FROM_R["at"]})
    close(design(term, data)[0].encode(new), FROM_R["bases"][term], 1e-9)


def test_a_spline_and_a_reference_level_as_in_r():
    formula = "Surv(time, event) ~ ns(age, 3) + C(sex, ref='M')"
    close(jaxcr.cox(formula, jaxcr.datasets.mgus2(), cause="death").coef, FROM_R["death"])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("exp10(x)", lambda d: 10 ** d["x"]),
        ("exp10(-k)", lambda d: 0.1 ** d["k"]),
        ("exp(b)", lambda d: np.where(d["b"], np.e, 1)),
        ("sqrt(w)", lambda d: d["w"] ** 0.5),
        ("log(w, 2)", lambda d: np.log2(d["w"])),
        ("I((k * 3000000)**3 / 1e19)", lambda d: 2.7 * d["k"] ** 3),
        ("I(o.cat.codes)", lambda d: d["o"].map({"a": 0, "c": 2, "d": 3}).astype(int)),
        ("I(o >= 'b')", lambda d: d["o"] != "a"),
        ("I(day > '2020-01-06')", lambda d: d["months"] > 5),
        ("I(day - pd.Timestamp('2020-01-01'))", lambda d: d["months"]),
        ("pd.cut(x, [-9, 0, 9])", lambda d: d["x"] > 0),
        ("pd.qcut(x, 2)", lambda d: d["x"] > d["x"].median()),
        ("pd.cut(x, 2, labels=False)", lambda d: d["x"] > (d["x"].min() + d["x"].max()) / 2),
        ("x.map(lambda v: max(v, 0))", lambda d: d["x"].clip(0)),
    ],
)
def test_values_in_the_fit_and_for_each_new_row(data, term, expected):
    encoder, matrix = design(term, data)
    close(matrix, expected(data), 1e-10)
    # New rows often come as plain text.
    new = data.astype({"o": str, "day": str})
    for row in range(4):
        close(encoder.encode(new.iloc[[row]]), matrix[row], 1e-10)


def test_a_number_multiplies_an_interaction_once(data):
    close(design("2:x:g", data)[1], 2 * design("x:g", data)[1], 0)


def test_new_rows_may_not_bring_a_level(data):
    with pytest.raises(ValueError, match="the level 9, which the fit has not seen"):
        design("C(k)", data)[0].encode(data.assign(k=9))


def test_knots_in_any_order(data):
    close(design("bs(x, knots=[1, -1])", data)[1], design("bs(x, knots=[-1, 1])", data)[1], 0)


@pytest.mark.parametrize("term", ["ns(x, 3)", "pd.qcut(x, 4)", "scale(x)"])
def test_what_is_learnt_from_counts_is_that_of_the_repeated_rows(data, term):
    counted = design(term, data, data["k"].to_numpy(float))[1]
    close(counted, design(term, repeated(data))[0].encode(data), 1e-12)


def test_a_summary_that_ignores_counts_is_warned_of(data):
    with pytest.warns(UserWarning, match="ignores counts="):
        design("I(x > np.median(x))", data, data["k"].to_numpy(float))


def test_names_that_differ_in_punctuation(data):
    data = data.rename(columns={"x": "CD4+", "w": "CD4-", "z": "CD4+ 2"})
    encoder, matrix = design(
        "scale(`CD4+`) + scale(`CD4-`) + I(`CD4+ 2` - `CD4+` * abs(`a`))", data
    )
    both = data[["CD4+", "CD4-"]]
    close(matrix[:, :2], (both - both.mean()) / both.std(), 1e-12)
    close(matrix[:, 2], data["CD4+ 2"] - data["CD4+"] * data["a"], 1e-12)
    assert encoder.terms[:2] == ["scale(CD4+)", "scale(CD4-)"]


def test_columns_named_like_functions(data):
    odd = data.rename(columns={"x": "center", "g": "C", "z": "pd"})
    matrix = design("center(center) + C(C) + pd.cut(pd, [-9, 0, 9])", odd)[1]
    close(matrix, design("center(x) + g + b", data)[1], 0)
    assert jaxcr.cuminc(LEFT + "I(center > 0)", odd).at(6).tidy()["group"].nunique() == 2


@pytest.mark.parametrize("power", ["x**2", "x ^ 2", "(x)**2", "x:x", "x*x"])
def test_a_power_outside_code_is_warned_of(data, power):
    with pytest.warns(UserWarning, match=r"I\(x\*\*2\)"):
        design(f"x + {power}", data)


@pytest.mark.filterwarnings("error")
def test_other_powers_are_not(data):
    design("(x + z)**2 + I(x**2) + {z * z} + `x**2` + x:x2", data.assign(**{"x**2": 1, "x2": 2}))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("relevel(g, ref='q')", r"C\(column, ref="),
        ("pspline(x)", r"ns\(column"),
        ("rcs(x, 4)", r"ns\(column"),
        ("ns(x, Boundary.knots=[0, 1])", "boundary_knots"),
        ("ns(x, knots=[99])", "strictly between"),
        ("C(g, ref='Q')", "Did you mean 'q'"),
        ("C(g, 'q')", "ref='q'"),
        ("C(g, levels=['p', 'q'])", "lacks 'r'"),
        ("pd.cut(x, [0, 9])", "is missing in"),
        ("sqr(w)", "Did you mean 'sqrt'"),
        ("x + offset(z)", "only a regression of the outcome"),
        ("x:offset(z)", "a term of its own"),
    ],
)
def test_terms_that_are_refused(data, right, message):
    with pytest.raises(ValueError, match=message):
        design(right, data)


def test_offsets_are_summed_for_any_rows(data):
    encoder, matrix = design("x + offset(log(w)) + offset(z)", data, takes_offsets=True)
    close(matrix, data["x"], 0)
    close(encoder.offset(data[:3]), (np.log(data["w"]) + data["z"])[:3], 1e-15)
    assert encoder.variables == ["x", "w", "z"]
    with pytest.raises(ValueError, match="offset"):
        jaxcr.cuminc(LEFT + "a + offset(k)", data)


def test_the_encoder_describes_its_terms(data):
    encoder = design("ns(x, 2) + C(g, ref='q') + o + o:z + C(k, Sum)", data)[0]
    assert encoder.categorical_terms == {
        "C(g, ref='q')": CategoricalTerm("g", ["p", "q", "r"], "q", {"p": 2, "r": 3}),
        "o": CategoricalTerm("o", ["a", "c", "d"], "a", {"c": 4, "d": 5}),
    }
    assert (encoder.reads["ns(x, 2)"], encoder.reads["o:z"]) == (["x"], ["o", "z"])


@pytest.mark.parametrize("stratum", ["a", "C(a)"])
def test_an_interaction_leaves_out_what_the_strata_absorb(data, stratum):
    matrix = design(f"g + g:{stratum}", data, strata=["a"])[1]
    dummies = pd.get_dummies(data["g"])[["q", "r"]].to_numpy()
    close(matrix, np.hstack([dummies, dummies * data[["a"]].to_numpy()]), 0)


def test_the_order_of_groups(data):
    for term in ("C(g, levels=['q', 'p', 'r'])", "C(g, ref='q')"):
        table = jaxcr.cuminc(LEFT + term, data).at(6).tidy()
        assert table["group"].unique().tolist() == ["q", "p", "r"]
        plain = jaxcr.cuminc(LEFT + "g", data).at(6).tidy()
        close(*(x.sort_values(["group", "cause"])["estimate"] for x in (table, plain)), 1e-12)
