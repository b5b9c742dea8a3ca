"""Follow-up in several rows a subject. tests/laws holds that splitting changes no answer."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import NEW, REFERENCE, close, direct_loglik, grouped_times, same_tables

# So few that the split rows share the compiled programs of the whole ones.
COHORT = pd.read_csv(REFERENCE / "cohort.csv").head(130).assign(id=range(130), zero=0)
LEFT, TIMES = "Surv(start, months, event) ~ ", [2, 6, 12]


def split(data, cuts, entry="zero", share=1.0, seed=0):
    """Cut that share of the rows at each time, while all fit in 300 rows, and shuffle them."""
    generator = np.random.default_rng(seed)
    rows = data.assign(start=data[entry].astype(float), months=data["months"].astype(float))
    for cut in cuts:
        spans = (
            (rows["start"] < cut) & (cut < rows["months"]) & (generator.random(len(rows)) < share)
        )
        spans &= spans.cumsum() <= 300 - len(rows)
        early, late = rows[spans].assign(months=cut, event=0), rows[spans].assign(start=cut)
        rows = pd.concat([rows[~spans], early, late], ignore_index=True)
    return rows.sample(frac=1, random_state=seed, ignore_index=True)


@pytest.mark.filterwarnings("error")
def test_rows_linked_by_a_cluster_or_by_nothing():
    whole, parts = COHORT, split(COHORT, [6])
    plain = "Surv(months, event) ~ "
    gray = jaxcr.fine_gray(plain + "x + a", whole, cause=1)
    for link in ({"id": "id"}, {"cluster": "id"}):
        same_tables(jaxcr.fine_gray(LEFT + "x + a", parts, cause=1, **link).tidy(), gray.tidy())
    close(jaxcr.fine_gray(LEFT + "x + a", parts, cause=1).coef, gray.coef, 1e-9)
    same_tables(
        jaxcr.cox(LEFT + "x + a", parts, cluster="id").standardize("a", TIMES).tidy(),
        jaxcr.cox(plain + "x + a", whole).standardize("a", TIMES).tidy(),
    )
    for test in (jaxcr.gray_test, jaxcr.logrank_test):
        same_tables(test(LEFT + "a", parts), test(plain + "a", whole))
    same_tables(
        jaxcr.cuminc(LEFT + "a", parts).risk_table([0, *TIMES]),
        jaxcr.cuminc(plain + "a", whole).risk_table([0, *TIMES]),
    )
    for rows in (parts, split(COHORT, [6], "entry_months")):
        with pytest.raises(ValueError, match="standardize needs to know whose they are"):
            jaxcr.cox(LEFT + "x + a", rows).standardize("a", TIMES)
        with pytest.raises(ValueError, match="censoring= needs to know whose"):
            jaxcr.cuminc(LEFT + "a", rows, censoring="x + z")


def test_what_changes_within_a_subject_is_refused_where_risks_need_one_value():
    parts = split(COHORT, [6]).assign(a=lambda x: x["a"] * (x["start"] > 0))
    again = parts.assign(event=parts["event"].mask(parts["months"] == 6, 1))
    for call, message in [
        (lambda: jaxcr.fine_gray(LEFT + "x + a", parts, id="id"), "'a' changes within a subject"),
        (lambda: jaxcr.fine_gray(LEFT + "x", parts, cluster="id", strata="a"), "'a' changes"),
        (lambda: jaxcr.cox(LEFT + "x + a", parts, id="id").standardize("a", 6), "'a' changes"),
        (lambda: jaxcr.cuminc(LEFT + "a", parts, id="id"), "'a' changes"),
        (lambda: jaxcr.fine_gray(LEFT + "x", parts, id="id", weights="months"), "weight changes"),
        (lambda: jaxcr.fine_gray(LEFT + "x", again, id="id"), "goes on after a subject's event"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_curves_take_weights_that_change():
    parts = split(COHORT, [6]).assign(w=lambda x: x["w"] + x["start"] / 3)
    by_id, by_cluster = ({"weights": "w", link: "id"} for link in ("id", "cluster"))
    same_tables(
        *(jaxcr.cuminc(LEFT + "a", parts, **x).at(TIMES).tidy() for x in (by_id, by_cluster))
    )
    same_tables(*(jaxcr.gray_test(LEFT + "a", parts, cause=1, **x) for x in (by_id, by_cluster)))
    survival = 1.0
    for t in range(1, 13):
        now = parts[(parts["start"] < t) & (t <= parts["months"])]
        survival *= np.average((now["months"] > t) | (now["event"] == 0), weights=now["w"])
    found = jaxcr.cuminc(LEFT + "1", parts, **by_id).survival(12).estimate
    close(found, survival, 1e-12)


@pytest.mark.parametrize("link", ["id", "cluster"])
def test_follow_up_past_an_event_gives_hazards_and_no_risks(link):
    first = COHORT.assign(start=0)
    later = first[first["event"] == 1].assign(start=lambda x: x["months"], event=2)
    rows = pd.concat([first, later.assign(months=later["months"] + 3)], ignore_index=True)
    fit = jaxcr.cox(LEFT + "x + a", rows, **{link: "id"})
    assert (fit.predict(NEW, 6, "cumulative_hazard").estimate > 0).all()
    for call in (
        *(lambda k=k: fit.predict(NEW, 6, k) for k in ("cif", "survival", "conditional")),
        lambda: jaxcr.score(
            fit, COHORT[:50].assign(x=0.0), 6, cause=1, outcome="Surv(months, event)"
        ),
        lambda: jaxcr.cuminc(LEFT + "a", rows, **{link: "id"}),
    ):
        with pytest.raises(
            ValueError, match=r"goes on after a subject's event.*drop the later rows"
        ):
            call()
    mended = jaxcr.cox(LEFT + "x + a", rows[rows["start"] == 0], **{link: "id"})
    whole = jaxcr.cox("Surv(months, event) ~ x + a", COHORT)
    close(mended.predict(NEW, 6).estimate, whole.predict(NEW, 6).estimate, 1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "risks",
    [
        lambda rows: jaxcr.cuminc(LEFT + "1", rows).at(56),
        lambda rows: jaxcr.cox(LEFT + "x + a", rows).predict(NEW, 56),
        lambda rows: jaxcr.cox(LEFT + "x + a", rows).standardize("a", 56),
        lambda rows: jaxcr.fine_gray(LEFT + "x + a", rows, cause=1).predict(NEW, 56),
    ],
)
def test_risks_name_their_origin_and_warn_if_few_were_there(risks):
    rows = COHORT.assign(start=50, months=COHORT["months"] + 50)
    expected = risks(rows)
    assert "Risks run from time 50," in str(expected)
    rows.loc[:2, "start"] = 20
    with pytest.warns(UserWarning, match="between time 20 and 50.*pass start=50"):
        assert "Risks run from time 20," in str(risks(rows))
    mended = rows[rows["months"] > 50].assign(start=rows["start"].clip(lower=50))
    close(risks(mended).estimate, expected.estimate, 0)


def test_the_advice_to_a_fit_of_one_cause_runs():
    one, every = (jaxcr.cox("Surv(months, event) ~ x + a", COHORT, cause=x) for x in (1, None))
    with pytest.raises(ValueError, match=r'without cause=.*only predict\(..., kind="conditional"'):
        one.standardize("a", 6)
    assert every.standardize("a", 6).estimate.notna().all()
    expected = every.predict(NEW, 6, kind="conditional").estimate.xs(1, level="cause")
    close(one.predict(NEW, 6, kind="conditional").estimate, expected, 1e-9)


def test_fine_gray_weights_where_entries_tie_with_exits(cohort):
    entry, time, event = (cohort[x].to_numpy() for x in ("entry_months", "months", "event"))

    def step(u):
        size, failing = ((entry < u) & (u <= time)).sum(), ((time == u) & (event > 0)).sum()
        gain = (entry == u).sum() - ((time == u) & (event == 0)).sum()
        return 1 + gain / (size - failing * (gain > 0))

    curve = np.cumprod([1, 1, *map(step, range(1, time.max()))])  # just before each month
    fit = jaxcr.fine_gray("Surv(entry_months, months, event) ~ x + a", cohort, cause=1)
    eta = cohort[["x", "a"]].to_numpy() @ fit.coef.to_numpy()
    expected = direct_loglik(
        eta, time, event, np.ones(300), entry, tails=lambda t: curve[t] / curve[time]
    )
    close(fit.loglik, expected, 1e-9)


def test_censoring_weights_follow_covariates_that_change():
    rows = split(COHORT, [4]).assign(z=lambda x: x["z"] + x["x"] * (x["start"] > 0))
    rows["lost"] = (rows["event"] == 0) & (
        rows["months"] == rows.groupby("id")["months"].transform("max")
    )
    time, left, failed = (x.to_numpy() for x in (rows["months"], rows["lost"], rows["event"] > 0))
    risk, steps = grouped_times(rows[["z"]], time, left, failed, entry=rows["start"].to_numpy())
    survival, incidence = 1.0, 0.0
    spent = pd.Series(0.0, COHORT["id"])
    for month in range(1, 13):
        now = rows[(rows["start"] < month) & (month <= rows["months"])]
        weight, ends = np.exp(spent[now["id"]].to_numpy()), now["months"] == month
        incidence += survival * np.average(ends & (now["event"] == 1), weights=weight)
        survival *= 1 - np.average(ends & (now["event"] > 0), weights=weight)
        spent[now["id"]] += risk[now.index] * steps.get(month, 0)
    curves = jaxcr.cuminc(LEFT + "1", rows, censoring="z", id="id")
    close(curves.at(12).estimate.iloc[0], incidence, 1e-10)


def test_the_first_to_enter_are_at_risk_at_once(cohort):
    for start in (0, 50):
        rows = cohort.assign(start=start, months=cohort["months"] + start)
        assert jaxcr.cuminc(LEFT + "1", rows).risk_table(start)["at_risk"].tolist() == [300]


@pytest.mark.parametrize("variance", ["influence", "aalen"])
def test_curves_say_which_errors_they_have(cohort, variance):
    curves = jaxcr.cuminc("Surv(months, event) ~ a", cohort, variance=variance)
    assert all(f'variance="{variance}"' in str(x) for x in (curves, curves.contrast(6)))


def test_knots_and_medians_are_those_of_the_unsplit_rows():
    whole, rows = split(COHORT, []), split(COHORT, [3, 8])
    groups = LEFT + "I(x > x.quantile(0.4))"
    for analysis in (
        lambda data: jaxcr.cox(LEFT + "ns(x, 2)", data, id="id").coef,
        lambda data: jaxcr.cuminc(groups, data, id="id").at(TIMES).estimate,
    ):
        close(analysis(rows), analysis(whole), 1e-9)
