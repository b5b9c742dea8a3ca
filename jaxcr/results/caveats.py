"""What a stage asks to have said of every estimate that rests on it."""

from typing import NamedTuple

from jaxcr.engine.stages import Stage, lineage


class Caveat(NamedTuple):
    """A stage offers one as its `caveat`."""

    text: str
    in_bootstrap: str
    shrinks: bool = False


def caveats_of(stage: Stage) -> list[Caveat]:
    found = (getattr(each, "caveat", None) for each in lineage(stage))
    return list(dict.fromkeys(x for x in found if x is not None))
