"""Notes that a stage passes on to every estimate computed from it."""

from typing import NamedTuple

from jaxcr.engine.stages import Stage, lineage


class Caveat(NamedTuple):
    """A stage declares one in its attribute `caveat`."""

    text: str
    in_bootstrap: str
    shrinks: bool = False  # true of an elastic net, whose estimates get no errors or tests


def caveats_of(stage: Stage) -> list[Caveat]:
    found = (getattr(each, "caveat", None) for each in lineage(stage))
    return list(dict.fromkeys(x for x in found if x is not None))
