"""Shown equals computed: whatever a printout, a table or a figure shows is a row of `tidy`."""

import functools
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

import jaxcr
from jaxcr.display.glossary import Glossary
from jaxcr.display.plots.layout.sheet import Sheet
from tests.laws import reading
from tests.laws.changes import COHORT, study_with
from tests.laws.grid import ANALYSES, KEYWORDS, Study, in_states

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ASKED = {
    "one": [6],
    "nine, unsorted": [9, 2, 7, 1, 12, 5, 3, 11, 4],
    "forty": np.arange(1, 41) * 0.3,
    "repeated": [6, 2, 6],
}
UNITS = (lambda x: x, lambda x: 100 * x, np.exp)  # as it is, in percent, or as a ratio


@pytest.fixture(autouse=True)
def without_layout(monkeypatch):
    """Fitting text to the page is most of a plot's time, so it is done once and not refined."""

    def finish(sheet):
        sheet._grid.arrange(Bbox.unit())
        return sheet.axes[0]

    monkeypatch.setattr(Sheet, "finish", finish)


class Computed:
    """The rows of `tidy`. A whole curve also stands for its steps at any time within it."""

    def __init__(self, result, is_whole):
        self.tidy, self.is_whole = result.tidy(), is_whole
        self.labels = list(self.tidy.columns[: self.tidy.columns.get_loc("estimate")])
        self.varying = [x for x in self.labels if self.tidy[x].nunique() > 1]

    def at(self, times):
        """The columns as arrays. A step also has the limits before it, where its band turns."""
        rows = self.tidy.assign(low_before=np.nan, high_before=np.nan)
        if self.is_whole:
            curve = [x for x in self.labels if x != "time"]
            each = rows.groupby(curve)
            rows[["low_before", "high_before"]] = each[["conf_low", "conf_high"]].shift()
            asked = each["time"].max().reset_index(name="end")
            asked = asked.merge(pd.DataFrame({"time": times}), "cross").sort_values("time")
            rows = pd.merge_asof(asked, rows.sort_values("time"), "time", by=curve).fillna(0.0)
            rows.loc[rows["time"] > rows["end"], list(reading.INTERVAL)] = np.nan
        return {name: x.to_numpy() for name, x in rows.items()}

    def check(self, shown):
        """Hold each record to the row that its words name, and give those rows."""
        times = {x for each in shown for x in re.findall(r"time ([\d.]+)", each.words)}
        rows = self.at(sorted(map(float, times)))
        labels = [(name, *pd.factorize(rows[name])) for name in self.varying]

        @functools.cache
        def named_by(words):
            is_row = np.ones(len(rows["estimate"]), bool)
            for name, codes, values in labels:
                is_row &= np.array([bool(naming(name, x).search(words)) for x in values])[codes]
            assert is_row.any(), f"{words} names no row"
            return np.flatnonzero(is_row)

        wrong = []
        for unit in UNITS:
            wrong.append([x for x in shown if not agrees(x, rows, named_by(x.words), unit)])
            if not wrong[-1]:
                return {int(k) for x in shown for k in named_by(x.words)}
        raise AssertionError(f"These are in no row of tidy: {min(wrong, key=len)}")


def agrees(shown, rows, places, unit):
    with np.errstate(over="ignore", invalid="ignore"):
        for k in places:
            if all(
                abs(x - value) <= shown.tolerances[name] or is_alike(x, value)
                for name, value in shown.values.items()
                for x in [nearest(name, value, rows, k, unit)]
            ):
                return True
    return False


def nearest(name, value, rows, k, unit):
    """A band's corner may be either limit."""
    names = ("conf_low", "conf_high", "low_before", "high_before") if name == "corner" else [name]
    return min((unit(rows[x][k]) for x in names), key=lambda x: abs(x - value))


def is_alike(computed, shown):
    """Both are unknown, or a limit is infinite and is shown so, or runs far off the axes."""
    is_infinite = np.isinf(computed) and shown * np.sign(computed) >= 1e3
    return is_infinite or (np.isnan(computed) and np.isnan(shown))


@functools.cache
def naming(label, value):
    """A pattern of the words for one label of a row."""
    words = {
        "time": lambda: f"time {value:,.10g}",
        "q": lambda: f"{100 * value:g}%",
        "threshold": lambda: f"{100 * value:g}%",
        "group": lambda: value if isinstance(value, str) else f"a = {value}",
        "row": lambda: f"x = {Study(COHORT).new['x'][value]:g}",
    }.get(label, lambda: Glossary().text(label, value))()
    return re.compile(rf"(?<![\w.-]){re.escape(words)}(?![\w.])")


def check_print(result, computed):
    shown = list(reading.printed(result))
    rows = computed.at(sorted({float(x["time"]) for x, _ in shown if "time" in x}))
    for labels, each in shown:
        is_row = np.ones(len(rows["estimate"]), bool)
        for name in computed.labels:
            is_float = rows[name].dtype.kind == "f"
            own = rows[name].round(9) if is_float else rows[name].astype(str)
            is_row &= own == (float(labels[name]) if is_float else labels[name])
        assert agrees(each, rows, np.flatnonzero(is_row), np.exp if each.words else UNITS[0]), (
            labels
        )
    if not computed.is_whole and "rows are shown" not in str(result):
        assert len([x for _, x in shown if not x.words]) == len(computed.tidy)


def check_plot(result, computed, is_smooth):
    figure = result.plot(Figure((30, 20)).subplots()).figure
    tidy = computed.tidy
    if figure.axes[0].get_ylabel() == "Replicates":
        return computed.check(list(reading.histograms(figure)))
    if figure.axes[0].yaxis_inverted():
        return computed.check(list(reading.forest(figure)))
    points, limits = reading.over_time(figure)
    computed.check(limits)
    for line in (x for ax in figure.axes for x in reading.data_lines(ax)):
        if computed.is_whole:
            assert line.get_drawstyle() == "steps-post"
            assert line.get_xdata()[-1] in set(tidy.groupby("group")["time"].max())
        elif line.get_linestyle() != "None":
            assert is_smooth and line.get_drawstyle() == "default"
            assert np.diff(line.get_xdata()).max() < np.ptp(line.get_xdata()) / 10
    return computed.check(points)


def check(result, is_whole=False, is_smooth=True):
    computed = Computed(result, is_whole)
    check_print(result, computed)
    covered = [
        computed.check(list(reading.tabled(result.table()))),
        check_plot(result, computed, is_smooth),
    ]
    if not is_whole:  # nothing that was asked for is left out, but for a regression's intercept
        is_due = computed.tidy.get("term", pd.Series("", computed.tidy.index)) != "Intercept"
        assert all(set(np.flatnonzero(is_due)) <= x for x in covered)


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_shows_what_it_computed(name):
    analysis = ANALYSES[name]
    study = replace(study_with(()), keywords=set(filter(analysis.takes, KEYWORDS)))
    for result in analysis.run(study):
        if isinstance(result, jaxcr.Estimates):
            check(result)


@functools.cache
def curves(source, table=0):
    """Whole curves, or a model's at one time. The second table is another imputation of `a`."""
    s = Study(COHORT.assign(a=COHORT["a"].mask(COHORT["person"] < 4 * table, 1)))
    if source == "standardize":
        return s.run(jaxcr.cox).standardize("a", 6)
    return s.run(jaxcr.cuminc, "a") if source == "cuminc" else in_states(s, jaxcr.multistate, "a")


CHAINS = {
    "plain": lambda make: make(0),
    "bootstrap": lambda make: make(0).bootstrap(20),
    "jackknife": lambda make: make(0).jackknife(),
    "pool": lambda make: jaxcr.pool([make(0), make(1)]),
    "pool of jackknives": lambda make: jaxcr.pool([make(k).jackknife() for k in (0, 0)]),
}


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("source", ["cuminc", "multistate"])
def test_whole_curves_show_the_steps_in_force(source, chain):
    check(CHAINS[chain](lambda k: curves(source, k)), is_whole=True)


@pytest.mark.parametrize(
    ("source", "method", "asked", "chain"),
    [
        *(("cuminc", "at", x, "plain") for x in ASKED),
        *(("cuminc", "contrast", x, "plain") for x in ASKED),
        *(("cuminc", "at", "nine, unsorted", x) for x in list(CHAINS)[1:]),
        ("cuminc", "contrast", "forty", "bootstrap"),
        ("cuminc", "contrast", "repeated", "pool"),
        ("cuminc", "survival", "nine, unsorted", "jackknife"),
        *(("multistate", "at", "nine, unsorted", x) for x in list(CHAINS)[:4]),
        ("multistate", "contrast", "repeated", "plain"),
        ("standardize", "contrast", "nine, unsorted", "plain"),
    ],
)
def test_the_times_shown_are_those_asked_for(source, method, asked, chain):
    result = CHAINS[chain](lambda k: getattr(curves(source, k), method)(ASKED[asked]))
    assert set(result.tidy()["time"]) == set(ASKED[asked])
    check(result, is_smooth=source == "standardize")


@pytest.mark.parametrize("asked", ASKED)
def test_a_models_curves_show_the_times_asked_for(asked):
    study = Study(COHORT)
    fit = study.run(jaxcr.cox)
    check(fit.standardize("a", ASKED[asked]))
    check(fit.predict(study.new, ASKED[asked]))


def test_a_fits_bootstrap_jackknife_and_pool_show_their_own_limits():
    fits = [Study(COHORT.assign(x=COHORT["x"] + k * COHORT["z"])).run(jaxcr.cox) for k in (0, 0.2)]
    for chain in list(CHAINS.values())[1:]:
        check(chain(fits.__getitem__))


@pytest.mark.parametrize(
    "derived",
    [
        lambda x: x.at([0, 6, 99]),
        lambda x: x.contrast([0, 6, 99], "ratio"),
        lambda x: x.contrast(ASKED["nine, unsorted"], "nnt"),
        lambda x: x.quantiles([0.2, 0.1, 0.9]),
    ],
    ids=["past follow-up", "0 over 0", "through infinity", "not reached"],
)
def test_what_is_unknown_or_infinite_is_shown_so(derived):
    check(derived(curves("cuminc")), is_smooth=False)
