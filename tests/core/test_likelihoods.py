import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcr import core
from jaxcr.core.hazards.efron import efron_slope, efron_sum
from jaxcr.core.numerics import running_sum
from tests.support import close, direct_loglik, direct_tails

pytestmark = pytest.mark.usefixtures("x64")
cox = jax.jit(core.cox_loglik, static_argnames="ties")
fine_gray = jax.jit(core.fine_gray_loglik)


def draw(seed, n=90):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 5 if seed % 2 else 60, n).astype(float)
    entry = np.floor(time * rng.random(n))
    return (
        rng.normal(size=n),
        time,
        rng.integers(0, 4, n),
        rng.uniform(0.2, 3, n),
        entry,
        rng.integers(0, 5, n),
    )


def test_by_hand():
    sets, eta = core.risk_sets([1, 1, 2, 3], [1, 1, 2, 1]), np.log([2.0, 1, 1, 3])
    close(cox(eta, sets, ties="breslow"), np.log(2 / 7 * 1 / 7), 1e-12)
    close(cox(eta, sets), np.log(2 / 7 * 1 / 5.5), 1e-12)
    close(fine_gray(eta, sets), np.log(2 / 7 * 1 / 7 * 3 / 4), 1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("late", "stratified"), [(False, False), (False, True), (True, True)])
def test_cox_equals_the_direct_sum(seed, late, stratified):
    eta, time, event, weights, entry, strata = draw(seed)
    design = (entry if late else None, strata if stratified else None)
    value = cox(eta, core.risk_sets(time, event, *design), 1, weights)
    close(value, direct_loglik(eta, time, event, weights, *design, efron=True), 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_fine_gray_equals_the_direct_sum_in_any_row_order(seed):
    eta, time, event, weights, _, strata = draw(seed)
    expected = direct_loglik(
        eta, time, event, weights, None, strata, tails=direct_tails(time, event, weights)
    )
    for order in (np.arange(90), np.random.default_rng(seed).permutation(90)):
        sets = core.risk_sets(time[order], event[order], strata=strata[order])
        close(fine_gray(eta[order], sets, 1, weights[order]), expected, 1e-9)


def test_counts_repeat_rows_under_efron_ties():
    eta, time, event, *_ = draw(1)
    counts = np.random.default_rng(0).poisson(1, 90)
    rows = np.repeat(np.arange(90), counts)
    expected = direct_loglik(eta[rows], time[rows], event[rows], np.ones(len(rows)), efron=True)
    close(cox(eta, core.risk_sets(time, event), counts=counts), expected, 1e-9)


@pytest.mark.parametrize("loglik", [cox, fine_gray])
def test_derivatives_in_predictor_and_weights(loglik):
    eta, time, event, weights, entry, _ = draw(3)
    sets, direction = core.risk_sets(time, event, entry), np.cos(np.arange(90))
    weights[::7] = 0

    def along(step):
        return loglik(eta + step[0] * direction, sets, 1, weights * (1 + step[1] * direction))

    gradient, steps = jax.jit(jax.grad(along)), 1e-5 * np.eye(2)
    close(gradient(np.zeros(2)), [(along(x) - along(-x)) / 2e-5 for x in steps])
    close(
        jax.jit(jax.hessian(along))(np.zeros(2)),
        [(gradient(x) - gradient(-x)) / 2e-5 for x in steps],
    )


def test_widely_different_risks_keep_their_digits():
    eta, time, event, weights, entry, strata = draw(2)
    sets = core.risk_sets(time, event, entry, strata)
    steep = eta + 2 * entry  # late entrants have up to e^100 times the risk
    expected = direct_loglik(steep, time, event, weights, entry, strata, efron=True)
    close(cox(steep, sets, 1, weights), expected, 1e-9)
    close(cox(steep + 1000 * strata, sets, 1, weights), expected, 1e-8)


def test_censoring_groups_keep_a_row_at_risk():
    sets = core.risk_sets([1, 2, 9, 5, 7], [2, 1, 0, 1, 1], censoring_groups=list("AAABB"))
    close(fine_gray(np.zeros(5), sets), -np.log(5 * 4 * 3), 1e-12)


def test_an_event_and_a_censoring_share_the_last_time():
    sets = core.risk_sets([1, 2, 3, 3], [2, 0, 1, 0])
    close(fine_gray(np.zeros(4), sets), -np.log(2 + 2 / 3), 1e-12)


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_a_plain_stack_equals_its_data_sets_indexed_alone(decimals):
    rng = np.random.default_rng(decimals)
    time = rng.exponential(size=(30, 9)).round(decimals) * (1 + 1e-12 * rng.random((30, 9)))
    event = rng.integers(3, size=time.shape)
    event[0], event[1] = 0, 1
    alone = [core.risk_sets(*each) for each in zip(time, event, strict=True)]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *alone)
    equal = functools.partial(np.testing.assert_array_equal, strict=True)
    jax.tree.map(equal, core.risk_sets(time, event), expected)


def test_stacked_risk_sets_map_over_data_sets():
    eta, time, event = (
        np.stack(x) for x in zip(*(draw(seed)[:3] for seed in range(3)), strict=True)
    )
    together = jax.jit(jax.vmap(core.fine_gray_loglik))(eta, core.risk_sets(time, event))
    close(together, [fine_gray(eta[k], core.risk_sets(time[k], event[k])) for k in range(3)], 1e-10)


def test_precision_is_the_callers():
    eta, time, event, *_ = draw(0)
    sets = core.risk_sets(time, event)
    with jax.enable_x64(False):
        single = cox(jnp.asarray(eta), sets)
    assert single.dtype == np.float32
    close(single, cox(eta, sets), 1e-4)


@pytest.mark.parametrize("ties", [1, 2, 7, 8, 9, 50, 20_000])
def test_efron_sum(ties):
    shares = np.array([1, 0.5, 0.02, 1e-4, 1e-10]) / ties
    expected = np.log1p(-np.arange(ties) * shares[:, None]).sum(1)
    close(jax.jit(efron_sum)(shares, np.full(5, float(ties))), expected, 1e-9)
    slopes = -(np.arange(ties) / (1 - np.arange(ties) * shares[:, None])).sum(1)
    close(jax.jit(efron_slope)(shares, np.full(5, float(ties))) / ties**2, slopes / ties**2, 1e-9)


@pytest.mark.parametrize("reverse", [False, True])
def test_running_sums_restart_in_each_segment(reverse):
    rng = np.random.default_rng(0)
    values, segments = rng.random(3001), np.sort(rng.geometric(0.02, 3001))
    way = slice(None, None, -1 if reverse else 1)
    expected = np.concatenate(
        [values[segments == k][way].cumsum()[way] for k in np.unique(segments)]
    )
    close(
        jax.jit(running_sum, static_argnames="reverse")(values, segments, reverse=reverse),
        expected,
        1e-11,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1]), "one shape"),
        (([1, np.nan], [1, 0]), "finite"),
        (([1, 2], [1.5, 0]), "whole numbers"),
        (([1, 2], [1, 0], [1, 0]), "entry must come before"),
        (([], []), "some rows"),
    ],
)
def test_bad_outcomes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        core.risk_sets(*arguments)


def test_a_column_predictor_is_refused():
    with pytest.raises(ValueError, match="eta must have the shape"):
        core.cox_loglik(np.zeros((2, 1)), core.risk_sets([1, 2], [1, 1]))


@pytest.mark.parametrize("loglik", [cox, fine_gray])
def test_the_slope_in_an_absent_events_weight(loglik):
    sets = core.risk_sets([1.0, 2.0, 3.0], [1, 1, 1])
    slopes = jax.grad(lambda w: loglik(jnp.zeros(3), sets, 1, w))(jnp.array([0.0, 1, 1]))
    close(slopes[0], -np.log(2), 1e-12)


@pytest.mark.parametrize("test", [core.logrank_test, core.gray_test])
def test_a_small_group_counts_in_single_precision(test):
    group = np.arange(20_000) % 2
    group[:1000:100] = 2
    sets = core.risk_sets(np.arange(1.0, 20_001), np.ones(20_000, int))
    double = jax.jit(test, static_argnums=2)(sets, group, 3)
    with jax.enable_x64(False):
        single = jax.jit(test, static_argnums=2)(sets, group, 3)
    assert int(single.df) == int(double.df) == 2
    close(float(single.statistic) / float(double.statistic), 1, 1e-2)
