"""`mean_count`, against R and against the formula of Ghosh and Lin, a time at a time."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import REFERENCE, close, errors_by_differences, study_file

FROM_R = json.loads((REFERENCE / "rates.json").read_text())["affective"]
FORMULA, TIMES = "Surv(start, stop, event) ~ arm", [2, 5, 8]
pytestmark = pytest.mark.filterwarnings("error")


def followed(n, step=1.0, seed=0):
    """Frail people have more of both kinds of event, at 0.6 and 0.2 a unit on average."""
    rng = np.random.default_rng(seed)
    frailty, death, end = rng.gamma(2, 0.5, n), rng.exponential(10, n), rng.uniform(4, 12, n)
    last = np.minimum(death, end)
    who = np.repeat(np.arange(n), rng.poisson(0.8 * frailty * last))
    events = {"who": who, "stop": rng.random(len(who)) * last[who]}
    events["event"] = rng.choice(["fall", "flare"], len(who), p=[0.75, 0.25])
    ends = {"who": range(n), "stop": last, "event": np.where(death < end, "death", "censored")}
    rows = pd.concat(map(pd.DataFrame, (events, ends))).eval("stop = (stop // @step + 1) * @step")
    rows = rows.drop_duplicates(["who", "stop"], keep="last").sort_values(["who", "stop"])
    return rows.reset_index(drop=True).assign(
        start=lambda d: d.groupby("who")["stop"].shift(fill_value=0),
        arm=lambda d: d["who"] % 2,
        site=lambda d: d["who"] % 35,
        x=lambda d: np.sin(d["who"]) + d["arm"],
        w=lambda d: 1.5 + np.cos(d["who"] + d["stop"]),
    )


ROWS = followed(70)


def counts(rows=ROWS, formula=FORMULA, **options):
    return jaxcr.mean_count(formula, rows, **{"id": "who", "terminal": "death"} | options)


def direct(rows, weights):
    start, stop, event, arm = (rows[x].to_numpy() for x in ("start", "stop", "event", "arm"))
    found = np.zeros((2, 2, len(TIMES)))
    for group in (0, 1):
        alive, own = 1.0, weights * (arm == group)
        for t in range(1, TIMES[-1] + 1):
            at_risk = own @ ((start < t) & (t <= stop))
            shares = [
                own @ ((stop == t) & (event == x)) / at_risk for x in ("fall", "flare", "death")
            ]
            found[group] += alive * np.outer(shares[:2], t <= np.array(TIMES))
            alive *= 1 - shares[2]
    return found.ravel()


def text(result):
    return " ".join(str(result).split())


def test_ties_late_entries_changing_weights_and_clusters_that_span_the_groups():
    rows = ROWS.query("start > 0 or who % 5 > 0").sample(frac=1, random_state=0)
    found, weights = counts(rows, weights="w", cluster="site"), rows["w"].to_numpy()
    close(found.at(TIMES).estimate, direct(rows, weights), 1e-10)
    errors = errors_by_differences(lambda w: direct(rows, w), weights, rows["site"])
    close(found.at(TIMES).tidy()["std_error"], errors)
    for each in (found, found.survival(TIMES), found.contrast(5, "ratio")):
        close(each.tidy()["std_error"] ** 2, (each.influence**2).sum(), 1e-10)


def test_errors_allow_for_estimated_weights_and_replicates_draw_subjects():
    found = counts(weights=jaxcr.iptw("arm ~ x", ROWS, id="who")).at(TIMES)
    close(found.tidy()["std_error"] ** 2, (found.influence**2).sum(), 1e-10)
    boot = counts().at(TIMES).bootstrap(2)
    drawn = np.bincount(boot.indices(1), minlength=len(ROWS))
    assert pd.Series(drawn).groupby(ROWS["who"]).nunique().max() == 1
    close(boot.replicates.loc[1], direct(ROWS, drawn), 1e-9)


def test_it_finds_the_true_mean():
    found = counts(followed(20_000, 1e-4), "Surv(start, stop, event) ~ 1").at(TIMES).tidy()
    truth = np.outer([0.6, 0.2], -10 * np.expm1(-np.array(TIMES) / 10)).ravel()
    assert (abs(found["estimate"] - truth) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.02 * truth).all()


def test_a_curve_ends_with_follow_up_unless_all_have_died():
    rows = ROWS.assign(
        event=ROWS["event"].mask(ROWS.eval("event == 'censored' & arm == 1"), "death")
    )
    found = counts(rows).at(99).estimate
    assert found[0].isna().all()
    close(found[1, "fall"], (rows.query("arm == 1")["event"] == "fall").sum() / 35, 1e-10)


def test_a_later_start_counts_from_then_among_those_alive():
    whole, later = counts(), counts(start=2)
    gained = np.diff(whole.at([2, 8]).estimate.to_numpy().reshape(2, 2, 2))[..., 0]
    close(later.at(8).estimate, gained / whole.survival(2).estimate.to_numpy()[:, None], 1e-10)
    assert "among those followed then" in text(later)


def test_counts_are_shown_as_numbers_and_not_as_risks():
    found = counts()
    assert "percent" not in text(found.table()) + text(found.contrast(5).table())
    assert found.plot().get_ylim()[1] > found.estimate.max() > 1
    area = found.time_lost(8).tidy()
    close(area["estimate"], found.at(range(8)).estimate.to_numpy().reshape(4, 8).sum(1), 1e-10)
    assert (area["conf_high"] > area["estimate"]).all() and area["estimate"].max() > 8
    for refused in (
        lambda: found.quantiles(0.5),
        lambda: found.contrast(5, "time_free"),
        lambda: found.plot(kind="stacked"),
    ):
        with pytest.raises(ValueError, match="these curves count events that recur"):
            refused()


def test_a_death_that_is_not_named_is_warned_of_and_gaps_are_noted():
    with pytest.warns(UserWarning, match="No row follows an event of 'death'.*terminal="):
        assert "Nelson–Aalen" in text(counts(terminal=None))
    assert "gaps" not in text(counts())
    assert "gaps, in which" in text(counts(ROWS.eval("start = start + (start == 2) / 2")))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"id": None}, "Pass id="),
        ({"terminal": "dead"}, "terminal event 'dead'"),
        ({"terminal": ["death", "fall", "flare"]}, "none is left to count"),
        ({"terminal": ["death", "flare"]}, r"after a terminal event .* subjects \(who \d"),
        ({"rows": ROWS.assign(arm=ROWS["start"] > 3)}, r"'arm' changes .* subjects \(who \d"),
        ({"formula": "Surv(stop, event) ~ arm"}, "Intervals overlap"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        counts(**options)


@pytest.mark.parametrize("case", ["tied", "untied", "nelson_aalen"])
def test_the_episodes_of_andersen_and_ravn(case):
    data, options = jaxcr.read(study_file("courses/affective.csv")), {"terminal": "death"}
    if case == "untied":
        data[["start", "stop"]] = data[["start", "stop"]].mul(1 + data["id"] / 1e5, axis=0)
    if case == "nelson_aalen":
        options = {"censored": ["censored", "death"]}
    found = jaxcr.mean_count("Surv(start, stop, event) ~ bipolar", data, id="id", **options)
    table, expected = found.at(FROM_R["times"]).tidy(), FROM_R[case]
    close(table["estimate"], expected["estimate"])
    # The influence on survival divides by those left after a death. mets divides by those at risk.
    close(
        table["std_error"] / expected["std_error"], np.ones(8), 4e-3 if case == "untied" else 1e-6
    )
