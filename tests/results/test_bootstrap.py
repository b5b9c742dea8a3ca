import _thread
import pickle
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcr
from jaxcr.engine.resampling import replication
from tests.support import close, same_tables

PLAIN = "Surv(months, event) ~ x + a"


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (jaxcr.cox, PLAIN, {}),
        (jaxcr.cox, "Surv(time, event) ~ x + a", {"weights": "w"}),
        (
            jaxcr.cox,
            "Surv(entry_months, months, event) ~ x + a",
            {"strata": "centre", "cluster": "pair", "time_varying": {"a": [2, 6]}},
        ),
        (jaxcr.fine_gray, PLAIN, {}),
        (
            jaxcr.fine_gray,
            "Surv(entry, time, event) ~ x + a",
            {
                "strata": "centre",
                "censoring_groups": "g",
                "weights": "w",
                "time_varying": {"a": [0.5]},
            },
        ),
    ],
)
def test_a_replicate_equals_its_refit(cohort, model, formula, options):
    cohort = cohort.head(280)
    boot = model(formula, cohort, **options).bootstrap(20, seed=3)
    for b in range(0, 20, 3):
        close(
            boot.replicates.loc[b],
            model(formula, cohort.iloc[boot.indices(b)], **options).coef,
            1e-5,
        )


def test_a_replicate_depends_on_its_seed_and_number_alone(cohort, monkeypatch):
    fit = jaxcr.cox(PLAIN, cohort)
    many = fit.bootstrap(50, seed=1).replicates
    same_tables(fit.bootstrap(3, seed=1).replicates, many[:3], 0)
    assert not np.isin(fit.bootstrap(3, seed=2).replicates, many).any()
    for size in (3, 1):  # the longest tables go one replicate at a time
        monkeypatch.setattr(replication, "chunk_size", lambda *_, size=size: size)
        same_tables(fit.bootstrap(50, seed=1).replicates, many, 1e-10)


def test_whole_clusters_are_drawn(cohort):
    boot = jaxcr.cox(PLAIN, cohort, cluster="pair").bootstrap(2)
    draws = cohort.assign(drawn=np.bincount(boot.indices(1), minlength=300)).groupby("pair")[
        "drawn"
    ]
    assert (draws.nunique() == 1).all()
    assert draws.first().sum() == 150


def test_the_bayesian_scheme(cohort):
    fit = jaxcr.fine_gray(PLAIN, cohort)
    boot = fit.bootstrap(1000, scheme="bayesian")
    close(boot.tidy()["std_error"] / fit.se.to_numpy(), np.ones(6), 0.1)
    with pytest.raises(ValueError, match="draws weights"):
        boot.indices(0)


def test_all_four_intervals_by_their_formulas():
    # The area under the curve of uncensored times is a mean, with known influence values.
    times = np.random.default_rng(0).exponential(size=200)
    lost = jaxcr.cuminc("Surv(t, e) ~ 1", {"t": times, "e": np.ones(200)}).time_lost(50)
    boot = jaxcr.derive(lambda x: 50 - x, lost).bootstrap(500)
    values, mean, z = boot.replicates.iloc[:, 0], times.mean(), stats.norm.ppf([0.05, 0.95])
    close(values[7], times[boot.indices(7)].mean(), 1e-10)
    bias, acceleration = (
        stats.norm.ppf((values < mean).mean()),
        stats.skew(times) / (6 * np.sqrt(200)),
    )
    expected = {
        "percentile": values.quantile([0.05, 0.95]),
        "basic": 2 * mean - values.quantile([0.95, 0.05]),
        "normal": mean + z * values.std(),
        "bca": values.quantile(stats.norm.cdf(bias + (bias + z) / (1 - acceleration * (bias + z)))),
    }
    for method, limits in expected.items():
        close(boot.tidy(0.9, method=method)[["conf_low", "conf_high"]], limits, 1e-9)


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_replicates_fail_exactly_when_their_refit_does(cohort, model):
    cohort["a"] = 0
    cohort.loc[cohort.query("event == 1 and months == 3").index[0], "a"] = 1
    cohort.loc[cohort.query("event == 0 and months > 6").index[0], "a"] = 1
    with pytest.warns(UserWarning, match=r"\d+ of 40 bootstrap replicates failed"):
        boot = model(PLAIN, cohort, cause=1).bootstrap(40)
    exposed = cohort.index[cohort["a"] == 1]
    drawn = np.array([np.isin(exposed, boot.indices(b)) for b in range(40)])
    event_drawn = drawn[:, cohort["event"][exposed] == 1].ravel()
    assert (~drawn.any(1)).any(), "some replicate should lack every exposed row"
    assert boot.replicates["a"].notna().tolist() == event_drawn.tolist()
    assert boot.failed == (~event_drawn).sum()
    assert np.isfinite(boot.tidy()[["conf_low", "conf_high"]]).all(axis=None)


def test_a_replicate_without_a_group_fails():
    data = {"t": np.arange(1, 33), "e": np.arange(32) % 2, "g": np.arange(32) < 30}
    with pytest.warns(UserWarning, match="replicates failed"):
        boot = jaxcr.cuminc("Surv(t, e) ~ g", data).contrast(20).bootstrap(60)
    assert boot.failed == sum(boot.indices(b).max() < 30 for b in range(60))


def test_derive_allows_for_correlation(cohort):
    fit = jaxcr.fine_gray(PLAIN, cohort)
    table = jaxcr.derive(lambda b: {"gap": b[1] - b[3], "ratio": jnp.exp(b[0])}, fit).tidy()
    assert table["term"].tolist() == ["gap", "ratio"]
    contrast = np.array([0, 1, 0, -1, 0, 0])
    close(
        table["std_error"],
        [np.sqrt(contrast @ fit.vcov @ contrast), np.exp(fit.coef.iloc[0]) * fit.se.iloc[0]],
        1e-10,
    )
    with pytest.raises(ValueError, match="differ in cluster"):
        jaxcr.derive(jnp.subtract, fit, jaxcr.cox(PLAIN, cohort, cluster="pair"))
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jaxcr.derive(np.exp, fit)


def test_derive_in_a_loop_keeps_each_function_as_it_was(cohort):
    fit, results, chosen = jaxcr.fine_gray(PLAIN, cohort), [], [0]
    for chosen[0] in (0, 1):
        results.append(jaxcr.derive(lambda b: b[chosen[0]], fit))
    close([x.tidy()["std_error"] for x in results], fit.se.iloc[:2], 1e-10)
    close(results[0].bootstrap(3).replicates, fit.bootstrap(3).replicates.iloc[:, 0], 0)


def test_the_progress_bar(cohort, capsys):
    fit = jaxcr.cox(PLAIN, cohort)
    fit.bootstrap(20)
    assert not capsys.readouterr().err
    fit.bootstrap(20, progress=True)
    assert "20/20" in capsys.readouterr().err


def test_ctrl_c_stops_the_run_and_leaves_the_fit_usable(cohort, monkeypatch):
    fit, chunk, started = jaxcr.cox(PLAIN, cohort), replication.Job.chunk, []
    before = fit.bootstrap(20).replicates

    def interrupting(job, start, *rest):
        started.append(start)
        if start == 160:
            _thread.interrupt_main()
        return chunk(job, start, *rest)

    monkeypatch.setattr(replication.Job, "chunk", interrupting)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(1_000_000)
    signal.signal(signal.SIGINT, usual)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxcr"):
            thread.join()
    assert len(started) < 100
    same_tables(fit.bootstrap(20).replicates, before, 0)


def test_results_survive_pickling_in_float64(cohort):
    risks = jaxcr.cuminc("Surv(months, event) ~ a", cohort).at(6)
    copy = pickle.loads(pickle.dumps(risks))
    same_tables(copy.bootstrap(5).tidy(), risks.bootstrap(5).tidy(), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "1 or more"),
        ({"seed": 1.5}, "seed"),
        ({"scheme": "wild"}, "bayesian"),
        ({"n": 10**12}, "GB"),
    ],
)
def test_bad_requests(cohort, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcr.cox(PLAIN, cohort).bootstrap(**options)


@pytest.mark.parametrize("stage", ["censoring", "propensity", "derive"])
def test_a_failed_model_fails_all_that_rests_on_it(cohort, stage):
    """One row keeps each model from separating, and a replicate that lacks it has no answer."""
    marked = cohort["a"] == 0 if stage == "propensity" else cohort["event"] == 0
    marked = cohort["event"] == 1 if stage == "derive" else marked
    cohort["rare"] = 1 * cohort.index.isin([cohort.index[marked][0], *cohort.index[~marked][:9]])
    formula = "Surv(months, event) ~ 1"
    if stage == "censoring":
        result = jaxcr.cuminc(formula, cohort, censoring="rare").at(6)
    elif stage == "propensity":
        result = jaxcr.cuminc(formula, cohort, weights=jaxcr.iptw("a ~ rare", cohort)).at(6)
    else:
        fit = jaxcr.cox("Surv(months, event) ~ x + rare", cohort, cause=1)
        result = jaxcr.derive(lambda beta: 1.0 * (beta[0] > 0), fit)
    with pytest.warns(UserWarning, match="replicates failed"):
        boot = result.bootstrap(20)
    lacking = [cohort.index[marked][0] not in boot.indices(b) for b in range(20)]
    assert boot.replicates.isna().all(axis=1).tolist() == lacking
    assert boot.failed == sum(lacking)


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_replicates_keep_their_accuracy_under_a_huge_effect(model):
    x = np.random.default_rng(0).normal(size=(100, 2))
    data = pd.DataFrame(jaxcr.simulate.cause_specific(np.exp(x @ [[10, 0], [3, 0]])))
    data[["x", "a"]], formula = x, "Surv(time, event) ~ x + a"
    boot = model(formula, data, cause=1).bootstrap(60)
    refits = [model(formula, data.iloc[boot.indices(b)], cause=1).coef for b in range(60)]
    close(boot.replicates, refits, 1e-5)
