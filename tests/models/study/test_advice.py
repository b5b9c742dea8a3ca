"""Tables that would give a wrong number get advice, and the advice gives the right one."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli.main import main
from tests.laws.changes import COHORT
from tests.laws.test_remedies import messages
from tests.support import close, study_file

LATE = "Surv(start, stop, event) ~ "
FIRST = COHORT.assign(start=0.0, stop=COHORT["months"].astype(float), stage=0)
# After cause 1, each is followed to cause 2.
LATER = FIRST.query("event == 1").eval("start = stop").eval("stop = start + k").assign(event=2)
STAYS = pd.concat([FIRST, LATER.assign(stage=1)], ignore_index=True)


def test_a_stay_of_no_length_keeps_its_event():
    is_empty = (STAYS["stage"] == 1) & (STAYS["k"] == 1)
    rows = STAYS.assign(stop=STAYS["stop"].mask(is_empty, STAYS["start"]))
    with pytest.raises(ValueError, match=f"{is_empty.sum()} have no length but end in an event"):
        jaxcr.cox(LATE + "x + a", rows, id="person", state="stage")
    mended = rows.assign(stop=rows["stop"] + is_empty / 2)
    fit = jaxcr.cox(LATE + "x + a", mended, id="person", state="stage")
    assert f"1 → 2: {len(LATER)}." in str(fit)


def test_only_rows_without_an_event_may_be_left_out():
    rows = FIRST.assign(stop=FIRST["stop"].where(FIRST["event"] > 0, 0))
    with pytest.raises(ValueError, match="no time at risk and no event"):
        jaxcr.cox(LATE + "x + a", rows)
    with pytest.raises(ValueError, match=r"Correct them\.$"):
        jaxcr.cox(LATE + "x + a", rows.assign(start=1.5))


def test_no_message_advises_dropping_rows():
    """Rows after the end of follow-up are no part of it, and missing="drop" has its own check."""
    advice = (
        r"(?i)\b(drop|remove|delete|exclude) (or \w+ )?(them|(the|those|these|such) ([\w']+ )*rows)"
    )
    found = {x[0].lower() for text in messages() if (x := re.search(advice, text))}
    assert found == {"drop the later rows"}


def test_a_negative_entry_is_shifted():
    early = FIRST.assign(start=-100.0, stop=0.0, event=0)
    rows = pd.concat([early, FIRST], ignore_index=True)
    with pytest.raises(ValueError, match="add 100 to both times") as caught:
        jaxcr.cox(LATE + "x + a", rows, id="person")
    left = re.search(r"Surv\(.*\)", str(caught.value))[0]
    close(
        jaxcr.cox(f"{left} ~ x + a", rows, id="person").coef, jaxcr.cox(LATE + "x + a", FIRST).coef
    )


def test_person_periods_are_given_their_starts():
    visits = pd.concat(
        [FIRST.assign(k=0, y=FIRST["event"] == 1), FIRST.query("event != 1").assign(k=1)]
    )
    visits = visits.assign(
        y=visits["y"].fillna(visits["event"] == 2).astype(int),
        A=visits["a"].where(visits["k"] == 0, visits["half"].to_numpy()),
    ).reset_index(drop=True)
    weights = jaxcr.iptw("A ~ x", visits, id="person", time="k")
    advice = r"Surv\(k, k \+ 1, y\), and pass the weights' id="
    with pytest.raises(ValueError, match=advice):
        jaxcr.cox("Surv(k + 1, y) ~ A", visits, weights=weights)
    with pytest.warns(UserWarning, match=advice):
        jaxcr.cox("Surv(k + 1, y) ~ A", visits, weights=weights, cluster="person")
    followed = jaxcr.cox("Surv(k, k + 1, y) ~ A", visits, weights=weights, id="person")
    with warnings.catch_warnings(action="error"):
        each = jaxcr.cox(
            "Surv(k + 1, y) ~ A", visits, weights=weights, cluster="person", strata="k"
        )
    close(followed.coef, each.coef)


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "censored", "Censor"])
def test_a_flag_of_censoring_is_not_taken_for_the_event_in_silence(name):
    rows = FIRST.assign(**{name: (FIRST["event"] == 0).astype(int)})
    with pytest.warns(UserWarning, match="If 1 means censored, pass censored=1"):
        jaxcr.cox(f"Surv(stop, {name}) ~ x + a", rows)
    with warnings.catch_warnings(action="error"):
        fit = jaxcr.cox(f"Surv(stop, {name}) ~ x + a", rows, censored=1)
        jaxcr.cox(f"Surv(stop, {name}) ~ x + a", rows, censored=0)
        close(fit.coef, jaxcr.cox(f"Surv(stop, {name} == 0) ~ x + a", rows).coef)


def test_the_pilot_study_of_cdisc():
    data = jaxcr.read(study_file("courses/adam_adtte.rda"))
    with pytest.warns(UserWarning, match="pass censored=1"):
        jaxcr.cox("Surv(AVAL, CNSR) ~ TRTA", data)
    fit = jaxcr.cox("Surv(ADT - STARTDT + 1, CNSR) ~ TRTA", data, censored=1)
    close(np.exp(fit.coef.iloc[0]), 5.03, 0.005)


def test_states_without_their_column_are_warned_of(tmp_path, capsys):
    for analysis in (jaxcr.cox, jaxcr.describe, jaxcr.logrank_test):
        with pytest.warns(UserWarning, match="after 1, which no subject has twice.* state="):
            analysis(LATE + "a", STAYS, id="person")
    with warnings.catch_warnings(action="error"):
        followed = jaxcr.cox(LATE + "x + a", STAYS, id="person", state="stage", cause="0 -> 1")
        jaxcr.cox(LATE + "x + a", STAYS, id="person", cause=2)
        jaxcr.cox(LATE + "x + a", STAYS.assign(event=STAYS["event"] > 0), id="person")
    close(followed.coef, jaxcr.cox(LATE + "x + a", FIRST, cause=1).coef)
    STAYS.to_csv(path := tmp_path / "stays.csv")
    assert main(["report", str(path), LATE + "x + a", "--id", "person"]) == 0
    said = " ".join("".join(capsys.readouterr()).split())
    assert "no subject has twice" in said and "recur" not in said


def _falling_sick():
    """Half fall sick at 1, and 70% of those leave at 2. By 3, 60% of the sick die, and 10% else."""
    ends = [(1, 2, "left")] * 35 + [(1, 3, "dead")] * 9 + [(1, 4, "censored")] * 6
    ends += [(0, 3, "dead")] * 5 + [(0, 4, "censored")] * 45
    later = pd.DataFrame(ends, columns=["sick", "stop", "event"]).assign(start=1)
    first = later.assign(sick=0, start=0, stop=1, event="censored")
    rows = pd.concat([first, later]).reset_index(names="id")
    return rows.assign(a=rows["id"] % 2, x=rows["id"] % 3)


@pytest.mark.parametrize("own", [{"censoring": {"left": "sick"}}, {"censoring_groups": "sick"}])
def test_a_covariate_of_censoring_that_changes_is_not_read_at_the_start_alone(own):
    rows, shared = _falling_sick(), {"id": "id", "start": 0, "censored": ["censored", "left"]}
    fit, weights = jaxcr.cox(LATE + "a", rows, **shared), jaxcr.iptw("a ~ x", rows, id="id")
    for call in (
        lambda: jaxcr.risk_regression(LATE + "a", rows, 3, cause="dead", **shared | own),
        lambda: jaxcr.score(fit, rows, 3, cause="dead", **own),
        lambda: jaxcr.doubly_robust(fit, weights, 3, data=rows, **own),
    ):
        with pytest.raises(ValueError, match=r"'sick' changes within a subject.*Use cuminc"):
            call()
    close(jaxcr.cuminc(LATE + "1", rows, **shared | own).at(3).estimate, 0.35, 1e-4)
    later = shared | {"start": 1, "censoring_groups": "sick"}  # from then on it is fixed
    fit = jaxcr.risk_regression(LATE + "1", rows, 3, cause="dead", link="identity", **later)
    close(fit.coef, 0.35)


def test_a_gap_between_states_is_bridged_without_losing_the_later_events():
    rows = STAYS.assign(start=STAYS["start"] + STAYS["stage"] / 2)
    with pytest.raises(ValueError, match="give the later rows an id of their own"):
        jaxcr.cox(LATE + "x + a", rows, id="person", state="stage")
    apart = rows.assign(piece=rows["person"] + 1000 * rows["stage"])
    fit = jaxcr.cox(LATE + "x + a", apart, id="piece", state="stage", cluster="person")
    close(fit.coef["1 → 2"], jaxcr.cox(LATE + "x + a", rows.query("stage == 1")).coef)
