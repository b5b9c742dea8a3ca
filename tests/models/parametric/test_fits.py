"""Parametric hazards: their curves, their refusals, and a user's own."""

import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxcr
from tests.models.prediction.families import COHORT, loaded
from tests.support import close, same_tables, study_file

DATA = COHORT.assign(event=COHORT["event"].clip(upper=2))
S, NEW = "Surv(time, event) ~ x + a", pd.DataFrame({"x": [-1, 0.5], "a": [0, 1]})
TIMES = [0.3, 1]


def weibull(params, t, x):
    return (jnp.log(t) - params["mu"] - x @ params["beta"]) / jnp.exp(params["log_sigma"])


def fit(formula=S, data=DATA, **options):
    return jaxcr.parametric(formula, data, **options)


def own(function=weibull, **params):
    return jaxcr.Hazard(function, {"mu": 0, "beta": np.zeros(2), "log_sigma": 0.0} | params)


@pytest.fixture(scope="module")
def spline():
    return fit()


@pytest.fixture(scope="module")
def pair():
    return fit(dists="weibull"), fit(dists=own())


USES = {
    "risks": lambda f: f.predict(NEW, TIMES).tidy(),
    "subhazard": lambda f: f.predict(NEW, TIMES, "subhazard", start=0.1).estimate.to_frame(),
    "separable": lambda f: f.standardize("a", 1, separable=1).estimate.to_frame(),
    "bootstrap": lambda f: f.standardize("a", 1).contrast(1).bootstrap(8, progress=False).tidy(),
    "compare": lambda f: pd.DataFrame(jaxcr.compare(f)),
    "terms": lambda f: pd.DataFrame(f.test_terms()).sort_values(["cause", "term"]),
    "folds": lambda f: jaxcr.score(f, DATA, 1, cause=1, folds=3).estimate.to_frame(),
    "doubly robust": lambda f: jaxcr.doubly_robust(
        f, jaxcr.iptw("a ~ x", DATA), 1
    ).estimate.to_frame(),
    "simulate": lambda f: f.simulate(DATA[["x", "a"]]),
    "criteria": lambda f: pd.DataFrame([f.loglik, f.aic, f.bic]),
    "nested": lambda f: pd.DataFrame(jaxcr.likelihood_ratio(f, fit())),
    "pool": lambda f: jaxcr.pool([f.predict(NEW, TIMES)] * 2).tidy(),
    "pickle": lambda f: pickle.loads(pickle.dumps(f)).predict(NEW, TIMES).estimate.to_frame(),
}


@pytest.mark.parametrize("use", USES)
def test_a_users_weibull_is_the_built_in_one(pair, use):
    same_tables(*map(USES[use], pair), 1e-5)


def test_a_users_coefficients_are_labelled_by_their_paths(pair):
    ours, theirs = (x.tidy().query("cause == 1").set_index("term") for x in pair[::-1])
    assert ours["parameter"].tolist() == ["beta", "beta", "log_sigma", "mu"]
    columns = ["estimate", "std_error"]
    close(ours.loc[["mu", "beta[0]", "beta[1]", "log_sigma"], columns], theirs[columns])
    with pytest.raises(ValueError, match="A hazard of your own cannot be saved"):
        loaded(pair[1])


@pytest.mark.filterwarnings("ignore:.*past the end")
@pytest.mark.parametrize("power", [1, 8, 0.12])
def test_risks_are_the_integral_for_hazards_that_rise_or_fall_steeply(power):
    """A power of time scales each Weibull's shape, and leaves the risks as they were."""
    found = fit(data=DATA.assign(time=DATA["time"] ** power), dists="weibull")
    times = np.array([0.3, 30]) ** power
    coef = found.coef.to_numpy().reshape(2, 4)
    mu, sigma = coef[:, :3] @ [1, -1, 0], np.exp(coef[:, 3])

    def density(u, j):
        hazards = np.exp((u - mu) / sigma)
        return hazards[j] / sigma[j] * np.exp(-hazards.sum())

    exact = [quad(density, -60 * power, np.log(t), (j,))[0] for j in (0, 1) for t in times]
    risks = found.predict(NEW, times).estimate
    close(risks[0], exact, 1e-7)
    left = found.predict(NEW, times, "survival").estimate.to_numpy()
    close(risks.groupby(["row", "time"]).sum() + left, np.ones(4), 1e-12)


def test_the_kinds_of_prediction_agree(spline):
    def of(kind, times=TIMES, **more):
        return spline.predict(NEW, times, kind, **more).estimate.to_numpy().reshape(2, -1, 2)

    before, after = (np.array(TIMES) + x for x in (-1e-5, 1e-5))
    close((of("cif", after) - of("cif", before)) / 2e-5, of("hazard") * of("survival"))
    close(of("subhazard") * (1 - of("cif")), of("hazard") * of("survival"), 1e-10)
    close(of("conditional"), -np.expm1(-of("cumulative_hazard")), 1e-12)
    later = np.diff(of("cif")) / of("survival")[..., :1]
    close(of("cif", start=TIMES[0])[..., 1], later, 1e-9)


def test_a_constant_ratio_is_its_coefficient_with_its_limits(spline):
    columns = ["estimate", "conf_low", "conf_high"]
    expected = spline.tidy(exponentiate=True).query("term == 'a'")[columns]
    close(spline.hazard_ratio("a").tidy()[columns][:2], expected, 1e-9)
    close(spline.hazard_ratio("a", 1).tidy()[columns][:2], expected, 1e-9)
    alone = fit(cause=2)
    close(alone.coef, spline.coef[2])
    close(alone.hazard_ratio("a").tidy()[columns], expected[1:])
    with pytest.raises(ValueError, match="Fit again without cause="):
        alone.predict(NEW, 1)


def test_a_replicate_is_a_refit_with_the_same_knots(spline):
    boot = spline.bootstrap(8, progress=False)
    # Rows of almost no weight keep the boundary knots where they were.
    drawn = np.bincount(boot.indices(3), minlength=len(DATA)) + 1e-12
    knots = {cause: x[1:-1] for cause, x in spline.knots.items()}
    close(boot.replicates.iloc[3], fit(weights=drawn, knots=knots).coef, 1e-5)


def test_counts_place_the_knots_as_repeated_rows_do():
    for cause, knots in fit(counts="k").knots.items():
        events = DATA[DATA["event"] == cause]
        logs = np.log(events["time"].repeat(events["k"]))
        close(np.log(knots), np.quantile(logs, [0, 1 / 3, 2 / 3, 1]), 1e-12)


def test_an_offset_takes_the_place_of_a_coefficient(spline):
    slope = spline.coef[1, "log_hazard", "x"]
    moved = fit(data=DATA.assign(known=slope * DATA["x"]), by_cause={1: "a + offset(known)"})
    close(moved.loglik, spline.loglik)
    rows = NEW.assign(known=slope * NEW["x"])
    close(moved.predict(rows, TIMES).estimate, spline.predict(NEW, TIMES).estimate)


def test_only_nested_fits_are_tested(spline):
    test = jaxcr.likelihood_ratio(small := fit(df=1), spline).iloc[0]
    assert test["df"] == 4 and test["statistic"] == 2 * (spline.loglik - small.loglik)
    with pytest.raises(ValueError, match="not nested"):
        jaxcr.likelihood_ratio(fit("Surv(time, event) ~ z + a", df=1), spline)


def test_auto_chooses_each_cause_by_its_aic():
    found = fit(dists={1: "auto", 2: "weibull"}, shape={1: "a"}, cause=1)
    table = found.candidates.set_index("dist")
    assert set(table.index) == {"gengamma", "gompertz"}
    assert table.index[table["chosen"]].tolist() == [table["aic"].idxmin()]
    close(found.aic, table["aic"].min())


def test_a_rare_cause_gets_fewer_knots_and_a_separated_one_the_prior():
    is_kept = (DATA["event"] == 2) & (DATA["a"] == 1)
    rare = DATA.assign(event=(DATA["event"] == 1) + 2 * (is_kept & (is_kept.cumsum() <= 4)))
    with pytest.warns(UserWarning, match="cause 2 has no proper maximum"):
        found = fit(data=rare)
    assert found.converged and found.prior == "weak" and "df=1 and not 3" in str(found)
    close(found.coef[1], fit().coef[1])
    with pytest.warns(UserWarning, match="for cause 2, the data give no finite estimate of .*'a'"):
        assert not fit(data=rare, prior=None).converged
    assert fit(data=rare, by_cause={2: "x"}).prior is None


def test_a_replicate_that_is_separated_takes_the_prior():
    first = DATA.index[DATA["event"] == 2][0]
    lone = DATA["a"].mask(DATA["event"] == 2, (DATA.index == first).astype(int))
    boot = fit(data=DATA.assign(a=lone)).bootstrap(8, progress=False)
    lacking = sum(first not in boot.indices(k) for k in range(8))
    assert lacking and not boot.failed and f"In {lacking} of them the likelihood" in str(boot)


def test_a_negative_hazard_is_warned_of_by_the_fit_and_by_its_file():
    gap = DATA.assign(time=np.where(DATA["time"] > 0.3, DATA["time"] + 30, DATA["time"]))
    with pytest.warns(UserWarning, match="hazard of cause 1 is negative at times"):
        found = fit(data=gap, df=6, cause=1)
    assert "is negative" in str(found)
    with pytest.warns(UserWarning, match="is negative"):
        model = loaded(found).predict(NEW, np.geomspace(0.1, 32, 50), "cumulative_hazard")
    assert (model.groupby("row")["estimate"].diff() < 0).any()
    assert "is negative" not in str(fit(data=gap, df=1))


def test_risks_from_before_the_first_entry_say_so():
    aged = DATA.assign(entry=DATA["entry"] + 1, time=DATA["time"] + 1)
    found = fit("Surv(entry, time, event) ~ x + a", aged, dists="weibull")
    with pytest.warns(UserWarning, match="Nobody was followed before time 1"):
        found.predict(NEW, [1.5, 2])
    assert "Nobody" not in str(found.predict(NEW, [1.5, 2], start=1.1).definition.all_notes)


def test_a_network_predicts_and_is_trained_anew_in_each_replicate():
    def network(params, t, x):
        return params["level"] + jnp.log(t) + jnp.tanh(x @ params["inner"]) @ params["outer"]

    inner = np.random.default_rng(0).normal(size=(2, 3))
    hazard = jaxcr.Hazard(network, {"level": -1.0, "inner": inner, "outer": np.zeros(3)})
    options = {"dists": {1: hazard, 2: "exponential"}, "optimizer": optax.adam(0.002)}
    with pytest.warns(UserWarning, match=r"no analytic errors. \.bootstrap\(\)"):
        found = fit(**options)
        boot = found.bootstrap(2, progress=False)
        again = fit(data=DATA.iloc[boot.indices(1)], **options)
    assert found.se.isna().all() and not found.converged
    close(boot.replicates.iloc[1][1], again.coef[1])  # the other cause starts from its own rate
    risks = found.predict(NEW, TIMES).tidy()
    assert risks["std_error"].isna().all() and risks["estimate"].between(0.01, 0.99).all()
    apparent, held_out = (jaxcr.score(found, DATA, 1, cause=1, **x) for x in ({}, {"folds": 3}))
    assert 0 < (held_out.estimate - apparent.estimate).xs("brier", level="measure").max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": [-1.0]}, "knot at -1 is not within the event times of cause 1"),
        ({"knots": [1, 0.5]}, "increasing order"),
        ({"df": 0}, "df must be a whole number"),
        ({"dists": "cox"}, "Choose from spline, gompertz, gengamma"),
        ({"dists": "weibull", "time_varying": ["a"]}, "takes no time_varying="),
        ({"dists": {1: "gompertz"}, "shape": {2: "a"}}, "cause 2 takes no shape="),
        ({"time_varying": ["b"]}, "no term 'b'"),
        ({"time_varying": {"a": [1]}}, "must be a list of terms"),
        ({"data": DATA.assign(time=DATA["time"].round())}, "no chance to time 0"),
        ({"data": DATA.assign(a=2 * DATA["x"])}, "collinear"),
        ({"dists": own(lambda p, t, x: np.log(t))}, "JAX cannot trace"),
        ({"dists": own(lambda p, t, x: p["mu"] if t > 1 else t)}, "JAX cannot trace"),
        ({"dists": own(beta=np.zeros(3))}, r"x has the 2 columns \['x', 'a'\]"),
        ({"dists": own(lambda p, t, x: t + x)}, "must give one number"),
        ({"dists": own(mu="high")}, "must be finite numbers"),
        ({"dists": own(lambda p, t, x: -weibull(p, t, x))}, "falls with time.* rows .index 0, 1"),
        ({"dists": own(mu=-1e4)}, "is not finite in"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**options)


@pytest.mark.filterwarnings("ignore:.*no proper maximum")
def test_the_defaults_fit_a_real_cohort_with_causes_of_two_and_ten_events():
    data = pd.read_csv(study_file("cohorts/trace.csv"))
    found = fit(formula := "Surv(time, event) ~ x + age", data)
    assert found.converged and np.isfinite(found.se).all()
    close(found.coef[9, "log_hazard"][1:], jaxcr.cox(formula, data, cause=9).coef, 0.02)


def test_a_users_hazard_is_held_to_start_from_zero_and_never_to_fall():
    def level(params, t, x):
        return params["mu"] + jnp.exp(params["log_sigma"]) * t / 30 + x @ params["beta"]

    with pytest.raises(ValueError, match=r"does not start from 0.*add a term in log\(t\)"):
        fit(dists=own(level))
    late = 1.2 * DATA["time"].max()
    found = fit(dists=own(lambda p, t, x: weibull(p, t, x) - jnp.maximum(t - late, 0) * 3))
    with pytest.warns(UserWarning) as caught:
        found.predict({"x": 0, "a": 0}, 2 * late)
    assert any("is negative" in str(x.message) for x in caught)
