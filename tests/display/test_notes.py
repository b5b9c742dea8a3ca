"""Footnotes are true of the numbers above them, and print wherever output goes."""

import contextlib
import io
from dataclasses import replace

import jax.numpy as jnp
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli.main import main
from tests.models.states.cohorts import FEW, KEYS, LEFT
from tests.support import NEW, REFERENCE, close

DATA = pd.read_csv(REFERENCE / "cohort.csv").assign(site=lambda d: d["pair"] % 8)
FORMULA, BY_ARM = "Surv(months, event) ~ x + a", "Surv(months, event) ~ a"


def text(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii", "latin-1"])
def test_text_suits_the_encoding_of_the_output(encoding, tmp_path):
    data = DATA.assign(a=DATA["a"].map({0: "Łódź", 1: "a → b"}))
    fit = jaxcr.fine_gray(FORMULA, data, cause=1)
    results = [
        fit,
        fit.table(),
        fit.test_terms(),
        jaxcr.compare(fit),
        jaxcr.describe(FORMULA, data),
    ]
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        print(*results)
        shown = str(fit)
        assert main(["predict", str(tmp_path / "a→b.json"), "rows.csv"]) == 2
    stream.seek(0)
    assert "a->b.json" in stream.read()
    assert "Fine-Gray" in shown or encoding == "cp1252"
    assert "?" not in shown and r"\u0141" in shown
    assert len({len(x) for x in shown.splitlines()[2:5]}) == 1  # the columns still line up
    assert "χ²" in str(fit)


def test_an_outcome_that_is_true_or_false_is_an_event():
    formula, n = "Surv(months, event == 1) ~ x + a", (DATA["event"] == 1).sum()
    fit, curves = jaxcr.cox(formula, DATA), jaxcr.cuminc(formula.replace("x + ", ""), DATA)
    for table in (
        fit.table(),
        curves.table(),
        jaxcr.compare(fit, layout="paper"),
        jaxcr.describe(formula, DATA),
    ):
        assert "True" not in text(table) and "Event" in text(table)
    assert f"Events: {n}." in text(fit.table())
    assert f"Events of Relapse: {n}." in text(fit.table({True: "Relapse"}))


def test_a_table_has_one_time_after_the_last_event():
    data = pd.DataFrame({"time": [*range(1, 43), *[200] * 58], "event": [1] * 42 + [0] * 58})
    table = jaxcr.cuminc("Surv(time, event) ~ 1", data).table()
    assert list(table)[2:] == [f"At time {x}" for x in (10, 20, 30, 40, 200)]


def test_the_jackknife_of_clusters_that_are_a_term_advises_strata():
    with pytest.warns(UserWarning, match="its column as strata="):
        fit = jaxcr.cox("Surv(months, event) ~ x + C(centre)", DATA, cluster="centre").jackknife()
    assert "strata=" in text(jaxcr.compare(fit))
    mended = jaxcr.cox("Surv(months, event) ~ x", DATA, cluster="centre", strata="centre")
    assert mended.jackknife().se.gt(0).all()


def test_a_regression_at_one_time_counts_the_events_by_then():
    fit = jaxcr.risk_regression(FORMULA, DATA, 6, cause=1)
    events = DATA.query("months <= 6")["event"].value_counts()
    censored = len(DATA.query("months < 6 and event == 0"))
    each = "; ".join(f"{x}: {events[x]}" for x in (1, 2, 3))
    said = f"Events by time 6 of {each}. Censored before then: {censored}."
    assert said in text(fit) and said in text(fit.table())


@pytest.mark.parametrize(
    ("term", "point"),
    [
        ("ns(x, 3)", DATA["x"].min()),
        ("ns(x, 2, boundary_knots=[-1, 1])", -1),
        ("center(x)", DATA["x"].mean()),
    ],
)
def test_an_interaction_says_where_the_own_ratio_holds(term, point):
    fit = jaxcr.cox(f"Surv(months, event) ~ {term} * a", DATA, cause=1)
    there = fit.contrast({"x": point, "a": 1}, {"x": point, "a": 0})
    close(there.estimate, fit.coef["a"])
    for shown in (fit, fit.table(), jaxcr.compare(fit), jaxcr.compare(fit, layout="paper")):
        assert f"where x = {point:.5g} and a = 0" in text(shown) and "or 0" not in text(shown)
    assert "interaction" not in text(there)


def test_a_basis_that_is_never_zero_says_so():
    assert "at no value of x" in text(jaxcr.cox("Surv(months, event) ~ poly(x, 2) * a", DATA))


@pytest.mark.parametrize(("function", "time"), [(jnp.log, 1), (lambda t: jnp.log(t / 4.5), 4.5)])
def test_an_effect_that_changes_says_when_the_own_ratio_holds(function, time):
    fit = jaxcr.cox(FORMULA, DATA, cause=1, time_varying={"x": function})
    close(fit.contrast({"x": 1}, {"x": 0}, times=time).estimate, fit.coef["x"])
    for shown in (fit, fit.table(), jaxcr.compare(fit), fit.bootstrap(3).table()):
        assert f"own ratio is that at time {time}," in text(shown)


def test_limits_of_no_width_say_that_they_say_nothing():
    data = DATA.assign(event=DATA["event"].mask((DATA["a"] == 1) & (DATA["event"] == 3), 0))
    curves = jaxcr.cuminc(BY_ARM, data)
    risks = curves.at(12)
    drawn = risks.bootstrap(3)
    for shown in (curves, curves.table(), risks, risks.table(), drawn, drawn.table()):
        assert "say nothing" in text(shown)
    assert "say nothing" in text(curves.time_lost(12))
    assert "say nothing" not in text(jaxcr.cuminc(BY_ARM, DATA).at([0, 12]))


def test_degrees_of_freedom_are_those_used():
    tables = [DATA.assign(a=DATA["a"].mask(DATA.index % 9 == k, 1)) for k in range(3)]
    fits = [jaxcr.cox(FORMULA, x, cause=1, cluster="site").jackknife() for x in tables]
    pooled, drawn = jaxcr.pool(fits), fits[0].bootstrap(3)
    df = pooled.tidy()["df"]
    assert "t on 7 degrees" in text(fits[0].table())
    for shown in (pooled, pooled.table()):
        assert f"t on {df.min():.1f} to {df.max():.1f} degrees" in text(shown)
        assert "t on 7 " not in text(shown) and "the jackknife's" in text(shown)
    assert "degrees" not in text(drawn.table()) and "jackknife's" not in text(drawn.table())


def test_time_in_standardized_states_has_both_its_notes():
    healthy = FEW[FEW.groupby("id")["state"].transform("first") == "healthy"]
    later = healthy.assign(start=healthy["start"] + 1, stop=healthy["stop"] + 1)
    states = jaxcr.cox(LEFT + "a", later, **KEYS).standardize("a", 3)
    for shown in (states.time_in_state(3), states.contrast(3, "time_in_state").table()):
        assert "Time counts from 0" in text(shown) and "not on the path so far" in text(shown)


def test_cautions_reach_what_is_derived():
    risks = jaxcr.cox(FORMULA, DATA).predict(NEW, 12)
    for shown in (risks, jaxcr.derive(jnp.sum, risks), risks.bootstrap(3), jaxcr.pool([risks] * 2)):
        assert "heavily tied" in text(shown)


def test_a_pool_keeps_a_note_that_only_some_tables_have():
    with pytest.warns(UserWarning, match="missing"):
        fewer = jaxcr.cox(FORMULA, DATA.assign(x=DATA["x"].mask(DATA.index < 2)), missing="drop")
    pooled = text(jaxcr.pool([jaxcr.cox(FORMULA, DATA), fewer]))
    assert "position 1, for one: Dropped 2 rows" in pooled and "Events of" not in pooled


def test_a_plain_sentence_serves_as_a_note():
    fit = jaxcr.cox(FORMULA, DATA, cluster="site")
    own = jaxcr.Estimates(replace(fit.definition, notes=("Braces {are} kept.",)))
    for shown in (own, own.table(), own.jackknife(), own.bootstrap(3).table()):
        assert "Braces {are} kept." in text(shown)
