"""When programs are optimised, and what is said while they compile."""

import itertools
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr
from jaxcr.engine import stages
from jaxcr.engine.programs import costs, kernels, waiting
from tests.support import close


def clocks(seconds):
    """By these, a run takes so many seconds of a machine that is three times oversubscribed."""
    wall, cpu = itertools.count(step=3 * seconds), itertools.count(step=seconds)
    return SimpleNamespace(perf_counter=wall.__next__, process_time=cpu.__next__)


@pytest.fixture
def forget(monkeypatch, tmp_path):
    """Start with the rule, an empty store and a clock by which a run takes 0.01 s.

    The function that it gives empties the memory, as a new process does.
    """
    monkeypatch.setattr(kernels, "time", clocks(0.01))
    monkeypatch.delenv("JAXCR_OPTIMISE", raising=False)
    monkeypatch.setenv("JAXCR_CACHE", str(tmp_path / "programs"))

    def forget():
        monkeypatch.setattr(kernels, "_programs", kernels._Programs())

    forget()
    return forget


def optimised():
    """For each program in memory, whether it is optimised."""
    return [x.account is None for x in kernels._programs.kept.values()]


def divide(times=1):
    for _ in range(times):
        close(kernels.evaluate(stages._quotient, kernels.Resident(0.0), 3.0, 4.0), 0.75)
    return optimised()


def test_a_program_is_optimised_once_its_runs_have_cost_as_much_and_is_stored_so(forget, tmp_path):
    def stored():
        return [x.stem.partition("-")[2] for x in (tmp_path / "programs").iterdir()]

    assert (divide(10), stored()) == ([False], ["hasty"])
    forget()
    assert (divide(10), stored()) == ([False], ["hasty"])
    assert (divide(20), stored()) == ([True], ["optimised"])
    forget()
    assert divide() == [True]


def test_runs_that_are_known_to_come_count_too(forget):
    with costs.expecting(10):
        assert divide(10) == [False]
    forget()
    with costs.expecting(100):
        assert (divide(), divide()) == ([False], [True])


@pytest.mark.parametrize(("passes", "is_optimised"), [(1, False), (1000, True)])
def test_a_users_function_is_judged_by_its_work(forget, cohort, passes, is_optimised):
    def mean(w):
        def add(total, k):
            return total + (k + jnp.outer(w, w)).mean(), None

        return jax.lax.scan(add, 0.0, jnp.arange(1.0 * passes))[0] / passes

    close(jaxcr.estimate(mean, cohort).estimate, (passes + 1) / 2)
    assert optimised()[-1] == is_optimised


def test_a_long_bootstrap_starts_optimised_and_has_the_replicates_of_a_short_one(
    forget, cohort, monkeypatch
):
    monkeypatch.setattr(kernels, "time", clocks(0))
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort, cause=1)
    short = fit.bootstrap(32).replicates
    assert optimised() == [False]
    close(fit.bootstrap(1000).replicates[:32], short, 1e-12)
    assert optimised() == [True]


def test_the_environment_can_overrule(forget, monkeypatch):
    monkeypatch.setenv("JAXCR_OPTIMISE", "always")
    assert divide() == [True]
    forget()
    monkeypatch.setenv("JAXCR_OPTIMISE", "never")
    assert divide(50) == [False]
    monkeypatch.setenv("JAXCR_OPTIMISE", "yes")
    with pytest.raises(ValueError, match="JAXCR_OPTIMISE must be one of 'auto', 'always'"):
        divide()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_is_explained_once_and_not_in_a_log(forget, capsys, monkeypatch, is_terminal):
    def slow_to_compile(_, x):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer) and thread.interval <= 0:
                thread.join()
        return x

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(waiting, "_PAUSE", 1e6)
    for patience, size, is_said in [(1e6, 1, False), (0, 2, is_terminal), (0, 3, False)]:
        monkeypatch.setattr(waiting, "_PATIENCE", patience)
        kernels.evaluate(slow_to_compile, kernels.Resident(None), np.ones(size))
        assert ("jaxcr is compiling" in capsys.readouterr().err) == is_said
