"""Folds and optimism, against loops of fits to the rows themselves."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.engine.resampling.refits import random_folds, refit, training_mass
from jaxcr.engine.stages import Linear, Mass
from tests.scoring.direct import direct_scores
from tests.support import close

FORMULA = "Surv(months, event) ~ x + a"
MODELS = {
    "cox": partial(jaxcr.cox, FORMULA),
    "fine_gray": partial(jaxcr.fine_gray, FORMULA, cause=1),
    "mixture": partial(jaxcr.mixture, FORMULA, dists="weibull", combine={2: [2, 3]}),
}


def risks_of(fit, data):
    return fit.predict(data, 12).estimate.xs(1, level="cause").to_numpy()


def scores_of(risk, data, **keywords):
    return direct_scores(risk, data["months"], data["event"], 12, **keywords)


@pytest.mark.parametrize("name", MODELS)
def test_folds_are_fits_to_the_other_rows(cohort, name):
    risk, fold = np.empty(len(cohort)), cohort["centre"]
    for centre in fold.unique():
        risk[fold == centre] = risks_of(
            MODELS[name](cohort[fold != centre]), cohort[fold == centre]
        )
    scores = jaxcr.score(MODELS[name](cohort), cohort, 12, cause=1, folds="centre")
    close(scores.estimate, scores_of(risk, cohort, fold=fold))
    assert repr(scores).startswith("Cross-validated scores")


def test_random_folds_keep_clusters_whole_and_weights_in(cohort):
    model = partial(MODELS["fine_gray"], cluster="pair", weights="w")
    fit, risk = model(cohort), np.empty(len(cohort))
    fold = random_folds(fit.study.sample, 3, 7)
    assert (pd.Series(fold).groupby(cohort["pair"]).nunique() == 1).all()
    for k in range(3):
        risk[fold == k] = risks_of(model(cohort[fold != k]), cohort[fold == k])
    scores = jaxcr.score(fit, cohort, 12, cause=1, folds=3, seed=7)
    close(scores.estimate, scores_of(risk, cohort, weight=cohort["w"], fold=fold))
    with pytest.raises(ValueError, match="one cluster in different folds"):
        jaxcr.score(fit, cohort, 12, cause=1, folds="a")
    with pytest.raises(ValueError, match="splits the clusters"):
        jaxcr.score(fit, cohort.assign(own=range(300)), 12, cause=1, folds=3, cluster="own")


def test_pure_noise_scores_one_half(cohort):
    generator, names, found = np.random.default_rng(0), [f"n{k}" for k in range(12)], []
    for seed in range(25):
        cohort[names] = generator.normal(size=(300, 12))
        fit = jaxcr.fine_gray(f"Surv(months, event) ~ {' + '.join(names)}", cohort, cause=1)
        both = (jaxcr.score(fit, cohort, 12, cause=1, folds=x, seed=seed) for x in (None, 8))
        found.append([x.estimate.iloc[2] for x in both])
    apparent, validated = np.mean(found, 0)
    assert apparent > 0.6
    assert abs(validated - 0.5) < 0.025  # its standard error is 0.01


def test_optimism_is_harrells(cohort):
    fit, gaps = MODELS["fine_gray"](cohort), []
    for b in range(3):
        drawn = cohort.iloc[fit.bootstrap(3, seed=2).indices(b)].reset_index(drop=True)
        again = MODELS["fine_gray"](drawn)
        gaps.append(np.subtract(*(scores_of(risks_of(again, x), x) for x in (drawn, cohort))))
    scores = jaxcr.score(fit, cohort, 12, cause=1, optimism=3, seed=2)
    close(scores.estimate, scores_of(risks_of(fit, cohort), cohort) - np.mean(gaps, 0))
    assert "3 bootstrap refits" in repr(scores)


def test_a_fold_cannot_borrow_what_only_its_own_rows_show(cohort):
    cohort["a"] = cohort["a"] * (cohort["centre"] == 1)
    for name, model in MODELS.items():
        with pytest.warns(UserWarning, match=r"failed in 1 of \d folds \(1\)"):
            scores = jaxcr.score(model(cohort), cohort, 12, cause=1, folds="centre")
        assert "left out" in " ".join(repr(scores).split()), name
        assert scores.tidy()["std_error"].notna().all()


def test_what_cannot_be_refitted_is_refused(cohort):
    fit = MODELS["cox"](cohort)
    with pytest.raises(ValueError, match="this table is another"):
        jaxcr.score(fit, cohort[:200], 12, cause=1, folds=5)
    with pytest.raises(ValueError, match="Write the rows out"):
        jaxcr.score(MODELS["cox"](cohort, counts="k"), cohort, 12, cause=1, folds=5)
    with pytest.raises(ValueError, match="chose the families"):
        jaxcr.score(MODELS["mixture"](cohort, dists="auto"), cohort, 12, cause=1, folds=5)


def test_a_tuned_stage_chooses_afresh(cohort):
    class Chooser(Linear):
        def retune(self, batch, *inputs):
            return -self.replicate(batch, *inputs)

    sample = MODELS["cox"](cohort).study.sample
    mass = training_mass(sample, random_folds(sample, 3, 0))
    total = Chooser(np.ones((1, sample.capacity)), Mass(mass.max(0)))
    close(refit(total, mass).values, [-200] * 3)


def trainer(**keywords):
    def train(table):
        fit = MODELS["cox"](table, **keywords)
        return lambda rows, times: risks_of(fit, rows)[:, None]

    return train


@pytest.mark.parametrize(
    "validation", [{}, {"folds": 3}, {"folds": "centre"}, {"optimism": 3}], ids=str
)
@pytest.mark.parametrize(
    "keywords", [{}, {"counts": "k"}, {"start": 2, "cluster": "pair"}], ids=str
)
def test_a_function_that_trains_a_model_is_judged_as_its_fit_is(cohort, validation, keywords):
    if "counts" in keywords and validation == {"folds": 3}:
        keywords = {"cluster": "pair"}  # random folds cannot part counted rows
    if "cluster" in keywords and validation == {"folds": "centre"}:
        keywords = {"start": 2}
    models, before = {"fit": MODELS["cox"](cohort, **keywords)}, cohort.copy()
    models["own"] = trainer(**keywords)
    scores = jaxcr.score(models, cohort, 12, cause=1, **validation, **keywords)
    close(scores.estimate["own"], scores.estimate["fit"])
    assert repr(scores).startswith(("Apparent", "Cross-validated", "Optimism-corrected"))
    assert cohort.equals(before)


def test_a_function_that_breaks_its_contract_is_told_so(cohort):
    def score(train, **keywords):
        outcome = {"outcome": "Surv(months, event)", "folds": "centre"} | keywords
        return jaxcr.score({"own": train}, cohort, [6, 12], cause=1, **outcome)

    def giving(value, width=2):
        return lambda table: lambda rows, times: np.full((len(rows), width), value)

    for train, error, message in [
        (giving(0.2, 3), ValueError, "a column for each time"),
        (giving(20), ValueError, "not between 0 and 1"),
        (giving(np.nan), ValueError, "it predicted NaN"),
        (lambda rows, times: 0.2, TypeError, "must be train"),
        (MODELS["cox"], TypeError, "returned a HazardFit"),
    ]:
        with pytest.raises(error, match=message):
            score(train)
    with pytest.raises(ValueError, match="functions need the outcome"):
        score(giving(0.2), outcome=None)

    def needs_a_centre(table):
        if 1 not in set(table["centre"]):
            raise ValueError("no first centre")
        return giving(0.2)(table)

    with pytest.warns(UserWarning, match=r"failed in 1 of .* \(no first centre\)"):
        assert score(needs_a_centre).estimate["own", "auc", 12] == 0.5


def test_a_function_gets_rows_that_it_cannot_misread(cohort):
    """Its table of risks has a fresh index, and the counts that a fit lends are written out."""
    data, seen = cohort.sort_values("x"), []

    def train(table):
        seen.append(table["k"].sum())
        return lambda rows, times: pd.DataFrame(rows["x"].rank(pct=True).to_numpy())

    models = {"fit": MODELS["cox"](data, counts="k"), "own": train}
    scores = jaxcr.score(models | {"given": data["x"].rank(pct=True)}, data, 12, cause=1)
    close(scores.estimate["own"], scores.estimate["given"])
    assert seen == [data["k"].sum()]
