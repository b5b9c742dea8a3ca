"""Residuals and the proportionality test, each as a derivative of the partial likelihood."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcr.core.at_risk.timeline import at_risk_by_time
from jaxcr.core.hazards.partial_likelihood import Tally, log_denominators
from jaxcr.core.numerics import take
from jaxcr.core.solving.optimizers import hessian_by_columns
from jaxcr.engine.stages import Linear
from jaxcr.engine.variance import covariance
from jaxcr.models.hazards.joined import JoinedPart
from jaxcr.models.hazards.likelihood import HazardData, risk_sums
from jaxcr.models.hazards.model import CauseFit, HazardModel
from jaxcr.results.wald_tests import quadratic_test

TRANSFORMS = ("km", "identity", "log", "rank")


def martingale(model: HazardModel, fit: CauseFit) -> pd.Series:
    study = model.study
    expected = fit.stage(_expected_events).value[study.places] / study.weight.value[study.places]
    residuals = (study.outcome.event == fit.code) - expected
    every = pd.Series(residuals, study.rows.table.index, name="martingale")
    return every[study.exposed_to(fit.code)]


def score(model: HazardModel, fit: CauseFit) -> pd.DataFrame:
    """The score's derivative in each row's weight. For Fine–Gray that includes its effect on G."""
    own = model.study.exposed_to(fit.code)
    index = model.study.rows.table.index[own]
    if not fit.schedule.effects:
        return pd.DataFrame(index=index)
    if isinstance(fit.optimum, JoinedPart):
        by_weight = fit.optimum.alone.pull_gradient(-fit.inverse.T * fit.events)[0]
    else:
        to_score = fit.inverse.T @ fit.optimum.ending.hessian * fit.events
        by_weight = fit.optimum.pull_back(to_score)[0]
    assert by_weight is not None
    return pd.DataFrame(by_weight.T[model.study.places[own]], index, fit.schedule.names)


def dfbeta(model: HazardModel, fit: CauseFit) -> pd.DataFrame:
    """Unlike the others it is weighted, as in R, so that its cross-product is the sandwich."""
    study = model.study
    if isinstance(part := fit.optimum, JoinedPart):  # the rows of the other causes count too
        by_weight = part.joined.pull_back(fit.transform @ part.rows)[0]
        assert by_weight is not None
        changes = (by_weight * study.weight.value)[:, study.places] / study.mass.value[study.places]
        return pd.DataFrame(changes.T, study.rows.table.index, fit.schedule.names)
    places = study.places[study.exposed_to(fit.code)]
    weight = study.weight.value[places] / study.mass.value[places]
    scores = score(model, fit)
    changes = weight[:, None] * scores.to_numpy() @ fit.covariance
    return pd.DataFrame(changes, scores.index, scores.columns)


def schoenfeld(model: HazardModel, fit: CauseFit) -> pd.DataFrame:
    study = model.study
    rows = np.flatnonzero(study.outcome.event == fit.code)
    rows = rows[np.argsort(study.line.exit[study.places[rows]], kind="stable")]
    if study.rows.counts is not None:
        rows = np.repeat(rows, study.rows.counts[rows].astype(int))
    residuals = fit.stage(_schoenfeld_by_row).value[study.places[rows]]
    index = pd.Index(study.outcome.time[rows], name="time")
    return pd.DataFrame(residuals @ fit.inverse, index, fit.schedule.names)


def scaled_schoenfeld(model: HazardModel, fit: CauseFit) -> tuple[np.ndarray, ...]:
    """Times, a rough estimate of each coefficient at each of them, and the coefficients."""
    residuals, coefficients = schoenfeld(model, fit), fit.transform @ fit.optimum.value
    own = fit.optimum.alone if isinstance(fit.optimum, JoinedPart) else fit.optimum
    scaled = coefficients + residuals.to_numpy() @ own.covariance_of(fit.transform)
    return residuals.index.to_numpy(), scaled, coefficients


def drift_tests(
    model: HazardModel, fit: CauseFit, robust: bool, transform: str = "km"
) -> pd.DataFrame:
    """The score test for adding x·g(t) to the model (Grambsch and Therneau 1994)."""
    if not fit.schedule.effects:
        raise ValueError(f"Cause {fit.cause!r} has no covariates, so no effect can drift.")
    drift = time_scale(model, fit, transform)[fit.grid.rank]
    to_terms = fit.inverse.T
    if robust:
        stage = Linear(to_terms, fit.stage(_weighted_score, drift))
        scores, variance = stage.value, covariance(stage, model.study.sample)
    else:
        (scores, cross), (_, own) = (_score_and_information(fit, x) for x in (drift, drift**2))
        variance = own - cross @ fit.optimum.inverse_hessian @ cross / fit.events
        scores, variance = to_terms @ scores, to_terms @ variance @ to_terms.T
    terms = {**fit.schedule.terms(), "GLOBAL": np.arange(len(variance))}
    return pd.DataFrame(
        {
            "cause": fit.cause,
            "term": term,
            **quadratic_test(scores[own], variance[np.ix_(own, own)]),
        }
        for term, own in terms.items()
    )


def _score_and_information(fit: CauseFit, by_slot: np.ndarray) -> Sequence[np.ndarray]:
    """The score and the information, with a factor on each event time."""
    if fit.plain_derivatives is not None:
        return fit.plain_derivatives.weighted(by_slot)[1:]
    return [fit.stage(x, by_slot).value for x in (_weighted_score, _weighted_information)]


def time_scale(model: HazardModel, fit: CauseFit, transform: str) -> np.ndarray:
    """g at each of the study's times, standardized over the events, and 0 where there is none.

    As in R, Kaplan–Meier's curve and the ranks ignore weights and strata.
    """
    study = model.study
    mass = study.mass.value * study.pad(study.exposed_to(fit.code), False)
    line, size = study.line, len(study.line.times)
    events = np.bincount(line.exit, mass * (study.event == fit.code), size)
    if np.count_nonzero(events) < 2:
        raise ValueError(f"Cause {fit.cause!r} has one event time, so no effect can drift.")
    g = np.where(events > 0, line.times, 1.0)
    if transform == "km":
        at_risk = at_risk_by_time(line, mass)
        g = 1 - np.cumprod(np.append(1, 1 - events / np.maximum(at_risk, 1))[:-1])
    elif transform == "rank":
        ending = np.bincount(line.exit, mass, size)
        g = np.cumsum(ending) - ending / 2
    elif transform == "log":
        if g.min() <= 0:
            raise ValueError(
                f"Cause {fit.cause!r} has an event at time {g.min():g}, which has no logarithm. "
                'Use transform="rank" or "km".'
            )
        g = np.log(g)
    g = np.where(events > 0, g - np.average(g, weights=events), 0)
    return g / np.sqrt(np.average(g**2, weights=events))


def _expected_events(data: HazardData, params: Array, tally: Tally) -> Array:
    """Each row's expected events, as the derivative in a factor on its risk."""

    def log_risk_totals(factor: Array) -> Array:
        tail = None if tally.tail_weight is None else tally.tail_weight * factor
        scaled = tally._replace(
            weight=tally.weight * factor, event_weight=tally.event_weight * factor, tail_weight=tail
        )
        return tally.events @ log_denominators(risk_sums(data, params, scaled), tally)

    return jax.grad(log_risk_totals)(jnp.ones_like(tally.weight))


def _event_terms(data: HazardData, params: Array, tally: Tally) -> Array:
    """Each row's term in the log-likelihood, if it is an event."""
    sums = risk_sums(data, params, tally)
    return sums.predictor - take(log_denominators(sums, tally), data.sets.last)


def _schoenfeld_by_row(data: HazardData, params: Array, tally: Tally) -> Array:
    return jax.jacfwd(_event_terms, 1)(data, params, tally)


def _weighted_loglik(data: HazardData, params: Array, tally: Tally, by_slot: Array) -> Array:
    return (tally.event_weight * take(by_slot, data.sets.last)) @ _event_terms(data, params, tally)


def _weighted_score(data: HazardData, params: Array, tally: Tally, by_slot: Array) -> Array:
    return jax.grad(_weighted_loglik, 1)(data, params, tally, by_slot)


def _weighted_information(data: HazardData, params: Array, tally: Tally, by_slot: Array) -> Array:
    return -hessian_by_columns(lambda x: _weighted_loglik(data, x, tally, by_slot), params)
