import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import jaxcr
from tests.support import close

ODD = r"$\frac{<b>$"  # not valid as mathematics, so parsing it would raise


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


def test_the_forest_shows_hazard_ratios(cohort):
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    ax = fit.plot()
    close(ax.lines[0].get_xdata(), np.exp(fit.coef))
    assert ax.get_xscale() == "log"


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
