"""`cox(clock="reset")`, `robust=` and stacked predictions. test_mstate.py has R's figures."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.models.states.cohorts import FEW, KEYS, LEFT
from tests.support import close, errors_by_differences, same_tables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEW, TIMES = pd.DataFrame({"a": [0, 1, 1], "state": ["well", "well", "ill"]}), [2, 5, 9]


def cohort():
    """In whole months. Death comes soon after each move, whenever that was."""
    rng = np.random.default_rng(0)
    a = np.arange(60) % 2
    ill, worse, dead = np.ceil(rng.exponential([4, 2, 2], (60, 3)) / (1 + a[:, None])).cumsum(1).T
    dead = np.where(rng.random(60) < 0.3, np.ceil(dead / 2), dead)
    last = np.minimum(dead, rng.integers(6, 20, 60))
    wide = {
        "id": range(60),
        "a": a,
        "last": last,
        "died": dead == last,
        "site": np.arange(60) // 12,
    }
    wide |= {"ill": np.where(ill < last, ill, None), "worse": np.where(worse < last, worse, None)}
    events = {"ill": "ill", "worse": "worse", "dead": ("last", "died")}
    moves = {"well": ["ill", "dead"], "ill": ["worse", "dead"], "worse": ["dead"]}
    return [jaxcr.stays(wide, events, moves, id="id", changes=x) for x in (None, {"x": "site"})]


ROWS, SPLIT = cohort()


def cox(data=ROWS, right="a", **options):
    return jaxcr.cox(LEFT + right, data, **KEYS | {"clock": "reset"} | options)


@pytest.fixture(scope="module")
def fit():
    return cox()


def test_the_clock_runs_on_through_rows_that_split_a_stay(fit):
    assert len(SPLIT) > len(ROWS)
    split = cox(SPLIT.sample(frac=1, random_state=0))
    same_tables(split.tidy(), fit.tidy())
    own = ROWS.query("state == 'ill'")
    alone = jaxcr.cox("Surv(stop - start, event) ~ a", own, cause="worse")
    close(fit.coef["ill → worse"], alone.coef, 1e-9)


def test_convolution_agrees_with_simulated_paths_and_its_area_with_its_curve(fit):
    paths = fit.simulate(NEW.loc[[1] * 20_000].assign(id=range(20_000)))
    at = [paths.query("entry <= @t").groupby("id").last() for t in TIMES]
    states = [x["event"].where(x["time"] <= t, x["state"]) for t, x in zip(TIMES, at, strict=True)]
    found = fit.predict(NEW, TIMES).estimate[1].unstack()
    close(found.T, [x.value_counts(normalize=True).reindex(found.index) for x in states], 0.01)
    curves = fit.standardize("a", range(9))
    whole = curves.estimate.groupby(["group", "state"], sort=False).sum()
    close(curves.time_in_state(9).estimate, whole, 1e-9)
    close(curves.estimate[1].xs(5, level="time")[found.index], found[5], 1e-9)


def test_the_errors_of_predictions_are_those_of_differences():
    def predicted(w):
        return cox(weights=w, cluster="site", ties="breslow").predict(NEW, TIMES)

    ones = np.ones(len(ROWS))
    errors = errors_by_differences(lambda w: predicted(w).estimate, ones, ROWS["site"])
    close(predicted(ones).tidy()["std_error"], errors)


def test_a_stratum_predicts_as_its_own_rows_do():
    found = cox(right="1", strata="a").predict(NEW[:2], TIMES).estimate
    for row in (0, 1):
        own = cox(ROWS[ROWS["a"] == row], "1").predict(NEW[:1], TIMES).estimate[0]
        close(found[row][own.index], own, 1e-9)


def test_with_returns_it_simulates_but_gives_no_probabilities():
    with pytest.warns(UserWarning, match="first rows start at different times"):
        returns = cox(FEW)
    new = pd.DataFrame({"a": [0] * 50, "state": "ill", "id": range(50)})
    for use in (lambda: returns.predict(new, 5), lambda: returns.standardize("a", 5)):
        with pytest.raises(ValueError, match=r"can return to .*\.simulate\(\)"):
            use()
    assert (returns.predict(new[:1], 5, "cumulative_hazard").estimate > 0).any()
    paths = returns.simulate(new, end=12)
    moves = jaxcr.multistate("Surv(entry, time, event) ~ 1", paths, **KEYS).transitions()
    assert moves.loc[("all", "healthy"), "ill"] > 0
    assert paths["time"].max() == 12


def test_what_needs_the_time_since_the_origin_is_refused(fit, tmp_path):
    for use, words in [
        (lambda: fit.predict(NEW, 5, start=2), "depends on when the state was entered"),
        (lambda: fit.standardize("a", 5, start=2), "depends on when the state was entered"),
        (lambda: fit.save(tmp_path / "model.json"), "one clock for all its states"),
        (lambda: cox(start=2), "start= is a time since the origin"),
        (lambda: cox(state=None), "Pass state="),
        (lambda: cox(clock="back"), "'forward', 'reset'"),
    ]:
        with pytest.raises(ValueError, match=words):
            use()


def test_model_based_errors_are_those_of_each_transition_alone(fit):
    with pytest.raises(ValueError, match="robust=False"):
        jaxcr.likelihood_ratio(cox(right="1"), fit)
    small, large = (cox(right=x, robust=False) for x in ("1", "a"))
    own = ROWS.query("state == 'ill'")
    alone = [jaxcr.cox(f"Surv(stop - start, event) ~ {x}", own, cause="dead") for x in ("1", "a")]
    close(large.se["ill → dead"], alone[1].se, 1e-9)
    test = jaxcr.likelihood_ratio(small, large).set_index("cause")["statistic"]
    close(test["ill → dead"], jaxcr.likelihood_ratio(*alone)["statistic"], 1e-9)
    assert "in 60 subjects" in str(large)  # who are still what the bootstrap draws
    with pytest.raises(ValueError, match="clock="):
        jaxcr.likelihood_ratio(small, cox(robust=False, clock="forward"))
    for design in ({"cluster": "site"}, {"weights": "last"}):
        with pytest.raises(ValueError, match="Model-based errors are wrong"):
            cox(robust=False, **design)
    forced = jaxcr.cox("Surv(stop - start, event) ~ a", own, cause="dead", robust=True)
    close(forced.se, fit.se["ill → dead"], 1e-9)


def test_a_prediction_stacks_and_leaves_out_its_limits(fit):
    found = fit.predict(NEW, TIMES)
    panels = found.plot(kind="stacked").figure.axes
    close([bar.get_height() for ax in panels for bar in ax.patches], found.estimate, 1e-12)
    bars = found.plot(level=None).collections
    assert not any(len(x) for each in bars for x in each.get_segments())
    with pytest.raises(ValueError, match="can be stacked"):
        fit.plot(kind="stacked")


def test_too_many_sums_are_refused_until_fewer_times_are_asked(fit, monkeypatch):
    monkeypatch.setattr("jaxcr.models.hazards.reset_clock._MOST_SUMS", 1000)
    with pytest.raises(ValueError, match="Ask for fewer times"):
        fit.predict(NEW[:1], np.linspace(0, 9, 100))
    close(fit.predict(NEW[:1], TIMES).estimate.groupby("time").sum(), [1, 1, 1], 1e-12)
