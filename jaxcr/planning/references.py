"""What each data set's comparisons are against, which moves where it lacks the usual level."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from jaxcr.data.formulas.design import Encoder
from jaxcr.data.types import Label
from jaxcr.models.hazards.result import HazardFit
from jaxcr.results.bootstrap import Bootstrap
from jaxcr.results.estimates import Estimates, inside_of


class ReferenceLevel(NamedTuple):
    cause: Label  # whose estimates rest on it, or None for all
    factor: str
    against: tuple[Label, ...]  # one level, or all under a coding such as Sum
    others: tuple[Label, ...]


def references_of(result: Estimates | Bootstrap) -> Iterator[ReferenceLevel]:
    definition, terms = inside_of(result)
    labels, against = definition.labels, definition.against
    if isinstance(result, HazardFit):
        for fit in result.model.causes:
            yield from _of_factors(fit.cause, [fit.encoder])
    elif terms:
        yield from _of_factors(None, terms.encoders)
    elif "group" in labels and not isinstance(against, Mapping) and against != "":
        yield ReferenceLevel(None, "group", (against,), tuple(labels["group"].unique()))


def _of_factors(cause: Label, encoders: list[Encoder]) -> Iterator[ReferenceLevel]:
    for factor in (x for encoder in encoders for x in encoder.factors.values()):
        if factor.levels and factor.reduced:
            sources = (x.source for x in factor.reduced)
            coded = tuple(factor.levels[x] for x in sources if isinstance(x, int))
            rest = tuple(x for x in factor.levels if x not in coded)
            yield ReferenceLevel(cause, factor.name, rest, coded)


def displaced(found: Iterable[ReferenceLevel]) -> set[ReferenceLevel]:
    """Those of one method's references that are not the study's.

    That is the commonest of the levels that never give way to another, since most data sets may
    lack it.
    """
    alike: defaultdict[tuple[Label, str], Counter[ReferenceLevel]] = defaultdict(Counter)
    for each in found:
        alike[each.cause, each.factor][each] += 1
    wrong: set[ReferenceLevel] = set()
    for counts in alike.values():
        compared = {(level,) for x in counts for level in x.others}
        usual = next((x for x, _ in counts.most_common() if x.against not in compared), None)
        wrong.update(x for x in counts if usual is None or x.against != usual.against)
    return wrong
