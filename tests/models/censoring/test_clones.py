"""Clone, censor and weight, with a grace period, against weights worked out by counting."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.core.at_risk.delayed_entry import covering_sum, index_intervals
from tests.support import close, errors_by_differences

VISITS, GRACE = 3, 2
FORMULA = "Surv(start, stop, event) ~ arm"
DESIGN = {"censored": ["none", "started", "late"], "id": "clone", "cluster": "site"}
MODELS = {"started": "ill", "late": "ill"}


def clones(n=130):
    """`ill` is as found at a row's end, where the untreated may start."""
    rng, rows = np.random.default_rng(0), []
    for person in range(n):
        ill = rng.random(VISITS) < 0.5
        goes_on = np.cumsum(rng.random(VISITS) < 0.2 + 0.3 * ill) > 0
        events = rng.choice(["none", "relapse", "death"], VISITS, p=[0.8, 0.15, 0.05])
        for arm, reason in enumerate(["started", "late"]):
            for k, event in enumerate(events):
                departs = (k + 1 == GRACE and not goes_on[k]) if arm else goes_on[k]
                event = reason if event == "none" and departs and k + 1 < VISITS else event
                treated = k > 0 and goes_on[k - 1]
                rows.append((person, arm, k, k + 1, event, 1 * ill[k], 1 * treated, goes_on[k]))
                if event != "none":
                    break
    columns = ["person", "arm", "start", "stop", "event", "ill", "treated", "goes_on"]
    rows = pd.DataFrame(rows, columns=columns)
    return rows.assign(clone=2 * rows["person"] + rows["arm"], site=rows["person"] % 6)


ROWS = clones().sample(frac=1, random_state=0)


def difference(rows=ROWS, **options):
    return jaxcr.cuminc(FORMULA, rows, **DESIGN | options).contrast(VISITS, cause="relapse")


def by_counting(mass):
    """Each arm has one time at which the ill and the well leave, so its model is saturated."""
    rows = ROWS.assign(mass=mass).sort_values("stop")
    rows["waits"] = rows["mass"] * ~rows["event"].isin(["relapse", "death"])
    rows["stays"] = rows["mass"] * (rows["event"] == "none")
    cells = rows.groupby(["arm", "stop", "treated", "ill"])[["waits", "stays"]].transform("sum")
    step = (cells["waits"] / cells["stays"]).groupby(rows["clone"]).shift(fill_value=1)
    weight = rows["mass"] * step.groupby(rows["clone"]).cumprod()
    risks = []
    for _, arm in weight.groupby(rows["arm"]):
        event, stop = rows["event"][arm.index], rows["stop"]
        own, other = (
            (arm * (event == x)).groupby(stop).sum() / arm.groupby(stop).sum()
            for x in ("relapse", "death")
        )
        risks.append((1 - own - other).cumprod().shift(fill_value=1) @ own)
    return risks[1] - risks[0]


@pytest.fixture(scope="module")
def found():
    """A coefficient for each visit saturates the model of starting too."""
    models = {"started": "I(ill * (stop == 1)) + I(ill * (stop > 1))", "late": "ill"}
    return difference(censoring=models, censoring_groups=["arm", "treated"])


def test_the_difference_and_its_error_allow_for_the_models_and_the_clones(found):
    table, ones = found.tidy(), np.ones(len(ROWS))
    close(table["estimate"], by_counting(ones), 1e-9)
    close(table["std_error"], errors_by_differences(by_counting, ones, ROWS["site"]), 1e-7)


def test_a_replicate_draws_both_clones_and_refits_the_models(found):
    boot = found.bootstrap(2)
    for b in range(2):
        drawn = np.bincount(boot.indices(b), minlength=len(ROWS))
        assert pd.Series(drawn).groupby(ROWS["site"].to_numpy()).nunique().eq(1).all()
        close(boot.replicates.iloc[b], by_counting(drawn + 1e-12), 1e-5)


@pytest.mark.filterwarnings("error")
def test_those_who_cannot_be_late_may_be_a_term_or_a_group():
    as_term = difference(censoring=MODELS | {"late": "ill + treated"}, censoring_groups="arm")
    as_group = difference(censoring=MODELS, censoring_groups=["arm", "treated"])
    close(as_term.estimate, as_group.estimate, 1e-6)


def test_a_model_may_interact_with_its_groups():
    by_arm = difference(censoring="ill * arm", censoring_groups=["arm", "treated"])
    by_reason = difference(censoring=MODELS, censoring_groups=["arm", "treated"])
    close(by_arm.estimate, by_reason.estimate, 1e-6)


def test_poor_positivity_is_warned_of():
    with pytest.warns(UserWarning, match="By time 2 some kinds of row have all left, through the"):
        difference(censoring=MODELS | {"late": "goes_on"}, censoring_groups="arm")
    is_late = ROWS["clone"].isin(ROWS["clone"][ROWS["event"] == "late"])
    with pytest.warns(UserWarning) as caught:
        difference(censoring=MODELS, censoring_groups=["arm", "treated"], counts=1 + 99 * is_late)
    assert any("Positivity is poor: from time 2," in str(x.message) for x in caught)


def test_one_model_of_both_arms_is_warned_of():
    with pytest.warns(UserWarning, match="Nobody in the group . leaves.*in censoring_groups="):
        difference(censoring=MODELS, counts=np.full(len(ROWS), 5))


def test_the_printout_gives_the_largest_weight(found):
    waits = ROWS[(ROWS["arm"] == 1) & (ROWS["stop"] == GRACE) & (ROWS["treated"] == 0)]
    stays = (waits["event"] == "none")[waits["event"].isin(["none", "late"])]
    largest = 1 / stays.groupby(waits["ill"]).mean().min()
    assert f" {largest:.3g} for 1." in " ".join(found.table().notes)
    gap = ROWS.index[(ROWS["stop"] == 2) & (ROWS["event"] == "none")][0]
    holed = difference(ROWS.drop(gap), censoring=MODELS, censoring_groups=["arm", "treated"])
    assert "Follow-up has 1 gap." in " ".join(holed.table().notes)


def test_rows_after_a_deviation_are_refused():
    later = ROWS[ROWS["event"] == "late"].assign(start=GRACE, stop=VISITS, event="none")
    with pytest.raises(
        ValueError, match=r"goes on after a subject left for 'late'.*Drop the later"
    ):
        difference(pd.concat([ROWS, later], ignore_index=True), censoring=MODELS)


def test_equal_intervals_are_summed_first():
    rng = np.random.default_rng(0)
    start, values = rng.integers(1, 6, 300), rng.random(300).astype(np.float32)
    stop, slots = start + rng.integers(-1, 2, 300), np.arange(16)[:, None]
    intervals = index_intervals(start, stop, 16)
    assert intervals.kinds is not None
    close(covering_sum(values, intervals), ((start <= slots) & (slots <= stop)) @ values, 1e-4)
