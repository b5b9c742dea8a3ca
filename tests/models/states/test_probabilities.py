"""`multistate`, against R, a direct product, the engine's influence values and `cuminc`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import jaxcr
from jaxcr.engine import forward
from jaxcr.engine.variance import variances
from tests.models.states.cohorts import COHORTS, FEW, FROM_R, KEYS, LEFT, RECOVERY, agrees
from tests.support import close, errors_by_differences, same_tables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def states(data=FEW, right="a", **options):
    return jaxcr.multistate(LEFT + right, data, **KEYS | options)


@pytest.mark.parametrize(
    ("name", "group", "start"),
    [("mgus2", "sex", None), ("myeloid", "trt", None), ("recovery", "a", None), ("later", "a", 4)],
)
def test_probabilities_and_time_in_state_agree_with_survfit(name, group, start):
    found = states(COHORTS.get(name, RECOVERY), group, start=start)
    expected = dict(list(pd.DataFrame(FROM_R["curves"][name]).groupby("kind")))
    times = expected["at"]["time"].unique()
    agrees(found.at(times), expected["at"])
    agrees(found.time_in_state(times[-1]), expected["time_in_state"])


def test_weights_and_clusters_agree_with_differences_in_r():
    found = states(RECOVERY, "1", weights="w", cluster="centre")
    agrees(found.at([3, 12, 30]), FROM_R["weighted"]["curves"])


def test_the_state_is_the_last_event_by_default_even_before_the_start():
    rows = FEW[FEW.groupby("id")["state"].transform("first") == "healthy"].replace(
        "healthy", "initial"
    )
    rows = rows.sample(frac=1, random_state=0)
    for start in (None, 10):
        tables = [states(rows, "1", state=x, start=start).at(20).tidy() for x in (None, "state")]
        same_tables(*(x.sort_values("state", ignore_index=True) for x in tables), 1e-12)


def direct(rows, weights, times):
    """One matrix at a time. Its first p is that at the first event."""
    names, p, found = ["healthy", "ill", "dead"], None, []
    start, stop, event, state = (rows[x].to_numpy() for x in ("start", "stop", "event", "state"))
    for time in np.unique(stop[event != "censored"]):
        at_risk = [weights * (start < time) * (time <= stop) * (state == x) for x in names]
        p = np.sum(at_risk, 1) / np.sum(at_risk) if p is None else p
        step = np.array([[x @ ((stop == time) & (event == y)) for y in names] for x in at_risk])
        step = step / np.maximum(np.sum(at_risk, 1), 1e-300)[:, None]
        p = p @ (step + np.diag(1 - step.sum(1)))
        found.append((time, p))
    return np.transpose([next(p for t, p in found[::-1] if t <= x) for x in times]).ravel()


def test_few_people_whose_states_empty_and_whose_weights_change(monkeypatch):
    monkeypatch.setattr(forward, "_NUMBERS_AT_ONCE", 7 * 25)
    rows = RECOVERY[RECOVERY["id"] <= 12]
    weights = rows["w"].to_numpy() * 10.0 ** (rows["start"] % 3 - 1).to_numpy()
    table = states(rows, "1", weights=weights).tidy()
    times = table["time"].unique()[1:]
    table = table[table["time"] > 0]
    close(table["estimate"], direct(rows, weights, times), 1e-12)
    errors = errors_by_differences(lambda w: direct(rows, w, times), weights, rows["id"])
    close(table["std_error"], errors, 1e-8)


@pytest.mark.parametrize("design", ["counts", "clusters", "iptw", "iptw over time"])
def test_the_errors_at_every_time_are_the_engines(design):
    rows = FEW.assign(k=FEW["id"] % 3 + 1, now=np.random.default_rng(0).integers(2, size=len(FEW)))
    options = {
        "counts": lambda: {"counts": "k", "weights": "w"},
        "clusters": lambda: {"counts": "k", "cluster": "centre"},
        "iptw": lambda: {"counts": "k", "weights": jaxcr.iptw("a ~ x", rows, id="id", counts="k")},
        "iptw over time": lambda: {"weights": jaxcr.iptw("now ~ x", rows, id="id", time="start")},
    }[design]()
    found = states(rows, **options)
    for result in (found.at([0, 1, 30]), found.contrast(7, "ratio")):
        own = result.definition
        close(
            result.tidy()["std_error"] ** 2, variances(own.stage, own.sample, own.every_row), 1e-12
        )


def test_a_replicate_is_a_refit_of_its_subjects_even_without_the_first_event():
    rows = FEW.reset_index(drop=True)
    first = rows.index[(rows["stop"] == 1) & (rows["event"] != "censored")]
    rows = rows[~rows["id"].isin(rows["id"][first[1:]])].reset_index(drop=True)
    boot = states(rows, "1").at([3, 30]).bootstrap(6)
    lacks = []
    for b in range(6):
        drawn = np.bincount(boot.indices(b), minlength=len(rows))
        lacks.append(not drawn[(rows["stop"] == 1) & (rows["event"] != "censored")].any())
        close(boot.replicates.iloc[b], direct(rows[drawn > 0], drawn[drawn > 0], [3, 30]), 1e-12)
    assert any(lacks) and not all(lacks)


def test_with_competing_risks_alone_it_is_cuminc():
    rows = FEW.drop_duplicates("id").query("state == 'healthy'")
    ours, theirs = states(rows, "1"), jaxcr.cuminc(LEFT + "1", rows)
    times, figures = [0, 3, 12, 500], ["estimate", "std_error", "conf_low", "conf_high"]
    table = ours.at(times).tidy().sort_values("state", kind="stable")
    is_free = table["state"] == "healthy"
    close(table[~is_free][figures], theirs.at(times).tidy()[figures], 1e-9)
    close(table[is_free][figures], theirs.survival(times).tidy()[figures], 1e-9)
    close(ours.time_in_state(12).estimate[:, "healthy"], theirs.time_free(12).estimate, 1e-9)


def test_contrasts_counts_and_the_printout():
    found = states()
    spent = found.time_in_state(12).estimate
    close(spent.groupby("group").sum(), [12, 12], 1e-12)
    difference = found.contrast(12, "time_in_state", state="ill", reference=1)
    close(difference.estimate, spent[0, "ill"] - spent[1, "ill"], 1e-12)
    assert list(difference.tidy())[:3] == ["group", "state", "time"]
    counted = pd.crosstab([FEW["a"], FEW["state"]], FEW["event"])
    assert (found.transitions()[counted.columns].to_numpy() == counted.to_numpy()).all()
    assert "in 85 subjects" in str(found) and "cause" not in str(found)
    assert found.at(100).estimate.isna().all()
    with pytest.raises(ValueError, match="no state 'il'"):
        found.contrast(12, state="il")


def test_merged_states_keep_those_who_move_between_them():
    merged = states(combine={"alive": ["healthy", "ill"]}, right="1").at(12).estimate
    deaths = FEW.assign(event=FEW["event"] == "dead")
    risk = jaxcr.cuminc(LEFT + "1", deaths, id="id").at(12).estimate.item()
    close(merged, [1 - risk, risk], 1e-12)


def test_the_plots_start_from_the_first_probabilities():
    found = states()
    ax = found.plot(labels={"ill": "Ill"}, level=None)
    assert [x.get_title("left") for x in ax.figure.axes[:3]] == ["healthy", "Ill", "dead"]
    close(ax.lines[0].get_ydata(), found.estimate[0, "healthy"], 0)
    words = [x.get_text() for x in found.plot(kind="stacked").figure.findobj(Text)]
    assert "State" in words and "Cause" not in words


def edited(row, **values):
    rows = RECOVERY.copy()
    for name, value in values.items():
        rows.loc[RECOVERY.index[RECOVERY["id"] == 7][row], name] = value
    return rows


LATER = RECOVERY.query("id == 7")["start"].iloc[1]


@pytest.mark.parametrize("function", [jaxcr.multistate, jaxcr.cox])
@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (edited(0, stop=LATER + 1), r"overlap .* 1 subject \(id 7\)"),
        (edited(0, start=0).eval("stop = stop - (id == 7) / 2"), r"gap .* 1 subject \(id 7\)"),
        (edited(0, event="censored"), r"'state' contradicts the last event of 1 subject \(id 7\)"),
        (edited(0, event="dead"), r"\(id 7\).*left the subject in 'dead'"),
        (edited(0, state="Ill"), "differ only by case"),
        (RECOVERY.assign(event="censored", id=RECOVERY.index), "nobody moves"),
    ],
)
def test_a_history_that_cannot_be_is_refused(function, rows, words):
    with pytest.raises(ValueError, match=words):
        function(LEFT + "a", rows, **KEYS)


def test_what_leaves_a_state_unknown_is_refused():
    with pytest.raises(ValueError, match="Pass id="):
        states(id=None)
    with pytest.raises(ValueError, match="'state' changes within a subject"):
        states(right="state")
    rows = COHORTS["mgus2"].query("id < 200")
    weights = 1 - (rows["id"].eq(56) & rows["state"].eq("initial"))
    with pytest.raises(
        ValueError, match=r"hide the last event of 1 subject \(id 56\). Pass state="
    ):
        states(rows, "sex", state=None, weights=weights)
    counted = states(rows, "sex", weights=weights).transitions().sum()
    assert counted["progression"] == rows["event"].eq("progression").sum() - 1


@pytest.mark.filterwarnings("ignore:Few were at risk")
def test_the_first_probabilities_are_of_those_followed_at_the_start():
    """One who is ill leaves before the first event, and two more enter ill after the start."""
    rows = pd.DataFrame(
        {
            "start": [0, 0, 0, 0, 5, 5],
            "stop": [10, 11, 12, 2, 13, 14],
            "event": ["ill", "censored", "censored", "censored", "dead", "censored"],
            "state": ["well"] * 3 + ["ill"] * 3,
        }
    ).reset_index(names="id")
    found = states(rows, "1", start=1).at(1)
    close(found.estimate["all", "ill", 1], 1 / 4)
    close(found.tidy().query("state == 'ill'")["std_error"], np.sqrt(1 / 4 * 3 / 4 / 4))
    close(states(rows.drop(3), "1", start=1).at(1).estimate["all", "ill", 1], 0)
