"""`check_proportional(transform=)`, against R."""

import json
import pickle

import numpy as np
import pytest

import jaxcr
from jaxcr.models.hazards.figures import schoenfeld_figure
from tests.support import REFERENCE, close

FROM_R = json.loads((REFERENCE / "proportional.json").read_text())
UNTIED = "Surv(time, event) ~ x + a"
CASES = {
    "untied": (jaxcr.cox, UNTIED, {}),
    "tied": (
        jaxcr.cox,
        "Surv(entry_months, months, event) ~ x + a",
        {"strata": "centre", "weights": "w"},
    ),
    "counted": (jaxcr.cox, "Surv(months, event) ~ x + a", {"counts": "k"}),
    "robust_cox": (jaxcr.cox, UNTIED, {"weights": "w", "cluster": "pair"}),
    "robust_fine_gray": (jaxcr.fine_gray, UNTIED, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_every_transform_is_rs(cohort, name):
    model, formula, options = CASES[name]
    fit = model(formula, cohort, cause=1, **options)
    for transform, expected in FROM_R[name].items():
        table = fit.check_proportional(transform=transform, robust=name.startswith("robust"))
        close(table["statistic"], expected)


def test_the_plot_is_spaced_by_the_transform_and_read_in_time(cohort):
    table = jaxcr.cox(UNTIED, cohort, cause=1).check_proportional(transform="log")
    ax = pickle.loads(pickle.dumps(table)).plot(term="x")
    times = ax.lines[0].get_xdata()
    close(times, np.sort(cohort.loc[cohort["event"] == 1, "time"]))
    places = ax.transData.transform(np.column_stack([times, times]))[:, 0]
    close(np.corrcoef(places, np.log(times))[0, 1], 1, 1e-12)
    assert len(ax.get_xticks()) >= 4


def test_an_event_at_time_0_has_no_logarithm(cohort):
    fit = jaxcr.cox("Surv(months - 1, event) ~ x + a", cohort, cause=1)
    with pytest.raises(ValueError, match='Use transform="rank"'):
        fit.check_proportional(transform="log")
    assert fit.check_proportional(transform="rank")["p_value"].notna().all()
    with pytest.raises(ValueError, match="transform must be one of 'km', 'identity'"):
        fit.check_proportional(transform=np.log)


def test_a_lone_event_time_is_drawn_on_a_plain_axis(cohort):
    data = cohort.assign(event=cohort["event"] * (cohort["months"] == 2))
    fit = jaxcr.cox("Surv(months, event) ~ x + a", data, cause=1)
    assert schoenfeld_figure(fit.model).get_xscale() == "linear"
