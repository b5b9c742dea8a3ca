"""Laws 1 and 2: changes to a study that must change no result."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import optax
import pandas as pd
import pytest

from tests.laws.grid import ANALYSES, KEYWORDS, LATE, SPLIT, Study, beside, numbers, parameters
from tests.support import REFERENCE

# So few that repeated, doubled and split rows all share one padded shape. Months are heavily tied.
COHORT = pd.read_csv(REFERENCE / "cohort.csv").head(100)
COHORT = COHORT.assign(
    person=range(100),
    event=COHORT["event"].clip(upper=2),
    half=COHORT["centre"] % 2,
    risk=1 / (1 + np.exp(1 - COHORT["x"].round())),
    start=0.0,
    one=1,
).set_axis(range(500, 400, -1))


def entering(s, start=None):
    s = replace(s, left="Surv(start, months, event)")
    return s if start is None else s.assign(start=s.data[start].astype(float))


def split(s, cuts=(3, 6.5)):
    """At an event time and between two, for most of the rows that span them."""
    rows = s.data.astype({"months": float})
    for cut in cuts:
        spans = (rows["start"] < cut) & (cut < rows["months"]) & (rows["person"] % 4 > 0)
        early, late = rows[spans].assign(months=cut, event=0), rows[spans].assign(start=cut)
        rows = pd.concat([late, rows[~spans], early], ignore_index=True)
    return entering(s.with_rows(rows))


def repeated(s):
    rows = s.data.loc[s.data.index.repeat(s.data["k"])]
    copy = rows.groupby(level=0).cumcount().to_numpy()
    rows = rows.reset_index(drop=True).assign(subject=lambda d: d["person"] + 1000 * copy)
    return s.with_rows(rows).given(**{"id": "subject"} if "id" in s.options else {})


def doubled(s):
    copies = [s.data.assign(copy=k, person=s.data["person"] + 1000 * k) for k in (0, 1)]
    return s.with_rows(pd.concat(copies, ignore_index=True))


def with_strays(s, **columns):
    """Five more people, unlike the rest, who must be left out."""
    strays = s.data.head(5).assign(person=range(-5, 0), start=0.0, months=99, event=1, x=9.0)
    strays = strays.assign(**columns).set_axis(range(-5, 0))
    return s.with_rows(pd.concat([strays, s.data]))


def relabelled(s, label, labels):
    """One label of the event becomes two."""
    event = s.data["event"]
    return s.assign(event=event.mask(event == label, np.where(s.data["z"] > 0, *labels)))


def backwards(s, column):
    return s.data[column].iloc[::-1]


def in_one_piece(s):
    """These go together because each alone would be another set of programs to compile."""
    neutral = {x: "one" for x in ("strata", "censoring_groups") if x in s.keywords}
    return entering(replace(s, options=neutral | s.options))


def cut_by_hand(s):
    rows = s.data[s.data["months"] > 1]
    return entering(s.with_rows(rows.assign(start=rows["start"].clip(lower=1))))


def in_periods(s):
    return s.given(time_varying={"a": [4]})


def unchanged(s):
    return s


class Law(NamedTuple):
    about: tuple[str, ...]  # the keywords and designs that it uses
    change: Callable[[Study], Study]
    before: Callable[[Study], Study] = unchanged  # what the changed study is compared with
    makes_robust: bool = False
    apart: tuple[str, ...] = ()  # keywords that it is not tried beside
    exempt: tuple[str, ...] = ()  # analyses, each for the reason in the comment above the law
    is_of_reading: bool = False  # if so, every route gets the same arrays, and one is enough


def keyword(name, value, **rest):
    return Law((name,), lambda s: s.given(**{name: value}), **rest)


def between(name, before, change, **rest):
    return Law((name,), change, lambda s: s.given(**{name: before}), **rest)


ALL = (*KEYWORDS, LATE)
LAWS = {
    # 1. A neutral option changes nothing.
    "weights of 1": keyword("weights", "one", makes_robust=True),
    "counts of 1": keyword("counts", "one"),
    "a cluster for each person": keyword("cluster", "person", makes_robust=True, apart=("counts",)),
    "an id for each row": keyword("id", "person"),
    # With delayed entry, a start also chooses whom standardize averages over.
    "a start at 0": keyword("start", 0, apart=ALL),
    # Without a start, some refuse entries at 1 and smooth risks run from 0. test_start.py
    # has those. The weights of iptw are from the whole table.
    "rows cut by hand": Law(
        ("start",),
        lambda s: s.given(start=1),
        cut_by_hand,
        apart=(LATE,),
        exempt=(
            "iptw",
            "mixture",
            "parametric",
            *(k for k, x in ANALYSES.items() if LATE in x.refuses),
        ),
    ),
    "rows that end by the start": between(
        "start", 1, lambda s: with_strays(s, months=1, z=np.nan).given(start=1), exempt=("iptw",)
    ),
    "entry at 0, one stratum and one censoring group": Law((LATE,), in_one_piece, apart=ALL),
    # The law above has Fine–Gray's.
    "one censoring group": keyword(
        "censoring_groups", "one", apart=ALL, exempt=("fine_gray", "lasso")
    ),
    # Its default is a curve within each treatment, which no model of the copy gives.
    "censoring by the copy": Law(
        ("censoring",),
        lambda s: doubled(s).given(censoring="copy"),
        doubled,
        exempt=("doubly_robust",),
    ),
    "each reason by the copy": Law(
        ("censoring", "censored"),
        lambda s: relabelled(doubled(s), 0, [8, 9]).given(censored=[8, 9], censoring={9: "copy"}),
        doubled,
        apart=ALL,
        exempt=("doubly_robust",),
    ),
    "censoring by the copy too": Law(
        ("censoring",),
        lambda s: doubled(s).given(censoring="z + copy"),
        lambda s: doubled(s).given(censoring="z"),
        apart=ALL,
    ),
    "weights of 0": between("weights", "w", lambda s: with_strays(s, w=0).given(weights="w")),
    "counts of 0": between("counts", "k", lambda s: with_strays(s, k=0).given(counts="k")),
    # Table 1 and rates give the sums of the weights.
    "the weights' scale": between(
        "weights", "w", lambda s: s.given(weights=s.data["w"] / 50), exempt=("describe", "rates")
    ),
    "dropped rows": Law(
        ("missing",), lambda s: with_strays(s, a=np.nan, risk=np.nan).given(missing="drop")
    ),
    "labels for censored": Law(
        ("censored",), lambda s: relabelled(s, 0, [8, 9]).given(censored=[8, 9]), is_of_reading=True
    ),
    "combined labels": Law(
        ("combine",),
        lambda s: relabelled(s, 2, [8, 9]).given(combine={2: [8, 9]}),
        is_of_reading=True,
    ),
    "another solver": keyword("optimizer", optax.lbfgs(), apart=ALL),
    # Firth's penalty takes no common=.
    "a cause's own terms that are the formula's": Law(
        ("by_cause", "common"),
        lambda s: s.given(by_cause={2: s.right}, common=[]),
        apart=ALL,
        exempt=("firth",),
    ),
    "nothing fixed, no prior, and no terms on a scale or a shape": Law(
        ("fixed", "prior", "dists", "scale", "shape"),
        lambda s: s.given(fixed={}, prior=None, scale={1: "1"}, shape={1: "1"}),
        apart=ALL,
    ),
    "more competing causes": between(
        "cause", 1, lambda s: relabelled(s, 2, [8, 9]).given(cause=1), apart=ALL
    ),
    # 2. Nor does the arrangement of the rows.
    "shuffled rows": Law((), lambda s: s.with_rows(s.data.sample(frac=1, random_state=1))),
    "repeated rows": between("counts", "k", repeated),
    "split rows": Law((SPLIT, "id"), lambda s: split(in_one_piece(s)).given(id="person")),
    # iptw takes no cluster, so its rows need an id. test_remedies.py has the warning.
    "split rows in clusters": Law(
        (SPLIT, "id", "cluster"),
        lambda s: split(in_one_piece(s)).given(cluster="person"),
        lambda s: s.given(cluster="person"),
        exempt=("iptw",),
    ),
    "split rows in periods": Law(
        (SPLIT, "id", "time_varying"),
        lambda s: in_periods(split(s)).given(id="person"),
        in_periods,
        apart=ALL,
    ),
    "weights by label": between(
        "weights", "w", lambda s: s.given(weights=backwards(s, "w")), is_of_reading=True
    ),
    "counts by label": between(
        "counts", "k", lambda s: s.given(counts=backwards(s, "k")), is_of_reading=True
    ),
}


def study_with(others):
    s = Study(COHORT).given(**{x: KEYWORDS[x] for x in others if x in KEYWORDS})
    if LATE in others:
        s = entering(s, "entry_months")
    return s


@functools.cache
def answer(name, others, change):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        warnings.filterwarnings("error", "Nobody is left")
        keywords = set(filter(ANALYSES[name].takes, KEYWORDS))
        return numbers(ANALYSES[name].run(change(replace(study_with(others), keywords=keywords))))


def cells(is_wanted):
    """Each law that an analysis's keywords allow: alone, and with all its others at once."""
    found = [
        pytest.param(name, law, others, id=f"{name}-{title}-{'together' if others else 'alone'}")
        for name, analysis in ANALYSES.items()
        for title, law in LAWS.items()
        if is_wanted(analysis) and name not in law.exempt and all(map(analysis.takes, law.about))
        for others in dict.fromkeys([(), beside(name, *law.about, *law.apart)][law.is_of_reading :])
    ]
    return pytest.mark.parametrize(("name", "law", "others"), found)


def is_regression(analysis):
    return "optimizer" in parameters(analysis.function)


def check(name, law, others):
    expected, found = (answer(name, others, x) for x in (law.before, law.change))
    is_other_error = law.makes_robust and ANALYSES[name].is_model_based
    for kind in range(1 if is_other_error else 2):
        for ours, theirs in zip(found[kind], expected[kind], strict=True):
            pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-6, atol=1e-7)
