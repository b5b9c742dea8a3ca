"""A warning for stays in several states that are analysed as if all were in one."""

import numpy as np

from jaxcr.data.types import Label
from jaxcr.display import sentences
from jaxcr.display.notes import Notes
from jaxcr.messages import listing
from jaxcr.models.study.study import Study


def warn_of_states(study: Study, cause: Label, remedy: str) -> Notes:
    """Warn if rows count as at risk of a cause that their subject has had, and none has twice.

    `cause` is the one analysed, or None for all.
    """
    _, outcome, histories = study.follow_up if study.cut is None else study.cut.whole
    if histories is None or study.states is not None:
        return ()
    analysed = [study.outcome.causes[code - 1] for code in study.outcome.codes(cause)]
    passed = outcome.event[histories.previous[histories.follows_event(outcome)]]
    once = [
        label
        for code, label in enumerate(outcome.causes, 1)
        if label in analysed
        and code in passed
        and np.bincount(histories.subject, outcome.event == code).max() == 1
    ]
    if not once:
        return ()
    message = (
        f"Follow-up goes on after {listing(once)}, which no subject has twice, yet the later rows "
        f"count as at risk of it. If it is a change of state, {remedy}"
    )
    return (sentences.warned(message),)
