"""The prior, the summaries, the choice of families and incomplete outcomes."""

import pickle
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, special, stats

import jaxcr
from jaxcr import core
from tests.support import REFERENCE, close, errors_by_differences, repeated, same_tables, study_file

FORMULA, DISTS = "Surv(time, event) ~ x1 + x3", {1: "gengamma", 2: "weibull"}


@pytest.fixture(scope="module")
def edged():
    """Cause 1 stops dead at a time, so that its likelihood rises without end in Q."""
    data = pd.read_csv(REFERENCE / "clustered.csv")
    is_first = data["event"] == 1
    data.loc[is_first, "time"] = 3 * np.linspace(0.01, 1, is_first.sum()) ** 0.7
    data.loc[data["event"] == 0, "time"] /= 4
    return data


@pytest.fixture(scope="module")
def weak(edged):
    return jaxcr.mixture(FORMULA, edged, dists=DISTS)


def distribution(mu, sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu + sigma * np.log(q**2) / q))


def parts(coef, data):
    """SciPy's two causes, from coefficients in the fit's order."""
    x = np.column_stack([np.ones(len(data)), data[["x1", "x3"]]])
    predictors = [x @ coef[:3], coef[3], coef[4], x @ coef[5:8], x @ coef[8:11], coef[11]]
    mu, log_scale, q, logit, other_mu, other_log_scale = predictors
    times = (
        distribution(mu, np.exp(log_scale), q),
        distribution(other_mu, np.exp(other_log_scale), 1),
    )
    return predictors, (special.expit(-logit), special.expit(logit)), times


def direct_loglik(coef, data):
    _, shares, times = parts(coef, data)
    left, event = data["time"].to_numpy(), data["event"].to_numpy()
    right = np.where(event == 0, np.inf, data.get("right", left))
    total = entered = 0
    for cause, share, time in zip((1, 2), shares, times, strict=True):
        with np.errstate(all="ignore"):
            chance = np.where(left == right, time.pdf(left), time.sf(left) - time.sf(right))
        total += np.isin(event, (0, cause, 9)) * share * chance
        entered += share * time.sf(data.get("entry", 0))
    return np.log(total / entered) @ data.get("w", np.ones(len(data)))


def newton_step(function, point, h=1e-4):
    """How far the function's maximum lies from the point."""
    steps = h * np.eye(len(point))

    def gradient(x):
        return np.array([function(x + s) - function(x - s) for s in steps]) / (2 * h)

    hessian = np.array([gradient(point + s) - gradient(point - s) for s in steps]) / (2 * h)
    return np.linalg.solve(-hessian, gradient(point)), np.sqrt(np.diag(np.linalg.inv(-hessian)))


def test_a_proper_maximum_is_kept(clustered, all_cores):
    auto, plain = (jaxcr.mixture(FORMULA, clustered, dists=DISTS, prior=x) for x in ("auto", None))
    assert auto.prior is None
    assert "maximum likelihood" in str(auto)
    same_tables(auto.tidy(), plain.tidy(), 1e-9)
    assert jaxcr.mixture(FORMULA, clustered, dists=DISTS, prior="weak").loglik < auto.loglik


def test_a_runaway_gets_the_posterior_mode(weak, edged):
    assert (weak.prior, weak.converged) == ("weak", True)
    assert "weak prior, because the likelihood has no proper maximum" in str(weak)
    centre = np.log(edged["time"][edged["event"] > 0]).mean()

    def log_posterior(coef):
        means, deviations = (centre, 0, 0, 0, centre, 0), (2.5, 2.5, 1, 2.5, 2.5, 2.5)
        terms = zip(parts(coef, edged)[0], means, deviations, strict=True)
        return (
            direct_loglik(coef, edged) - sum(np.mean((x - m) ** 2) / s**2 for x, m, s in terms) / 2
        )

    step, errors = newton_step(log_posterior, weak.coef.to_numpy())
    close(step, np.zeros(12), 1e-5)
    close(weak.se, errors, 1e-4)
    close(
        [weak.loglik, weak.aic],
        direct_loglik(weak.coef.to_numpy(), edged) * np.array([1, -2]) + [0, 24],
    )


def test_units_coding_and_the_scale_of_weights_leave_the_prior_alone(weak, edged):
    recoded = edged.assign(
        time=edged["time"] * 365,
        x1=50 + 9 * edged["x1"] + 4 * edged["x3"],
        x3=1 - edged["x3"],
    ).sample(frac=1, random_state=0)
    other = jaxcr.mixture(FORMULA, recoded, dists=DISTS, weights=np.full(400, 1000.0))
    expected = weak.predict(edged.loc[[0, 1]], [0.5, 2]).estimate
    close(other.predict(recoded.loc[[0, 1]], [182.5, 730]).estimate, expected)


def test_the_order_of_three_causes_leaves_the_prior_alone(cohort):
    first, second = (
        jaxcr.mixture("Surv(months, event) ~ a", x, dists="exponential", prior="weak")
        for x in (cohort, cohort.assign(event=cohort["event"].map({0: 0, 1: 3, 2: 2, 3: 1})))
    )
    close(first.probabilities({"a": 1}).estimate, second.probabilities({"a": 1}).estimate[::-1])


def test_replicates_follow_the_rule_of_a_refit(clustered):
    boot = jaxcr.mixture(FORMULA, clustered, dists=DISTS).bootstrap(24, seed=4)
    refits = [
        jaxcr.mixture(FORMULA, clustered.iloc[boot.indices(b)], dists=DISTS) for b in range(24)
    ]
    close(boot.replicates, [x.coef for x in refits], 1e-5)
    with_prior = sum(x.prior == "weak" for x in refits)
    assert 0 < with_prior < 24
    assert f"In {with_prior} of them the mixture used the weak prior" in str(boot)


def test_failures_name_the_keyword_that_mends_them(clustered, edged):
    with pytest.warns(UserWarning, match='mixture did not converge.*leave prior= at "auto"'):
        jaxcr.mixture(FORMULA, clustered, dists=DISTS, prior=None).bootstrap(24, seed=4)
    with pytest.warns(UserWarning, match='did not converge.*leave prior= at "auto"'):
        fit = jaxcr.mixture(FORMULA, edged, dists=DISTS, prior=None)
    with pytest.warns(UserWarning, match="did not converge on the data themselves"):
        assert fit.bootstrap(3).failed == 3


def test_a_replicate_without_a_level_fails_despite_the_prior(edged):
    data = edged.assign(x3=1.0 * edged.index.isin([0, 1]))
    with pytest.warns(UserWarning, match="replicates failed"):
        boot = jaxcr.mixture(FORMULA, data, dists=DISTS).bootstrap(20)
    lacking = [boot.indices(b).min() > 1 for b in range(20)]
    assert boot.replicates.isna().any(axis=1).tolist() == lacking


def test_a_replicate_whose_level_has_no_event_of_a_cause_takes_the_prior(clustered):
    """Its likelihood has a plateau, on which BFGS finds no slope."""
    data = clustered.assign(x1=0.0)
    for code, size in enumerate([3, 12, 1]):
        data.loc[data.index[data["event"] == code][:size], "x1"] = 1
    fit = jaxcr.mixture(FORMULA, data, dists=DISTS)
    boot = fit.bootstrap(32)
    (only,) = data.query("x1 == 1 and event == 2").index
    lacking = [b for b in range(32) if only not in boot.indices(b)]
    refits = [jaxcr.mixture(FORMULA, data.iloc[boot.indices(b)], dists=DISTS) for b in lacking]
    assert (fit.prior, boot.failed, {x.prior for x in refits}) == (None, 0, {"weak"})
    close(boot.replicates.loc[lacking], [x.coef for x in refits], 1e-5)


def test_a_cause_whose_events_can_be_fitted_exactly_keeps_a_scale(clustered):
    second = clustered.index[clustered["event"] == 2]
    data = clustered.assign(event=clustered["event"].mask(clustered.index.isin(second[2:]), 0))
    data.loc[second[:2], "time"] = 0.3
    with pytest.warns(UserWarning, match="cannot settle|starts disagree"):
        fit = jaxcr.mixture(FORMULA, data, dists=DISTS)
    assert (fit.prior, fit.converged) == ("weak", True)
    log_time = np.log(data["time"][data["event"] > 0])

    def log_posterior(coef):
        centre, floor = log_time.mean(), np.log(log_time.std(ddof=0) / 50)
        means, deviations = (centre, 0, 0, 0, centre, 0), (2.5, 2.5, 1, 2.5, 2.5, 2.5)
        terms = zip(parts(coef, data)[0], means, deviations, strict=True)
        normal = sum(np.mean((x - m) ** 2) / s**2 for x, m, s in terms) / 2
        return direct_loglik(coef, data) - normal - max(floor - coef[11], 0) ** 3

    assert fit.coef.iloc[11] < np.log(log_time.std() / 50)
    close(newton_step(log_posterior, fit.coef.to_numpy(), 1e-5)[0], np.zeros(12), 1e-4)
    assert "cannot settle" in str(fit.predict(data.head(1), 1))

    with pytest.warns(UserWarning, match="some cause of the mixture had no event"):
        boot = fit.bootstrap(32)
    lacking = [not np.isin(second[:2], boot.indices(b)).any() for b in range(32)]
    assert boot.replicates.isna().any(axis=1).tolist() == lacking
    assert fit.bootstrap(32, scheme="bayesian").failed == 0


@pytest.mark.filterwarnings("ignore:.*(cannot settle|starts disagree)")
def test_the_default_holds_on_cohorts_with_rare_causes():
    colon, trace = (pd.read_csv(study_file(f"cohorts/{x}.csv")) for x in ("colon", "trace"))
    fit = jaxcr.mixture("Surv(time, event) ~ x + age + node4 + extent", colon)
    assert fit.bootstrap(8).failed == 0  # the sixth has a level with no death
    fit = jaxcr.mixture("Surv(time, event) ~ x + age + sex + vf", trace)
    assert fit.converged
    assert np.isfinite(fit.se).all()


@pytest.mark.parametrize("term", ["x1", "x3"])
def test_the_proportional_summary_solves_its_equation(weak, edged, term):
    grid = np.linspace(0, edged["time"].max(), 1501)[:, None]
    middles = (grid[1:] + grid[:-1]) / 2
    censoring = stats.ecdf(stats.CensoredData.right_censored(edged["time"], edged["event"] > 0))
    exposed = edged["x3"].mean() if term == "x3" else 0.5
    values = (0, 1) if term == "x3" else (edged["x1"], edged["x1"] + 1)
    arms = [parts(weak.coef.to_numpy(), edged.assign(**{term: x}))[1:] for x in values]

    curves = [
        [np.array([p * x.cdf(t) for p, x in zip(*arm, strict=True)]) for t in (middles, grid)]
        for arm in arms
    ]

    def ratio(kind, cause):
        events, at_risk = [], []
        for share, (incidence, at_edges) in zip((1 - exposed, exposed), curves, strict=True):
            events.append(share * np.diff(at_edges[cause], axis=0))
            at_risk.append(share * (1 - (incidence[cause] if kind else incidence.sum(0))) + 1e-300)

        def score(r):
            expected = sum(events) * r * at_risk[1] / (at_risk[0] + r * at_risk[1])
            return (censoring.sf.evaluate(middles) * (events[1] - expected)).sum()

        return optimize.brentq(score, 0.1, 10, xtol=1e-5)

    ratios = weak.hazard_ratio(term)
    assert 'method="proportional"' in str(ratios)
    close(np.log(ratios.estimate), np.log([ratio(k, j) for k in (0, 1) for j in (0, 1)]), 0.003)


def test_the_proportional_summary_has_errors_replicates_and_invariances(clustered):
    data = clustered.assign(
        block=clustered.index % 8, k=1 + clustered.index % 2, x1=clustered["x1"].round()
    )

    def ratios(data=data, **options):
        return jaxcr.mixture(FORMULA, data, dists=DISTS, **options).hazard_ratio(
            "x3", method="proportional"
        )

    found = ratios(cluster="block")
    expected = errors_by_differences(
        lambda w: ratios(weights=w).estimate, np.ones(400), data["block"], 1e-4
    )
    close(found.tidy()["std_error"], expected, 1e-5)
    boot = ratios().bootstrap(1)
    close(boot.replicates, ratios(data.iloc[boot.indices(0)]).estimate, 0.003)  # its periods stay
    shuffled = data.sample(frac=1, random_state=0).assign(time=lambda x: 12 * x["time"])
    close(ratios(shuffled).estimate, found.estimate)
    close(ratios(data.head(260), counts="k").estimate, ratios(repeated(data.head(260))).estimate)


def test_the_default_summary_avoids_extrapolation(clustered, weak):
    assert 'method="mean"' in str(jaxcr.mixture(FORMULA, clustered, dists=DISTS).hazard_ratio("x3"))
    clustered["time"] /= np.where(clustered["event"] == 1, 100, 1)
    assert 'method="proportional"' in str(
        jaxcr.mixture(FORMULA, clustered, dists=DISTS).hazard_ratio("x3")
    )
    with pytest.raises(ValueError, match="Leave out either"):
        weak.hazard_ratio("x3", 1, method="mean")
    with pytest.raises(ValueError, match="method must be one of"):
        weak.hazard_ratio("x3", method="median")


def test_families_are_chosen_by_aic(clustered):
    fit = jaxcr.mixture(FORMULA, clustered, dists={1: "auto", 2: "weibull"})
    table = fit.candidates.set_index("dist")
    assert len(table) == 6
    assert table["chosen"].tolist() == (table["aic"] == table["aic"].min()).tolist()
    close(fit.aic, table["aic"].min())
    close(table.loc["gengamma", "aic"], jaxcr.mixture(FORMULA, clustered, dists=DISTS).aic)
    assert table["parameters"].tolist() == [12, 11, 11, 11, 10, 11]


def test_plot_fit_draws_each_groups_mean_incidence(weak, edged):
    ax = weak.plot_fit(edged["x4"])
    time, drawn = next(x for x in ax.lines if x.get_linestyle() == "--").get_data()
    _, shares, times = parts(weak.coef.to_numpy(), edged[edged["x4"] == 0])
    close(drawn, (shares[0] * times[0].cdf(np.asarray(time)[:, None])).mean(1))
    pyplot.close("all")
    with pytest.raises(ValueError, match=r"pass by=data\['x4'\]"):
        weak.plot_fit("x4")


@pytest.fixture
def visits(clustered):
    """Every third time is exact, the rest lie between visits, and some causes are unknown."""
    data, row = clustered, clustered.index
    is_exact = (row % 3 == 0) | (data["event"] == 0)
    left = data["time"].where(is_exact, np.floor(data["time"] * 4) / 4)
    return data.assign(
        time=left,
        right=left.where(is_exact, left + 0.25).where(data["event"] > 0),
        event=data["event"].mask((row % 7 == 0) & (data["event"] > 0), 9),
        entry=left / 2 * (row % 5 == 0),
        w=1 + row % 4 / 2,
    )


def incomplete(data, **options):
    formula = "Interval(entry, time, right, event) ~ x1 + x3"
    return jaxcr.mixture(formula, data, dists=DISTS, unknown=9, **options)


def test_incomplete_outcomes_against_scipy(visits, x64):
    fit = incomplete(visits, weights="w", cluster="pair")
    coef = fit.coef.to_numpy()
    assert fit.prior is None
    assert f"unknown cause: {(visits['event'] == 9).sum()}" in str(fit)
    close(fit.loglik, direct_loglik(coef, visits))
    close(newton_step(lambda x: direct_loglik(x, visits), coef)[0], np.zeros(12), 1e-5)
    mu, log_scale, q, logit, other_mu, other_log_scale = parts(coef, visits)[0]
    from_core = jax.jit(partial(core.mixture_loglik, dists=list(DISTS.values()), unknown=9))(
        np.column_stack([0 * logit, logit]),
        np.column_stack([mu, other_mu]),
        np.exp([log_scale, other_log_scale]),
        q,
        *(visits[x].to_numpy() for x in ("time", "event")),
        right=visits["right"].to_numpy(),
        entry=visits["entry"].to_numpy(),
        weights=visits["w"].to_numpy(),
    )
    close(from_core, fit.loglik, 1e-8)
    boot = fit.bootstrap(2)
    close(boot.replicates.loc[1], incomplete(visits.iloc[boot.indices(1)], weights="w").coef, 1e-5)


@pytest.mark.parametrize("width", [1e-7, 1e-4])
def test_narrow_intervals_give_the_fit_of_exact_times(visits, width):
    middle = visits["time"].where(visits["event"] == 0, visits["right"])
    reach = width * middle * (visits["right"] > visits["time"])
    exact = jaxcr.mixture(FORMULA, visits.assign(time=middle), dists=DISTS, unknown=9)
    narrow = incomplete(visits.assign(entry=0, time=middle - reach, right=middle + reach))
    same_tables(narrow.tidy().iloc[:, :5], exact.tidy().iloc[:, :5], 1e-5)


@pytest.mark.parametrize("dists", ["lognormal", "gengamma"])
def test_intervals_in_both_far_tails(dists, x64):
    left, right = np.exp([[-30, -8, 8, 30], [-29, -7.5, 9, 31]])
    total = core.mixture_loglik(np.zeros(1), 0, 1, 0, left, [1] * 4, right=right, dists=dists)
    ends = np.abs(np.log([left, right]))
    close(total, np.log(np.abs(np.diff(stats.norm.sf(ends), axis=0))).sum(), 1e-7)


@pytest.mark.parametrize("function", [jaxcr.cox, jaxcr.fine_gray, jaxcr.cuminc, jaxcr.gray_test])
def test_other_functions_refuse_incomplete_outcomes(visits, function):
    with pytest.raises(ValueError, match="Only the mixture takes Interval"):
        function("Interval(time, right, event) ~ x3", visits)
    with pytest.raises(TypeError, match="needs every event's cause"):
        function("Surv(time, event) ~ x3", visits, unknown=9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"right": np.nan}, "An event has no 'right'"),
        ({"right": 0.0}, "'right' is before the left end"),
        ({"right": 99.0}, "A censored row has a finite 'right'"),
        ({"event": 9}, "known cause|censored"),
    ],
)
def test_bad_intervals(visits, change, message):
    with pytest.raises(ValueError, match=message):
        incomplete(visits.assign(**change))


def test_a_users_distribution_is_read_at_each_fit_and_survives_a_pickle(clustered):
    power = [1.0]

    def logsf(t, mu):
        return -((t / jnp.exp(mu)) ** power[0])

    def logpdf(t, mu):
        return jnp.log(power[0] / t) + power[0] * (jnp.log(t) - mu) + logsf(t, mu)

    data, fits = clustered.assign(event=1), []
    for power[0] in (1.0, 2.0):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fits.append(jaxcr.mixture("Surv(time, event) ~ 1", data, dists=(logpdf, logsf)))
        close(fits[-1].coef, np.log((data["time"] ** power[0]).mean()) / power[0])
    assert "a time that does not follow your distribution" in str(caught[0].message)
    median = fits[0].quantiles(data.head(1), 0.5)
    close(median.estimate, np.log(2) * data["time"].mean())
    copy = pickle.loads(pickle.dumps(median))
    same_tables(copy.tidy(), median.tidy())
    close(copy.bootstrap(3).replicates, median.bootstrap(3).replicates)
