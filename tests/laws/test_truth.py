"""Law 3: on a large cohort with a known truth, the estimate finds it.

The cohort is drawn from a Sobol sequence, whose error is well below a random sample's.
"""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import jaxcr
from jaxcr.engine.programs import shapes
from tests.laws.grid import ANALYSES, LATE, TIMES, Study, beside
from tests.support import close

ROWS, VISITS, END = 10_000, 2, 20
RISK, LOG_RATIO = 0.012, 0.05  # how near the truth each kind of estimate must come

# The four kinds of person, by (x, a). x confounds the treatment a.
X, A = np.meshgrid([0, 1], [0, 1], indexing="ij")
SHARE = np.array([[0.35, 0.15], [0.15, 0.35]])
GIVEN_A = SHARE / SHARE.sum(0)
BETA = np.array([[0.9, 0.5], [0.7, -0.3]])  # by cause and term
RATIOS = np.exp(BETA[:, 0, None, None] * X + BETA[:, 1, None, None] * A)
HAZARDS = np.array([0.025, 0.02])[:, None, None] * RATIOS
TOTAL = HAZARDS.sum(0)


def risk(times):
    """Under constant hazards, by cause, x, a and time."""
    return (HAZARDS / TOTAL)[..., None] * -np.expm1(-TOTAL[..., None] * np.atleast_1d(times))


def subdistribution_risk(time):
    """Of cause 1, by x and a, in the cohort where Fine–Gray's model holds."""
    return 1 - (1 + 0.3 * np.expm1(-0.08 * time)) ** RATIOS[0]


@functools.cache
def cohort(is_subdistribution, is_coarse, design):
    of_x, of_a, when, why, leaving, entering, sampled = qmc.Sobol(7, seed=0).random_base2(15).T
    x = (of_x < 0.5).astype(int)
    a = (of_a < np.where(x, 0.7, 0.3)).astype(int)
    time, event = -np.log(when) / TOTAL[x, a], 1 + (why > (HAZARDS[0] / TOTAL)[x, a])
    if is_subdistribution:
        event = 1 + (when > subdistribution_risk(np.inf)[x, a])
        with np.errstate(invalid="ignore"):
            own = -np.log1p(((1 - when) ** (1 / RATIOS[0][x, a]) - 1) / 0.3) / 0.08
        time = np.where(event == 1, own, -np.log(why) / 0.05)
    depends = "censoring" in design or "censoring_groups" in design
    dropout = np.minimum(-np.log(leaving) / (np.where(x, 0.12, 0.01) if depends else 0.05), END)
    start = np.maximum(16 * entering - 10, 0) * (LATE in design)
    if is_coarse:  # all is learnt at visits, and people leave after one
        time, dropout, start = (np.ceil(t / VISITS) * VISITS for t in (time, dropout, start))
    months, event = np.minimum(time, dropout), np.where(time <= dropout, event, 0)
    chance = np.where((event == 1) & (a == 0) & ("weights" in design), 0.5, 1)
    data = pd.DataFrame({"start": start, "months": months, "event": event, "x": x, "a": a})
    data = data.assign(w=1 / chance, risk=risk(TIMES[1])[0, x, a, 0])
    return (
        data[(start < months) & (sampled < chance)]
        .head(ROWS)
        .assign(person=range(ROWS), half=np.arange(ROWS) % 2)
    )


def study(name, is_coarse, design):
    options = {"weights": "w", "strata": "x", "censoring": "x", "censoring_groups": "x"}
    if "censoring" in design:  # a term must vary within the groups
        options["censoring_groups"] = "half"
    s = Study(
        cohort(ANALYSES[name].function is jaxcr.fine_gray, is_coarse, design),
        {k: x for k, x in options.items() if k in design},
        left="Surv(start, months, event)" if LATE in design else "Surv(months, event)",
        right="a" if "strata" in design else "x + a",
        new=pd.DataFrame({"x": X.ravel(), "a": A.ravel()}),
    )
    return ADAPTED.get(name, lambda s, _: s)(s, is_coarse)


def as_intervals(s, is_coarse):
    """A density needs to be told that times are coarse."""
    months, had_event = s.data["months"], s.data["event"] > 0
    s = s.assign(low=months - VISITS * had_event, high=months.where(had_event))
    left = s.left.replace("Surv", "Interval").replace("months", "low, high")
    return replace(s, right="x * a", left=left if is_coarse else s.left)


def spread_out(s, is_coarse):
    """As the warning of coarse times advises. Midpoints would bias a Weibull's shape."""
    earlier = VISITS * np.random.default_rng(0).random(ROWS) * (s.data["event"] > 0)
    return s.assign(months=s.data["months"] - is_coarse * earlier)


def without_effect(s, _):
    """Half of each kind of person are relabelled, so that the groups are alike."""
    return s.assign(a=np.random.default_rng(0).integers(2, size=ROWS))


ADAPTED = {
    "conditional": lambda s, _: s.given(censoring="x * a"),  # the competing event depends on both
    # Among those with one x, the rates are constant.
    **dict.fromkeys(
        ["describe", "rates", "mean_count"], lambda s, _: s.with_rows(s.data.query("x == 1"))
    ),
    # All start in one state.
    **dict.fromkeys(["multistate", "transitions"], lambda s, _: s.assign(z=0)),
    "gray_test": without_effect,
    "logrank_test": without_effect,
    "lasso": lambda s, _: s.given(penalty=jaxcr.elastic_net(1e-4)),
    "landmarks": lambda s, _: s.given(id="person"),  # at visits, late entries look like splits
    "iptw over time": lambda s, _: s.assign(z=0),  # test_changing.py has a truth with changes
    "mixture": as_intervals,
    "parametric": spread_out,
    "risk_regression": lambda s, _: replace(s, right="x * a"),
}


def in_arms(values):
    """From (cause, x, a, time) to the means of those who had each treatment."""
    return np.einsum("jxat,xa->ajt", values, GIVEN_A)


def had_everyone(values):
    return values.mean(1).swapaxes(0, 1)


def of_curves(found, is_coarse):
    lost = (HAZARDS / TOTAL)[..., None] * TIMES[2] - risk(TIMES[2]) / TOTAL[..., None]
    yield found[0], in_arms(risk(TIMES)), RISK
    if not is_coarse:  # on a grid, the area is that under the curve of the visits
        yield found[2], in_arms(lost), RISK * TIMES[2]


def of_conditional(found, is_coarse):
    rate = HAZARDS[0] if not is_coarse else -np.log1p(-risk(VISITS)[0, ..., 0]) / VISITS
    first = found[0].estimate.xs(1, level="cause")
    yield first, in_arms(-np.expm1(-rate[None, ..., None] * TIMES)), RISK


def of_risks(found, truth):
    yield found[1], truth.transpose(1, 2, 0, 3), 1.5 * RISK  # each of a quarter of the cohort
    yield found[2], had_everyone(truth), RISK


def of_cox(found, is_coarse):
    yield found[0].coef.xs("a", level="term")[1], BETA[0, 1], LOG_RATIO
    yield from of_risks(found, risk(TIMES[1]))
    if not is_coarse:  # on a grid, the data do not say which cause would have come first
        yield found[3], had_everyone(-np.expm1(-HAZARDS * TIMES[1])), RISK
        crossed = np.array(np.broadcast_arrays(HAZARDS[0, ..., None], HAZARDS[1, :, None]))
        risks = crossed / crossed.sum(0) * -np.expm1(-crossed.sum(0) * TIMES[1])
        yield found[4], risks.mean(1).transpose(1, 2, 0), RISK


def of_structural(found, _):
    yield found[1], had_everyone(risk(TIMES[1]))[A.ravel()], RISK


def of_fine_gray(found, is_coarse):
    """On a grid it sums the shares who fail, so its risks fall short, as R's do, and say so."""
    yield found[0].coef["a"], BETA[0, 1], LOG_RATIO
    assert [("heavily tied" in str(x.definition.all_notes)) for x in found[1:]] == [is_coarse] * 2
    free = np.array([1 - subdistribution_risk(t) for t in range(0, TIMES[1] + 1, VISITS)])
    hazard = (1 - free[1:] / free[:-1]).sum(0) if is_coarse else -np.log(free[-1])
    yield from of_risks(found, -np.expm1(-hazard)[None, ..., None])


def of_a_test(found, _):
    yield found[0]["statistic"], [0, 0], 6.63  # the 99th centile


def of_table_1(found, is_coarse):
    rates = found[0].query("statistic == 'rate' and group != 'Overall'")["value"]
    truth = risk(VISITS)[..., 0] / VISITS if is_coarse else HAZARDS
    yield np.log(rates), np.log(truth[:, 1].T), LOG_RATIO


def of_rates(found, is_coarse):
    """The same in both periods. Each has half of the events, so the mean of the two is judged."""
    truth = risk(VISITS)[..., 0] / VISITS if is_coarse else HAZARDS
    both = np.log(found[0].estimate.to_numpy() / 100).reshape(2, 2, 2).mean(2)
    yield both, np.log(truth[:, 1].T), LOG_RATIO


def of_mean_count(found, is_coarse):
    """With constant hazards, it is cause 1's over cause 2's, times the chance of the latter."""
    first, second = risk(VISITS)[:, 1, :, 0, None] if is_coarse else HAZARDS[:, 1, :, None]
    rate = -np.log1p(-second) / VISITS if is_coarse else second
    yield found[0], first / second * -np.expm1(-rate * TIMES), 2 * RISK


def of_pseudo_values(found, _):
    yield found[0].mean(), in_arms(risk(TIMES))[:, 0].mean(0), RISK


def of_benefit_risk(found, _):
    benefit, harm = np.diff(in_arms(risk(TIMES[1])), axis=0).ravel()
    yield 1 / found[0].estimate[["nnt", "nnh"]], [benefit, harm], RISK
    yield found[0].estimate["net_benefit"], benefit - harm, 2 * RISK


def with_the_rest(risks):
    """From (cause, ...) to (state, ...)."""
    return np.concatenate([1 - risks.sum(0, keepdims=True), risks])


def of_transitions(found, _):
    yield found[0].coef["0 → 1", "a"], BETA[0, 1], LOG_RATIO
    yield found[1], with_the_rest(risk(TIMES[1])).transpose(1, 2, 0, 3), 1.5 * RISK


def of_landmarks(found, _):
    yield found[0], in_arms(risk(TIMES)), RISK
    yield found[1].coef["a"], BETA[0, 1], LOG_RATIO


def of_scores(found, is_coarse):
    share, at = SHARE.ravel(), risk(TIMES[1])[0].ravel()
    in_order = (at[:, None] > at) + np.eye(4) / 2
    curves = risk(np.arange(0, TIMES[1] + 1e-9, VISITS if is_coarse else 0.01))[0].reshape(4, -1)
    pairs = (np.outer(at, 1 - at), np.diff(curves) @ (1 - curves[:, 1:]).T)
    auc, concordance = (share @ (x * in_order) @ share / (share @ x @ share) for x in pairs)
    truth = {"brier": share @ (at * (1 - at)), "auc": auc, "concordance": concordance}
    measured = found[-1].estimate.droplevel(["model", "time"])
    yield measured[list(truth)], list(truth.values()), RISK / 2
    yield measured["observed_expected"], 1, 2 * RISK
    if len(found) > 1:
        calibration = found[0].estimate.droplevel(["model", "time"])
        yield calibration[["intercept", "slope"]], [0, 1], LOG_RATIO
        yield calibration["ici"], 0, RISK
        yield found[1], [share @ ((at - 0.3) / 0.7 * x) for x in (at >= 0.3, 1)], RISK


TRUTHS = {
    "cuminc": of_curves,
    "conditional": of_conditional,
    "gray_test": of_a_test,
    "logrank_test": of_a_test,
    "describe": of_table_1,
    "rates": of_rates,
    "mean_count": of_mean_count,
    "cox": of_cox,
    "multistate": lambda found, _: [(found[1], in_arms(with_the_rest(risk(TIMES))), RISK)],
    "transitions": of_transitions,
    "fine_gray": of_fine_gray,
    "firth": lambda found, _: [(found[0]["a"], BETA[0, 1], LOG_RATIO)],
    "lasso": of_fine_gray,
    "parametric": lambda found, _: of_risks(found, risk(TIMES[1])),
    "mixture": lambda found, _: of_risks(found, risk(TIMES[1])),
    "risk_regression": lambda found, _: of_risks(found, risk(TIMES[1])[:1]),
    "pseudo_values": of_pseudo_values,
    "iptw": lambda found, _: [(found[0], had_everyone(risk(TIMES)), RISK)],
    "iptw over time": of_structural,
    "match": lambda found, _: [(found[1]["after"], 0, 1e-9)],
    "doubly_robust": lambda found, _: [(found[0], had_everyone(risk(TIMES)), RISK)],
    "benefit_risk": of_benefit_risk,
    "score": of_scores,
    "score of a fit": of_scores,
    "landmarks": of_landmarks,
    "stays": lambda found, _: [(found[0], in_arms(with_the_rest(risk(TIMES))), RISK)],
    "estimate": lambda found, _: [(found[0], 0.5, RISK)],
}


@pytest.mark.parametrize("is_coarse", [False, True], ids=["exact", "coarse"])
@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.filterwarnings("ignore:There are too few controls")
def test_the_estimate_finds_the_truth(name, is_coarse, monkeypatch):
    """Under every design that the analysis takes, at once. Law 2 covers counts and units."""
    # Padded as small data are, exact and coarse times share their compiled programs.
    monkeypatch.setattr(shapes, "_SMALL_ROWS", (*shapes._SMALL_ROWS, ROWS + 240))
    results = ANALYSES[name].run(study(name, is_coarse, beside(name, "counts", "cluster", "id")))
    for found, truth, tolerance in TRUTHS[name](results, is_coarse):
        close(getattr(found, "estimate", found), truth, tolerance)


def test_risks_from_a_later_time_find_the_truth(monkeypatch):
    """Constant hazards have no memory, but those at low risk are more often left at the start."""
    monkeypatch.setattr(shapes, "_SMALL_ROWS", (*shapes._SMALL_ROWS, ROWS + 240))
    start, time = TIMES[:2]
    s, truth = study("cox", False, (LATE,)), risk(time - start)
    left = SHARE * np.exp(-TOTAL * start)
    by_kind, everyone = truth.transpose(1, 2, 0, 3), np.einsum("jxat,x->aj", truth, left.sum(1))
    whole, later = s.run(jaxcr.cox), s.given(start=start)
    close(whole.predict(s.new, time, start=start).estimate, by_kind, RISK)
    close(whole.standardize("a", time, start=start).estimate, everyone / left.sum(), RISK)
    close(later.run(jaxcr.cuminc, "x + a").at(time).estimate, by_kind, RISK)
    mixture = later.run(jaxcr.mixture, "x * a", dists="exponential")
    close(mixture.predict(s.new, time).estimate, by_kind, RISK)
    direct = later.run(jaxcr.risk_regression, "x * a", time, cause=1)
    close(direct.predict(s.new).estimate, truth[0], RISK)
    wrong = later.run(jaxcr.cox, "a")
    robust = jaxcr.doubly_robust(wrong, s.on_treatment(jaxcr.iptw), time)
    close(robust.estimate, everyone / left.sum(), RISK)
    brier = jaxcr.score(whole, s.data, time, cause=1, start=start).estimate["model", "brier", time]
    close(brier, np.average((truth * (1 - truth))[0, ..., 0], weights=left), RISK / 2)


@pytest.mark.parametrize(("ties", "shortfall"), [("efron", 5), ("breslow", 15)])
def test_cox_says_how_far_coarse_times_shrink_its_hazards(ties, shortfall):
    """Of those at risk at each visit, a fifth have cause 1 and a tenth cause 2."""
    left = 100_000 * 0.7 ** np.arange(4)
    counts = np.append(np.outer(left[:3], [0.2, 0.1]), left[3]).round()
    data = {"time": [1, 1, 2, 2, 3, 3, 3], "event": [1, 2] * 3 + [0], "k": counts}
    fit = jaxcr.cox("Surv(time, event) ~ 1", data, counts="k", cause=1, ties=ties)
    hazard = fit.predict({"any": [0]}, 3, "cumulative_hazard")
    assert f"by {shortfall}% or more" in " ".join(str(hazard).split())
    close(1 - hazard.estimate / (-2 * np.log(0.7)), shortfall / 100, 0.015)
