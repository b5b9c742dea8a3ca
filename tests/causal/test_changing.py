"""`iptw(time=)`: treatment that is decided anew in each row."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import expit

import jaxcr
from benchmarks.validation.treatment import LOG_RATIO, changing_cohort
from jaxcr.causal import logistic
from tests.support import REFERENCE, close, errors_by_differences, same_tables

FROM_R = json.loads((REFERENCE / "changing.json").read_text())
VISITS = pd.read_csv(REFERENCE / "changing.csv")
OUTCOME, SWITCHING = "Surv(start, stop, event) ~ ", "a ~ l + v + a_before"
CASES = {
    "default": (SWITCHING, {}),
    "numerator": (SWITCHING, {"numerator": "a_before + v"}),
    "unstabilized": (SWITCHING, {"stabilize": False}),
    "trimmed": (SWITCHING, {"numerator": "a_before", "trim": 0.3}),
    "never_stopped": ("begun ~ l + v + begun_before", {}),
    "three": ("g ~ l + C(g_before)", {"numerator": "C(g_before)"}),
    "never_lowered": ("stage ~ l", {}),
}


def weigh(formula=SWITCHING, data=VISITS, **options):
    return jaxcr.iptw(formula, data, **{"id": "person", "time": "start"} | options)


def structural(case, data=VISITS, ties="efron", cluster=None, **shared):
    formula, options = CASES[case]
    weights = weigh(formula, data, **options | shared)
    own = {"cause": 1, "ties": ties, "id": "person", "cluster": cluster}
    return jaxcr.cox(f"{OUTCOME}{formula.split()[0]} + v", data, weights=weights, **own | shared)


@pytest.mark.parametrize("case", CASES)
def test_glm_cumprod_and_coxph_on_shuffled_rows(case):
    (formula, options), expected = CASES[case], FROM_R[case]
    data = VISITS.sample(frac=1, random_state=0)
    weights = weigh(formula, data, **options).values
    close(weights.sort_index() / expected["weights"], np.ones(len(data)))
    right = f"{formula.split()[0]} + v"
    fixed = jaxcr.cox(OUTCOME + right, data, cause=1, weights=weights, id="person")
    close([*fixed.coef, *fixed.se], [*expected["coef"], *expected["se"]])


@pytest.mark.parametrize("case", ["numerator", "never_stopped", "never_lowered"])
def test_errors_allow_for_both_models_and_replicates_refit_them(case):
    data = VISITS.assign(block=VISITS["person"] % 6)

    def fit(counts):
        return structural(case, data, "breslow", "block", counts=counts.round())

    counts = np.full(len(data), 10_000.0)
    expected = errors_by_differences(lambda x: fit(x).coef, counts, data["block"], 1e-4)
    close(fit(counts).se, expected)

    boot = structural(case).bootstrap(2)
    drawn = VISITS.iloc[boot.indices(1)]
    copy = drawn.groupby(level=0).cumcount()
    drawn = drawn.assign(person=drawn["person"] + 1000 * copy).reset_index(drop=True)
    close(boot.replicates.loc[1], structural(case, drawn).coef, 1e-5)
    assert "every confounder of each decision" in " ".join(str(boot).split())


@pytest.mark.parametrize(
    ("right", "numerator"),
    [("l + v", None), ("(l + v) * begun_before + so_far", "begun_before + so_far")],
)
def test_a_treatment_that_is_never_stopped_needs_no_term_for_it(right, numerator):
    data = VISITS.assign(so_far=VISITS.groupby("person")["begun_before"].cumsum())
    weights = weigh(f"begun ~ {right}", data, numerator=numerator)
    close(weights.values, FROM_R["never_stopped"]["weights"])
    assert (weights.propensity[data["begun_before"] == 1] == 1).all()
    assert f"In {data['begun_before'].sum()} rows, with begun = 1, no other" in str(weights)
    trimmed = weigh(f"begun ~ {right}", data, numerator=numerator, trim=0.3).values
    close(trimmed.groupby(data["person"]).diff()[data["begun_before"] == 1].abs().max(), 0, 1e-14)


def test_rows_between_visits_have_a_factor_of_1_if_the_numerator_says_so():
    later = VISITS.assign(start=VISITS["start"] + 0.05, a_before=VISITS["a"], visit=0)
    data = pd.concat([VISITS.assign(visit=1), later], ignore_index=True)
    formula = "a ~ l + v + a_before * visit"
    with pytest.warns(UserWarning, match="put that term in numerator= too") as caught:
        weigh(formula, data, numerator="a_before + v")
    assert len(caught) == 1
    weights = weigh(formula, data, numerator="a_before * visit + v")
    close(weights.values, FROM_R["numerator"]["weights"] * 2)


def test_a_missing_value_ends_its_subjects_follow_up():
    whole = VISITS.groupby("person").filter(lambda x: len(x) == 4)["person"].unique()
    first, second, third = (VISITS["person"] == x for x in whole[:3])
    start = VISITS["start"]
    data = VISITS.assign(
        l=VISITS["l"].mask(first & (start == 1)),
        v=VISITS["v"].mask(second & (start == 3)),
        start=start.mask(third & (start == 2)),
    )
    kept = VISITS[~(first & (start >= 1) | second & (start == 3) | third)]
    with pytest.warns(UserWarning, match="Dropped") as caught:
        found = structural("numerator", data[::-1], missing="drop")
    assert "5 more rows" in str(caught[1].message) and "2 subjects" in str(caught[1].message)
    same_tables(found.tidy(), structural("numerator", kept).tidy())

    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(ValueError, match="The id is missing in 1 row"):
            weigh(
                data=VISITS.assign(person=VISITS["person"].mask(start.index == 5)), missing="drop"
            )
        lagged = VISITS.assign(a_before=VISITS.groupby("person")["a"].shift())
        with pytest.raises(ValueError, match=r"shift\(fill_value=0\)"):
            weigh(data=lagged, missing="drop")


def test_rows_that_only_the_analysis_drops_keep_their_factors():
    data = VISITS.assign(u=VISITS["v"].mask(VISITS["start"] == 0))
    with pytest.warns(UserWarning, match="Dropped"):
        fit = jaxcr.cox(
            OUTCOME + "a + u", data, cause=1, weights=weigh(data=data), id="person", missing="drop"
        )
    rest = data.assign(w=FROM_R["default"]["weights"]).dropna()
    close(fit.coef, jaxcr.cox(OUTCOME + "a + u", rest, cause=1, weights="w", id="person").coef)


def test_errors_from_the_last_visit_allow_for_the_rows_before_it():
    risks = jaxcr.cuminc(OUTCOME + "a", VISITS, weights=weigh(), id="person", start=3).at(4)
    last = VISITS.assign(w=FROM_R["default"]["weights"]).query("start == 3")
    close(risks.estimate, jaxcr.cuminc(OUTCOME + "a", last, weights="w").at(4).estimate)
    close(risks.tidy()["std_error"], jaxcr.derive(lambda x: x, risks).tidy()["std_error"], 1e-10)


def test_dates_and_ordered_labels_order_the_rows():
    names = ["screening", "month 6", "month 12", "exit"]
    for when in (
        pd.Timestamp("2020-01-01") + pd.to_timedelta(VISITS["start"], "D"),
        pd.Categorical.from_codes(VISITS["start"], names, ordered=True),
    ):
        weights = weigh(data=VISITS.assign(when=when), time="when")
        close(weights.values, FROM_R["default"]["weights"])
        assert weights.balance()["time"].unique().tolist() == pd.Series(when).unique().tolist()
    labels = weights.balance().plot().figure.axes[-1].get_xticklabels()
    assert [x.get_text() for x in labels] == names[::2]
    pyplot.close("all")
    with pytest.raises(ValueError, match="order is unknown"):
        weigh(data=VISITS.assign(when=when.astype(str)), time="when")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": None}, "Pass id= too"),
        ({"time": None}, "pass time=, the column that orders them"),
        ({"time": None, "numerator": "v"}, "Pass id= and time= too"),
        ({"time": "begun"}, r"Subject 1 has several rows with begun = \d"),
        ({"time": VISITS["start"]}, "a column's name"),
        ({"estimand": "att"}, 'use estimand="ate"'),
        ({"numerator": "v", "stabilize": False}, "Drop it, or stabilize=False"),
        ({"numerator": "a ~ v"}, "must be a right side"),
        ({"numerator": "a"}, "no decision to model"),
        ({"counts": 1 + VISITS["start"]}, "counts changes within an id"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        weigh(**options)


def test_what_needs_one_weight_a_subject_refuses_and_the_rest_say_what_they_assume():
    shared = {"weights": weigh(), "id": "person"}
    fit = jaxcr.cox(OUTCOME + "v", VISITS, id="person")
    with pytest.raises(ValueError, match="treatment that is given once"):
        jaxcr.doubly_robust(fit, shared["weights"], 2)
    fit = jaxcr.cox(OUTCOME + "v", VISITS, **shared)
    for refused in (
        lambda: jaxcr.fine_gray(OUTCOME + "v", VISITS, **shared),
        lambda: jaxcr.mixture(OUTCOME + "v", VISITS, **shared),
        lambda: fit.standardize("v", 2),
    ):
        with pytest.raises(ValueError, match="needs one weight a subject"):
            refused()
    for result in (fit, fit.contrast({"v": 1}, {"v": 0}), shared["weights"]):
        assert " ".join(str(result).split()).count("every confounder of each decision") == 1


def test_the_printouts_count_the_subjects_left_and_say_what_is_held_fixed():
    fit = jaxcr.cox(OUTCOME + "a", VISITS, weights=weigh(), id="person", start=3)
    assert f"in {(VISITS['start'] == 3).sum()} " in repr(fit)
    fit = jaxcr.cox(OUTCOME + "a + v", VISITS, id="person")
    assert "In the data 'a' can change." in " ".join(str(fit.predict(VISITS[:1], 2)).split())


def test_balance_and_positivity_by_time():
    weights = weigh()
    table, data = weights.balance(), VISITS.assign(w=weights.values, e=weights.propensity)
    assert list(table) == ["time", "term", "before", "after", "least_propensity", "effective_size"]
    rows, row = data[data["start"] == 2], table.query("time == 2 and term == 'l'").iloc[0]
    arms = [rows[rows["a"] == x] for x in (0, 1)]
    deviation = np.sqrt(np.mean([x["l"].var() for x in arms]))
    close(row["before"], np.diff([x["l"].mean() for x in arms]) / deviation)
    close(row["after"], np.diff([np.average(x["l"], weights=x["w"]) for x in arms]) / deviation)
    close(row["least_propensity"], min(rows["e"].min(), 1 - rows["e"].max()))
    close(row["effective_size"], min(x["w"].sum() ** 2 / (x["w"] ** 2).sum() for x in arms))
    printed = weights._display().table.query("time == 2 and group == 1").iloc[0]
    treated = [len(arms[1]), arms[1]["w"].mean(), arms[1]["w"].max(), rows["e"].min()]
    close(printed[["rows", "mean_weight", "largest_weight", "least_propensity"]], treated)
    assert weigh("g ~ l + g_before").balance()["group"].tolist()[:4] == [1, 1, 2, 2]


@pytest.fixture(scope="module")
def persistent():
    """Treatment tends to go on, and lowers its own confounder. No two visits are at one time."""
    rng, a, visits = np.random.default_rng(0), np.zeros(2000), []
    for k in range(8):
        before, level = a, rng.normal(-1.5 * a)
        a = (rng.random(len(a)) < expit(-1 + 0.6 * level + 3 * before)).astype(int)
        columns = {"l": level, "a": a, "a_before": before, "start": k + rng.random(len(a))}
        visits.append(pd.DataFrame(columns).reset_index(names="person"))
    return pd.concat(visits, ignore_index=True)


def test_the_weights_find_the_true_ratio_where_crude_and_adjusted_ones_do_not():
    data = changing_cohort(np.random.default_rng(0), can_stop=True, size=3000)
    weights = weigh("a ~ marker + earlier", data, numerator="earlier")
    crude, weighted = (
        jaxcr.cox(OUTCOME + "a", data, cause=1, id="person", weights=x).coef["a"]
        for x in (None, weights.values)
    )
    close(weighted, LOG_RATIO, 0.17)  # two standard errors
    assert crude > LOG_RATIO + 0.35


def test_a_right_model_shows_balance_given_the_numerator_in_pooled_periods(persistent):
    weights = weigh("a ~ l + a_before", persistent, numerator="a_before")
    table = weights.balance()
    assert table["term"].tolist() == ["l"] * 10
    assert table["after"].abs().max() < 0.15 and table["before"].abs().max() > 0.4
    # Of the 16,000, four differ from a neighbour only by rounding.
    assert "15,996 values of start are pooled" in str(weights)
    figure = table.plot(labels={"l": "CD4 count", "start": "Years"}).figure
    texts = {x.get_text() for x in figure.findobj(lambda x: hasattr(x, "get_text"))}
    assert {"CD4 count", "Years", "After weighting", "Weight"} <= texts
    pyplot.close("all")


def test_warnings_of_a_model_without_earlier_treatment_and_of_extreme_weights(persistent):
    with pytest.warns(UserWarning, match="Put earlier treatment in the formula"):
        weigh("a ~ l", persistent)
    with pytest.warns(UserWarning, match="Stabilize them by earlier treatment"):
        weigh("a ~ l + a_before", persistent, stabilize=False)
    strong = VISITS.assign(a=(3 * VISITS["l"] + VISITS["v"] > 0).astype(int))
    with pytest.warns(UserWarning, match=r"positivity.*first at start = 0.*\(index \d+\)"):
        weigh("a ~ l", strong)


def test_rounding_on_many_equal_rows_hides_no_idle_term_and_stalls_no_fit():
    earlier = np.arange(900_000) % 7 < 3
    design = np.column_stack([np.ones(len(earlier)), (earlier - 3 / 7) / (4 / 7)])
    possible = np.array([~earlier, np.ones_like(earlier)])
    idle = logistic._idle_directions(design, possible)
    close([np.trace(idle), *idle @ design[3]], [1, 0, 0], 1e-9)
    choices = logistic.Choices(design, np.array([~earlier, earlier]), None, None)
    found = logistic._BinaryDerivatives(choices, np.zeros(2), np.ones(len(design)))
    close(found.loss, np.log(2), 1e-14)
