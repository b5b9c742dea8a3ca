"""Censoring weights against direct formulas, on tied times."""

import numpy as np
import pytest

import jaxcr
from jaxcr.models.direct.horizon_weights import CensoringCurve
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import prepare
from tests.support import close

FORMULA = "Surv(months, event) ~ 1"


def weights_at(data, horizons, right=None, groups=None, **options):
    study = prepare(FORMULA, data, Options(**options), right_sides=[right] if right else [])
    stage = CensoringCurve(study, right, groups).at_horizons(np.array(horizons, float))
    return stage.value.reshape(len(horizons), -1)[:, : len(data)]


def test_weighted_shares_are_aalen_johansen_within_groups(cohort):
    horizons = [0, 2, 6.5, 12]
    found = weights_at(cohort, horizons, groups=cohort["a"].to_numpy(), weights="w")
    curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort, weights="w").at(horizons).estimate
    for level in (0, 1):
        share = cohort["w"] * (cohort["a"] == level) / cohort["w"][cohort["a"] == level].sum()
        close(found @ share, np.ones(4), 1e-12)
        had = [(cohort["event"] == 1) & (cohort["months"] <= h) for h in horizons]
        close((found * had) @ share, curves[level, 1], 1e-12)


def test_a_cox_model_lets_events_leave_first(cohort):
    time, censored = cohort["months"].to_numpy(), cohort["event"].to_numpy() == 0
    shifted = cohort.assign(t=time + 0.5 * censored, c=censored.astype(int))
    model = jaxcr.cox("Surv(t, c) ~ x + a", shifted, ties="breslow")
    relative = np.exp(cohort[["x", "a"]].to_numpy() @ model.coef.to_numpy())
    steps = [c / relative[shifted["t"] >= t].sum() for t, c in shifted[["t", "c"]].to_numpy()]
    spent = [np.dot(steps, shifted["t"] <= (t if t <= 6 else 6.5)) for t in time]
    expected = np.exp(spent * relative) * ((time > 6) | ~censored)
    close(weights_at(cohort, [6], "x + a"), expected, 1e-9)


def test_the_planned_end_of_a_study_is_a_horizon(cohort):
    late = cohort["months"] > 6
    ended = cohort.assign(months=cohort["months"].clip(upper=6), event=cohort["event"] * ~late)
    close(weights_at(ended, [6]).mean(), 1, 1e-12)
    with pytest.raises(ValueError, match="past the end of follow-up, 6,"):
        weights_at(ended, [3, 7])


def test_weights_before_and_after_the_censorings_at_an_event(cohort):
    curve = CensoringCurve(prepare(FORMULA, cohort, Options()))
    time, failed = cohort["months"].to_numpy(), cohort["event"].to_numpy() > 0
    steps = np.unique(time)[:-1]
    kept = np.array([(time > u).sum() / ((time > u) | (time == u) & ~failed).sum() for u in steps])
    close(curve.at_events.value[:300], failed / [kept[steps < t].prod() for t in time], 1e-10)
    close(curve.after_events.value[:300], failed / [kept[steps <= t].prod() for t in time], 1e-10)
