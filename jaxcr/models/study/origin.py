"""The time origin of risks under delayed entry, and a warning if early risk sets are small."""

import numpy as np

from jaxcr.core.at_risk.timeline import rank_through
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.messages import warn
from jaxcr.models.study.start import is_after, later_origin
from jaxcr.models.study.study import Study

_ENOUGH_AT_RISK = 10
_NOTABLE_SHARE = 0.05  # of the whole span of follow-up


def origin_notes(
    study: Study,
    groups: np.ndarray | None = None,
    asked: np.ndarray | None = None,
    start: float | None = None,
) -> Notes:
    """Name the origin of risks, unless it was chosen, and warn if few were at risk near it.

    `groups` codes the rows' separate risk sets. Only the groups in `asked` are checked. `start` is
    that of a prediction.
    """
    line, start = study.line, study.start if start is None else start
    if line.entry is None or (start is not None and not is_after(line.times[-1], start)):
        return ()
    origin, notes = line.times[0] if start is None else start, []
    if is_after(line.times[0], start or 0):
        values = {"start": start, "entry": line.times[0], "has_states": study.states is not None}
        notes.append(sentences.FIRST_ENTRY(is_asked=start is not None, **values))
        if start is not None:
            warn(f"{notes[0]} {later_origin(line.times[0])}")
            origin = line.times[0]
    groups = np.zeros(len(study.places), int) if groups is None else groups
    first, exits = int(rank_through(line.times, np.array(origin))), line.exit[study.places]
    enough = _rank_of_enough(study, groups, first)
    is_thin = line.times[enough] - origin > _NOTABLE_SHARE * (line.times[-1] - origin)
    is_early = (study.outcome.event > 0) & (exits > first) & (exits <= enough[groups])
    is_thin[groups[is_early]] = True
    chosen = slice(None) if asked is None else asked
    if is_thin[chosen].any():
        whose = f" in some group{' or state' * (study.states is not None)}" * (len(enough) > 1)
        time = line.times[enough[chosen].max()]
        message = (
            f"Few were at risk{whose} between time {origin:g} and {time:g}, and every risk rests "
            f"on them. {later_origin(time)}"
        )
        notes.append(sentences.warned(message))
    return tuple(notes)


def _rank_of_enough(study: Study, groups: np.ndarray, first: int) -> np.ndarray:
    """For each group, the first rank from `first` with ten at risk, or half its peak if fewer."""
    line, counts = study.line, study.frequencies
    assert line.entry is not None
    ranks = np.maximum(np.concatenate([line.entry[study.places], line.exit[study.places]]), first)
    keys, place = np.unique(np.tile(groups, 2) * len(line.times) + ranks, return_inverse=True)
    # Each group's entries and exits sum to 0, so one running sum serves all groups.
    at_risk = np.cumsum(np.bincount(place, np.concatenate([counts, -counts])))
    group, rank = np.divmod(keys, len(line.times))
    most = np.maximum.reduceat(at_risk, np.flatnonzero(np.diff(group, prepend=-1)))
    is_enough = at_risk >= np.minimum(_ENOUGH_AT_RISK, most / 2)[group]
    return rank[is_enough][np.unique(group[is_enough], return_index=True)[1]]
