"""`likelihood_ratio`, and the checks that one fit is a special case of another."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc

from jaxcr.data.types import Label
from jaxcr.display.layouts import ResultTable
from jaxcr.engine.resampling.sample import same_values
from jaxcr.messages import listing
from jaxcr.models.fits.fit import Fit
from jaxcr.models.hazards.joined import JoinedPart
from jaxcr.models.hazards.model import CauseFit, HazardModel
from jaxcr.models.hazards.result import HazardFit
from jaxcr.models.mixture.layout import Block
from jaxcr.models.mixture.model import MixtureModel
from jaxcr.models.mixture.result import MixtureFit
from jaxcr.models.parametric.nesting import check_nested
from jaxcr.models.parametric.result import ParametricFit
from jaxcr.models.smooth.result import SmoothFit
from jaxcr.models.study.study import Study

_MOST_TIMES = 200  # at which effects that vary smoothly are compared
_ROUNDING = 1e-6


def likelihood_ratio(small: Fit, large: Fit) -> ResultTable:
    """The test that the larger of two nested fits is no better: 2·(ℓ_large − ℓ_small) against χ².

    The fits must have the same rows and outcome, and every model that `small` allows must be one
    that `large` allows. That is checked from their columns, so `age` is nested in `ns(age, 3)`,
    and from any `fixed=` and `common=`, whose free coefficients give the degrees of freedom.
    With weights, clusters or Fine–Gray the statistic is not χ², and the test is refused, as it is
    for a fit that used a prior. `test_terms` serves there.

    Args:
        small: A result of `cox`, `parametric` or `mixture`. Its right side may be `1`.
        large: A result of the same function, with more parameters.

    Returns:
        A DataFrame of `cause, statistic, df, p_value`. Cox fits get a row for each cause that has
        no common coefficient. The row `"all"` covers several causes together, and is the only
        row of the other models.

    Examples:
        >>> import jaxcr
        >>> data = jaxcr.datasets.mgus2()
        >>> small = jaxcr.cox("Surv(time, event) ~ age", data, cause="death")
        >>> large = jaxcr.cox("Surv(time, event) ~ age + sex", data, cause="death")
        >>> jaxcr.likelihood_ratio(small, large)["statistic"].round(2).tolist()
        [32.21]
    """
    if isinstance(small, HazardFit) and isinstance(large, HazardFit):
        _check_comparable(small, large)
        rows = _cox_statistics(small.model, large.model)
    elif isinstance(small, MixtureFit) and isinstance(large, MixtureFit):
        _check_comparable(small, large)
        _check_mixtures_nested(small.model, large.model)
        rows = []
    elif isinstance(small, ParametricFit) and isinstance(large, ParametricFit):
        _check_comparable(small, large)
        check_nested(small, large)
        rows = []
    else:
        raise TypeError(
            "likelihood_ratio takes two results of cox, or two of mixture, or two of parametric."
        )
    if not rows or len(small.causes) > 1:
        extra = large.definition.n_free - small.definition.n_free
        rows.append(("all", 2 * (large.loglik - small.loglik), extra))
    table = pd.DataFrame(rows, columns=["cause", "statistic", "df"])
    if not table["df"].any():
        raise ValueError("These fits are the same model, so there is nothing to test.")
    if (table["statistic"] < -_ROUNDING * max(1, abs(small.loglik))).any():
        raise ValueError(
            "The larger fit has the lower likelihood, so it stopped at a local maximum. Simplify "
            "it, or use its test_terms()."
        )
    table["statistic"] = table["statistic"].clip(lower=0)
    table["p_value"] = chdtrc(table["df"].where(table["df"] > 0), table["statistic"])
    return ResultTable.titled(table, "Likelihood-ratio tests")


def _check_comparable(small: Fit, large: Fit) -> None:
    for fit in (small, large):
        fit._check_likelihood("A likelihood-ratio test")
        if isinstance(fit, SmoothFit) and fit.prior is not None:
            raise ValueError(
                f"A {fit.model.noun} that used a prior is not at the maximum of its likelihood, so "
                "the statistic is not χ². Use test_terms(), or fit both with prior=None."
            )
        if not fit.converged:
            raise ValueError(f"The fit of {fit.study.formula!r} did not converge. Mend it first.")
    if len(small.study.rows.table) != len(large.study.rows.table) or small.n != large.n:
        raise ValueError(
            f"These fits have different rows: {small.n:,} and {large.n:,}. Use one table for both, "
            "and drop incomplete rows from it beforehand."
        )
    if not all(map(same_values, _outcome(small.study), _outcome(large.study))):
        raise ValueError(
            "These fits differ in their rows or their outcome. Use one table, in one order, with "
            "the same left side, censored=, combine=, counts=, start= and clock=."
        )
    if small.causes != large.causes:
        raise ValueError(
            f"These fits cover different causes: {listing(small.causes)} and "
            f"{listing(large.causes)}. Give both the same cause=."
        )
    if small.definition.n_free > large.definition.n_free:
        raise ValueError("The first fit has more parameters. Give the smaller one first.")


def _outcome(study: Study) -> list[np.ndarray | None]:
    outcome = study.outcome
    ends = outcome.interval or (None, None)
    return [outcome.time, outcome.entry, outcome.event, *ends, study.rows.counts]


def _cox_statistics(small: HazardModel, large: HazardModel) -> list[tuple[Label, float, int]]:
    if small.causes[0].likelihood.method != large.causes[0].likelihood.method:
        raise ValueError("These fits treat ties differently. Give both the same ties=.")
    strata = [
        pd.factorize(np.zeros(len(x.study.places)) if x.strata is None else x.strata)[0]
        for x in (small, large)
    ]
    if not np.array_equal(*strata):
        raise ValueError(
            "These fits have different strata, so their partial likelihoods do not compare. Give "
            "both the same strata=."
        )
    rows, maps = [], []
    for first, second in zip(small.causes, large.causes, strict=True):
        maps.append(_check_cox_nested(small, first, large, second, strata[0]))
        if any(isinstance(x.optimum, JoinedPart) for x in (first, second)):
            continue
        gain = first.optimum.ending.loss * first.events - second.optimum.ending.loss * second.events
        rows.append((first.cause, 2 * float(gain), len(second.transform) - len(first.transform)))
    matrix, offset = block_diag(*(x[:, 1:] for x in maps)), np.concatenate([x[:, 0] for x in maps])
    large.constraints.check_met_by(small.constraints, matrix, offset)
    return rows


def _check_cox_nested(
    small: HazardModel, first: CauseFit, large: HazardModel, second: CauseFit, strata: np.ndarray
) -> np.ndarray:
    """Write the small model's offset and terms in the large one's terms, across event times."""
    schedules = [first.schedule, second.schedule]
    sides = [(first.encoder, small.study.rows.table), (second.encoder, large.study.rows.table)]
    designs = [encoder.encode_own(table) for encoder, table in sides]
    offsets = [encoder.offset(table) for encoder, table in sides]
    both = pd.DataFrame(np.column_stack([offsets[0] - offsets[1], *designs]))
    # The R of a QR keeps the columns' inner products, in few rows.
    centred = (both - both.groupby(strata).transform("mean")).to_numpy()
    triangle = np.asarray(np.linalg.qr(centred, "r"))
    outcome = small.study.outcome
    times = np.unique(outcome.time[outcome.event == first.code])
    cuts = np.concatenate([x.cuts for x in schedules])
    picked = np.unique(np.searchsorted(np.sort(cuts), times), return_index=True)[1]
    if any(x.smooth for x in schedules):
        picked = np.union1d(picked, np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))
    own, other = (
        np.vstack([part[:, x.columns] * row for row in x.multipliers(times[picked])])
        for x, part in zip(
            schedules, np.hsplit(triangle[:, 1:], [designs[0].shape[1]]), strict=True
        )
    )
    own = np.column_stack([np.tile(triangle[:, 0], len(picked)), own])
    return _check_spanned(own, ["offset", *schedules[0].names], other, f"for cause {first.cause!r}")


def _check_mixtures_nested(small: MixtureModel, large: MixtureModel) -> None:
    pairs = list(zip(small.layout.families, large.layout.families, strict=True))
    for cause, (own, other) in zip(small.names, pairs, strict=True):
        if not own.is_special_case_of(other):
            raise ValueError(
                f"These fits are not nested: for cause {cause!r}, {own.name} is no special case of "
                f"{other.name}. Compare their aic."
            )
    blocks = {(x.cause, x.parameter): x for x in small.layout.blocks}
    matrices, offsets = [], []
    for block in large.layout.blocks:
        (family, wider), match = pairs[block.cause], blocks.get((block.cause, block.parameter))
        (columns, names), theirs = _regression(small, match), _regression(large, block)[0]
        where = f"in the {block.parameter} of cause {small.names[block.cause]!r}"
        # A gamma's shape equals its scale, which is not linear in any covariate.
        if block.parameter == "log_scale" and family.ties_shape_to_scale and family != wider:
            _check_spanned(columns - columns.mean(0), names, theirs[:, :0], where)
        columns[:, 0] -= theirs[:, 0]
        centres = columns.mean(0), theirs[:, 1:].mean(0)
        slopes = _check_spanned(columns - centres[0], names, theirs[:, 1:] - centres[1], where)
        mapped = np.vstack([centres[0] - centres[1] @ slopes, slopes])
        if match is None and block.parameter == "shape" and (rule := family.shape_rule):
            is_constant = not rule.is_sigma or family.n_parameters == 1
            mapped[0, 0] += rule.at_unit_scale if is_constant else np.nan
        offsets.append(mapped[:, 0])
        intercept = np.eye(len(mapped), int(match is not None))
        matrices.append(np.hstack([intercept, mapped[:, 1:]]))
    large.constraints.check_met_by(small.constraints, block_diag(*matrices), np.hstack(offsets))


def _regression(model: MixtureModel, block: Block | None) -> tuple[np.ndarray, list[str]]:
    """Its offset and its terms in every row, and their names."""
    table = model.study.rows.table
    if block is None:
        return np.zeros((len(table), 1)), ["offset"]
    encoder = model.encoders[block.design]
    factor = model.offsets.get(block.start + 1 + len(encoder.columns), 0)
    columns = np.column_stack([factor * encoder.offset(table), encoder.encode_own(table)])
    return columns, ["offset", *encoder.columns]


def _check_spanned(own: np.ndarray, names: list[str], other: np.ndarray, where: str) -> np.ndarray:
    """Return the matrix that turns the columns of `other` into those of `own`."""
    basis, triangle = np.linalg.qr(other)
    left = np.linalg.norm(own - basis @ (basis.T @ own), axis=0)
    if (lacking := left > _ROUNDING * np.linalg.norm(own, axis=0)).any():
        raise ValueError(
            f"These fits are not nested: the larger lacks {listing(np.array(names)[lacking])} "
            f"{where}. Add it there, or compare their aic."
        )
    # What is only rounding must be 0, or it would seem to break a constraint.
    sizes = np.linalg.norm(other, axis=0)
    shares = np.linalg.lstsq(triangle / sizes, basis.T @ own)[0]
    return shares * (np.abs(shares) > _ROUNDING * np.linalg.norm(own, axis=0)) / sizes[:, None]
