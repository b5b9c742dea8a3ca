import numpy as np
import pytest

import jaxcr
from jaxcr.causal.nearest import greedy_nearest
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:The (data already have|treated have unequal)")


def brute_force(treated, controls, ratio, width):
    owner = np.full(len(controls), -1)
    for position in np.tile(np.arange(len(treated)), ratio):
        distance = np.where(owner < 0, np.abs(controls - treated[position]), np.inf)
        if np.isfinite(distance.min()) and distance.min() <= width:
            owner[distance.argmin()] = position
    return owner


@pytest.mark.parametrize("seed", range(24))
def test_the_search_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    treated, controls = (
        rng.normal(seed % 3, size=rng.integers(1, 90)),
        rng.normal(size=rng.integers(1, 120)),
    )
    if seed % 2:  # many equal scores and equal distances
        treated, controls = np.round(treated * 4) / 4, np.round(controls * 2) / 2
    arguments = (treated, controls, int(rng.integers(1, 4)), rng.choice([0.25, np.inf]))
    assert greedy_nearest(*arguments).tolist() == brute_force(*arguments).tolist()


@pytest.mark.parametrize(("order", "ratio"), [("largest", 1), ("data", 2)])
def test_match_equals_brute_force(cohort, order, ratio):
    cohort.index = cohort.index[::-1] * 3
    matches = jaxcr.match("a ~ x + z", cohort, caliper=0.2, order=order, ratio=ratio)
    score = np.log(matches.propensity / (1 - matches.propensity))
    close(matches.caliper_width, 0.2 * score.std(), 1e-10)
    treated, controls = score[cohort["a"] == 1], score[cohort["a"] == 0]
    treated = treated.sort_values(ascending=False) if order == "largest" else treated
    owner = brute_force(treated.to_numpy(), controls.to_numpy(), ratio, matches.caliper_width)
    expected = {
        frozenset([treated.index[k], *controls.index[owner == k]]) for k in set(owner) - {-1}
    }
    assert {frozenset(rows) for rows in matches.data.groupby("pair").groups.values()} == expected
    assert matches.unmatched.sum() == 300 - len(matches.data)
    assert (matches.balance()["after"].abs() < 0.15).all()


def test_more_treated_than_controls_are_counted(cohort):
    with pytest.warns(UserWarning, match=r"too few controls: \d+ treated"):
        matches = jaxcr.match("k > 1 ~ x + z", cohort, order="random")
    assert matches.unmatched.tolist() == [0, (cohort["k"] > 1).sum() - (cohort["k"] == 1).sum()]


def test_an_ambiguous_treated_level_is_announced(cohort):
    with pytest.warns(UserWarning, match="'placebo' is taken as the treated"):
        jaxcr.match(
            "a ~ x + z", cohort.assign(a=np.where(cohort["a"], "drug", "placebo")), caliper=0.2
        )
