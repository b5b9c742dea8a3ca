"""Whole scripts, for `processes.py` to time: python -m benchmarks.speed.first_call NAME WIHS_CSV"""

import sys

TERMS = ["idu", "age", "black", "cd4"]
FORMULA = f"Surv(time, event) ~ {' + '.join(TERMS)}"


def with_comprisk(path: str) -> list[float]:
    import numpy as np
    import pandas as pd
    from comprisk import FineGrayRegression

    data, rng = pd.read_csv(path), np.random.default_rng(0)
    x, time, event = data[TERMS].to_numpy(float), data["time"].to_numpy(), data["event"].to_numpy()
    draws = [np.arange(len(data)), *rng.integers(len(data), size=(1000, len(data)))]
    fits = [FineGrayRegression().fit(x[i], time=time[i], event=event[i]).coef_ for i in draws]
    np.quantile(fits[1:], [0.025, 0.975], axis=0)
    return fits[0].tolist()


def fine_gray(path: str) -> list[float]:
    import pandas as pd

    import jaxcr

    fit = jaxcr.fine_gray(FORMULA, pd.read_csv(path), cause=1)
    return fit.bootstrap(1000, progress=False).tidy()["estimate"].tolist()


def table_4(path: str) -> list[float]:
    import pandas as pd

    import jaxcr

    data = pd.read_csv(path)
    mixture = jaxcr.mixture(FORMULA, data, dists={1: "lognormal", 2: "gengamma"})
    results = (
        jaxcr.fine_gray(FORMULA, data),
        jaxcr.cox(FORMULA, data),
        mixture.hazard_ratio("idu"),
    )
    tables = [each.bootstrap(1000, progress=False).tidy() for each in results]
    print(tables[2].to_string(), file=sys.stderr)
    return tables[0]["estimate"].tolist()[:4]


if __name__ == "__main__":
    print(*globals()[sys.argv[1]](sys.argv[2]))
