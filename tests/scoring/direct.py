"""The five measures by sums over all pairs, which share no code with the package."""

import numpy as np


def direct_weights(time, event, horizon, weight):
    """Each row's weight at the horizon. Events leave before the censorings at their time."""
    steps = np.unique(time[event == 0])[:, None]
    censored = ((time == steps) & (event == 0)) @ weight
    staying = 1 - censored / (censored + (time > steps) @ weight)
    before = np.where(steps < time, staying[:, None], 1).prod(0)
    followed = 1 / staying[steps[:, 0] <= horizon].prod()
    return np.where(time > horizon, followed, (event > 0) / before)


def direct_scores(risk, time, event, horizon, weight=None, fold=None, cause=1):
    risk, time, event = map(np.asarray, (risk, time, event))
    weight = np.ones(len(time)) if weight is None else np.asarray(weight, float)
    fold = np.zeros(len(time)) if fold is None else np.asarray(fold)
    inverse = direct_weights(time, event, horizon, weight)
    case, share = (event == cause) & (time <= horizon), weight * inverse / weight.sum()
    brier, observed = share @ (case - risk) ** 2, share @ case

    in_order = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    cases = (case * share)[:, None] * (fold[:, None] == fold)
    later = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    competing = ~later & (event > 0) & (event != cause)
    pairs = (
        cases * ~case * share,
        cases * weight * (later * inverse[:, None] + competing * inverse),
    )
    return np.array(
        [
            brier,
            1 - brier / (observed * (1 - observed)),
            *((x * in_order).sum() / x.sum() for x in pairs),
            observed / np.average(risk, weights=weight),
        ]
    )


def direct_concordance(risk, time, event, horizon, relative, steps, weight):
    """Wolbers's, of cause 1, with G(t | row) = exp(−relative·Σ steps)."""
    before = np.array([sum(x for u, x in steps.items() if u < t) for t in time])
    inverse = np.exp(before * relative)
    later = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    partners = np.where(later, np.exp(np.outer(before, relative) * later), (event > 1) * inverse)
    pairs = np.outer(((event == 1) & (time <= horizon)) * inverse * weight, weight) * partners
    return (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
