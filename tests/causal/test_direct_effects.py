"""Direct and separable effects."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxcr
from tests.support import REFERENCE, close, errors_by_differences, same_tables, study_file

COHORT = pd.read_csv(REFERENCE / "cohort.csv").assign(event=lambda d: d["event"].clip(upper=2))
OUTCOME, TIMES = "Surv(months, event) ~ ", [4, 6, 12]
GROUPS = [f"{a} on cause 1 and {b} on cause 2" for a in (0, 1) for b in (0, 1)]


@pytest.fixture(scope="module")
def fit():
    return jaxcr.cox(OUTCOME + "x + a", COHORT, ties="breslow")


def words(result):
    return " ".join(str(result).split())


def breslow_steps(coef, cause, a, is_stratified):
    """Each row's hazard in each month, had it had treatment a."""
    slope = 0 if is_stratified else coef[cause, "a"]
    risk = np.exp(coef[cause, "x"] * COHORT["x"] + slope * COHORT["a"]).to_numpy()
    among = (COHORT["a"] == a).to_numpy() | (not is_stratified)
    months, ends = np.arange(TIMES[-1] + 1)[:, None], COHORT["months"].to_numpy()
    events = ((ends == months) & among & (COHORT["event"] == cause).to_numpy()).sum(1)
    baseline = events / ((ends >= months) * among @ risk)
    return np.outer(np.exp(coef[cause, "x"] * COHORT["x"] + slope * a), baseline)


@pytest.mark.parametrize(("strata", "start"), [(None, None), (None, 3), ("a", None), ("a", 3)])
def test_the_g_formula_by_hand(strata, start):
    fit = jaxcr.cox(OUTCOME + ("x" if strata else "x + a"), COHORT, ties="breslow", strata=strata)
    later, rows = np.arange(TIMES[-1] + 1) > (start or -1), COHORT["months"] > (start or -1)
    steps = {
        (cause, a): (breslow_steps(fit.coef, cause, a, bool(strata)) * later)[rows]
        for cause in (1, 2)
        for a in (0, 1)
    }
    removed = [-np.expm1(-steps[j, a].cumsum(1)).mean(0)[TIMES] for a in (0, 1) for j in (1, 2)]
    close(fit.standardize("a", TIMES, "conditional", start=start).estimate, removed, 1e-9)

    expected = []
    for a, b in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        total = steps[1, b] + steps[2, a]
        leaving = np.exp(total - total.cumsum(1)) * -np.expm1(-total) / np.maximum(total, 1e-300)
        expected += [(x * leaving).cumsum(1).mean(0)[TIMES] for x in (steps[1, b], steps[2, a])]
    pairs = fit.standardize("a", TIMES, separable=2, start=start)
    close(pairs.estimate, expected, 1e-9)
    close(pairs.survival(TIMES).estimate, 1 - np.reshape(expected, (4, 2, -1)).sum(1), 1e-9)


def test_like_pairs_are_the_usual_risks_and_contrasts_name_each_effect(fit):
    pairs, usual = fit.standardize("a", TIMES, separable=1), fit.standardize("a", TIMES)
    table = pairs.tidy()
    assert table["group"].unique().tolist() == GROUPS
    like = table[table["group"].isin(GROUPS[::3])].reset_index(drop=True)
    same_tables(like.drop(columns="group"), usual.tidy().drop(columns="group"), 1e-12)

    effects = pairs.contrast(6).estimate
    by_cause = effects.index.get_level_values("effect").to_numpy().reshape(3, 2).T.tolist()
    assert by_cause == [["indirect", "direct", "total"], ["direct", "indirect", "total"]]
    close(effects["total"], usual.contrast(6).estimate, 1e-12)
    rest = pairs.contrast(6, cause=1, reference=(1, 0)).estimate
    assert rest.index.get_level_values("effect").tolist() == ["direct", "mixed", "indirect"]
    first = effects.xs(1, level="cause")
    close(first["direct"].item() + rest["indirect"].item(), first["total"].item(), 1e-12)
    for reference in (1, GROUPS[3]):
        close(pairs.contrast(6, reference=reference).estimate["total"], -effects["total"], 1e-12)

    legend = pairs.plot(cause=1).figure.findobj(lambda x: hasattr(x, "get_text"))
    assert set(GROUPS) <= {x.get_text() for x in legend}
    pyplot.close("all")


def test_a_third_cause_shares_the_second_part(cohort):
    fit = jaxcr.cox(OUTCOME + "x + a", cohort)
    effects = fit.standardize("a", 6, separable=2).contrast(6).estimate
    found = effects.xs("0 on cause 2 and 1 on other causes", level="group")
    assert found.index.get_level_values("effect").tolist() == ["mixed", "indirect", "mixed"]


@pytest.mark.parametrize("options", [{"kind": "conditional"}, {"separable": 1}], ids=str)
def test_errors_and_replicates_allow_for_the_fit_and_the_covariates(options):
    data = COHORT.assign(block=COHORT.index % 5)

    def effects(rows, counts=None):
        shared = {"counts": None if counts is None else counts.round(), "cluster": "block"}
        fit = jaxcr.cox(OUTCOME + "x + a", rows, ties="breslow", **shared)
        return fit.standardize("a", TIMES, **options).contrast(TIMES)

    counts = np.full(len(data), 10_000.0)
    expected = errors_by_differences(
        lambda x: effects(data, x).estimate, counts, data["block"], 1e-4
    )
    close(effects(data, counts).tidy()["std_error"], expected)
    boot = effects(data).bootstrap(2)
    times_drawn = np.bincount(boot.indices(1), minlength=len(data))
    close(boot.replicates.loc[1], effects(data, times_drawn).estimate, 1e-5)
    assert "every risk factor that the causes share" in words(boot)


def test_each_result_says_once_what_it_assumes(fit):
    weighted = jaxcr.cuminc(OUTCOME + "a", COHORT, conditional=True)
    for curves, assumption in [
        (weighted, "prevented without changing this cause's hazard; that censoring= holds"),
        (fit.standardize("a", TIMES, "conditional"), "hazard; that the model is right, and holds"),
        (fit.standardize("a", TIMES, separable=1), "a has two parts that could be given apart"),
    ]:
        for result in (curves, curves.contrast(TIMES, "ratio"), curves.contrast(TIMES, "nnt")):
            assert words(result).count(assumption) == 1
    assert "assume" not in words(fit.standardize("a", TIMES).contrast(TIMES))


def test_one_cause_gives_the_direct_effect_alone(fit):
    alone = jaxcr.cox(OUTCOME + "x + a", COHORT, ties="breslow", cause=1)
    direct = fit.standardize("a", TIMES, "conditional").estimate.xs(1, level="cause")
    close(alone.standardize("a", TIMES, "conditional").estimate, direct, 1e-12)
    fine_gray = jaxcr.fine_gray(OUTCOME + "x + a", COHORT)
    merged = jaxcr.cox(OUTCOME + "x + a", COHORT, combine={"any": [1, 2]})
    for model, options, message in [
        (alone, {"separable": 1}, "Fit cox without cause="),
        (merged, {"separable": "any"}, "needs a competing cause"),
        (fine_gray, {"separable": 1}, "Use cox"),
        (fine_gray, {"kind": "conditional"}, "Use cox or mixture"),
        (fit, {"separable": 3}, "There is no cause 3"),
        (fit, {"separable": 1, "kind": "conditional"}, "Use one"),
        (fit, {"kind": "survival"}, "kind must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.standardize("a", TIMES, **options)


def test_young_2020_on_the_prostate_trial():
    """young.R fits the article's pooled logistic models, and Cox's."""
    from_r = json.loads((REFERENCE / "young.json").read_text())
    article = {"total": 0.78, "weighted": 0.98, "g_formula": 0.91}
    assert {x: round(from_r["logistic"][x], 2) for x in article} == article
    men = pd.read_csv(study_file("prostate.csv")).query("rx in ['placebo', '5.0 mg estrogen']")
    ends = {"alive": "lost", "dead - prostatic ca": "prostate"}
    end = men["status"].map(ends).fillna("other")
    # Within a month the article puts censoring first, and then other deaths.
    time = men["dtime"] + end.map({"lost": 0.5, "other": 0.75, "prostate": 1})
    men = men.assign(
        time=time.clip(upper=61),
        end=end.where(time <= 60, "end"),
        des=(men["rx"] != "placebo").astype(int),
        active=men["pf"] == "normal activity",
        older=pd.Categorical(np.digitize(men["age"], [60, 75])),
        anaemic=men["hg"] < 12,
    )
    outcome, terms, censored = "Surv(time, end) ~ ", "active + older + hx", ["lost", "end"]

    def ratio(curves):
        return curves.contrast(60, "ratio", "prostate").estimate.item()

    def weighted(**models):
        models["lost"] = f"des + {terms}"
        options = {"conditional": "other" in models, "censoring": models, "censored": censored}
        return ratio(jaxcr.cuminc(outcome + "des", men, **options))

    def standardized(right, **options):
        fit = jaxcr.cox(outcome + right, men, cause="prostate", censored=censored, **options)
        return ratio(fit.standardize("des", 60, "conditional"))

    close(weighted(), from_r["logistic"]["total"], 0.005)
    close(weighted(other=f"des + {terms} + anaemic"), from_r["logistic"]["weighted"], 0.005)
    constant = standardized(f"des + {terms} + anaemic")
    free = standardized(f"{terms} + anaemic", strata="des")
    close([constant, free], [from_r["cox"]["constant"], from_r["cox"]["stratified"]])
    close(constant, from_r["logistic"]["constant"], 0.01)
