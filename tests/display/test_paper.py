"""`.table()` and `labels=`, on every kind of result."""

import importlib
import inspect
import json
import pickle
import pkgutil
import re
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxcr
from jaxcr.cli.main import main
from jaxcr.display import numbers
from jaxcr.display.plots.layout.sheet import Sheet
from tests.support import REFERENCE

BY_ARM, FORMULA = "Surv(months, event) ~ a", "Surv(months, event) ~ x + C(a)"
LABELS = {1: "Relapse", "a": "Arm", "a[T.0]": "Placebo", "a[T.1]": "Drug", "x": "Marker"}
LABELS |= {"months": "Elapsed", "time_unit": "months"}


class Results:
    def __init__(self):
        self.data = pd.read_csv(REFERENCE / "cohort.csv")
        self.curves = jaxcr.cuminc(BY_ARM, self.data)
        self.fit = jaxcr.cox(FORMULA, self.data, cause=1)

    @cached_property
    def states(self):
        rows = self.data.assign(start=0.0, id=range(len(self.data)))
        return jaxcr.multistate("Surv(start, months, event) ~ a", rows, id="id")

    @cached_property
    def net(self):
        return jaxcr.cox(FORMULA, self.data, cause=1, penalty=jaxcr.elastic_net(folds=2))

    @cached_property
    def scores(self):
        return jaxcr.score(
            self.data["x"].rank(pct=True) / 2, self.data, 6, outcome="Surv(months, event)", cause=1
        )


@pytest.fixture(scope="module")
def made():
    return Results()


# By the class that defines the method: what has it, and words that its figure must show.
PLOTS = {
    "Estimates.plot": (lambda x: x.curves.contrast([2, 6], cause=1).plot, "Drug Placebo Elapsed"),
    "Curves.plot": (lambda x: x.curves.plot, "Relapse Arm Drug Elapsed"),
    "StateCurves.plot": (lambda x: x.states.plot, "Relapse Drug Elapsed"),
    "Bootstrap.plot": (lambda x: x.fit.bootstrap(20).plot, "Marker Drug"),
    "a fit": (lambda x: x.fit.plot, "Relapse Marker Placebo"),
    "HazardFit.plot_residuals": (lambda x: lambda **k: x.fit.plot_residuals("x", **k), "Marker"),
    "effects": (lambda x: x.fit.contrast({"x": [1, 2, 3, 4]}, {"x": 0}).plot, "Marker"),
    "jackknife": (lambda x: x.fit._jackknifed(x.fit.definition).plot, "Marker"),
    "pool": (lambda x: jaxcr.pool([x.fit, x.fit]).plot, "Relapse Marker Placebo"),
    "elastic net": (lambda x: x.net.plot, "Marker"),
    "risk regression": (lambda x: jaxcr.risk_regression(FORMULA, x.data, 6, cause=1).plot, "Drug"),
    "SmoothFit.plot_fit": (
        lambda x: jaxcr.mixture("Surv(months, event) ~ 1", x.data, dists="weibull").plot_fit,
        "Relapse Elapsed",
    ),
    "Scores.plot_calibration": (lambda x: x.scores.plot_calibration, "Relapse months"),
    "Scores.plot_decision": (lambda x: x.scores.plot_decision, "Relapse months"),
    "MonteCarlo.plot": (
        lambda x: (
            jaxcr.monte_carlo(
                lambda rng, n: x.data.sample(n, random_state=rng),
                lambda d: jaxcr.cox(FORMULA, d, cause=1),
                250,
                replicates=2,
                truth=0,
            ).plot
        ),
        "Marker",
    ),
    "compare": (lambda x: jaxcr.compare(x.fit).plot, "Relapse Marker Placebo"),
    "check_proportional": (lambda x: x.fit.check_proportional().plot, "Relapse Drug Elapsed"),
    "balance": (lambda x: jaxcr.iptw("a ~ x", x.data).balance().plot, "Marker"),
    "path": (lambda x: x.net.path.plot, "Relapse Marker"),
}


def test_every_plot_method_is_listed():
    names = (x.name for x in pkgutil.walk_packages(jaxcr.__path__, "jaxcr."))
    found = {
        f"{cls.__name__}.{name}"
        for module in map(importlib.import_module, (x for x in names if "__main__" not in x))
        for cls in vars(module).values()
        if inspect.isclass(cls) and cls.__module__ == module.__name__
        for name, member in vars(cls).items()
        if name.startswith("plot") and inspect.isfunction(member)
    }
    assert found == {x for x in PLOTS if "." in x}


@pytest.mark.filterwarnings("ignore:The times are coarse")
@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_shows_its_labels(made, name, monkeypatch):
    monkeypatch.setattr(Sheet, "_choose_font_and_columns", lambda _: True)  # the slow part
    (plot, words), ax = PLOTS[name], Figure((12, 9)).subplots()
    plot(made)(ax=ax, labels=LABELS)
    shown = " ".join(x.get_text() for x in ax.figure.findobj(Text))
    assert [x for x in words.split() if x not in shown] == []


def test_panels_share_a_scale_unless_asked(made):
    for same_scale, count in ((True, 1), (False, 3)):
        ax = made.curves.plot(Figure((12, 9)).subplots(), same_scale=same_scale, at_risk=False)
        assert len({x.get_ylim() for x in ax.figure.axes}) == count


def cells(tidy, decimals, factor=1):
    rows = factor * tidy[numbers.INTERVAL].to_numpy()
    return ["{:.{d}f} ({:.{d}f}, {:.{d}f})".format(*x, d=decimals).replace("-", "−") for x in rows]


def test_risks_are_in_percent_under_their_cause_and_group(made):
    risks = made.curves.at([2, 6])
    table = risks.table(LABELS)
    assert table.columns.tolist() == ["variable", "level", "At 2 months", "At 6 months"]
    assert table.iloc[:3, :2].to_numpy().tolist() == [
        ["Relapse", "Placebo"],
        ["Relapse", "Drug"],
        ["Cause 2", "Placebo"],
    ]
    tidy = risks.tidy().sort_values("cause", kind="stable")
    assert table.iloc[:, 2:].to_numpy().ravel().tolist() == cells(tidy, 1, 100)
    assert r"\caption{Cumulative incidence, in percent (95\% CI)}" in table.to_latex()
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    difference = made.curves.contrast(6)
    assert difference.table(digits=3)["At time 6"].tolist() == cells(difference.tidy(), 3, 100)


def test_a_fit_its_bootstrap_and_its_pool_have_ratios_and_references(made):
    for result in (made.fit, made.fit.bootstrap(20), jaxcr.pool([made.fit, made.fit])):
        table = result.table(LABELS, 3, level=0.9)
        marker, drug = cells(result.tidy(0.9, exponentiate=True), 3)
        assert table["level"].tolist() == ["", "Placebo", "Drug"]
        column = table["Cause-specific hazard ratio (90% CI)"]
        assert column.tolist() == [marker, "Reference", drug]
    assert any("Rubin" in x for x in table.notes)
    assert str(made.net.definition.caveats[0]) in made.net.table().notes


def test_results_without_estimates_have_tables(made, tmp_path):
    treated = f"{made.data['a'].sum()}"
    weights = jaxcr.iptw("a ~ x", made.data).table(LABELS).set_index("variable")
    assert weights.loc["Drug", "Rows"] == treated
    matches = jaxcr.match("a ~ x", made.data)
    assert matches.table(LABELS)["Unmatched"].tolist() == [f"{x}" for x in matches.unmatched]
    moves = made.states.transitions()
    assert moves.table(LABELS)["To Relapse"].tolist() == [f"{x}" for x in moves[1]]
    made.fit.save(tmp_path / "model.json")
    loaded = jaxcr.load(tmp_path / "model.json").table(LABELS)
    assert loaded["Estimate"].tolist() == [numbers.number(x, 4) for x in made.fit.coef]


def test_a_bootstrap_of_whole_curves_has_their_table(made):
    ours, theirs = made.curves.bootstrap(20).table(LABELS), made.curves.table(LABELS)
    estimates = [x.iloc[:, 2:].map(lambda cell: cell.split()[0]) for x in (ours, theirs)]
    assert estimates[0].equals(estimates[1])


def test_a_table_of_many_times_has_each_with_its_own_limits():
    curves = jaxcr.cuminc("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
    times = [*range(108, 0, -12), 100]
    table = curves.at(times).table()
    assert table["level"].tolist() == [f"At time {x}" for x in times] * 4
    assert table["Estimate"][9] == "41.7 (37.7, 45.6)"


def test_a_flat_curve_is_given_once_whenever_follow_up_ends():
    rows = {"time": [*range(1, 43), *range(61, 119)], "event": [1] * 42 + [0] * 58}
    table = jaxcr.cuminc("Surv(time, event) ~ 1", rows).table()
    assert table.columns[2:].tolist() == [f"At time {x}" for x in (10, 20, 30, 40, 100)]


def test_labels_reach_groups_of_several_columns_and_the_start(made):
    data = made.data.assign(b=made.data["x"] > 0)
    shown = repr(jaxcr.cuminc(BY_ARM + " + b", data, start=2).at(6).table(LABELS))
    assert "from 2 months" in shown and "Drug" in shown and "a=1" not in shown


def test_tests_and_numbers_at_risk_have_tables(made):
    tests = made.fit.test_terms()
    table = tests.table(LABELS)
    assert table["level"].tolist() == ["Marker", "Arm", "All terms"]
    assert table["χ²"].tolist() == [f"{x:.2f}" for x in tests["statistic"]]
    counts = made.curves.risk_table([0, 6])
    assert counts.table(LABELS)["Events: Relapse"].astype(int).equals(counts["events_1"])


def test_bad_requests_are_refused(made):
    risks = made.curves.at([2, 6])
    with pytest.raises(ValueError, match="one name"):
        risks.table({1: "Death", 2: "Death"})
    with pytest.raises(ValueError, match="digits must be a whole number"):
        risks.table(digits=-1)
    with pytest.raises(ValueError, match="Drop exponentiate"):
        risks.table(exponentiate=True)


def test_a_column_has_one_number_of_decimals():
    assert numbers.column(np.array([0.0277, -0.000532, 3.0])) == ["0.0277", "-0.0005", "3.0000"]
    ratios = pd.DataFrame([[1.004, 1.001, 1.007], [2, 1, 4]], columns=numbers.INTERVAL)
    expected = ["1.004 (1.001, 1.007)", "2.000 (1.000, 4.000)"]
    assert numbers.intervals(ratios, are_ratios=True) == expected


def test_the_report_takes_labels_and_ends_at_the_close_of_the_study(made, tmp_path, capsys):
    data = made.data.assign(event=made.data["event"].mask(made.data["months"] >= 12, 0))
    data.assign(months=data["months"].clip(upper=12)).to_csv(tmp_path / "a.csv", index=False)
    command = ["report", str(tmp_path / "a.csv"), "Surv(months, event) ~ a + x"]
    command += ["--time-unit=months", "--label=1=Relapse", "--label=x=Marker (1=high)"]
    assert main([*command, "--label=a[T.1]=Drug", "--label=xx=Typo"]) == 0
    text = capsys.readouterr().out
    assert re.findall(r"At (\d+) months", text) == ["3", "6", "9", "12"]
    assert all(x in text for x in ("for Relapse", "Marker (1=high)", "Drug", "person-months"))
    assert "'xx=Typo' is not used" in text
    assert "Cause 1" not in text
    assert main([*command, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["time_unit"], report["hazard_ratios"][1]["term"]) == ("months", "x")
