"""What a simulation study reports. Most analyses here are a mean, whose answers are known."""

import gc
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxcr
from tests.support import close

BY_ARM = "Surv(time, event) ~ treatment"


def normal(rng, n):
    return {"x": rng.normal(0.3, 1, n)}


def mean(data):
    x = data["x"]
    estimate, error = x.mean(), x.std(ddof=1) / np.sqrt(len(x))
    low, high = estimate - 1.96 * error, estimate + 1.96 * error
    row = [estimate, error, low, high, 2 * stats.norm.sf(abs(estimate) / error)]
    return pd.DataFrame(
        [row], columns=["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    )


def trial(rng, n):
    return jaxcr.simulate.trial(n, 0.4, 0.5, competing_risk=0.2, horizon=2, seed=rng)


def gray(data):
    return jaxcr.gray_test(BY_ARM, data, cause=1)


@pytest.fixture(scope="module")
def study():
    return jaxcr.monte_carlo(normal, mean, [30, 60, 120], replicates=200, truth=0.25)


def test_the_summary_follows_morris_white_and_crowther(study):
    own = study.tidy().query("n == 60")
    x, variances, b = own["estimate"], own["std_error"] ** 2, 200
    squares = (x - 0.25) ** 2
    model, rmse = np.sqrt(variances.mean()), np.sqrt(squares.mean())
    coverage = ((own["conf_low"] <= 0.25) & (own["conf_high"] >= 0.25)).mean()
    power = (own["p_value"] < 0.05).mean()
    expected = {
        "n": 60,
        "mean": x.mean(),
        "bias": x.mean() - 0.25,
        "bias_mcse": x.sem(),
        "empirical_se": x.std(),
        "empirical_se_mcse": x.std() / np.sqrt(2 * (b - 1)),
        "model_se": model,
        "model_se_mcse": np.sqrt(variances.var() / (4 * b * model**2)),
        "rmse": rmse,
        "rmse_mcse": squares.sem() / (2 * rmse),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / b),
        "power": power,
        "power_mcse": np.sqrt(power * (1 - power) / b),
        "failed": 0,
    }
    assert study.summary().columns.tolist() == list(expected)
    close(study.summary().iloc[1], list(expected.values()), 1e-12)
    cell = study.table().query("level == 'n = 60'")["Power, %"].item()
    assert cell == f"{100 * power:.1f} ({100 * expected['power_mcse']:.1f})"


def test_a_data_set_depends_on_the_seed_its_size_and_its_number_alone(study):
    alone, reseeded = (jaxcr.monte_carlo(normal, mean, 60, replicates=3, seed=x) for x in (0, 1))
    close(alone.data(2)["x"], study.data(2, 60)["x"], 0)
    close(study.data(2, 60)["x"].mean(), study.tidy().query("n == 60")["estimate"].iloc[2])
    firsts = [study.data(2, 60), study.data(1, 60), study.data(2, 30), reseeded.data(2)]
    assert len({x["x"][0] for x in firsts}) == 4
    with pytest.raises(ValueError, match="sizes, 30, 60, 120"):
        study.data(2)


def test_a_sample_size_agrees_with_the_number_of_events_that_grays_test_needs():
    def generate(rng, n):
        return jaxcr.simulate.trial(n, 0.6, 0.65, competing_risk=0.2, horizon=2, seed=rng)

    found = jaxcr.monte_carlo(generate, gray, [210, 310], replicates=1500).sample_size(0.75)
    events = stats.norm.ppf([0.975, 0.75]).sum() ** 2 / (0.25 * np.log(0.65) ** 2)
    needed = events / np.mean([0.6, 1 - 0.4**0.65])
    assert found["conf_low"].item() < needed < found["conf_high"].item() < 1.2 * needed


def test_a_sample_sizes_limits_are_those_of_the_delta_method(study):
    """Two sizes fit the line exactly, so that it is an interpolation of their probits."""
    two = jaxcr.monte_carlo(normal, mean, [30, 120], replicates=200)
    power = two.summary()["power"].to_numpy()
    (low, high), z, width = stats.norm.ppf(power), stats.norm.ppf(0.8), 120**0.5 - 30**0.5
    root = 30**0.5 + width * (z - low) / (high - low)
    errors = np.sqrt(power * (1 - power) / 200) / stats.norm.pdf([low, high])
    error = np.hypot(*(errors * [z - high, z - low])) * width / (high - low) ** 2
    close(two.sample_size().iloc[0], np.ceil((root + np.array([0, -1.96, 1.96]) * error) ** 2))


@pytest.mark.parametrize(("power", "words"), [(0.9999, "larger sizes"), (0.1, "smaller sizes")])
def test_a_power_out_of_reach_is_refused(study, power, words):
    with pytest.raises(ValueError, match=f"out of reach.*{words}"):
        study.sample_size(power)


def test_a_test_without_an_effect_has_no_size_beside_one_that_has():
    def both(data):
        return {"real": mean(data), "null": mean({"x": data["x"] - 0.3})}

    study = jaxcr.monte_carlo(normal, both, [40, 120], replicates=60)
    with pytest.warns(UserWarning, match="null: A power of 0.8 is out of reach"):
        assert study.sample_size()["n"].isna().tolist() == [False, True]


def test_failures_and_warnings_are_counted_and_only_failures_left_out():
    def moody(data):
        if (first := data["x"][0]) > 1:
            raise ArithmeticError(f"Too large: {first}.")
        if first < -0.5:
            warnings.warn(f"Rather small: {first}.", stacklevel=1)
        return mean(data) * (np.nan if 0 < first < 0.3 else 1)

    with pytest.warns(UserWarning, match="data sets failed.*Too large.*Rather small") as caught:
        study = jaxcr.monte_carlo(normal, moody, 5, replicates=60)
    first, means = np.transpose([(x[0], x.mean()) for x in (study.data(k)["x"] for k in range(60))])
    raised, lacking = first > 1, (first > 0) & (first < 0.3)
    assert len(caught) == 1
    assert study.problems["count"].tolist() == [raised.sum(), lacking.sum(), (first < -0.5).sum()]
    assert study.problems["replicate"][0] == raised.argmax()
    expected = [means[~(raised | lacking)].mean(), (raised | lacking).sum()]
    close(study.summary()[["mean", "failed"]].iloc[0], expected)


def test_a_coefficient_that_diverges_is_left_out():
    with pytest.warns(UserWarning, match="separation"):
        study = jaxcr.monte_carlo(
            trial, lambda d: jaxcr.cox(BY_ARM, dict(d), cause=1), 16, replicates=30
        )
    tidy = study.tidy()
    assert tidy["failed"].tolist() == (tidy["estimate"].abs() > 10).tolist()
    assert tidy["failed"].any()
    close(study.summary()["mean"], tidy.query("not failed")["estimate"].mean())


@pytest.mark.parametrize(
    "analysis",
    [
        lambda d: jaxcr.cox("Surv(time, event) ~ C(site)", d, cause=1),
        lambda d: jaxcr.cox("Surv(time, event) ~ C(site)", d, cause=1).jackknife(),
        lambda d: jaxcr.rates("Surv(time, event) ~ site", d).contrast(cause=1),
    ],
)
def test_a_data_set_that_lacks_the_reference_level_fails_though_most_do(analysis):
    def generate(rng, n):
        return trial(rng, n) | {"site": rng.integers(rng.random() < 0.7, 3, n)}

    with pytest.warns(UserWarning, match="reference level of .* is absent"):
        study = jaxcr.monte_carlo(generate, analysis, 100, replicates=8)
    lacking = sum(0 not in study.data(k)["site"] for k in range(8))
    assert 4 < lacking < 8
    assert study.summary()["failed"].tolist() == [lacking] * 2


def test_a_row_needs_its_limits_and_its_test_but_then_no_error():
    gaps = iter([[], [], ["std_error"], ["p_value"], ["conf_low"], ["conf_high"]])

    def patchy(data):
        return mean({"x": data["x"] + 5}).assign(**dict.fromkeys(next(gaps), np.nan))

    def by_loop(data):
        return patchy(dict(data))

    with pytest.warns(UserWarning, match="3 of 6 data sets failed.*is missing or infinite"):
        study = jaxcr.monte_carlo(normal, by_loop, 9, replicates=6)
    assert study.tidy()["failed"].tolist() == [False] * 3 + [True] * 3
    errors = study.tidy()["std_error"][:2]
    close(study.summary()[["power", "model_se"]].iloc[0], [1, np.sqrt((errors**2).mean())])


def test_a_tables_own_methods_label_its_rows():
    def own(data):
        table = pd.DataFrame({"method": ["one", "ten"], "estimate": [1.0, 10.0]})
        return table if data["x"][0] > 0.3 else table[::-1]

    found = jaxcr.monte_carlo(normal, own, 9, replicates=8).summary()
    assert found.set_index("method")["mean"].to_dict() == {"one": 1, "ten": 10}
    found = jaxcr.monte_carlo(normal, lambda d: {"a": own(d)}, 9, replicates=8).summary()
    assert found.set_index(["method", "submethod"])["mean"]["a", "ten"] == 10


def test_truths_go_to_the_estimates_in_order_and_tests_need_none():
    def three(data):
        return {"a": mean(data), "test": mean(data)[["p_value"]], "b": mean(data)}

    summary = jaxcr.monte_carlo(normal, three, 9, replicates=3, truth=[1, 2]).summary()
    np.testing.assert_allclose(summary["mean"] - summary["bias"], [1, np.nan, 2])


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        ({"generate": lambda rng, n: rng.random(n)}, TypeError, "generate must return"),
        ({"analysis": lambda d: d["x"].mean()}, TypeError, "analysis must return"),
        ({"analysis": lambda d: d["y"]}, ValueError, "Every data set failed.*KeyError"),
        ({"generate": trial, "analysis": lambda d: jaxcr.cuminc(BY_ARM, d)}, TypeError, "whole"),
        ({"truth": [1, 2], "replicates": 10**7}, ValueError, "2 values.*1 estimate"),
        ({"n": [50, 2.5]}, ValueError, "n must be a whole number"),
        ({"client": "cluster"}, TypeError, "client must be"),
    ],
)
def test_misuse_is_refused(change, kind, words):
    with pytest.raises(kind, match=words):
        jaxcr.monte_carlo(
            **{"generate": normal, "analysis": mean, "n": 50, "replicates": 4} | change
        )


def test_a_forgotten_seed_is_pointed_out():
    def generate(rng, n):
        return jaxcr.simulate.fine_gray(rng.normal(size=(n, 1)), [0.5])

    with pytest.warns(UserWarning, match="seed=rng"):
        jaxcr.monte_carlo(generate, gray, 50, replicates=2)


@pytest.mark.parametrize("analysis", [gray, lambda d: gray(dict(d))])
def test_an_interrupt_stops_the_study_at_once(analysis):
    calls, filters = iter(range(5, -99, -1)), warnings.filters[:]

    def generate(rng, n):
        if not next(calls):
            raise KeyboardInterrupt
        return trial(rng, n)

    with pytest.raises(KeyboardInterrupt):
        jaxcr.monte_carlo(generate, analysis, 50)
    assert next(calls) == -1
    assert warnings.filters == filters


def test_no_table_or_fit_is_kept_and_a_bar_counts_them(capsys):
    made = []

    def analysis(data):
        fit = jaxcr.cox(BY_ARM, table := pd.DataFrame(data), cause=1)
        made.extend(map(weakref.ref, (table, fit)))
        return fit

    study = jaxcr.monte_carlo(trial, analysis, 100, replicates=5, progress=True)
    if any(x() is not None for x in made):  # a collection takes seconds late in the suite
        gc.collect()
    assert [x() for x in made] == [None] * 10
    assert len(study.tidy()) == 5
    assert "5/5" in capsys.readouterr().err


def test_the_figures_show_the_summarys_power_and_coverage(study):
    summary = study.summary()
    points = next(x for x in study.plot().lines if x.get_marker() == "o")
    close(points.get_xydata(), summary[["n", "power"]])
    (intervals,) = study.plot(kind="zip").collections
    ends = np.array(intervals.get_segments())
    misses = (ends[:, 0, 0] > 0.25) | (ends[:, 1, 0] < 0.25)
    close(ends[misses, 0, 1].min(), 100 * summary["coverage"][0] + 0.25)
    pyplot.close("all")
