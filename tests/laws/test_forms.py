"""The form of a table changes nothing, and nor does the rounding error in its decimals."""

import functools
import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxcr
from tests.laws import grid
from tests.laws.changes import COHORT
from tests.laws.grid import ANALYSES, KEYWORDS, LATE, Study, beside, numbers
from tests.support import close

ZONE = "Europe/Berlin"
_AGE = 40 + COHORT["person"] * 37 % 400 / 10
TABLE = COHORT[["person", "event", "months", "a", "k", "half", "pair"]].assign(
    **COHORT[["x", "z", "w"]].round(2),
    risk=(COHORT["risk"] * 10).round().clip(1, 9) / 10,
    age=_AGE.round(1),
    aged=(_AGE + COHORT["months"]).round(1),
    relapse=COHORT["months"].where(COHORT["event"] == 1),
    # Only where `flag` is true does a gap in `lab` leave its row incomplete.
    lab=(13 + COHORT["person"] % 3 / 10).mask(COHORT["person"].isin([3, 4, 6, 11])),
    flag=COHORT["person"] % 2 == 0,
    visits=COHORT["k"].mask(COHORT["person"] % 7 == 0),
    # Those at midnight in Berlin are a day earlier in UTC.
    seen=pd.Timestamp("2002-12-31", tz=ZONE) + pd.to_timedelta(COHORT["person"] % 3, "D"),
    site=np.where(COHORT["person"] % 5, "north", "south"),
)
COMPUTED = Study(
    TABLE,
    left="Surv(relapse.fillna(aged - age), event)",
    right="I(x + (flag & (lab > 13.1)) + visits.isna() + (seen >= '2003-01-01')"
    " + (site == 'south')) + a",
    new=TABLE.head(4).assign(a=[0, 1, 0, 1]),
)


def singles(rows):
    return rows.astype(dict.fromkeys(rows.select_dtypes("float64"), "float32"))


def shuffled_index(rows):
    """Also with single precision, Python's dates, and columns that nothing could use."""
    odd = {"lists": [[k] for k in range(len(rows))], "complex": 1j, "nothing": None}
    rows = pd.concat([pd.DataFrame(odd, rows.index), singles(rows)], axis=1)
    return rows.astype({"seen": object}).set_axis(rows["person"].to_numpy() * 37 % 101)


def nullable(rows):
    """Under an index of text that repeats."""
    return singles(rows).convert_dtypes().set_axis(rows["site"].to_numpy())


def arrow_columns(rows):
    """Under an index of two levels."""
    table = pyarrow.Table.from_pandas(singles(rows), preserve_index=False)
    index = pd.MultiIndex.from_frame(rows[["site", "k"]], names=["first", "second"])
    return table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(index)


def arrow_table(rows):
    table = pyarrow.Table.from_pandas(singles(rows), preserve_index=False)
    kinds, counts = pyarrow.array([0] * len(rows), "int8"), pyarrow.array(range(len(rows)))
    return table.add_column(0, "union", pyarrow.UnionArray.from_sparse(kinds, [counts]))


def polars_frame(rows):
    long = polars.col("person").cast(polars.Int128)
    return polars.from_pandas(singles(rows)).with_columns(
        polars.col("site").cast(polars.Categorical),
        long=long,
        longer=long * 2**100,
        nested=polars.struct(long),
    )


def masked_arrays(rows):
    def masked(values):
        return np.ma.masked_equal(values.fillna(-999).to_numpy(), -999)

    rows = singles(rows)
    columns = {name: masked(x) if x.hasnans else x.array for name, x in rows.items()}
    return columns | {"visits": columns["visits"].astype(int)}


def results(name, study, *keywords):
    analysis = ANALYSES[name]
    given = {x: KEYWORDS[x] for x in keywords} | {"missing": "drop"} | study.options
    study = replace(study, options={k: x for k, x in given.items() if analysis.takes(k)})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return [x.reset_index(drop=True) for kind in numbers(analysis.run(study)) for x in kind]


def same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (x.drop(columns="row", errors="ignore") for x in (ours, theirs))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-9, atol=1e-9)


@functools.cache
def from_plain_table(name):
    return results(name, replace(COMPUTED, form=lambda x: x.reset_index(drop=True)), "weights")


# All analyses make their columns plain by one function, so these forms take turns, to save time.
IN_TURN = itertools.cycle([shuffled_index, arrow_columns, arrow_table, masked_arrays])


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, form) for name in ANALYSES for form in (nullable, polars_frame, next(IN_TURN))],
)
def test_the_form_of_a_table_changes_nothing(name, form):
    same(results(name, replace(COMPUTED, form=form), "weights"), from_plain_table(name))


def test_the_plain_table_gives_what_pandas_computes():
    d = TABLE[~(TABLE["flag"] & TABLE["lab"].isna())]
    x = d["x"] + (d["flag"] & (d["lab"] > 13.1)) + d["visits"].isna() + (d["site"] == "south")
    by_hand = Study(d.assign(x=x + (d["person"] % 3 > 0))).given(weights="w")
    close(from_plain_table("cox")[0]["estimate"], by_hand.run(jaxcr.cox).coef, 1e-9)


# Times in tenths, and a stratum, a treatment and risks at a threshold that are decimals too.
DECIMALS = ["months", "half", "a", "risk"]
TENTHS = Study(TABLE.assign(months=TABLE["months"] / 10), new=TABLE.head(4).assign(a=[0, 1, 0, 1]))
ASKED = np.array([0.2, 0.6, 1.2])


def with_rounding_error(rows):
    """As sums and differences leave it: above in some rows, and below in others."""
    error = np.where(rows["person"] % 2, 1 + 2e-15, 1 - 2e-15)
    return rows.assign(**{x: rows[x] * error for x in [*DECIMALS, "begin"] if x in rows})


def in_singles(rows):
    return singles(rows.astype(dict.fromkeys(DECIMALS, float)))


def in_tenths(name, monkeypatch, form, asked):
    monkeypatch.setattr(grid, "TIMES", list(asked(ASKED)))
    study = replace(TENTHS, form=form).given(start=asked(np.array([0.1]))[0])
    return results(name, study, *beside(name, "start", LATE))  # whose programs other laws compile


@pytest.mark.parametrize("name", ANALYSES)
def test_decimals_that_are_meant_to_be_equal_are_equal(name, monkeypatch):
    run = functools.partial(in_tenths, name, monkeypatch)
    expected = run(lambda x: x.astype({"a": float}), np.float64)
    same(run(with_rounding_error, lambda x: x * (1 + 1e-15)), expected)
    same(run(in_singles, np.float32), expected)
