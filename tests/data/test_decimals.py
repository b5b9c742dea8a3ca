"""Decimals that a user means to be equal are equal. tests/laws/test_forms.py has every analysis."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.decimals import widened
from tests.laws.changes import COHORT, split
from tests.laws.grid import Study
from tests.support import close, same_tables

LEFT = "Surv(months, event) ~ "


def test_a_single_stands_for_its_shortest_decimal():
    typed = np.arange(-99_999, 100_000, 7) / 1000
    assert (widened(typed.astype(np.float32)) == typed).all()
    assert widened(np.float16([0.1, 12.5])).tolist() == [0.1, 12.5]
    assert widened([0, np.float32(0.3), 1 / 3]).tolist() == [0, 0.3, 1 / 3]
    others = np.float32([2**24 + 2, 1234.567, 1e-30, 3e38, np.inf, np.nan, 0])
    np.testing.assert_array_equal(widened(others).astype(np.float32), others)
    singles = np.sort(np.random.default_rng(0).lognormal(0, 5, 100_000).astype(np.float32))
    assert (np.diff(widened(singles)) >= 0).all()
    assert (np.abs(widened(singles) - singles) <= 2.5 * np.spacing(singles)).all()


@pytest.mark.parametrize("sum_type", [np.float32, np.float64])
def test_follow_up_between_ages_in_single_precision(sum_type):
    age, spans = np.arange(400, 800) / 10, np.resize([0.3, 0.6, 0.9, 1.2], 400)
    data = {"age0": np.float32(age), "age1": np.float32(sum_type(age) + sum_type(spans))}
    data["e"] = (spans < 1).astype(int)
    left = "Surv(age1 - age0, e) ~ 1"
    close(jaxcr.cuminc(left, data).at([0.3, 0.6, 0.9]).estimate, [0.25, 0.5, 0.75], 1e-12)
    close(jaxcr.cuminc(left, data, start=0.3).at(0.6).estimate, 1 / 3, 1e-12)
    stacked = jaxcr.landmarks(left, data, np.float32([0.3, 0.1 * 3, 0.6]), np.float32(0.3))
    assert stacked.groupby("landmark")["event"].agg(["size", "sum"]).T.to_dict("list") == {
        0.3: [300, 100],
        0.6: [200, 100],
    }


def test_a_risk_at_a_threshold_reaches_it(cohort):
    percent = np.arange(300) % 40
    is_case = (cohort["event"] == 1) & (cohort["months"] <= 6)
    data = cohort.assign(months=cohort["months"].where(cohort["event"] > 0, 30))
    cuts = np.arange(5, 31)[:, None]
    expected = ((percent >= cuts) * np.where(is_case, 1, -cuts / (100 - cuts))).mean(1)
    for risks, thresholds in [
        (percent / 100, np.linspace(0.05, 0.3, 26)),
        (np.float32(percent / 100), np.linspace(0.05, 0.3, 26)),
        (1 - (100 - percent) / 100, jnp.linspace(0.05, 0.3, 26)),
    ]:
        scores = jaxcr.score(risks, data, 6, cause=1, outcome="Surv(months, event)")
        close(scores.net_benefit(thresholds).estimate["model"], expected, 1e-12)


@pytest.mark.parametrize(
    ("right", "strata"), [("x + a", "landmark"), ("x + C(landmark, ref=0.3)", None)]
)
def test_a_landmark_is_found_by_its_decimal(right, strata, cohort, tmp_path):
    at = np.arange(0, 0.5, 0.1)[2:4]
    stacked = jaxcr.landmarks("Surv(time, event) ~ x + a", cohort.head(150), at, 1)
    fit = jaxcr.cox(f"Surv(time, event) ~ {right}", stacked, strata=strata)
    fit.save(tmp_path / "model.json")
    expected = fit.predict({"x": 0, "a": 1, "landmark": at[1]}, 0.5).estimate
    for landmark in (0.3, np.float32(0.3)):
        new = {"x": 0, "a": 1, "landmark": landmark}
        close(fit.predict(new, 0.5).estimate, expected, 0)
        close(jaxcr.load(tmp_path / "model.json").predict(new, 0.5)["estimate"], expected, 1e-9)
    with pytest.raises(ValueError, match="has not seen"):
        fit.predict(new | {"landmark": 0.3001}, 0.5)


def test_a_level_has_its_shortest_spelling_and_typed_ids_stay_apart(cohort):
    dose = np.where(cohort["a"] == 0, 0.1, np.where(cohort["x"] > 0, 0.1 * 3, 0.3))
    curves = jaxcr.cuminc(LEFT + "dose", cohort.assign(dose=dose))
    assert curves.at(6).tidy()["group"].unique().tolist() == [0.1, 0.3]
    close(
        curves.contrast(6, reference=np.float32(0.1)).estimate,
        jaxcr.cuminc(LEFT + "a", cohort).contrast(6).estimate,
    )
    for ids in (1e14 + cohort["pair"], (1e8 + cohort["pair"]) / 100):
        fits = (
            jaxcr.cox(LEFT + "x + a", cohort.assign(ids=ids), cluster=x) for x in ("ids", "pair")
        )
        same_tables(*(x.tidy() for x in fits))


def test_cut_points_in_single_precision(cohort):
    tenths = cohort.assign(months=cohort["months"] / 10)
    fits = (
        jaxcr.cox(LEFT + "x + a", tenths, time_varying={"a": x([0.7])}) for x in (np.float32, list)
    )
    pd.testing.assert_series_equal(*(x.coef for x in fits))


def test_rounding_error_is_no_change_within_a_subject():
    rows = split(Study(COHORT)).data
    dose = np.where(rows["start"] > 0, 0.1 * 3, 0.3) * rows["a"]
    fits = (
        jaxcr.fine_gray(
            "Surv(start, months, event) ~ x + a", rows.assign(a=a), cause=1, id="person"
        )
        for a in (dose, 0.3 * rows["a"])
    )
    close(*(x.coef for x in fits))
