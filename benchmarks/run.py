"""Every speed target beside its peer: python benchmarks/run.py [WORD ...]

Words keep only the rows whose name holds them. It needs `pip install comprisk`, R with survival and
cmprsk, and JAXCR_STUDY_DATA for the WIHS rows; without a peer it times jaxcr alone.
"""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import peers
from cohorts import formula_of, simulated, terms_of, wihs_path

import jaxcr

ROUNDS = 3
EQUAL = 1e-5


class Result(NamedTuple):
    cold: float  # the first run whole, with its compiling
    warm: float  # for one fit or replicate
    peer: float | None
    difference: float | None
    note: str = ""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def race(
    work: Callable[[], Any], count: int, peer: Callable[[Any], Any], answers: Callable[[Any], Any]
) -> Result:
    """Alternate the two, and keep each one's best round."""
    cold, result = timed(work)
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(timed(work)[0] / count)
        theirs.append(peer(result))
    if theirs[0] is None:
        return Result(cold, min(ours), None, None)
    difference = np.abs(
        np.asarray(answers(result))[: len(theirs[0].answers)] - theirs[0].answers
    ).max()
    return Result(cold, min(ours), min(x.seconds for x in theirs), difference)


def replicates(
    estimate: Callable[[], Any], n: int, peer: Callable[[list], Any], n_peer: int
) -> Result:
    cold, estimates = timed(estimate)
    result = race(
        lambda: estimates.bootstrap(n, progress=False),
        n,
        lambda boot: peer([boot.indices(b) for b in range(n_peer)]),
        lambda boot: boot.replicates,
    )
    return result._replace(cold=cold + result.cold)


def regression(model: Any, peer: Any, load: Callable[[], pd.DataFrame]) -> Result:
    data = load()
    n, n_peer = (4000, 200) if len(data) < 10_000 else (300, 3 if model is jaxcr.fine_gray else 10)
    return replicates(
        lambda: model(formula_of(data), data, cause=1), n, partial(peer, data), n_peer
    )


def mixture() -> Result:
    """The peer fits another model, so the answer is checked against a refit."""
    data = wihs()
    fit = partial(jaxcr.mixture, formula_of(data), dists={1: "lognormal", 2: "gengamma"})

    def peer(draws: list) -> Any:
        result = peers.comprisk(data, draws)
        return result and result._replace(
            answers=np.array([fit(data.iloc[x]).coef for x in draws[:3]])
        )

    return replicates(lambda: fit(data), 1000, peer, 200)


def iptw() -> Result:
    data = simulated(164_000, tied=True)

    def difference() -> Any:
        weights = jaxcr.iptw(f"treatment ~ {' + '.join(terms_of(data))}", data)
        return jaxcr.cuminc("Surv(time, event) ~ treatment", data, weights=weights).contrast(
            365, cause=1
        )

    return replicates(difference, 200, partial(peers.r, "iptw", data, at=365), 2)


def fit_with_errors(data: pd.DataFrame) -> list:
    return [jaxcr.fine_gray(formula_of(data), data, cause=1).tidy()["estimate"]]


def peak_gigabytes(tied: bool) -> float:
    fit_with_errors(simulated(1_000_000, tied=tied))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def million(tied: bool) -> Result:
    # A forkserver's child does not inherit this process's peak.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        peak = pool.submit(peak_gigabytes, tied).result()
    data = simulated(1_000_000, tied=tied)
    result = race(
        partial(fit_with_errors, data),
        1,
        lambda _: peers.comprisk(data, [np.arange(len(data))]),
        list,
    )
    return result._replace(note=f"peak {peak:.2f} GB")


def one_fit(model: Any, peer: Any) -> Result:
    data = wihs()
    return race(
        lambda: [model(formula_of(data), data, cause=1).tidy()["estimate"]],
        1,
        lambda _: peer(data, [np.arange(len(data))] * 200),
        list,
    )


def alone(work: Callable[[str, pd.DataFrame], Any]) -> Result:
    """For work that costs O(rows × event times)."""
    data = simulated(10_000)
    return race(lambda: work(formula_of(data), data).tidy(), 1, lambda _: None, list)


def smooth_effect(formula: str, data: pd.DataFrame) -> Any:
    return jaxcr.cox(formula, data, cause=1, time_varying={"x1": np.log})


def censoring_weights(_: str, data: pd.DataFrame) -> Any:
    return jaxcr.cuminc("Surv(time, event) ~ treatment", data, censoring="x1 + x2").contrast(1)


def standardized(formula: str, data: pd.DataFrame) -> Any:
    return jaxcr.cox(f"{formula} + treatment", data).standardize("treatment", 1).contrast(1)


def curves() -> Result:
    data = simulated(1_000_000, 1)

    def at_one(table: pd.DataFrame) -> list:
        rows = table[table["time"] <= 1].groupby("cause").last()
        return [rows[["estimate", "std_error"]].to_numpy().ravel()]

    return race(
        lambda: jaxcr.cuminc("Surv(time, event) ~ 1", data, variance="aalen").tidy(),
        1,
        lambda _: peers.r("cuminc", data, [np.arange(len(data))], at=1),
        at_one,
    )


def matching() -> Result:
    data = simulated(1_000_000)
    data["treatment"] = (data["x1"] + data["x2"] + 0.7 * data["x5"] > 0.8).astype(int)
    result = race(
        lambda: jaxcr.match("treatment ~ x1 + x2 + x3 + x4", data), 1, lambda _: None, list
    )
    return result._replace(note="poor overlap")


@cache
def script(name: str) -> tuple[float, list[float]]:
    command = [
        sys.executable,
        str(Path(__file__).with_name("first_call.py")),
        name,
        str(wihs_path()),
    ]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    runs = [
        timed(lambda: subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL))
        for _ in range(ROUNDS)
    ]
    return min(seconds for seconds, _ in runs), json.loads(runs[0][1])


def new_process(name: str) -> Result:
    seconds, answers = script(name)
    if not peers.HAS_COMPRISK:
        return Result(seconds, seconds, None, None)
    peer, expected = script("with_comprisk")
    return Result(seconds, seconds, peer, np.abs(np.subtract(answers, expected)).max())


def wihs() -> pd.DataFrame:
    return pd.read_csv(wihs_path())


fine_gray = partial(regression, jaxcr.fine_gray, peers.comprisk)
cox = partial(regression, jaxcr.cox, partial(peers.r, "cox"))
untied, tied = partial(simulated, 100_000), partial(simulated, 100_000, tied=True)
ROWS = [
    ("Fine–Gray replicate, WIHS", "comprisk", 40, partial(fine_gray, wihs)),
    ("Fine–Gray replicate, 100,000 rows", "comprisk", 80, partial(fine_gray, untied)),
    ("Fine–Gray replicate, 100,000 tied", "comprisk", 80, partial(fine_gray, tied)),
    ("Cox replicate, WIHS", "coxph.fit", 3, partial(cox, wihs)),
    ("Cox replicate, 100,000 rows", "coxph.fit", 6, partial(cox, untied)),
    ("Cox replicate, 100,000 tied", "coxph.fit", 6, partial(cox, tied)),
    ("Mixture replicate, WIHS", "comprisk Fine–Gray", 3, mixture),
    ("Fine–Gray with errors, 1,000,000 rows", "comprisk", 4, partial(million, False)),
    ("Fine–Gray with errors, 1,000,000 tied", "comprisk", 4, partial(million, True)),
    ("IPTW difference replicate, 164,000 tied", "glm.fit + survfit", 40, iptw),
    (
        "New process: Fine–Gray bootstrap, WIHS",
        "comprisk script",
        1.5,
        partial(new_process, "fine_gray"),
    ),
    ("New process: Lau's Table 4, WIHS", "comprisk script", 1 / 3, partial(new_process, "table_4")),
    ("Curves with errors, 1,000,000 rows", "cmprsk::cuminc", None, curves),
    ("Matching, 1,000,000 rows", "", None, matching),
    ("One Cox fit, WIHS", "coxph.fit", None, partial(one_fit, jaxcr.cox, partial(peers.r, "cox"))),
    (
        "One Fine–Gray fit, WIHS",
        "comprisk",
        None,
        partial(one_fit, jaxcr.fine_gray, peers.comprisk),
    ),
    ("Cox with an effect in log t, 10,000 rows", "", None, partial(alone, smooth_effect)),
    (
        "Difference under censoring weights, 10,000 rows",
        "",
        None,
        partial(alone, censoring_weights),
    ),
    ("Difference standardized by Cox, 10,000 rows", "", None, partial(alone, standardized)),
]


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def main(words: list[str]) -> int:
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, {jax.local_devices()}, "
        f"{os.cpu_count()} cores\n"
    )
    print("| work | cold | warm | peer | ratio | target | answers differ by |\n" + "|---" * 7 + "|")
    unequal = False
    for name, peer, target, measure in ROWS:
        if not all(word in name for word in words):
            continue
        if "WIHS" in name and wihs_path() is None:
            print(f"| {name} | skipped: set JAXCR_STUDY_DATA to the folder of wihs.csv ||||||")
            continue
        result = measure()
        cells = [
            f"{name} ({result.note})" if result.note else name,
            duration(result.cold),
            duration(result.warm),
        ]
        if result.peer is None:
            cells += [f"{peer} is not installed" if peer else "", "", "", ""]
        else:
            ratio, equal = result.peer / result.warm, result.difference < EQUAL
            verdict = (
                "" if target is None else f"{target:.2g}× {'met' if ratio >= target else 'MISSED'}"
            )
            cells += [f"{peer} {duration(result.peer)}", f"{ratio:.3g}×", verdict]
            cells += [f"{result.difference:.0e}{'' if equal else ' UNEQUAL'}"]
            unequal |= not equal
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(unequal)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
