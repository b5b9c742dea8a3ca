"""`elastic_net`: what the user asks of that penalty."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from jaxcr.messages import check_whole


@dataclass(frozen=True, kw_only=True)
class ElasticNet:
    """The checked arguments of `elastic_net`."""

    strength: float | None  # None to cross-validate
    l1: float
    keep: tuple[str, ...]
    folds: int
    seed: int

    @property
    def name(self) -> str:
        return {1.0: "lasso", 0.0: "ridge"}.get(self.l1, "elastic net")


def elastic_net(
    strength: float | str = "cv",
    *,
    l1: float = 1.0,
    keep: str | Iterable[str] = (),
    folds: int = 10,
    seed: int = 0,
) -> ElasticNet:
    """A `penalty=` for `cox` and `fine_gray`, which shrinks effects and sets some to exactly 0.

    The fit minimises −loglik/n + strength·Σ(l1·|b| + (1 − l1)·b²/2), where b are the coefficients
    of the columns scaled to unit deviation (Zou and Hastie 2005). `strength` and `l1` are glmnet's
    `lambda` and `alpha`. There may be more columns than rows.

    Args:
        strength: A positive number, or `"cv"` for the one, for each cause, with the least
            cross-validated deviance. `fit.path` is the table of that search.
        l1: The lasso's share of the penalty, from 0 (ridge) to 1 (lasso).
        keep: Terms, or single coefficients, to leave unpenalised.
        folds: How many folds `"cv"` uses. Clusters and subjects stay whole.
        seed: Fixes the folds.

    Returns:
        The penalty.

    Examples:
        >>> import jaxcr
        >>> data, lasso = jaxcr.datasets.mgus2(), jaxcr.elastic_net(0.15)
        >>> fit = jaxcr.cox("Surv(time, event) ~ age + sex", data, cause="death", penalty=lasso)
        >>> fit.coef.round(4).to_dict()
        {'age': 0.0332, 'sex[T.M]': 0.0}
    """
    is_tuned = isinstance(strength, str) and strength == "cv"
    if not (is_tuned or 0 < _number(strength) < np.inf):
        raise ValueError(
            f'strength must be "cv" or one positive number, not {strength!r}. For no penalty, '
            "leave out penalty=."
        )
    if not 0 <= _number(l1) <= 1:
        raise ValueError(f"l1 must be a number from 0 (ridge) to 1 (lasso), not {l1!r}.")
    check_whole("folds", folds, 2)
    check_whole("seed", seed, 0)
    names = tuple(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else (keep,)
    if not all(isinstance(x, str) for x in names):
        raise ValueError(f'keep must name terms of the formula, as in ["age"], not {keep!r}.')
    return ElasticNet(
        strength=None if is_tuned else _number(strength),
        l1=_number(l1),
        keep=names,
        folds=int(folds),
        seed=int(seed),
    )


def _number(value: object) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
