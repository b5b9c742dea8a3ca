"""The time origin of risks under delayed entry, and a warning if early risk sets are small."""

import numpy as np

from jaxcr.messages import warn
from jaxcr.models.study.study import Study

_ENOUGH_AT_RISK = 10
_NOTABLE_SHARE = 0.05  # of the whole span of follow-up


def origin_notes(
    study: Study, groups: np.ndarray | None = None, asked: np.ndarray | None = None
) -> tuple[str, ...]:
    """Name the origin of risks, and warn if few were at risk near it.

    `groups` codes the rows' separate risk sets. Only the groups in `asked` are checked.
    """
    line = study.line
    if line.entry is None:
        return ()
    origin, notes = line.times[0], []
    if origin > 0:
        notes.append(f"Risks run from time {origin:g}, the first entry, for those event-free then.")
    groups = np.zeros(len(study.places), int) if groups is None else groups
    enough = _rank_of_enough(study, groups)
    is_thin = line.times[enough] - origin > _NOTABLE_SHARE * (line.times[-1] - origin)
    is_early = (study.outcome.event > 0) & (line.exit[study.places] <= enough[groups])
    is_thin[groups[is_early]] = True
    chosen = slice(None) if asked is None else asked
    if is_thin[chosen].any():
        time, whose = line.times[enough[chosen].max()], " in some group" * (len(enough) > 1)
        notes.append(
            f"Few were at risk{whose} between time {origin:g} and {time:g}, and every risk rests "
            f"on them. {later_origin(time)}"
        )
        warn(notes[-1])
    return tuple(notes)


def later_origin(time: float) -> str:
    return (
        f"For risks from time {time:g}, drop the rows that end by then, and raise every earlier "
        "entry to it."
    )


def _rank_of_enough(study: Study, groups: np.ndarray) -> np.ndarray:
    """For each group, the rank of the first time with ten at risk, or half its peak if fewer."""
    line, counts = study.line, study.frequencies
    assert line.entry is not None
    ranks = np.concatenate([line.entry[study.places], line.exit[study.places]])
    keys, place = np.unique(np.tile(groups, 2) * len(line.times) + ranks, return_inverse=True)
    # Each group's entries and exits sum to 0, so one running sum serves all groups.
    at_risk = np.cumsum(np.bincount(place, np.concatenate([counts, -counts])))
    group, rank = np.divmod(keys, len(line.times))
    most = np.maximum.reduceat(at_risk, np.flatnonzero(np.diff(group, prepend=-1)))
    is_enough = at_risk >= np.minimum(_ENOUGH_AT_RISK, most / 2)[group]
    return rank[is_enough][np.unique(group[is_enough], return_index=True)[1]]
