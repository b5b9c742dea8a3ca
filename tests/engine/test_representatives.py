"""Standardized states from a few rows that stand for all, against the sum over every row."""

import numpy as np
import pytest

import jaxcr
from jaxcr.engine import representatives, rowwise
from tests.models.states.cohorts import KEYS, LEFT, RECOVERY
from tests.support import close, same_tables


@pytest.fixture(scope="module")
def fit():
    weights = jaxcr.iptw("a ~ x", RECOVERY, id="id")
    return jaxcr.cox(LEFT + "x + a", RECOVERY, weights=weights, **KEYS)


@pytest.fixture
def computed(monkeypatch):
    """It lists how many rows each evaluation of a mean sums over."""
    sizes, evaluate = [], rowwise.Computed.compute

    def counted(stage, *inputs):
        sizes.append(len(inputs[-1] if isinstance(stage.data.host[1], np.ndarray) else inputs[1]))
        return evaluate(stage, *inputs)

    monkeypatch.setattr(rowwise._OverRows, "compute", counted)
    return sizes


def standardized(fit, monkeypatch, least_work):
    monkeypatch.setattr(rowwise, "_LITTLE_WORK", least_work)
    return fit.standardize("a", [4, 25], start=4)


def test_a_few_rows_give_the_means_errors_and_replicates_of_all(fit, monkeypatch, computed):
    every, few = (standardized(fit, monkeypatch, x) for x in (np.inf, 0))
    assert len(computed) == 4 and 2 * max(computed[2:]) <= min(computed[:2])
    same_tables(few.tidy(), every.tidy(), 1e-10)
    close(few.bootstrap(4).replicates, every.bootstrap(4).replicates, 1e-9)


def test_rows_that_were_badly_chosen_give_way_to_all(fit, monkeypatch):
    every = standardized(fit, monkeypatch, np.inf)
    monkeypatch.setattr(representatives, "_AIM", 1e-4)
    close(standardized(fit, monkeypatch, 0).estimate, every.estimate, 1e-14)


def test_every_row_is_a_mix_of_those_chosen_or_else_is_chosen():
    generator = np.random.default_rng(0)
    x, order = generator.normal(size=1100), generator.permutation(1100)
    x[7] = 9  # the QR's first sample of rows lacks it

    def probes(rows, is_smooth):
        while True:
            smooth = 1 / (1 + np.exp(np.outer(generator.uniform(-1, 1, 8), x[rows])))
            yield smooth if is_smooth else generator.random((8, len(rows)))

    rough, smooth = np.setdiff1d(order[:200], 7), np.union1d(order[200:], 7)
    groups = [(rough, probes(rough, False)), (smooth, probes(smooth, True))]
    chosen, shares, checks = representatives.representatives(groups)
    assert set(rough) < set(chosen) and len(chosen) < len(rough) + 30
    values = 1 / (1 + np.exp(0.37 * x))
    values[rough] = generator.random(len(rough))
    close(values[chosen] @ shares, values, 1e-9)
    close(values[chosen] @ checks, np.zeros(4), 1e-9)
    assert np.abs(generator.random(len(chosen)) @ checks).min() > 1e-6
