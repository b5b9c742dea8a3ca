"""The tables of `compare`, as they print, export and pickle."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcr
from jaxcr.display.document import Document, Section, Table
from jaxcr.display.tables import p_value

FORMULA = "Surv(months, event) ~ x + arm"


@pytest.fixture
def trial(cohort):
    return cohort.assign(arm=np.where(cohort["a"], "new_drug", "<5% & old"))


def test_the_paper_layout_has_references_events_and_p_values(trial):
    fits = [fit(FORMULA, trial, cause=1) for fit in (jaxcr.cox, jaxcr.fine_gray)]
    labels = {"x": "Marker", "arm": "Treatment", "new_drug": "New", 1: "Relapse"}
    table = jaxcr.compare(*fits, layout="paper", p_values=True, labels=labels)
    assert table.iloc[:, :3].to_numpy().tolist() == [
        ["Relapse", "Marker", ""],
        ["Relapse", "Treatment", "<5% & old"],
        ["Relapse", "Treatment", "New"],
    ]
    events = (trial["event"] == 1).groupby(trial["a"])
    assert table["n"].astype(int).tolist() == [len(trial), *events.size()]
    assert table["events"].astype(int).tolist() == [events.sum().sum(), *events.sum()]
    plain = jaxcr.compare(*fits)
    assert plain.columns.tolist() == ["cause", "term", "Cox", "Fine–Gray"]
    assert table["Cox"].tolist() == [plain["Cox"][0], "Reference", plain["Cox"][1]]
    assert table["Fine–Gray, p"][2] == f"{fits[1].tidy()['p_value'][1]:.4f}"
    assert jaxcr.compare(*fits, labels=labels)["term"].tolist() == ["Marker", "Treatment: New"]
    assert "Reference level: arm = <5% & old." in repr(plain)
    assert jaxcr.compare(*fits, labels=labels).notes == ("Reference level: Treatment = <5% & old.",)


def test_fits_with_other_rows_or_references_keep_their_own(trial):
    other = jaxcr.cox("Surv(months, event) ~ x + C(arm, ref='new_drug')", trial[1:], cause=1)
    table = jaxcr.compare(jaxcr.cox(FORMULA, trial, cause=1), other, layout="paper")
    assert (table["Cox"][1], table["Cox 2"][2]) == ("Reference", "Reference")
    notes = jaxcr.compare(jaxcr.cox(FORMULA, trial, cause=1), other).notes
    assert notes == ("Reference levels: arm = <5% & old; C(arm, ref='new_drug') = new_drug.",)
    assert (table["Cox, n"][0], table["Cox 2, n"][0]) == ("300", "299")
    assert sum(x.get_text() == "Reference" for x in table.plot(Figure().subplots()).texts) == 2


def test_a_spline_is_one_row_of_a_paper_with_its_joint_test(trial):
    fit = jaxcr.cox("Surv(months, event) ~ ns(x, 2) + arm", trial)
    table = jaxcr.compare(fit, layout="paper", p_values=True)
    curves = table[table["Cox"] == "Curve"]
    tests = fit.test_terms().query("term == 'ns(x, 2)'")
    assert curves["Cox, p"].tolist() == [p_value(x) for x in tests["p_value"]]
    assert (len(table), set(curves["n"])) == (9, {"300"})
    assert not any("ns(" in x.get_text() for x in table.plot(Figure().subplots()).texts)
    assert len(jaxcr.compare(fit)) == len(fit.coef)
    with pytest.raises(ValueError, match="Every term is a curve"):
        jaxcr.compare(jaxcr.cox("Surv(months, event) ~ ns(x, 2)", trial), layout="paper").plot()


def test_predictions_print_the_covariates_that_differ(trial):
    fit = jaxcr.cox(FORMULA, trial, cause=1)
    new = {"x": [0, 7], "arm": ["new_drug"] * 2}
    lines = repr(fit.predict(new, [2, 6], "conditional")).splitlines()[2:7]
    assert [x.split()[:2] for x in lines] == [["row", "x"], *[["0", "0"]] * 2, *[["1", "7"]] * 2]
    assert "new_drug" not in "".join(lines)


def test_exports_escape_their_text(trial, tmp_path):
    table = jaxcr.compare(jaxcr.cox(FORMULA, trial, cause=1), layout="paper")
    rows = ElementTree.fromstring(f"<div>{table.to_html()}</div>").iter("tr")
    assert [x[0].text for x in rows] == [None, "Cause 1", "x", "arm", "<5% & old", "new_drug"]
    table.to_latex(tmp_path / "table.tex", caption="95% limits")
    latex = (tmp_path / "table.tex").read_text()
    assert rf"\quad $<$5\% \& old & {table['n'][1]} & {table['events'][1]} & Reference \\" in latex
    assert r"\caption{95\% limits}" in latex
    assert r"\quad new\_drug" in latex


def test_tables_pickle_with_their_plots(trial):
    fit = jaxcr.cox(FORMULA, trial, cause=1)
    for table in (jaxcr.compare(fit), jaxcr.compare(fit, layout="paper"), fit.check_proportional()):
        copy = pickle.loads(pickle.dumps(table))
        assert repr(copy) == repr(table)
        assert copy.plot(Figure().subplots()).lines


def test_labels_that_would_merge_rows_are_refused(trial):
    fit = jaxcr.cox(FORMULA, trial)
    for layout in ("terms", "paper"):
        with pytest.raises(ValueError, match="one name"):
            jaxcr.compare(fit, labels={1: "Death", 2: "Death"}, layout=layout)
    with pytest.raises(ValueError, match="labels must be a dict"):
        jaxcr.compare(fit, labels=["x"])


def test_fits_without_hazard_ratios_are_refused_with_the_reason(trial):
    with pytest.raises(TypeError, match="no hazard ratios to compare: it gives odds ratios at"):
        jaxcr.compare(jaxcr.risk_regression(FORMULA, trial, 6, cause=1))


def test_a_wide_table_prints_within_the_page_and_loses_nothing(trial):
    trial["site"] = [f"University hospital number {k % 12}" for k in range(len(trial))]
    table = jaxcr.describe(FORMULA, trial, by="site")
    assert max(map(len, repr(table).splitlines())) <= 100
    rows = [x.split()[2:] for x in repr(table).splitlines() if x.startswith("  mean (SD)")]
    assert " ".join(x for row in rows for x in row) == " ".join(table.iloc[2, 2:])


def test_a_page_folds_long_tables_and_divides_wide_ones(trial):
    trial["site"] = np.arange(len(trial)) % 12
    wide, short = (jaxcr.describe(FORMULA, trial, by=by) for by in ("site", None))
    section = Section("Tables", [Table("Short", short, 20), Table("Wide", wide, 20)], {})
    page = Document({"formula": FORMULA, "n": 300}, [], [], [section]).html()
    found = ElementTree.fromstring(page[page.index("<section>") : page.index("</body>")])
    assert found.findtext("figure/figcaption") == "Table 1. Short"
    assert found.findtext("details/summary") == "Table 2. Wide"
    headings = [[x.text for x in row[1:]] for row in found.findall("details//thead/tr")]
    assert len(headings) > 1
    assert [x for row in headings for x in row] == wide.columns[2:].tolist()
