"""The default mixture on real cohorts: python benchmarks/real_cohorts.py [NAME or CSV ...]

JAXCR_STUDY_DATA names the folder of wihs.csv, prostate.csv and cohorts/*.csv. A table has `time`,
`event`, the exposure `x` and more covariates. The exit status is 1 if a fit does not converge, if
a replicate fails though it drew every cause, or if mean incidence strays from Aalen–Johansen's by
over 0.04.
"""

import os
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for `benchmarks`, when run as a file

import jaxcr
from benchmarks.cohorts import without_zeros

REPLICATES, REFITS, MOST_ROWS_TO_REFIT = 500, 25, 1500
LARGEST_GAP = 0.04


def tables() -> dict[str, pd.DataFrame]:
    found = {}
    folder = Path(os.environ.get("JAXCR_STUDY_DATA", "."))
    for path in sorted(folder.glob("cohorts/*.csv")):
        found[path.stem] = pd.read_csv(path)
    if (folder / "prostate.csv").exists():
        found["prostate"] = prostate(pd.read_csv(folder / "prostate.csv"))
    found["rotterdam"] = rotterdam(jaxcr.datasets.rotterdam())
    if (folder / "wihs.csv").exists():
        found["WIHS"] = pd.read_csv(folder / "wihs.csv", index_col="id").rename(
            columns={"idu": "x"}
        )
    return found


def prostate(data: pd.DataFrame) -> pd.DataFrame:
    """Cancer, cardiovascular and other deaths, as Varadhan et al. (2010) group them."""
    data = data.dropna(subset=["age", "wt", "pf", "hx", "hg", "sz", "sg"])
    forms = ("alive", "prostatic ca|other ca", "heart|cerebrovascular|embolus")
    event = np.select([data["status"].str.contains(x) for x in forms], [0, 1, 2], 3)
    treated = data["rx"].str.match(r"[15]\.0").astype(int)
    return data.assign(time=data["dtime"], event=event, x=treated)[
        ["time", "event", "x", "age", "hx"]
    ]


def rotterdam(data: pd.DataFrame) -> pd.DataFrame:
    """Recurrence, or death without it."""
    event = np.where(data["recur"], 1, 2 * data["death"])
    follow_up = np.where(event == 2, data["dtime"], data["rtime"])
    return data.assign(time=follow_up, event=event, x=data["hormon"])[
        ["time", "event", "x", "age", "nodes"]
    ]


def row(name: str, data: pd.DataFrame) -> bool:
    data = without_zeros(data)
    formula = "Surv(time, event) ~ " + " + ".join(data.columns.drop(["time", "event"]))
    began = time.perf_counter()
    fit = jaxcr.mixture(formula, data)
    seconds = time.perf_counter() - began
    ratios = fit.hazard_ratio("x")
    boot = ratios.bootstrap(REPLICATES, progress=False)
    with_prior = re.search(r"In (\d+) of them the mixture used", str(boot))

    peers = [f(formula, data).tidy(exponentiate=True) for f in (jaxcr.cox, jaxcr.fine_gray)]
    limits = pd.concat(peers).query("term == 'x'")
    is_within = limits["conf_low"].le(ratios.estimate.to_numpy()) & limits["conf_high"].ge(
        ratios.estimate.to_numpy()
    )
    pairs = [
        f"{ours:.2f} ({theirs:.2f}){'' if within else ' OUTSIDE'}"
        for ours, theirs, within in zip(ratios.estimate, limits["estimate"], is_within, strict=True)
    ]
    times = np.unique(np.quantile(data["time"], np.linspace(0.05, 0.95, 19)))
    fitted = fit.predict(data, times).estimate.groupby(["cause", "time"], sort=False).mean()
    observed = jaxcr.cuminc("Surv(time, event) ~ 1", data).at(times).tidy()
    gaps = np.abs(fitted.to_numpy() - observed["estimate"])
    gap, error = gaps.max(), observed["std_error"][gaps.idxmax()]

    cells = [
        f"{name}, {len(data):,}",
        (fit.prior or "none") if fit.converged else "NOT CONVERGED",
        f"{seconds:.1f} s",
        f"{fit.loglik:.3f}",
        f"{boot.failed}; {with_prior[1] if with_prior else 0}",
        re.findall(r'method="(\w+)"', str(ratios))[0],
        ", ".join(pairs[: len(pairs) // 2]),
        ", ".join(pairs[len(pairs) // 2 :]),
        f"{gaps[observed['time'] < times[-1]].max():.3f}; {gap:.3f} ({error:.3f})",
        unlike_refits(fit, formula, data) if len(data) <= MOST_ROWS_TO_REFIT else "",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    failed = np.flatnonzero(boot.replicates.isna().all(axis=1))
    drawn = (set(data["event"].iloc[boot.indices(b)]) for b in failed)
    return fit.converged and not any(x >= set(fit.causes) for x in drawn) and gap <= LARGEST_GAP


def unlike_refits(fit: jaxcr.MixtureFit, formula: str, data: pd.DataFrame) -> str:
    """How many replicates end at another maximum than their refits, and how far risks then move."""
    rows, times = data.head(20), np.quantile(data["time"], [0.25, 0.5, 0.75])
    boot, gaps = fit.predict(rows, times).bootstrap(REFITS, progress=False), []
    with warnings.catch_warnings(action="ignore"):
        for b, replicate in enumerate(boot.replicates.to_numpy()):
            refit = jaxcr.mixture(formula, data.iloc[boot.indices(b)])
            gaps.append(np.abs(refit.predict(rows, times).estimate - replicate).mean())
    unlike = [x for x in gaps if not x < 1e-5]
    return f"{len(unlike)} of {REFITS}" + (f" ({np.mean(unlike):.3f})" if unlike else "")


def main(names: list[str]) -> int:
    known = tables()
    chosen = {Path(x).stem: known[x] if x in known else pd.read_csv(x) for x in names} or known
    print(
        "| cohort, rows | prior | fit | log-likelihood | replicates failed; with prior | summary | "
        "cause-specific (Cox) | subdistribution (Fine–Gray) | gap to 90%; to 95% (error) | "
        "unlike refits |\n" + "|---" * 10 + "|"
    )
    warnings.simplefilter("default", UserWarning)
    passed = [row(name, data) for name, data in chosen.items()]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
