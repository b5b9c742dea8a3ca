"""Notes that a stage passes on to every estimate computed from it."""

from typing import TypeVar

from jaxcr.display.notes import Note, Notes, added
from jaxcr.engine.stages import Stage, lineage

AnyStage = TypeVar("AnyStage", bound=Stage)


def with_caveats(stage: AnyStage, *notes: Note) -> AnyStage:
    """Mark a new stage with more notes, such as what its causal reading assumes."""
    stage.caveats = added(stage.caveats, *notes)
    return stage


def caveats_of(stage: Stage) -> Notes:
    """A stage's notes add to those of all its parents, and replace any of their own kind."""
    found: dict[Stage, Notes] = {}
    for each in lineage(stage):
        found[each] = added((x for parent in each.parents for x in found[parent]), *each.caveats)
    return found[stage]
