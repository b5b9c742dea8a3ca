"""What is written once against a predictor: own starts, loaded g-formulas and simulation."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.models.prediction.families import COHORT, FAMILIES, fitted, loaded
from tests.models.states.cohorts import FEW, KEYS
from tests.support import close, same_tables

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(Few were at risk|sum to as much|coarse|nobody leave)"
)
NEW = pd.DataFrame({"x": [-1, 0.5, 0.2], "a": [0, 1, 1], "centre": [2, 1, 2]}, index=[7, 3, 5])


@pytest.mark.parametrize("name", ["cox", "strata", "fine_gray", "mixture", "parametric", "states"])
def test_a_start_for_each_row_is_each_row_from_its_start(name):
    fit, rows, times = fitted(name), NEW.assign(since=[3, 0, 1.5]), [3, 6]
    if name == "states":
        rows["state"] = FEW["state"].unique()[[1, 0, 0]]
    together = fit.predict(rows, times, start="since")
    apart = [fit.predict(rows.loc[[k]], times, start=s).tidy() for k, s in rows["since"].items()]
    same_tables(together.tidy(), pd.concat(apart, ignore_index=True))
    assert "its own start" in str(together)
    from_file = loaded(fit).predict(rows, times, start=rows["since"].sort_values())
    close(from_file["estimate"], together.estimate, 1e-9)


def test_a_time_before_a_rows_start_has_no_prediction():
    fit = fitted("cox")
    with pytest.warns(UserWarning, match="For 1 row some time is before the row's start"):
        risks = fit.predict(NEW, [3, 6], start=[0, 4, 1]).estimate
    assert risks.index[risks.isna()].droplevel("cause").unique().tolist() == [(3, 3.0)]
    for start, message in [
        ([4, 5, 6], "Time 3 is before start=4"),
        ([1, 2], "one value for each of the 3 rows"),
        ([1, np.nan, 2], "start is missing"),
        ([1, -1, 2], "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(NEW, [3, 6], start=start)
    with pytest.raises(ValueError, match="knows no risk from time 5"):
        fitted("regression").predict(NEW, start=[0, 0, 5])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_loaded_model_standardizes_as_its_fit_does(name):
    fit = fitted(name)
    expected = fit.standardize("a", 12).estimate.reset_index()
    for population in (
        COHORT,
        COHORT.assign(a=0),
        COHORT.assign(a=COHORT["a"] + 1),
        COHORT.drop(columns="a"),
    ):
        same_tables(loaded(fit).standardize(population, "a", 12), expected, 1e-9)


def test_a_new_population_gets_the_mean_of_its_own_predictions():
    model = loaded(fitted("cox"))
    risks = model.standardize(NEW, "a", [6, 12], "conditional", start=2).set_index("group")
    each = model.predict(NEW.assign(a=1), [6, 12], "conditional", 2)
    close(risks.loc[1, "estimate"], each.groupby(["cause", "time"])["estimate"].mean(), 1e-12)
    with pytest.raises(ValueError, match="no column in the model called 'w'"):
        model.standardize(COHORT, "w", 12)


@pytest.mark.parametrize("name", FAMILIES)
def test_simulated_rows_have_the_models_risks(name):
    fit, size = fitted(name), 20_000
    drawn = fit.simulate(NEW.iloc[[1] * size], end=12, seed=1)
    assert drawn["time"].max() == 12 and list(drawn) == [*NEW, "time", "event"]
    times = [12] if name == "regression" else [1, 4.5, 12]
    for (_, cause, time), risk in fit.predict(NEW.iloc[[1]], times).estimate.items():
        share = ((drawn["event"] == cause) & (drawn["time"] <= time)).mean()
        assert abs(share - risk) <= 3.5 * np.sqrt(risk * (1 - risk) / size)


@pytest.mark.parametrize("name", ["cox", "fine_gray", "mixture", "regression", "states"])
def test_refitting_simulated_rows_recovers_the_model(name):
    """Each coefficient is within its refit's errors, which the larger table makes small."""
    if name == "states":
        fit, first = fitted(name), FEW.groupby("id").head(1)[["x", "state"]]
        drawn = fit.simulate(first.iloc[np.arange(400) % len(first)].assign(id=range(400)))
        refit = jaxcr.cox("Surv(entry, time, event) ~ x", drawn, **KEYS)
    else:
        # Fine and Gray's model can hold for one cause only.
        family = FAMILIES[name] if name != "fine_gray" else _fine_gray_of_one
        fit = family(COHORT) if name == "fine_gray" else fitted(name)
        drawn = fit.simulate(COHORT[["x", "a"]].iloc[np.arange(1200) % len(COHORT)], seed=2)
        drawn = drawn.rename(columns={"time": "months"})
        if name == "mixture":
            drawn["event"] = drawn["event"].mask((drawn["event"] == 2) & (drawn["a"] == 1), 3)
        refit = family(drawn)
    assert ((refit.coef - fit.coef).abs() < 3.3 * refit.se).all()
    assert (refit.se < 0.7 * fit.se).all()


def _fine_gray_of_one(data):
    return jaxcr.fine_gray("Surv(months, event) ~ x + a", data, cause=1)


@pytest.mark.parametrize("name", ["strata", "mixture"])
def test_a_seed_draws_the_same_rows_from_a_fit_and_its_file(name):
    fit, rows = fitted(name), COHORT[["x", "a", "centre"]]
    drawn = fit.simulate(rows, seed=3)
    same_tables(loaded(fit).simulate(rows, seed=3), drawn)
    assert not drawn.equals(fit.simulate(rows, seed=4)) and list(rows) == ["x", "a", "centre"]
    ends = COHORT.groupby("centre")["months"].transform("max")
    ends = ends if name == "strata" else COHORT["months"].max()
    assert (drawn["time"] <= ends).all() and (drawn["time"] == ends)[drawn["event"] == 0].all()


def test_simulation_keeps_to_what_the_model_knows():
    rows = COHORT[["x", "a"]]
    model = loaded(fitted("cox"), times=[3, 12])
    assert set(model.simulate(rows)["time"]) == {3, 12}
    with pytest.raises(ValueError, match="holds only the times"):
        model.simulate(rows, end=5)
    later = jaxcr.cox("Surv(months, event) ~ x + a", COHORT, start=2)
    assert later.simulate(rows)["time"].min() > 2
    with pytest.raises(ValueError, match="end must be after time 2"):
        later.simulate(rows, end=1)
    with pytest.raises(ValueError, match="Fit cox without cause="):
        jaxcr.cox("Surv(months, event) ~ x + a", COHORT, cause=1).simulate(rows)
    with pytest.raises(ValueError, match="Save it without times="):
        loaded(fitted("states"), times=[2, 6]).simulate(FEW)
    with pytest.warns(UserWarning, match="Few were at risk"):
        jaxcr.cox("Surv(months / 2, months, event) ~ x + a", COHORT[:40]).simulate(rows)
    with pytest.raises(ValueError, match="reads as a covariate"):
        jaxcr.cox("Surv(months, event) ~ time + a", COHORT).simulate(COHORT)


def test_a_model_of_states_says_why_it_has_no_score():
    for model in (fitted("states"), loaded(fitted("states"))):
        with pytest.raises(ValueError, match="score needs the risk of a first event"):
            jaxcr.score(model, FEW, 2, cause=fitted("states").causes[0])
