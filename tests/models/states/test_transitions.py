"""`cox(state=)`, against R, and against a fit of each transition's own rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxcr
from jaxcr.core.occupancy import exponential_steps
from tests.models.states.cohorts import COHORTS, FEW, FROM_R, KEYS, LEFT, RECOVERY, agrees
from tests.support import close, same_tables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEW, TIMES = pd.DataFrame({"x": [0.5], "a": 1, "state": "ill"}), [3, 12, 30]
RECOVERS = "ill → healthy"


def cox(data=FEW, right="x + a", **options):
    return jaxcr.cox(LEFT + right, data, **KEYS | options)


def alone(data=FEW, right="x + a", **options):
    """Of recovery, from the rows in which it can happen."""
    rows = data[data["state"] == "ill"]
    return jaxcr.cox(LEFT + right, rows, id="id", cause="healthy", **options)


@pytest.fixture(scope="module")
def fit():
    return cox()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", COHORTS)
def test_coefficients_errors_and_predictions_agree_with_coxph(name, ties):
    case = FROM_R["cox"][name]
    found = cox(COHORTS[name], case["right"], ties=ties)
    agrees(found, case[ties]["coefficients"])
    agrees(found.predict(pd.DataFrame(case["new"]), case["times"]), case[ties]["predictions"])


def test_weighted_fits_and_the_errors_of_predictions_agree_with_r():
    agrees(cox(RECOVERY, weights="w", ties="breslow"), FROM_R["weighted"]["coefficients"])
    clustered = cox(RECOVERY, weights="w", cluster="centre", ties="breslow")
    agrees(clustered.predict(NEW, TIMES), FROM_R["weighted"]["predictions"])


def test_a_prediction_from_a_later_time_agrees_with_r():
    later = cox(RECOVERY, ties="breslow").predict(NEW, [12, 20, 30], start=10)
    agrees(later, FROM_R["later"])


def test_steps_are_matrix_exponentials_at_any_size_of_hazard():
    pairs = ((0, 1), (1, 0), (0, 2), (1, 2), (1, 1))
    hazards = np.random.default_rng(0).exponential(size=(5, 12)) * np.logspace(-12, 4, 12)
    hazards[[1, 3], ::2] = 0
    with jax.enable_x64(True):
        steps = jax.jit(exponential_steps, static_argnums=(1, 2))
        found = np.asarray(steps(hazards, pairs, 3, np.arange(1, 16, 2)))
    for own, step in zip(hazards.T, np.moveaxis(found, 2, 0), strict=True):
        rates = np.zeros((3, 3))
        rates[tuple(np.transpose(pairs))] = own
        close(step, expm(rates - np.diag(rates.sum(1))), 1e-11)


def test_with_competing_risks_alone_it_is_cox():
    rows = FEW.query("state == 'ill'").drop_duplicates("id")
    ours, theirs = cox(rows), jaxcr.cox(LEFT + "x + a", rows)
    same_tables(*(x.tidy().drop(columns="cause") for x in (ours, theirs)))
    predicted = ours.predict(NEW, TIMES[:2]).estimate
    close(predicted.drop("ill", level="state"), theirs.predict(NEW, TIMES[:2]).estimate)


def test_diagnostics_and_tables_are_those_of_the_transitions_own_rows(fit):
    own = alone()
    for kind in ("martingale", "dfbeta"):
        ours, theirs = fit.residuals(kind).loc[RECOVERS], own.residuals(kind)
        assert ours.index.equals(theirs.index)
        close(ours, theirs)
    tests = [x.check_proportional(robust=False) for x in (cox(cause=RECOVERS), own)]
    close(*(x["statistic"] for x in tests))
    hazards = [x.predict(NEW, TIMES, "cumulative_hazard").estimate for x in (fit, own)]
    close(hazards[0][:, RECOVERS], hazards[1])
    assert f"{FEW['event'].eq('healthy').sum()}" in str(jaxcr.compare(fit, layout="paper"))
    points = fit.plot_residuals("x", cause=RECOVERS).lines[0].get_ydata()
    close(np.sort(points), np.sort(own.residuals()))


@pytest.mark.parametrize(
    "options", [{"time_varying": {"a": [12]}}, {"penalty": jaxcr.elastic_net(0.05)}], ids=str
)
def test_so_are_other_kinds_of_fit(options):
    close(cox(cause=RECOVERS, **options).coef, alone(**options).coef)


def test_a_stratum_may_lack_a_state():
    was_ill = FEW["state"].eq("ill").groupby(FEW["id"]).transform("any")
    rows = FEW.assign(site=np.where(was_ill, 1 + FEW["id"] % 2, 0))
    found, new = cox(rows, strata="site"), NEW.assign(site=2)
    own = alone(rows, strata="site")
    close(found.coef[RECOVERS], own.coef)
    hazards = [x.predict(new, TIMES, "cumulative_hazard").estimate for x in (found, own)]
    close(hazards[0][:, RECOVERS], hazards[1])
    with pytest.raises(ValueError, match="Nobody of that stratum was followed in the state"):
        found.predict(NEW.assign(site=0), TIMES)


def test_predictions_past_the_follow_up_of_their_state_are_warned_of():
    rows = FEW[FEW.eval("state == 'ill' and stop > 20").groupby(FEW["id"]).cumsum() == 0]
    with pytest.warns(UserWarning, match="Nobody was followed in 'ill' after time 20"):
        cox(rows).predict(NEW, TIMES)
    with pytest.raises(ValueError, match="at an earlier time"):
        cox(rows).predict(NEW, 30, start=20)


def test_a_term_that_only_one_state_has():
    rows = FEW.assign(onset=FEW["start"] * FEW["state"].eq("ill"))
    with pytest.raises(ValueError, match=r"rows in 'healthy', 'onset' is constant.*by_cause="):
        cox(rows, "a + onset")
    found = cox(rows, "a + onset", by_cause={"healthy → ill": "a", "healthy → dead": "a"})
    close(found.coef[RECOVERS], alone(rows, "a + onset").coef)


def test_a_replicate_is_a_refit(fit):
    boot = fit.predict(NEW, TIMES).bootstrap(2)
    drawn = np.bincount(boot.indices(1), minlength=len(FEW))
    close(boot.replicates.iloc[1], cox(counts=drawn).predict(NEW, TIMES).estimate, 1e-5)


def test_standardized_probabilities_are_mean_predictions_from_each_subjects_state(fit):
    found = fit.standardize("a", [12, 20], start=10)
    then = FEW.query("start <= 10 < stop").assign(a=1)
    means = fit.predict(then, range(10, 21), start=10).estimate.groupby(["state", "time"]).mean()
    ours = found.estimate[1]
    close(ours, means[ours.index], 1e-12)
    spent = found.time_in_state(20).estimate[1].droplevel("time")
    close(spent, means.drop(20, level="time").groupby("state").sum()[spent.index], 1e-12)
    with pytest.raises(ValueError, match="Pass start="):
        fit.standardize("a", 12)


def test_what_it_cannot_give_is_refused(fit):
    first_event = "needs the risk of a first event"
    refusals = {
        "newdata needs 'state'": lambda: fit.predict(NEW.drop(columns="state"), 3),
        "no state 'sick'": lambda: fit.predict(NEW.assign(state="sick"), 3),
        "every transition": lambda: cox(cause=RECOVERS).predict(NEW, 3),
        first_event: lambda: fit.predict(NEW, 3, "survival"),
        f"{first_event},": lambda: fit.standardize("a", 12, kind="conditional"),
        f"{first_event}, and": lambda: jaxcr.score(
            fit, FEW.drop_duplicates("id"), 3, cause=RECOVERS, start=0
        ),
    }
    for words, call in refusals.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_strata_that_follow_the_state_give_ratios_but_no_predictions(fit):
    stratified = cox(FEW.assign(ward=FEW["state"]), strata="ward")
    close(stratified.coef, fit.coef)
    with pytest.raises(ValueError, match="change stratum as they enter"):
        stratified.predict(NEW.assign(ward="ill"), TIMES)


def test_a_transition_may_be_typed_with_a_plain_arrow():
    close(cox(cause="ill -> healthy").coef, cox(cause=RECOVERS).coef, 0)
    close(*(cox(by_cause={x: "x"}).coef for x in ("ill->healthy", RECOVERS)), 0)


@pytest.mark.parametrize("right", ["x + a", "ns(x, 2)"])
def test_one_transition_needs_its_terms_only_in_its_own_state(right):
    data = FEW.assign(x=FEW["x"].where(FEW["state"] == "ill"))
    ill = data[data["state"] == "ill"].assign(event=lambda d: d["event"] == "healthy")
    if right != "x + a":  # knots count a subject's stays in a row as one
        data = data.assign(x=data["x"] + data["start"] / 100)
        ill = ill.assign(x=data["x"])
    close(cox(data, right, cause=RECOVERS).coef, jaxcr.cox(LEFT + right, ill).coef)
    with pytest.raises(ValueError, match="missing values, in 'x'"):
        cox(data, right)
    data.loc[ill.index[0], "x"] = np.nan
    with pytest.raises(ValueError, match=r"missing values, in 'x' \(1\)"):
        cox(data, right, cause=RECOVERS)


def test_a_term_of_by_cause_is_needed_only_in_its_own_state():
    is_ill = FEW["state"] == "ill"
    options = {"right": "ns(x, 2)", "by_cause": {RECOVERS: "x + onset"}}
    fit = cox(FEW.assign(onset=FEW["start"].where(is_ill)), **options)
    filled = cox(FEW.assign(onset=FEW["start"].where(is_ill, -1)), **options)
    same_tables(fit.tidy(), filled.tidy())
    with pytest.raises(ValueError, match="'onset' is known only in some states"):
        fit.standardize("x", 12, start=3)
