"""The net benefit of treating those whose risk reaches a threshold. The risks are held fixed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcr.core.numerics import AnyArray, bin_sum, only, running_sum
from jaxcr.decimals import TOLERANCE, widened
from jaxcr.display import sentences
from jaxcr.display.glossary import TREAT_ALL
from jaxcr.engine.programs.shapes import pad, power_of_two
from jaxcr.engine.stages import Computed, Linear, selection
from jaxcr.results.definition import Definition
from jaxcr.results.labels import label_grid
from jaxcr.scoring.definitions import Scored

_USUAL_COUNT, _LEAST_SIZE = 100, 128  # so that most requests share one program
_HIGHEST = 0.95  # towards 1, a few false positives outweigh all else


class _ThresholdRows(NamedTuple):
    reached: AnyArray  # how many of the thresholds each row's risk reaches
    is_case: AnyArray
    is_scored: AnyArray
    odds: AnyArray  # of each threshold, padded


def net_benefit(scored: Scored, thresholds: np.ndarray) -> Definition:
    """For thresholds in rising order. The last model is to treat all."""
    study, size = scored.horizons[0].study, power_of_two(len(thresholds), _LEAST_SIZE)
    odds, is_scored = pad(thresholds / (1 - thresholds), size), study.pad(scored.is_scored, False)
    everyone = np.ones((len(study.places), len(scored.horizons)))
    stages, least = [], thresholds * (1 - TOLERANCE)  # a risk at a threshold reaches it
    for risks in (*scored.risks.values(), everyone):
        for horizon, risk in zip(scored.horizons, risks.T, strict=True):
            reached = study.pad(np.searchsorted(least, risk, "right").astype(np.int32))
            rows = _ThresholdRows(
                reached=reached, is_case=horizon.is_case, is_scored=is_scored, odds=odds
            )
            stages.append(Computed(_benefits, rows, study.weight, horizon.inverse))
    places = np.arange(len(stages) * size).reshape(-1, len(scored.horizons), size)
    order = places[:, :, : len(thresholds)].swapaxes(1, 2)
    labels = label_grid(model=[*scored.risks, TREAT_ALL], threshold=thresholds, time=scored.times)
    stage = Linear(selection(order, places.size), *stages)
    quantity = scored.of_risks("net benefit").quantity("decision")
    return scored.judged(quantity, labels, stage, (*scored.risk_notes, sentences.NET_BENEFIT()))


def read_thresholds(given: ArrayLike, fewest: int) -> np.ndarray:
    cuts = widened(given).ravel()
    is_valid = cuts.dtype.kind in "iuf" and ((cuts >= 0) & (cuts < 1)).all()
    if not is_valid or len(cuts := np.unique(cuts)) < fewest:
        raise ValueError(
            f"thresholds must be {'one' if fewest == 1 else 'two'} or more risks from 0 to below "
            "1, such as np.linspace(0.05, 0.3, 26)."
        )
    return cuts.astype(float)


def curves(scored: Scored, thresholds: ArrayLike | None) -> pd.DataFrame:
    """The estimates alone. By default each time's run to just past nearly all of its risks."""
    if thresholds is None:
        tops = [np.quantile(x[scored.is_scored], 0.99, axis=0) for x in scored.risks.values()]
        highest = np.minimum(1.05 * np.max(tops, 0), _HIGHEST)
        by_time = np.linspace(0, np.where(highest > 0, highest, _HIGHEST), _USUAL_COUNT).T
    else:
        by_time = np.tile(read_thresholds(thresholds, 2), (len(scored.times), 1))
    found = net_benefit(scored, np.unique(by_time))
    table = found.labels.assign(estimate=found.stage.value)
    each = zip(scored.times, by_time, strict=True)
    return pd.concat([table[(table["time"] == x) & table["threshold"].isin(y)] for x, y in each])


def _benefits(rows: _ThresholdRows, weight: Array, inverse: Array) -> Array:
    weight = only(rows.is_scored, weight)
    share = weight * inverse / weight.sum()
    true, false = (
        running_sum(bin_sum(only(x, share), rows.reached, len(rows.odds) + 1), reverse=True)[1:]
        for x in (rows.is_case, ~jnp.asarray(rows.is_case))
    )
    return true - false * rows.odds
