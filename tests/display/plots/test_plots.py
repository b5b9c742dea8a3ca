import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import jaxcr
from tests.display.plots.boxes import faults
from tests.support import close

ODD = r"$\frac{<b>$"  # not valid as mathematics, so parsing it would raise
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def settings_are_left_alone():
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


def test_curves_and_numbers_at_risk_are_drawn_where_they_belong(cohort):
    curves, given = jaxcr.cuminc("Surv(months, event) ~ a", cohort), pyplot.subplots()[1]
    ax = curves.plot(given, cause=2)
    assert ax is given
    close(ax.lines[1].get_ydata(), [0, *curves.estimate[1, 2]], 1e-12)
    table = curves.risk_table(ax.get_xticks())
    drawn = [(text.xy[0], int(text.get_text())) for text in ax.texts if text.get_ha() == "center"]
    assert drawn == list(zip(table["time"], table["at_risk"], strict=True))


@pytest.mark.parametrize("kind", ["curves", "survival"])
def test_marks_lie_on_each_curve_at_its_own_censorings(cohort, kind):
    curves, cause = jaxcr.cuminc("Surv(months, event) ~ a", cohort), {"curves": 2}.get(kind)
    ax = curves.plot(kind=kind, cause=cause, marks=True, labels={"a[T.1]": "Treated"})
    marks = [x for x in ax.lines if x.get_marker() == "|"]
    assert len(marks) == 2
    for arm, line in enumerate(marks):
        times = np.unique(cohort.query("event == 0 and a == @arm")["months"])
        at = curves.at(times).estimate[arm, 2] if cause else curves.survival(times).estimate[arm]
        close(line.get_data(), [times, at], 1e-12)


def test_each_panel_has_the_p_value_of_the_test_that_suits_it(cohort):
    formula, shared = "Surv(months, event) ~ a", {"weights": "w", "start": 1}
    for conditional, kind, name, tests in [
        (False, "curves", "Gray's", jaxcr.gray_test(formula, cohort, **shared)),
        (True, "curves", "Log-rank", jaxcr.logrank_test(formula, cohort, **shared)),
        (
            False,
            "survival",
            "Log-rank",
            jaxcr.logrank_test("Surv(months, event > 0) ~ a", cohort, **shared),
        ),
    ]:
        curves = jaxcr.cuminc(formula, cohort, conditional=conditional, **shared)
        figure = curves.plot(kind=kind, test=True, level=None).figure
        shown = [x.get_title("left").splitlines()[-1] for x in figure.axes]
        assert shown == [f"{name} test: p = {p:.4f}" for p in tests["p_value"]]


def test_the_panel_of_an_unnamed_cause_has_a_papers_word(cohort):
    ax = jaxcr.cuminc("Surv(months, event > 0) ~ a", cohort).plot(level=None)
    assert ax.get_title("left") == "Event"


def test_marks_and_tests_are_refused_where_they_would_mislead(cohort):
    formula = "Surv(months, event) ~ a"
    model = jaxcr.cox("Surv(months, event) ~ x + a", cohort).standardize("a", 6)
    for curves, options, words in [
        (model, {"test": True}, r"\.contrast\(time\)"),
        (model, {"marks": True}, "overlay="),
        (jaxcr.cuminc(formula, cohort, censoring="z"), {"test": True}, "model of censoring"),
        (jaxcr.cuminc(formula, cohort), {"marks": True, "kind": "stacked"}, 'kind="curves"'),
        (jaxcr.cuminc("Surv(months, event) ~ 1", cohort), {"test": True}, "two groups"),
    ]:
        with pytest.raises(ValueError, match=words):
            curves.plot(**options)


def test_a_notebooks_backend_stays_interactive_after_the_first_plot(cohort, monkeypatch):
    subplots = pyplot.subplots

    def load_backend(**options):
        monkeypatch.setitem(matplotlib.rcParams, "interactive", True)
        return subplots(**options)

    monkeypatch.setattr(pyplot, "subplots", load_backend)
    jaxcr.cuminc("Surv(months, event) ~ a", cohort).plot()
    assert matplotlib.is_interactive()
    monkeypatch.undo()


def test_a_few_times_are_points_with_their_intervals(cohort):
    contrast = jaxcr.cuminc("Surv(months, event) ~ a", cohort).contrast([2, 6, 12], cause=1)
    ax = contrast.plot()
    assert ax.lines[0].get_linestyle() == "None"
    drawn = np.array(ax.collections[0].get_segments())[..., 1]
    close(drawn, contrast.tidy()[["conf_low", "conf_high"]])
    assert ax.get_ylim()[0] < drawn.min() < drawn.max() < ax.get_ylim()[1]


def test_times_that_were_asked_for_are_never_drawn_as_steps():
    curves = jaxcr.cuminc("Surv(time, event) ~ 1", jaxcr.datasets.mgus2())
    risks = curves.at(range(0, 241, 24))
    lines = risks.plot().lines
    assert [x.get_linestyle() for x in lines] == ["None", "None"]
    close(np.vstack([x.get_xydata() for x in lines]), risks.tidy()[["time", "estimate"]])


def test_a_models_curves_at_a_few_times_are_points_or_bars_in_every_kind_of_plot(cohort):
    risks = jaxcr.cox("Surv(months, event) ~ x + a", cohort).standardize("a", [12, 2, 6])
    line = risks.plot(kind="survival").lines[0]
    close(line.get_xydata().T, [[2, 6, 12], risks.survival([2, 6, 12]).estimate[0]])
    above = jaxcr.cuminc("Surv(months, event) ~ a", cohort).plot(overlay=risks).lines[1]
    others = (risks.plot(kind="loglog").lines[0], above)
    assert [x.get_linestyle() for x in (line, *others)] == ["None"] * 3
    bars = risks.plot(kind="stacked").patches
    expected = risks.at([2, 6, 12]).estimate[0]
    close([x.get_height() for x in bars], expected)
    close([x.get_center()[0] for x in bars], expected.index.get_level_values("time"))


def test_an_overlay_that_lacks_the_cause_is_refused(cohort):
    curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort)
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    above = fit.standardize("a", 6, "conditional")
    with pytest.raises(ValueError, match=r"only the causes 1\. Draw one of those"):
        curves.plot(cause=2, overlay=above)
    close(curves.plot(cause=1, overlay=above).lines[1].get_ydata(), above.estimate[0])


def test_each_groups_survival_ends_with_its_own_follow_up():
    rows = {"t": [1, 2, 4, 6, 3, 40, 50, 60], "e": [1, 2, 1, 0, 1, 1, 2, 0], "g": [*"aaaabbbb"]}
    ax = jaxcr.cuminc("Surv(t, e) ~ g", rows).plot(kind="survival")
    survival = [1, 0.75, 0.5, 0.25, 0.25]
    close(ax.lines[0].get_xydata().T, [[0, 1, 2, 4, 6], survival])
    close(ax.lines[1].get_xydata().T, [[0, 3, 40, 50, 60], survival])
    assert [x.get_paths()[0].vertices[:, 0].max() for x in ax.collections] == [6, 60]


def test_curves_on_one_axis_get_their_own_colours_and_a_legend(cohort):
    def legend(ax):
        assert not faults(ax.figure)
        keys = ax.get_legend()
        assert len({x.get_color() for x in keys.legend_handles}) == len(keys.get_texts())
        return [" ".join(x.get_text().split()) for x in keys.get_texts()]

    crude, net = (
        jaxcr.cuminc("Surv(months, event) ~ a", cohort, conditional=x) for x in (False, True)
    )
    first = crude.contrast(range(1, 13), cause=1)
    ax = net.contrast(range(1, 13), cause=1).plot(first.plot())
    assert legend(ax) == [
        "Risk difference, a = 1 against a = 0",
        "Conditional risk difference (1 − Kaplan–Meier), a = 1 against a = 0",
    ]
    assert (ax.get_ylabel(), ax.get_title("left")) == ("Risk difference", "Cause 1")
    ax = crude.contrast(range(1, 13), cause=2).plot(first.plot())
    assert (legend(ax), ax.get_title("left")) == (["Cause 1", "Cause 2"], "")
    assert legend(first.plot(first.plot())) == ["Plot 1", "Plot 2"]
    assert len(legend(net.plot(crude.plot(cause=1), cause=1))) == 4
    with pytest.warns(UserWarning, match="hold an earlier plot"):
        crude.contrast(6).plot(net.contrast(6).plot())


def test_the_forest_shows_hazard_ratios(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    ax = fit.plot()
    close(ax.lines[0].get_xdata(), np.exp(fit.coef))
    assert ax.get_xscale() == "log"


def test_a_forest_has_reference_rows_and_its_ratios_in_figures(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ x + C(a)", cohort, cause=1)
    ax = fit.plot(labels={"a": "Arm", "a[T.0]": "Placebo", "C(a)[T.1]": "Drug"})
    names = dict(zip(ax.get_yticks(), ax.get_yticklabels(), strict=True))
    beside = {names[x.xy[1]].get_text().strip(): x.get_text() for x in ax.texts[:-1]}
    shown = jaxcr.compare(fit)["Cox"]
    assert beside == {"x": shown[0], "Placebo": "Reference", "Drug": shown[1]}
    assert names[1].get_text() == "Arm"


def test_a_forest_shows_both_branches_of_an_interval_through_infinity(cohort):
    nnt = jaxcr.cuminc("Surv(months, event) ~ a", cohort).contrast(6, "nnt")
    table, ax = nnt.tidy(), nnt.plot()
    wraps = table["conf_beyond"].notna()
    assert wraps.any()
    texts = [x.get_text() for x in ax.texts[:-1]]
    assert [" and " in x for x in texts] == wraps.tolist()
    assert all(x.count("∞") == 2 and x.count("−∞") == 1 for x in texts if " and " in x)
    assert len(ax.collections[0].get_segments()) == len(table) + wraps.sum()
    assert "a = 1 against a = 0" in " ".join(ax.get_xlabel().split())


def test_the_reference_of_a_difference_is_drawn_at_zero(cohort):
    fit = jaxcr.risk_regression("Surv(months, event) ~ C(a)", cohort, 6, cause=1, link="identity")
    (hollow,) = [x for x in fit.plot().lines if x.get_markerfacecolor() == "white"]
    assert hollow.get_xdata().tolist() == [0]


def test_predictions_are_named_by_what_differs_and_stay_apart(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    rows = pd.DataFrame({"x": [-1, 0.5, 0.5], "a": 1, "unused": [1, 2, 3]}, index=[7, 7, 7])
    predicted = fit.predict(rows, [2, 6, 12], "conditional")
    ax = predicted.plot()
    names = [x.get_text() for x in ax.get_legend().get_texts()]
    assert names == ["x = -1", "x = 0.5 (1)", "x = 0.5 (2)"]
    close([line.get_ydata() for line in ax.lines], predicted.estimate)


def test_the_effect_curve_and_residuals_against_any_column(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ ns(x, 2)", cohort, cause=1)
    grid = np.linspace(-2, 2, 9)
    effect = fit.contrast({"x": grid}, {"x": 0})
    ax = effect.plot()
    close(ax.lines[0].get_xydata().T, [grid, np.exp(effect.estimate)])
    assert not faults(ax.figure)
    assert (ax.get_xlabel(), ax.get_yscale()) == ("x", "log")

    close(fit.plot_residuals("x").lines[0].get_xydata().T, [cohort["x"], fit.residuals()])
    for ax in (fit.plot_residuals("w", data=cohort[::-1]), fit.plot_residuals(cohort["w"].values)):
        close(ax.lines[0].get_xdata(), cohort["w"])
    with pytest.raises(ValueError, match="pass the table too"):
        fit.plot_residuals("w")
    with pytest.raises(ValueError, match="do not match"):
        fit.plot_residuals(cohort["w"][:10])


def test_every_plot_renders_labels_as_text(cohort):
    cohort = cohort.assign(
        a=np.where(cohort["a"], "b" + ODD, "a"),
        event=cohort["event"].map({0: "censored", 1: ODD, 2: "two", 3: "three"}),
    )
    by_arm, times = "Surv(months, event) ~ a", [2, 6, 12]
    curves, fit = jaxcr.cuminc(by_arm, cohort), jaxcr.cox("Surv(months, event) ~ x + a", cohort)
    for draw in (
        lambda: curves.plot(overlay=jaxcr.cuminc(by_arm, cohort, conditional=True)),
        lambda: curves.plot(overlay=fit.standardize("a", times), level=None, cause=ODD),
        lambda: curves.plot(kind="stacked"),
        lambda: curves.plot(kind="loglog"),
        curves.contrast(times, "ratio").plot,
        curves.contrast(6, "nnt").plot,
        curves.bootstrap(20).plot,
        fit.plot,
        fit.bootstrap(20).plot,
        fit.check_proportional().plot,
        lambda: fit.plot_residuals("x"),
        jaxcr.compare(fit).plot,
        jaxcr.iptw("k > 1 ~ x + a", cohort).balance().plot,
    ):
        figure = draw().figure
        figure.savefig(io.BytesIO(), format="png", dpi=40)
        assert any(ODD in text.get_text() for text in figure.findobj(Text))
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;" in curves._repr_html_()
