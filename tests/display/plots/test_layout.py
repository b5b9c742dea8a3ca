"""Figures as a journal needs them, judged from what is drawn."""

import io
import pickle
import threading

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxcr
from jaxcr.display.plots.layout import text
from jaxcr.display.plots.layout.sheet import Sheet
from tests.display.plots.boxes import drawn_text, faults
from tests.support import REFERENCE, close

OUTCOME = "Surv(months_since_randomisation, first_event) ~ "
RELAPSE = "Relapse or disease progression"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def figures_are_closed():
    yield
    pyplot.close("all")


class Trial:
    """Six arms and four causes, all with long names."""

    def __init__(self):
        self.data = pd.read_csv(REFERENCE / "long_labels.csv")
        self.data["centre"] = [f"Centre {k % 20 + 1}" for k in range(len(self.data))]
        self.curves = self.run(jaxcr.cuminc, "treatment_strategy")
        self.fit = self.run(jaxcr.cox, "treatment_strategy + age_at_diagnosis")

    def run(self, function, right, **options):
        return function(OUTCOME + right, self.data, censored="censored", **options)


@pytest.fixture(scope="module")
def trial():
    return Trial()


PLOTS = {
    "curves": lambda x, ax: x.curves.plot(ax),
    "overlay": lambda x, ax: x.curves.plot(ax, cause=RELAPSE, overlay=x.curves),
    "stacked": lambda x, ax: x.curves.plot(ax, kind="stacked"),
    "loglog": lambda x, ax: x.curves.plot(ax, kind="loglog"),
    "survival": lambda x, ax: x.curves.plot(ax, kind="survival"),
    "20 groups": lambda x, ax: x.run(jaxcr.cuminc, "centre").plot(ax, cause=RELAPSE),
    "differences": lambda x, ax: x.curves.contrast([12, 24, 36]).plot(ax),
    "ratios": lambda x, ax: x.curves.contrast(24, "ratio").plot(ax),
    "forest": lambda x, ax: x.fit.plot(ax),
    "compare": lambda x, ax: jaxcr.compare(x.fit).plot(ax),
    "bootstrap": lambda x, ax: x.curves.contrast(24, cause=RELAPSE).bootstrap(20).plot(ax),
    "schoenfeld": lambda x, ax: x.fit.check_proportional().plot(ax, cause=RELAPSE),
    "martingale": lambda x, ax: x.fit.plot_residuals("stage", ax, data=x.data),
    "love": lambda x, ax: jaxcr.iptw("statin ~ treatment_strategy", x.data).balance().plot(ax),
}


@pytest.mark.parametrize("name", PLOTS)
def test_nothing_overlaps_or_is_cut_off(trial, name):
    assert not faults(PLOTS[name](trial, None).figure, least=(200, 100))
    figure, ax = pyplot.subplots()
    assert PLOTS[name](trial, ax) is ax
    assert not faults(figure)
    close(figure.get_size_inches(), matplotlib.rcParams["figure.figsize"])


def test_the_check_sees_overprinting_and_cut_text():
    figure, ax = pyplot.subplots()
    ax.text(0.5, 0.5, "inside")
    ax.set_title("long " * 40)
    assert {"'inside' overlaps 'panel 0'", f"{'long ' * 40!r} is cut off"} <= set(faults(figure))


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_plots_share_a_figure_with_the_users_own(trial, layout):
    figure, axes = pyplot.subplots(2, 2, figsize=(13, 10), layout=layout)
    trial.curves.plot(axes[0, 0], cause=RELAPSE).set_title("A title of the user's own")
    trial.fit.plot(axes[1, 0])
    trial.curves.plot(axes[1, 1], kind="loglog")
    axes[0, 1].set(xlabel="theirs", ylabel="theirs too", xlim=(0, 1e5), ylim=(0, 1e5))
    figure.suptitle("Figure 1")
    assert not faults(figure)


def test_a_figure_is_laid_out_again_at_a_new_size_and_grows_only_with_a_warning(trial):
    figure = trial.curves.plot(cause=RELAPSE).figure
    figure.set_size_inches(3.5, 4.5)
    assert not faults(figure)
    assert not faults(pickle.loads(pickle.dumps(figure)))
    figure, ax = pyplot.subplots(figsize=(3, 2))
    with pytest.warns(UserWarning, match="did not fit"):
        trial.fit.plot(ax)
    assert not faults(figure)


def test_the_numbers_at_risk_follow_the_ticks_and_limits(trial):
    def check(ax, times):
        assert not faults(ax.figure)
        drawn = [(x.xy[0], int(x.get_text())) for x in ax.texts if x.get_ha() == "center"]
        groups = trial.data.groupby("treatment_strategy")["months_since_randomisation"]
        assert drawn == [(t, (own >= t).sum()) for _, own in groups for t in times]

    ax = trial.curves.plot(cause=RELAPSE)
    ax.set_xlim(10, 42)
    check(ax, [10, 15, 20, 25, 30, 35, 40])
    ax.set(xticks=range(0, 120, 12), xlim=(0, 36))
    check(ax, [0, 12, 24, 36])
    ax = pyplot.subplots()[1]
    ax.set(xticks=[0, 30, 60], xlim=(0, 70))
    check(trial.curves.plot(ax, cause=RELAPSE), [0, 30, 60])


def test_numbers_at_risk_are_left_out_where_the_users_ticks_are_too_close(trial):
    ax = trial.curves.plot(cause=RELAPSE)
    ticks = range(0, 120, 4)
    ax.set_xticks(ticks, [""] * len(ticks))
    assert not faults(ax.figure)
    assert 10 < len({x.xy[0] for x in ax.texts}) < len(ticks)


@pytest.mark.parametrize(
    ("scale", "limits"),
    [("linear", (0, 160_000)), ("linear", (-0.002, 0.002)), ("log", (0.001, 100))],
)
def test_long_tick_labels_stay_apart(scale, limits):
    ax = pyplot.subplots()[1]
    ax.set(xscale=scale, xlim=limits)
    figure = Sheet(ax).finish().figure
    for width in (2.5, 3, 3.5, 4):
        figure.set_size_inches(width, 2)
        assert not faults(figure)
        assert len(ax.get_xticks()) > 1


def test_labels_wrap_by_their_width_at_spaces_and_joints():
    available = text.width("randomisation x", 10)
    assert text.wrap("months_since_randomisation", available, 10) == "months_since_\nrandomisation"
    assert text.wrap("ill ill ill ill ill\nWWW WWW WWW", available, 10).endswith("\nWWW")
    assert text.wrap("ill ill ill ill ill", available, 10) == "ill ill ill ill ill"
    assert text.wrap("risk (cross-fitted)", available, 10) == "risk\n(cross-fitted)"
    broken = text.wrap("W" * 30, available, 10)
    assert text.width(broken, 10) <= available
    assert broken.replace("\n", "") == "W" * 30


def test_axes_can_be_shared_cleared_and_renamed(trial):
    first, second = pyplot.subplots(1, 2, figsize=(13, 6), sharey=True)[1]
    trial.curves.plot(first, cause="Second primary malignancy", level=None)
    trial.curves.plot(second, cause=RELAPSE, level=None)
    assert not faults(first.figure)
    assert first.get_ylim()[0] == 0
    assert first.get_ylim()[1] > trial.curves.estimate.max()

    ax = trial.curves.plot(cause=RELAPSE)
    ax.clear()
    trial.fit.plot(ax)
    ax.set_yticklabels([f"The user's own name for row {k}" for k in range(len(ax.get_yticks()))])
    assert not faults(ax.figure)


def test_twenty_groups_stay_distinct(trial):
    ax = PLOTS["20 groups"](trial, None)
    assert len({line.get_color() for line in ax.lines}) == len(ax.get_legend().get_texts()) == 20


def test_event_free_survival_is_drawn(trial):
    line = trial.curves.plot(kind="survival").lines[0]
    expected = trial.curves.survival(line.get_xdata()).estimate
    close(line.get_ydata(), expected[: len(line.get_xdata())], 1e-12)


def test_plots_from_threads_never_touch_rcparams(trial, monkeypatch):
    def draw():
        figure = Figure()
        trial.curves.plot(figure.subplots(), cause=RELAPSE)
        figure.savefig(io.BytesIO(), format="raw")
        figures.append(figure)

    figures, written, setter = [], [], matplotlib.RcParams.__setitem__
    monkeypatch.setattr(
        matplotlib.RcParams, "__setitem__", lambda *x: written.append(x[1]) or setter(*x)
    )
    threads = [threading.Thread(target=draw) for _ in range(3)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert not written
    assert len({tuple(name for name, _ in drawn_text(x)) for x in figures}) == 1
    assert len(figures) == 3
