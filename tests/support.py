"""Reference results, and slow direct formulas that share no code with the package."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
FROM_R = json.loads((REFERENCE / "from_r.json").read_text())
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
NEW = pd.DataFrame({"x": [-1, 0.5], "a": [0, 1], "centre": [2, 2]})
ASKED = {"time": [0.3, 1, 2], "months": [2, 6, 12]}
ROWS = [*range(12), *range(294, 300)]


def study_file(name):
    path = Path(os.environ.get("JAXCR_STUDY_DATA", ""), name)
    if "JAXCR_STUDY_DATA" not in os.environ or not path.exists():
        pytest.skip(f"{name} may not be redistributed: set JAXCR_STUDY_DATA to its folder")
    return path


def r_cases(name):
    def describe(case):
        options = {k: v for k, v in case.items() if isinstance(v, str | int) and v is not False}
        return "-".join(k if v is True else str(v) for k, v in options.items())

    return pytest.mark.parametrize("case", FROM_R[name], ids=describe)


def formula(case, right="x + a"):
    entry = {"time": "entry, ", "months": "entry_months, "}[case["time"]] * case.get("entry", False)
    return f"Surv({entry}{case['time']}, event) ~ {right}"


def keywords(case):
    columns = {"strata": "centre", "weights": "w", "cluster": "pair"}
    chosen = {name: column for name, column in columns.items() if case.get(name)}
    return chosen | ({"ties": case["ties"]} if "ties" in case else {})


def close(actual, expected, tolerance=1e-6):
    actual, expected = np.ravel(np.asarray(actual, float)), np.ravel(np.asarray(expected, float))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def same_tables(first, second, tolerance=1e-7):
    pd.testing.assert_frame_equal(first, second, rtol=tolerance, atol=tolerance)


def repeated(data):
    return data.loc[data.index.repeat(data["k"])].reset_index(drop=True)


def errors_by_differences(estimate, weights, units=None, step=1e-5):
    """Sandwich errors of `estimate(weights)`, from central differences in each unit's weight."""
    units = np.arange(len(weights)) if units is None else np.asarray(units)
    weights = np.asarray(weights, float)
    slopes = [
        np.subtract(*(estimate(weights * (1 + sign * step * (units == unit))) for sign in (1, -1)))
        for unit in np.unique(units)
    ]
    return np.sqrt((np.square(slopes)).sum(0)) / (2 * step)


def direct_loglik(eta, time, event, weights, entry=None, strata=None, efron=False, tails=None):
    """A partial likelihood of cause 1, a risk set at a time. `tails(t)` weights competing rows."""
    entry = np.full(len(time), -1.0) if entry is None else entry
    strata = np.zeros(len(time)) if strata is None else strata
    total = 0.0
    for stratum, t in set(zip(strata[event == 1], time[event == 1], strict=True)):
        share = ((entry < t) & (t <= time)).astype(float)
        if tails is not None:
            share += (event > 1) * (time < t) * tails(t)
        risk = share * (strata == stratum) * weights * np.exp(eta)
        tied = (strata == stratum) & (time == t) & (event == 1)
        steps = np.arange(tied.sum()) / tied.sum() * efron
        total += weights[tied] @ eta[tied]
        total -= weights[tied].mean() * np.log(risk.sum() - steps * risk[tied].sum()).sum()
    return total


def grouped_times(x, time, leaves, ahead, entry=None, weights=None):
    """Prentice and Gloeckler's model as a binary regression, on a row for each row and time.

    It gives each row's relative hazard, and a dict of the times' hazards.
    """
    x, weights = np.asarray(x, float), np.ones(len(time)) if weights is None else weights
    times = np.unique(time[leaves])[:, None]
    waits = ((time > times) | (time == times) & ~ahead) & (True if entry is None else entry < times)
    left = (time == times) & leaves
    times, waits, left = (y[(waits & ~left).any(1)] for y in (times, waits, left))
    step, row = np.nonzero(waits)
    design, left, w = np.c_[x[row], np.eye(len(times))[step]], left[step, row], weights[row]
    params = np.r_[np.zeros(x.shape[1]), np.full(len(times), -2.0)]
    for _ in range(100):  # Fisher's scoring
        hazard = np.exp(design @ params)
        chance = -np.expm1(-hazard)
        information = design.T * (w * hazard**2 * (1 - chance) / chance) @ design
        score = (w * (left - chance) * hazard / chance) @ design
        params += np.linalg.solve(information, score).clip(-0.3, 0.3)
    slopes, logs = np.split(params, [x.shape[1]])
    return np.exp(x @ slopes), dict(zip(times[:, 0], np.exp(logs), strict=True))


def direct_tails(time, event, weights):
    """G(t−)/G(T−) for every row."""

    def curve(t):
        steps = np.unique(time[(event == 0) & (time < t)])
        return np.prod(
            [
                1 - weights[(time == u) & (event == 0)].sum() / weights[time >= u].sum()
                for u in steps
            ]
        )

    own = np.array([curve(t) for t in time])
    return lambda t: curve(t) / own
