"""The grid is whole: a cell that no law covers is refused, with its reason."""

import inspect
import re
from collections import Counter
from dataclasses import replace

import pytest

import jaxcr
from tests import manual
from tests.laws.changes import COHORT, LAWS, entering, split
from tests.laws.grid import (
    ANALYSES,
    KEYWORDS,
    LATE,
    NOT_ANALYSES,
    SPLIT,
    Study,
    keyword_table,
    keywords_of,
    parameters,
)
from tests.laws.test_truth import TRUTHS
from tests.support import ROOT

FUNCTIONS = {x.function.__name__: x.function for x in ANALYSES.values()}


def test_every_public_analysis_and_shared_keyword_is_in_the_grid():
    public = {x for x in jaxcr.__all__ if inspect.isfunction(getattr(jaxcr, x))}
    assert public == FUNCTIONS.keys() | NOT_ANALYSES
    assert TRUTHS.keys() == ANALYSES.keys()
    uses = Counter(x for function in FUNCTIONS.values() for x in keywords_of(function))
    # Unrelated arguments that two functions happen to name alike.
    assert {x for x, count in uses.items() if count > 1} - {"labels", "seed"} == KEYWORDS.keys()
    # Two analyses have a penalty, and two have states. Strata are in the law of entry at 0.
    tried = {x for law in LAWS.values() for x in law.about} | {"penalty", "state", "strata"}
    assert KEYWORDS.keys() <= tried


def test_the_manual_says_which_function_takes_which_keyword():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert manual.KEYWORD_TABLE.findall(page) == [keyword_table()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_keyword_that_it_lacks_is_refused_with_advice_that_it_can_follow(name):
    function = FUNCTIONS[name]
    every = inspect.signature(function).parameters.values()
    required = {x.name: None for x in every if x.default is x.empty and x.kind != x.VAR_KEYWORD}
    for keyword in KEYWORDS.keys() - parameters(function):
        start = f"{name} does not take {keyword}=: "
        with pytest.raises(TypeError, match=start + r"\w+ \w+") as caught:
            function(**required, **{keyword: 1})
        reason = str(caught.value).removeprefix(start)
        assert set(re.findall(r"(\w+)=", reason)) <= parameters(function), reason
        assert "formula" not in reason or "formula" in parameters(function), reason
        if reason.startswith("only"):
            takers = {x for x, each in FUNCTIONS.items() if keyword in parameters(each)}
            assert set(re.findall(r"\w+", reason)) & FUNCTIONS.keys() == takers


@pytest.mark.parametrize("name", [x for x, each in ANALYSES.items() if all(each.refuses.values())])
def test_follow_up_that_it_cannot_take_is_refused(name):
    analysis, whole = ANALYSES[name], Study(COHORT)
    designs = {LATE: entering(whole, "entry_months"), SPLIT: split(whole).given(cluster="person")}
    for design, reason in analysis.refuses.items():
        study = (
            designs[design] if analysis.takes("cluster") else replace(designs[design], options={})
        )
        with pytest.raises(ValueError, match=reason):
            analysis.run(study)
    if analysis.function is not jaxcr.mixture:
        with pytest.raises(ValueError, match=r"(?i)interval"):
            analysis.run(replace(whole, left="Interval(start, months, event)"))
