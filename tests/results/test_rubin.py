"""Rubin's rules, against R's mice and by hand."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import jaxcr
from tests.support import REFERENCE, close, same_tables

FROM_R = json.loads((REFERENCE / "effects.json").read_text())["pool"]
FORMULA, BY_ARM = "Surv(time, event) ~ x + a", "Surv(time, event) ~ a"


@pytest.fixture
def tables(cohort):
    """Their first 90 values of x differ, as in effects.R."""
    x, z = cohort["x"].to_numpy(), cohort["z"].to_numpy()
    return [cohort.assign(x=np.r_[z[30 * k : 30 * k + 90], x[90:]]) for k in range(1, 6)]


@pytest.fixture
def curves(tables):
    return [jaxcr.cuminc(BY_ARM, x.assign(a=(x["x"] > 0).astype(int))) for x in tables]


def by_hand(values, errors):
    """The mean, its error and its limits in a large sample."""
    between = 1.2 * np.var(values, 0, ddof=1)
    total = np.mean(np.square(errors), 0) + between
    reach = stats.t.ppf(0.975, 4 * (total / between) ** 2) * np.sqrt(total)
    return np.mean(values, 0) + np.array([0 * reach, -reach, reach]), np.sqrt(total)


def columns(results):
    return [np.array([x.tidy()[name] for x in results]) for name in ("estimate", "std_error")]


@pytest.mark.parametrize(("name", "df"), [("default", None), ("small", 12)])
def test_fits_are_pooled_as_by_mice(tables, name, df):
    pooled = jaxcr.pool((jaxcr.cox(FORMULA, x, cause=1) for x in tables), df=df)
    table = pickle.loads(pickle.dumps(pooled)).tidy()
    for column, expected in FROM_R[name].items():
        close(table[column], expected)
    assert pooled.estimate.index.tolist() == ["x", "a"]
    assert "1.29 (" in repr(pooled) and pooled.plot().get_xscale() == "log"


def test_ratios_and_risks_are_pooled_on_the_scale_of_their_intervals(curves):
    limits = ["estimate", "conf_low", "conf_high"]
    ratios = [x.contrast(1, "ratio") for x in curves]
    value, error = columns(ratios)
    expected = np.exp(by_hand(np.log(value), error / value)[0])
    close(jaxcr.pool(ratios, df=np.inf).tidy()[limits].T, expected, 1e-9)
    risks = [x.at(1) for x in curves]
    value, error = columns(risks)
    expected = by_hand(-np.log(-np.log(value)), error / (value * np.log(value)))[0]
    close(jaxcr.pool(risks, df=np.inf).tidy()[limits].T, np.exp(-np.exp(-expected)), 1e-9)


def test_numbers_needed_to_treat_are_pooled_as_differences(curves):
    difference = jaxcr.pool([x.contrast(1) for x in curves]).tidy()
    needed = jaxcr.pool([x.contrast(1, "nnt") for x in curves]).tidy()
    close(needed["estimate"], 1 / difference["estimate"], 1e-9)
    close(needed["std_error"] * difference["estimate"] ** 2, difference["std_error"])
    ends = needed[["conf_low", "conf_high", "conf_beyond"]].to_numpy()
    expected = 1 / difference[["conf_low", "conf_high"]].to_numpy()
    close(np.sort(ends[np.isfinite(ends)].reshape(-1, 2)), np.sort(expected), 1e-9)
    spans = difference["conf_low"] * difference["conf_high"] < 0
    assert spans.any() and needed["conf_beyond"].notna().tolist() == spans.tolist()
    weighed = [jaxcr.benefit_risk(x.contrast(1, cause=1), x.contrast(1, cause=2)) for x in curves]
    table = jaxcr.pool(weighed).tidy()
    same_tables(table[needed.columns[3:]].head(2), needed.iloc[:2, 3:], 1e-5)
    each = [x.estimate.iloc[2] for x in weighed]
    assert min(np.reciprocal(each)) < 1 / table["estimate"][2] < max(np.reciprocal(each))


def test_curves_that_step_at_different_times(curves):
    table = jaxcr.pool(curves).tidy().query("group == 1 and cause == 2")
    assert table["time"].is_monotonic_increasing and table["conf_high"].notna().all()
    assert len(table) > max(len(x.tidy().query("group == 1 and cause == 2")) for x in curves)
    expected = jaxcr.pool([x.at(table["time"]) for x in curves]).tidy()
    close(table.iloc[:, 3:], expected.query("group == 1 and cause == 2").iloc[:, 3:], 1e-12)


def test_labels_are_matched_in_any_order(curves):
    shuffled = [x.at([1, 2] if k % 2 == 0 else [2, 1]) for k, x in enumerate(curves)]
    same_tables(jaxcr.pool(shuffled).tidy(), jaxcr.pool([x.at([1, 2]) for x in curves]).tidy())


def test_effect_curves_and_scores_keep_their_plots(tables):
    fits = [jaxcr.cox(FORMULA, x) for x in tables[:2]]
    curve = jaxcr.pool([x.contrast({"x": np.arange(5.0)}, {"x": 0}) for x in fits]).plot()
    assert (curve.get_xlabel(), curve.get_yscale()) == ("x", "log")
    scores = [jaxcr.score(fit, x, 1, cause=1) for fit, x in zip(fits, tables, strict=False)]
    pooled, each = jaxcr.pool(scores), np.array([x.estimate for x in scores])
    close(pooled.estimate, [*each.mean(0)[:4], np.sqrt(each[:, 4].prod())], 1e-12)
    assert "Brier score" in [x.get_text() for x in pooled.plot().get_yticklabels()]


@pytest.mark.parametrize(
    ("term", "moves"),
    [
        ("ns(x, 2)", True),
        ("ns(exp(x), 2)", True),
        ("scale(exp(x)) + a", True),
        ("ns(x, knots=[0])", True),
        ("I(x - x.mean()) + a", True),
        ("ns(x, knots=[0], boundary_knots=[-2, 2])", False),
        ("scale(z) + I(x * (z - z.mean()))", False),
    ],
)
def test_bases_that_follow_an_imputed_column_are_reported(tables, term, moves, recwarn):
    tables[1].loc[0, "x"] = 5
    jaxcr.pool([jaxcr.cox(f"Surv(time, event) ~ {term}", x, cause=1) for x in tables[:2]])
    assert any("knots or the centre of 'x' differ" in str(x.message) for x in recwarn) == moves
    assert len(recwarn) == moves


@pytest.mark.parametrize(("name", "df"), [("default", None), ("small", 30), ("large", np.inf)])
def test_terms_are_tested_as_by_mices_d1(tables, name, df):
    right = "a + poly(x, 2, raw=True) + C(centre)"
    pooled = jaxcr.pool(
        [jaxcr.cox(f"Surv(time, event) ~ {right}", x, cause=1) for x in tables], df=df
    )
    tests = pooled.test_terms()
    expected = json.loads((REFERENCE / "pooled_tests.json").read_text())[name]
    close(tests.loc[1, list(expected)], list(expected.values()))
    # One coefficient's test is that of its row.
    own = pooled.tidy().iloc[0]
    close(tests.loc[0, ["statistic", "p_value"]], [own["statistic"] ** 2, own["p_value"]], 1e-9)


def test_what_cannot_be_pooled_is_refused(tables, curves):
    first, data = jaxcr.cox(FORMULA, tables[0], cause=1), tables[1]
    with pytest.warns(UserWarning, match="did not converge"):
        failed = jaxcr.cox(FORMULA, data.assign(a=data["a"] * (data["event"] != 1)), cause=1)
    net = jaxcr.elastic_net(0.02)
    cases = {
        "two imputed tables": [first],
        "positions 1 did not converge": [first, failed],
        "not the same quantity": [first, jaxcr.fine_gray(FORMULA, data, cause=1)],
        r"differ in \(1, 'x'\)": [first, jaxcr.cox("Surv(time, event) ~ z + a", data, cause=1)],
        "elastic net gives none": [jaxcr.cox(FORMULA, data, cause=1, penalty=net)] * 2,
        "same reference": [curves[0].contrast(1), curves[1].contrast(1, reference=1)],
    }
    for message, results in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxcr.pool(results)
    pooled = jaxcr.pool([first, first])
    with pytest.raises(ValueError, match="imputed afresh"):
        pooled.bootstrap(10)
    with pytest.raises(ValueError, match="pool last"):
        jaxcr.derive(lambda b: b[0], pooled)
    with pytest.raises(AttributeError, match="pool last"):
        pooled.predict(data, 1)


def test_what_is_derived_from_pooled_curves_is_pooled_from_each_table(tables, curves):
    rows = (x.assign(a=(x["x"] > 0).astype(int), id=range(len(x))) for x in tables)
    states = [jaxcr.multistate(BY_ARM, x, id="id") for x in rows]
    pooled = jaxcr.pool(states, df=np.inf).time_in_state(2).tidy()
    values, errors = columns([x.time_in_state(2) for x in states])
    expected, _ = by_hand(np.log(values), errors / values)
    close(pooled[["estimate", "conf_low", "conf_high"]].T, np.exp(expected))

    pooled = pickle.loads(pickle.dumps(jaxcr.pool(curves)))
    each = [x.contrast(1, "ratio", cause=2) for x in curves]
    same_tables(pooled.contrast(1, "ratio", cause=2).tidy(), jaxcr.pool(each).tidy())
    with pytest.raises(AttributeError, match=r"its own \.risk_table"):
        pooled.risk_table(1)
    with pytest.raises(AttributeError, match=r"Neither .* have \.time_in_state"):
        pooled.time_in_state(1)
