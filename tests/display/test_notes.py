"""Footnotes are true of the numbers above them, and print wherever output goes."""

import contextlib
import io

import pandas as pd
import pytest

import jaxcr
from jaxcr.cli.main import main
from tests.support import REFERENCE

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
    for table in (fit.table(), curves.table(), jaxcr.compare(fit, layout="paper")):
        assert "True" not in text(table) and "Event" in text(table)
    assert f"Events: {n}." in text(fit.table())
    assert f"Events of Relapse: {n}." in text(fit.table({True: "Relapse"}))


def test_a_table_has_one_time_after_the_last_event():
    data = pd.DataFrame({"time": [*range(1, 43), *[200] * 58], "event": [1] * 42 + [0] * 58})
    table = jaxcr.cuminc("Surv(time, event) ~ 1", data).table()
    assert list(table)[2:] == [f"At time {x}" for x in (10, 20, 30, 40, 200)]


def test_the_jackknife_of_clusters_that_are_a_term_advises_strata():
    with pytest.warns(UserWarning, match="its column as strata="):
        jaxcr.cox("Surv(months, event) ~ x + C(centre)", DATA, cluster="centre").jackknife()
    mended = jaxcr.cox("Surv(months, event) ~ x", DATA, cluster="centre", strata="centre")
    assert mended.jackknife().se.gt(0).all()
