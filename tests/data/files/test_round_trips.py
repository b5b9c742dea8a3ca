"""Any table, saved in any format, is read back as the same study."""

import contextlib
import csv

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcr
from jaxcr.data.tables.dates import as_dates
from tests.support import close

WRITERS = {
    "comma.csv": lambda x, path: x.to_csv(path, index=False),
    "semicolon.csv": lambda x, path: x.to_csv(path, index=False, sep=";", decimal=","),
    "packed.tsv.gz": lambda x, path: x.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "spaces.txt": lambda x, path: x.to_csv(
        path, index=False, sep=" ", na_rep="NA", quoting=csv.QUOTE_NONNUMERIC
    ),
    "a.xlsx": lambda x, path: x.to_excel(path, index=False),
    "a.parquet": lambda x, path: x.to_parquet(path),
    "a.dta": lambda x, path: x.to_stata(path, write_index=False, version=118),
    "a.sav": pyreadstat.write_sav,
    "a.zsav": lambda x, path: pyreadstat.write_sav(x, path, compress=True),
    "v5.xpt": lambda x, path: pyreadstat.write_xport(x, path, file_format_version=5),
    "v8.xpt": pyreadstat.write_xport,
    # rdata writes no dates, so they go as factors.
    "a.rds": lambda x, path: rdata.write_rds(
        path, x.astype({"start": str}).astype({"start": "category", "arm": "category"})
    ),
}
ROWS = st.fixed_dictionaries(
    {
        "time": st.integers(0, 10**7).map(lambda x: x / 100),
        "event": st.integers(0, 2),
        "arm": st.sampled_from(["A", "low dose", "Köln", "a,b", "a;b", 'say "no"', "None", "≥65"]),
        "x": st.just(np.nan) | st.integers(-(10**9), 10**9).map(lambda x: x / 10**5),
        "start": st.dates(pd.Timestamp(1900, 3, 1).date(), pd.Timestamp(2040, 1, 1).date()),
    }
)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@pytest.mark.parametrize("name", WRITERS)
@seeded(15)
@given(rows=st.lists(ROWS, min_size=1, max_size=12))
def test_a_saved_table_comes_back(name, rows, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / name
    table = pd.DataFrame(rows).astype({"start": "datetime64[ns]"})
    WRITERS[name](table, path)
    found = jaxcr.read(path, dates="start", decimal="," if "semicolon" in name else None)
    assert found.columns.tolist() == table.columns.tolist()
    close(found[["time", "event", "x"]], table[["time", "event", "x"]], 1e-10)
    for column in ("arm", "start"):
        assert found[column].tolist() == table[column].tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_saved_cohort_gives_the_same_fit(name, cohort, tmp_path):
    arm = np.where(cohort["a"], "treated", "control")
    table = cohort[["months", "event", "x"]].assign(arm=arm, start=pd.Timestamp(2020, 1, 31))
    WRITERS[name](table, tmp_path / name)
    found, expected = (
        jaxcr.cox("Surv(months, event) ~ x + arm", each).tidy()[["estimate", "std_error"]]
        for each in (jaxcr.read(tmp_path / name), table)
    )
    close(found, expected, 1e-10)


@seeded(60)
@given(
    st.lists(
        st.dates(pd.Timestamp(1900, 1, 1).date(), pd.Timestamp(2100, 1, 1).date()), min_size=1
    ),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y-%m-%d", "%d%b%Y", "%b %d, %Y"]),
)
def test_dates_are_read_rightly_or_are_truly_ambiguous(days, form):
    texts = pd.Series([day.strftime(form) for day in days])
    fits_both = form[:2] != "%Y" and "%m" in form and all(day.day <= 12 for day in days)
    if fits_both and any(day.day != day.month for day in days):
        with pytest.raises(ValueError, match="told apart"):
            as_dates(texts, "d")
    else:
        assert as_dates(texts, "d").dt.date.tolist() == days


PIECES = [
    *(bytes([x]) for x in b',;\t| \n\n\n\r"\\.-1e\0\xff'),
    b"sep=",
    b"NA",
    b"t,e\n",
    b'"a" "b"\n',
]
PIECES += [b"1,5", b"007", b"9" * 30, b"TRUE", b"Total", b"2020-01-31 10:00:00", "é\ufeff".encode()]


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded(300)
@given(pieces=st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_text_gives_a_table_or_a_value_error(pieces, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(b"".join(pieces))
    with contextlib.suppress(ValueError):
        table = jaxcr.read(path)
        assert len(table)
        assert table.columns.is_unique
