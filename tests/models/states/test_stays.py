"""`stays`, against rows that R built, and against a walk through each subject's record."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.models.states.cohorts import COHORTS, KEYS, LEFT
from tests.support import close, same_tables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EVENTS = {"ill": "onset", "dead": ("last", "died")}
MOVES = {"well": ["ill", "dead"], "ill": ["dead"]}
WIDE = pd.DataFrame({"id": [*"abc"], "onset": [3, None, 6], "last": [8, 5, 6], "died": [1, 0, 0]})
OWN = ["id", "start", "stop", "state", "event"]


def stays(data=WIDE, events=EVENTS, moves=MOVES, **options):
    return jaxcr.stays(data, events, moves, id="id", **options)


def listed(rows, *more):
    return rows[[*OWN, *more]].astype(object).where(rows.notna(), None).to_numpy().tolist()


def test_mgus2_gives_the_rows_that_r_has():
    events = {"progression": ("ptime", "pstat"), "death": ("futime", "death")}
    moves = {"initial": ["death", "progression"], "progression": "death"}
    with pytest.warns(UserWarning) as caught:
        rows = stays(jaxcr.datasets.mgus2(), events, moves)
    assert ["9 stays" in str(x.message) for x in caught] == [True, False]
    assert "'event_in_data'" in str(caught[1].message)
    assert rows.attrs == {"moved": 9, "ignored": 0}
    assert listed(rows) == listed(COHORTS["mgus2"].sort_values(["id", "start"]))


def walked(record, moves):
    """The states entered, by trying every order of each day's events."""
    path = ["first"]
    for _, own in record.dropna().groupby(record.dropna()):
        sizes = range(len(own), -1, -1)
        orders = (x for size in sizes for x in itertools.permutations(own.index, size))
        steps = ((x, itertools.pairwise([path[-1], *x])) for x in orders)
        path += next(x for x, pairs in steps if all(b in moves.get(a, ()) for a, b in pairs))
    return path[1:]


def test_heavy_ties_keep_every_event_that_can_follow():
    rng, names = np.random.default_rng(0), [*"abcd"]
    times = pd.DataFrame(rng.integers(0, 4, (200, 4)), columns=names)
    times = times.mask(rng.random(times.shape) < 0.3)
    wide = times.assign(id=range(200), last=times.max(axis=1).fillna(0) + rng.integers(0, 2, 200))
    moves = {"first": [*"abcd"], "a": ["d"], "b": [*"acd"], "c": [*"ab"]}
    with pytest.warns(UserWarning) as caught:
        rows = stays(wide, dict(zip(names, names, strict=True)), moves, end="last")
    assert len(caught) == 3  # moved back, moved on from 0, and ignored
    for id, own in rows.groupby("id"):
        events = own[own["event"] != "censored"]
        assert events["event"].tolist() == walked(times.loc[id], moves)
        close(events["stop"], times.loc[id, events["event"].tolist()], 0.45)
        assert own["start"].tolist() == [0, *own["stop"][:-1]]
        assert own["event"].iloc[-1] == "d" or round(own["stop"].iloc[-1]) == wide["last"][id]
    assert rows["id"].nunique() == 200
    assert (rows["event"] != "censored").sum() + rows.attrs["ignored"] == times.count().sum()
    found = jaxcr.multistate(LEFT + "1", rows, **KEYS).transitions()
    assert found.drop(columns="censored").sum().sum() == (rows["event"] != "censored").sum()


def test_a_sliver_is_no_tie_however_close_other_times_are():
    wide = WIDE.assign(onset=[8e3, 1e-9, 2e-9], last=[8e3 * (1 + 1e-12), 5, 6])
    with pytest.warns(UserWarning, match=r"1 stay \(id 'a'\) shared a time"):
        rows = stays(wide)
    assert jaxcr.multistate(LEFT + "1", rows, **KEYS).transitions()["dead"].tolist() == [0, 1]


def test_of_two_final_events_on_one_day_the_first_listed_is_kept():
    wide = WIDE.assign(onset=[8, None, None])
    for kept, lost in itertools.permutations(EVENTS):
        with pytest.warns(UserWarning, match=rf"1 of '{lost}' \(id 'a'\).* 1 shared a time"):
            assert stays(wide, moves={"well": [kept, lost]})["event"][0] == kept


def test_the_initial_state_can_be_entered_again():
    wide = WIDE.assign(cured=[5, None, None])
    rows = stays(wide, EVENTS | {"well": "cured"}, MOVES | {"ill": ["well", "dead"]})
    assert rows["event"].tolist() == ["ill", "well", "dead", "censored", "ill"]


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.dt.strftime("%d %b %Y")])
def test_dates_count_in_days_from_the_origin(form):
    entry = pd.Series(pd.to_datetime(["2001-02-27", "1999-12-30", "2010-06-01"]))
    dates = {x: form(entry + pd.to_timedelta(WIDE[x], "D")) for x in ("onset", "last")}
    wide = WIDE.assign(**dates, entry=form(entry))
    with pytest.raises(ValueError, match="Pass origin="):
        stays(wide)
    visits = {"id": ["b"], "time": form(entry[1:2] + pd.Timedelta(days=2)), "x": [1.5]}
    found = stays(wide, origin="entry", changes=visits)
    assert listed(found, "x") == listed(stays(changes=visits | {"time": [2]}), "x")
    with pytest.raises(ValueError, match="'last' holds numbers, but 'entry' holds dates"):
        stays(wide.assign(last=WIDE["last"]), origin="entry")


def test_changes_split_rows_and_hold_until_the_next():
    labs = pd.DataFrame(
        [["a", 5, None, "B"], ["a", -1, 10, None], ["a", 3, 11, None], ["b", 2, 20, None]],
        columns=["id", "time", "hgb", "drug"],
    )
    labs.loc[4] = ["c", 6, 30, "C"]  # as follow-up ends
    wide = WIDE.assign(drug="A", surgery=[None, 4, 0])
    before = wide.copy(), labs.copy()
    rows = stays(wide, changes=[labs, {"operated": "surgery"}])
    assert listed(rows, "hgb", "drug", "operated") == [
        ["a", 0, 3, "well", "ill", 10, "A", 0],
        ["a", 3, 5, "ill", "censored", 11, "A", 0],
        ["a", 5, 8, "ill", "dead", 11, "B", 0],
        ["b", 0, 2, "well", "censored", None, "A", 0],
        ["b", 2, 4, "well", "censored", 20, "A", 0],
        ["b", 4, 5, "well", "censored", 20, "A", 1],
        ["c", 0, 6, "well", "ill", None, "A", 1],
    ]
    same_tables(wide, before[0])
    same_tables(labs, before[1])
    with pytest.warns(UserWarning, match="1 row whose 'id' is not in data, such as 'c'"):
        stays(wide[:2], changes=labs)


def test_its_rows_serve_landmarks_and_weights_over_time():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"id": range(40), "last": rng.uniform(1, 4, 40), "died": np.arange(40) % 2})
    visits = pd.DataFrame({"id": np.repeat(range(40), 3), "time": [0, 1, 2] * 40})
    visits = visits.assign(x=rng.normal(size=120), a=rng.integers(0, 2, 120))
    rows = stays(wide, {"dead": EVENTS["dead"]}, {"alive": ["dead"]}, changes=visits)
    by_hand = visits.merge(wide).query("time < last").reset_index(drop=True)
    stacked = jaxcr.landmarks(LEFT + "x", rows, at=1.5, window=9, id="id")
    expected = by_hand.query("time == 1 and last > 1.5")
    close(stacked[["x", "time"]], expected[["x", "last"]] - [0, 1.5], 1e-12)
    assert (stacked["event"] == "dead").tolist() == expected["died"].tolist()
    weights = jaxcr.iptw("a ~ x", rows, id="id", time="start")
    close(weights.values, jaxcr.iptw("a ~ x", by_hand, id="id", time="time").values, 1e-12)


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"onset": [9, None, 6]}, {}, r"'ill' comes after the end of follow-up .*\(id 'a'\)"),
        ({"seen": [7, 5, 6]}, {"end": "seen"}, r"'dead' comes after the end .*\(id 'a'\)"),
        ({"seen": [None, None, 6]}, {"end": "seen"}, r"no end .*1 subject \(id 'b'\)"),
        ({"onset": [3, -1, 6]}, {}, r"'onset' is negative .*\(id 'b'\)"),
        ({"entry": [4, 0, 0]}, {"origin": "entry"}, r"'onset' is before 'entry' .*\(id 'a'\)"),
        ({"entry": [0, None, 0]}, {"origin": "entry"}, r"no 'entry' .*\(id 'b'\)"),
        ({"last": [None, 5, 6]}, {}, r"An event has no 'last' .*\(id 'a'\)"),
        ({"died": [2, 1, 1]}, {}, r"'died' is 2 .*\(id 'a'\)"),
        ({"died": [1, None, 0]}, {}, r"'died' is nan .*\(id 'b'\)"),
        ({"id": [*"aba"]}, {}, r"two rows .*\(id 'a'\)"),
        ({}, {"moves": {"well": ["il", "dead"]}}, "Did you mean 'ill'"),
        ({}, {"moves": {"ill": ["dead"], "well": ["ill"]}}, "no state in events called 'well'"),
        ({}, {"moves": {"well": ["dead"]}}, "No transition leads to 'ill'"),
        ({}, {"events": {0: "onset"}, "moves": {1: [0]}}, "0 means censored"),
        ({}, {"changes": {"id": [*"bb"], "time": [1, 1], "x": [1, 2]}}, r"two values .*id 'b'"),
        ({}, {"changes": {"id": ["b"], "time": [None], "x": [1]}}, r"no 'time' .*id 'b'"),
        ({}, {"changes": {"id": [1], "time": [1], "x": [1]}}, "ids in the same way"),
        ({}, {"changes": {"id": ["b"], "day": [1], "x": [1]}}, "needs the columns 'id' and 'time'"),
        ({}, {"changes": {"state": "onset"}}, "its own column 'state'"),
    ],
)
def test_refusals(columns, options, words):
    with pytest.raises(ValueError, match=words):
        stays(WIDE.assign(**columns), **options)


def test_ten_days_are_ten_across_daylight_saving():
    dates = pd.to_datetime(["2020-03-20", "2020-01-01", "2020-10-20"])
    origin, end = (x.tz_localize("Europe/Paris") for x in (dates, dates + pd.Timedelta(days=10)))
    data = pd.DataFrame({"id": [1, 2, 3], "origin": origin, "end": end.tz_convert("UTC"), "s": 1})
    found = jaxcr.stays(data, {"dead": ("end", "s")}, {"well": ["dead"]}, id="id", origin="origin")
    assert found["stop"].tolist() == [10, 10, 10]
