"""`monte_carlo`."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.data.types import Table
from jaxcr.engine.programs.waiting import ProgressBar
from jaxcr.messages import check_whole, warn
from jaxcr.planning.answers import MisuseError
from jaxcr.planning.ledger import Ledger
from jaxcr.planning.result import MonteCarlo
from jaxcr.planning.routes import (
    DisagreementError,
    Sampler,
    Simulation,
    analysed,
    caught_warnings,
)
from jaxcr.results.confidence import critical_value
from jaxcr.simulate import Seed, fixed_seeds

if TYPE_CHECKING:
    from distributed import Client


def monte_carlo(
    generate: Callable[[np.random.Generator, int], Table],
    analysis: Callable[[Any], object],
    n: int | Sequence[int],
    *,
    replicates: int = 1000,
    truth: ArrayLike | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    client: "Client | None" = None,
) -> MonteCarlo:
    """A simulation study: one analysis of many data sets, at one size or at several.

    Any analysis works, by a loop. One that only passes its table to `cox`, `fine_gray`,
    `gray_test`, `logrank_test`, `cuminc` and `iptw`, in their plain forms, runs on hundreds of data
    sets at once, with the same results. To learn which it is, `analysis` is also called with a
    stand-in for the table, so it should do nothing but return its result.

    Args:
        generate: `generate(rng, n)` makes a table, with all its draws from that NumPy `Generator`.
            Pass `seed=rng` to a simulator.
        analysis: `analysis(table)` returns estimates, a test's table, or a dict of them by method.
            A DataFrame with the column `estimate` or `p_value` serves too.
        n: A size, or a list of sizes.
        replicates: How many data sets of each size.
        truth: A number, or one for each estimate in the order of their rows, with NaN for any that
            is not known. It is on the scale of `estimate`, so a regression's is a log ratio.
        level: Of the confidence intervals. A test rejects at 1 − `level`.
        seed: A data set depends on it, on its size and on its number alone.
        progress: Whether to show a bar. `None` shows one in a terminal or a notebook, once the run
            proves long.
        client: A `dask.distributed.Client` to spread the work over.

    Returns:
        The study. Data sets that fail or warn stop nothing: one warning counts them.

    Examples:
        >>> import jaxcr
        >>> def trial(rng, n):
        ...     return jaxcr.simulate.trial(n, 0.4, 0.5, competing_risk=0.2, horizon=2, seed=rng)
        >>> def test(data):
        ...     return jaxcr.gray_test("Surv(time, event) ~ treatment", data, cause=1)
        >>> jaxcr.monte_carlo(trial, test, [100, 300]).summary()["power"].round(1).tolist()
        [0.5, 0.9]
    """
    if not callable(generate) or not callable(analysis):
        raise TypeError("generate and analysis must be functions, of (rng, n) and of a table.")
    check_whole("replicates", replicates, 1)
    check_whole("seed", seed, 0)
    critical_value(level)
    sizes, sampler = _sizes(n), Sampler(generate, int(seed))
    _check_draws(sampler, sizes[0])
    simulation = Simulation(sampler, analysis, level, int(replicates))
    simulation.choose_route()
    try:
        ledger = _run(simulation, sizes, truth, progress, client)
    except DisagreementError:
        simulation.why_loop = "a data set gave another result when it was drawn and analysed again"
        ledger = _run(simulation, sizes, truth, progress, client)
    study = MonteCarlo(
        ledger.tables(), sampler, sizes, simulation.replicates, level, simulation.why_loop
    )
    if trouble := study._trouble():
        warn(" ".join(trouble))
    return study


def _run(
    simulation: Simulation,
    sizes: list[int],
    truth: ArrayLike | None,
    progress: bool | None,
    client: "Client | None",
) -> Ledger:
    ledger, total = Ledger(truth), len(sizes) * simulation.replicates
    bar = ProgressBar(total, progress, "monte_carlo", "data sets")
    with closing(analysed(simulation, sizes, client)) as results, closing(bar):
        for each in results:
            ledger.add(each)
            bar.advance(1)
    return ledger


def _sizes(n: int | Sequence[int]) -> list[int]:
    sizes = np.ravel(np.asarray(n, object)).tolist()
    for each in sizes or [n]:
        check_whole("n", each, 1)
    return list(dict.fromkeys(map(int, sizes)))


def _check_draws(sampler: Sampler, n: int) -> None:
    """Warn if two data sets share a simulator's seed, as they do where `seed=rng` is forgotten."""
    seeds: list[list[Seed]] = [[], []]
    for replicate, own in enumerate(seeds):
        token = fixed_seeds.set(own)
        try:
            with caught_warnings():
                sampler.table(n, replicate)
        except MisuseError:
            raise
        except Exception:
            return  # the run will count it
        finally:
            fixed_seeds.reset(token)
    if set(map(str, seeds[0])) & set(map(str, seeds[1])):
        warn(
            "generate gives a simulator the same seed each time, so the data sets share their "
            "random numbers, and the study's figures are wrong. Pass seed=rng."
        )
