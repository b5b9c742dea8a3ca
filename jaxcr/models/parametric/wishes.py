"""The arguments of `parametric`, checked and dealt out to the causes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from jaxcr.core.mixture.families import Distribution, family, is_function_pair
from jaxcr.data.types import Label
from jaxcr.messages import check_whole
from jaxcr.models.parametric.forms import NAMES
from jaxcr.models.parametric.knots import MOST_DF
from jaxcr.models.parametric.users import Hazard
from jaxcr.models.smooth.choices import ByCause, Sides, by_cause
from jaxcr.models.study.study import Study

Dist: TypeAlias = Distribution | Hazard
Knots: TypeAlias = ArrayLike | Mapping[Label, ArrayLike] | None
_WHO_HAS = {
    "scale": "only the mixture's families have one, but for the exponential",
    "shape": 'only "gengamma" and "gompertz" have one',
    "time_varying": 'only "spline" does. In other families, scale= or shape= lets a ratio vary',
    "knots": 'only "spline" has them',
}


class Wish(NamedTuple):
    """What the user asks of one cause. An option that is None keeps its default."""

    code: int
    dist: Dist
    right: str
    df: int
    scale: str | None
    shape: str | None
    time_varying: Sequence[str] | None
    knots: ArrayLike | None

    @property
    def unusable(self) -> list[str]:
        """The options that are given, and that its distribution lacks."""
        usable = _options_of(self.dist)
        return [x for x in _WHO_HAS if self._asdict()[x] is not None and x not in usable]


def read_wishes(
    study: Study,
    cause: Label,
    rights: Mapping[Label, str],
    dists: ByCause[Dist],
    df: ByCause[int],
    knots: Knots,
    time_varying: str | Sequence[str] | None,
    sides: Sides,
) -> list[Wish]:
    """An option that is given for all causes goes to those that can use it."""
    causes = study.outcome.causes
    scales, shapes = (
        [None if x.strip() == "1" else x for x in by_cause(given, name, causes, "1")]
        for name, given in (("scale", sides.scale), ("shape", sides.shape))
    )
    by_label = knots if isinstance(knots, Mapping) else dict.fromkeys(causes, knots)
    each_knots: list[ArrayLike | None] = by_cause(dict(by_label), "knots", causes, None)
    every = zip(
        range(1, len(causes) + 1),
        by_cause(dists, "dists", causes, "spline"),
        by_cause(rights, "by_cause", causes, study.right),
        by_cause(df, "df", causes, 3),
        scales,
        shapes,
        [_read_terms(time_varying)] * len(causes),
        each_knots,
        strict=True,
    )
    wishes = [Wish(*x) for x in every if x[0] in study.outcome.codes(cause)]
    is_for_all = {
        "scale": isinstance(sides.scale, str),
        "shape": isinstance(sides.shape, str),
        "time_varying": True,
        "knots": not isinstance(knots, Mapping),
    }
    for wish in wishes:
        check_whole("df", wish.df, 1)
        if wish.df > MOST_DF:
            raise ValueError(
                f"df can be {MOST_DF} at most, not {wish.df}. Few hazards need over 5."
            )
        for name in wish.unusable:
            if not is_for_all[name] or all(name in x.unusable for x in wishes):
                raise ValueError(
                    f"The hazard of cause {causes[wish.code - 1]!r} takes no {name}=: "
                    f"{_WHO_HAS[name]}. Change dists=, or leave out {name}=."
                )
    return [x._replace(**dict.fromkeys(x.unusable)) for x in wishes]  # type: ignore[arg-type]


def _options_of(dist: Dist) -> Sequence[str]:
    if isinstance(dist, Hazard):
        return ()
    if not (is_function_pair(dist) or (isinstance(dist, str) and dist in (*NAMES, "auto"))):
        raise ValueError(
            f"Unknown distribution {dist!r}. Choose from {', '.join(NAMES)} and auto, or give "
            "jaxcr.Hazard(function, params)."
        )
    own = {"auto": list(_WHO_HAS), "spline": ["knots", "time_varying"], "gompertz": ["shape"]}
    if isinstance(dist, str) and dist in own:
        return own[dist]
    return ["scale", "shape"][: family(dist).n_parameters - 1]


def _read_terms(terms: str | Sequence[str] | None) -> list[str] | None:
    terms = [terms] if isinstance(terms, str) else [] if terms is None else terms
    if not isinstance(terms, list | tuple) or not all(isinstance(x, str) for x in terms):
        raise ValueError(
            'time_varying must be a list of terms, such as ["sex"]. Each gets a spline in time, '
            "with the knots of the baseline."
        )
    return list(terms) or None
