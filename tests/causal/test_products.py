"""`weights * other`: weights for treatment, times those for dropout and for sampling."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcr
from tests.support import REFERENCE, close, errors_by_differences

OUTCOME, RISKS = "Surv(visit, visit + 1, event) ~ a", np.array([0.1, 0.4])
COHORT = pd.read_csv(REFERENCE / "cohort.csv")
pytestmark = pytest.mark.filterwarnings("error")


def visits(n):
    """Treatment halves the risk of each of three periods, and the frail are sick more often.

    The sick are more often treated. The sick who are treated leave more often, and only a third
    of the frail are sampled. Given frailty, the risks under a sustained treatment are constant.
    """
    rng = np.random.default_rng(1)
    frail, parts = rng.random(n) < 0.5, []
    is_in = rng.random(n) < np.where(frail, 1 / 3, 1)
    for visit in range(3):
        sick = rng.random(n) < np.where(frail, 0.8, 0.2)
        a = rng.random(n) < expit(1.5 * sick - 0.75)
        left = rng.random(n) < expit(-3 + 4 * sick * a)
        event = ~left & (rng.random(n) < RISKS[1 * frail] / (1 + a))
        row = {"who": range(n), "visit": visit, "sick": sick, "a": a, "left": left, "event": event}
        parts.append(pd.DataFrame(row).astype(int).assign(sampling=1 + 2 * frail)[is_in])
        is_in &= ~left & ~event
    return pd.concat(parts, ignore_index=True)


def factors(rows, **options):
    own = {"id": "who", "time": "visit"} | options
    treated = jaxcr.iptw("a ~ sick", rows, **own)
    return treated, jaxcr.iptw("left ~ sick:a", rows, **own) * (1 - rows["left"]), rows["sampling"]


def structural(rows, cluster=None, **options):
    treated, stayed, sampling = factors(rows, **options)
    own = {"id": "who", "cluster": cluster, "ties": "breslow"} | options
    return jaxcr.cox(OUTCOME, rows, weights=treated * stayed * sampling, **own)


def test_a_marginal_structural_model_finds_the_truth_only_with_every_factor():
    rows = visits(50_000)
    treated, stayed, sampling = factors(rows)
    followed = 1 - rows["left"]

    def errors_off(weights):
        """Of the hazard ratio, and of the untreated's risk in the first period."""
        fit = jaxcr.cox(OUTCOME, rows, weights=weights, id="who", ties="breslow")
        first = jaxcr.rates(OUTCOME, rows, weights=weights, id="who", cuts=1).tidy().iloc[0]
        ratio = (fit.coef.item() - np.log(0.5)) / fit.se.item()
        return np.abs([ratio, (first["estimate"] - RISKS.mean()) / first["std_error"]])

    assert errors_off(treated * stayed * sampling).max() < 2.5
    for weights in (treated * followed * sampling, stayed * sampling, treated * stayed):
        assert errors_off(weights).max() > 4


def test_errors_allow_for_every_model_and_replicates_refit_them():
    rows = visits(200).eval("block = who % 3")
    counts = np.full(len(rows), 10_000.0)

    def fit(counts):
        return structural(rows, "block", counts=counts.round())

    close(fit(counts).se, errors_by_differences(lambda x: fit(x).coef, counts, rows["block"], 1e-4))
    boot = structural(rows).bootstrap(2)
    drawn = rows.iloc[boot.indices(1)]
    drawn = drawn.assign(who=drawn["who"] + 1000 * drawn.groupby(level=0).cumcount())
    close(boot.replicates.loc[1], structural(drawn.reset_index(drop=True)).coef, 1e-5)
    assert "does not use the fixed weights" in " ".join(str(boot).split())


def test_the_errors_of_whole_curves_allow_for_both_models():
    weights = jaxcr.iptw("a ~ x", COHORT) * jaxcr.iptw("pair % 2 ~ z", COHORT) * COHORT["w"]
    curves = jaxcr.cuminc("Surv(months, event) ~ a", COHORT, weights=weights).at([6, 12])
    close(curves.tidy()["std_error"] ** 2, (curves.influence**2).sum(), 1e-10)


def test_a_model_of_censoring_gets_the_sampling_weights():
    ones = jaxcr.iptw("a ~ 1", COHORT)
    first, second = (
        jaxcr.cuminc("Surv(months, event) ~ a", COHORT, weights=x, censoring="z").at(12).estimate
        for x in (ones * COHORT["w"], "w")
    )
    close(first, second)


def test_fixed_weights_are_matched_to_the_rows_in_any_form():
    data = COHORT.assign(x=COHORT["x"].mask(COHORT.index == 3)).set_axis(COHORT.index[::-1])
    with pytest.warns(UserWarning, match="Dropped 1"):
        weights = jaxcr.iptw("a ~ x", data, missing="drop")
    w, expected = data["w"], (weights.values * data["w"]).dropna()[weights.values.index]
    forms = (weights * w, w * weights, weights * w.sort_values(), w.to_numpy() * weights)
    for product in (*forms, 2 * weights * list(w / 2), pickle.loads(pickle.dumps(forms[0]))):
        close(product.values, expected, 1e-12)


def test_a_product_prints_and_has_its_balance():
    treated, stayed, _ = factors(visits(200))
    assert "a ~ sick × Weights over visit from left" in str(treated * stayed)
    assert "× fixed weights" in str(stayed)
    assert set((treated * stayed).balance()["term"]) == {"sick"}


def test_refusals():
    weights = jaxcr.iptw("a ~ x", COHORT)
    for other, words in [
        ("w", r"weights \* data\['w'\]"),
        (COHORT["w"].to_numpy()[1:], "each of the 300 rows"),
        (COHORT["w"][1:], "does not match"),
        (COHORT["w"].mask(COHORT.index == 7), r"missing in 1 row \(index 7\)"),
        (COHORT["x"], "negative"),
        (0, "Every fixed weight is 0"),
        (jaxcr.iptw("a ~ x", COHORT[::-1]), "same rows"),
        (jaxcr.iptw("a ~ x", COHORT, counts="k"), "id= or counts="),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            weights * other
    formula, product = "Surv(months, event) ~ a + x", weights * COHORT["w"]
    with pytest.raises(ValueError, match="a product of weights"):
        jaxcr.doubly_robust(jaxcr.cox(formula, COHORT), product, 6)
    with pytest.raises(ValueError, match="The fit has fixed weights"):
        jaxcr.doubly_robust(jaxcr.cox(formula, COHORT, weights=product), weights, 6)
