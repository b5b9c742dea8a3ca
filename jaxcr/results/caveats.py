"""Notes that a stage passes on to every estimate computed from it."""

from typing import NamedTuple, TypeVar

from jaxcr.engine.stages import Stage, lineage

AnyStage = TypeVar("AnyStage", bound=Stage)


class Caveat(NamedTuple):
    """A stage declares one in its attribute `caveat`."""

    text: str
    in_bootstrap: str
    shrinks: bool = False  # true of an elastic net, whose estimates get no errors or tests
    warns: bool = True  # whether a bootstrap also warns of it, unless it shrinks


def assuming(stage: AnyStage, assumption: str) -> AnyStage:
    """Mark a new stage with what its causal reading assumes, if that is anything."""
    if assumption:
        vars(stage)["caveat"] = Caveat(text=assumption, in_bootstrap=assumption, warns=False)
    return stage


def caveats_of(stage: Stage) -> list[Caveat]:
    found = (getattr(each, "caveat", None) for each in lineage(stage))
    return list(dict.fromkeys(x for x in found if x is not None))
