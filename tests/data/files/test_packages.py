"""Statistical packages' files, compressed files and `dates=`."""

import bz2
import gzip
import lzma
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

import jaxcr
from jaxcr.data.files import limits
from tests.support import REFERENCE, study_file

FILES = REFERENCE / "files"
PLAIN = pd.read_csv(FILES / "r.csv", index_col=0, parse_dates=["start", "end"])
SIMULATED = pd.read_stata(FILES / "event.dta", convert_categoricals=False)
# What files.R writes.
KINDS = pd.DataFrame(
    {
        "day": pd.to_datetime(["2020-12-31", None, "1955-03-04"]),
        "moment": pd.to_datetime(["2020-12-31 15:04:05", None, "1955-03-04 00:00:01"]),
        "site": ["Köln", None, 'St "A", B'],
        "count": [1, None, 3],
    }
)
pytestmark = pytest.mark.filterwarnings("error:(?!Columns of lists):UserWarning")


def cells(column):
    return [None if pd.isna(x) else x for x in column]


def same_values(table, expected):
    for name, column in expected.items():
        wanted = cells(column)
        if pd.Series(column).dtype.kind == "f":  # the transport format has fewer bits
            wanted = pytest.approx(wanted, abs=1e-12)
        assert cells(table[name]) == wanted, name


@pytest.fixture
def without_extra(monkeypatch):
    for name in ("pyreadstat", "rdata"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.fixture(params=["with the extra", "without it"])
def either_way(request):
    if request.param == "without it":
        request.getfixturevalue("without_extra")


@pytest.mark.parametrize("name", ["r.sav", "r.rds", "r.csv.gz", "table_default.txt"])
def test_what_r_saves_is_the_same_table(name):
    is_text = name not in ("r.sav", "r.rds")
    table = jaxcr.read(FILES / name, dates=is_text)
    same_values(table, PLAIN.astype({"smoker": int}) if name == "r.sav" else PLAIN)
    if not is_text:
        assert table["arm"].cat.categories.tolist() == ["Placebo", "Low dose", "High dose"]


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt", "rds", "txt"])
def test_dates_text_and_missing_values_in_each_package(suffix):
    table = jaxcr.read(FILES / f"kinds.{suffix}", dates=suffix == "txt")
    same_values(table, KINDS)
    if suffix in ("dta", "sav", "rds"):
        assert cells(table["arm"]) == ["high", None, "low"]
        assert table["arm"].cat.categories.tolist() == ["low", "high"]
        assert cells(jaxcr.read(FILES / f"kinds.{suffix}", labels=False)["arm"]) == [2, None, 1]
    if suffix in ("sav", "rds"):
        assert cells(table["age"]) == [50, None, 60]


def test_the_columns_of_r():
    with pytest.warns(UserWarning, match="left out: 'outcome'"):
        table = jaxcr.read(FILES / "kinds.rds")
    assert table["stage"].dtype == pd.CategoricalDtype(["c", "unused", "b"], ordered=True)
    expected = {
        "stage": ["b", None, "c"],
        "flag": [True, None, False],
        "weeks": [1.5, None, 3],
        "scaled": [-1, 0, 1],
        "code": ["10", "2.5", "3"],
        "named": [1, None, 3],
    }
    same_values(table, expected)


def test_a_workspace_offers_its_tables():
    with pytest.raises(ValueError, match=r"several tables: 'd', 'other'. Choose one with sheet="):
        jaxcr.read(FILES / "workspace.RData")
    same_values(jaxcr.read(FILES / "workspace.RData", sheet="d"), KINDS)


def test_sas_transport_keeps_every_row(either_way):
    table = jaxcr.read(FILES / "short.xpt")
    same_values(table, SIMULATED[["time", "event"]])
    same_values(jaxcr.read(FILES / "kinds.xpt"), KINDS)


def test_a_transport_library_offers_its_tables(either_way):
    with pytest.raises(ValueError, match=r"several tables: 'A', 'B'. Choose one with sheet="):
        jaxcr.read(FILES / "library.xpt")
    same_values(jaxcr.read(FILES / "library.xpt", sheet="a"), SIMULATED)
    assert jaxcr.read(FILES / "library.xpt", sheet="B").shape == (50, 3)


def test_version_8_of_the_transport_format():
    same_values(jaxcr.read(FILES / "v8.xpt"), SIMULATED)


@pytest.mark.parametrize(
    ("name", "rows"), [("all_rand_normal_with_deleted2", 32), ("data_page_with_deleted", 997)]
)
def test_deleted_sas_rows_stay_deleted(name, rows, request):
    path = study_file(f"files/{name}.sas7bdat")
    assert len(jaxcr.read(path)) == rows
    request.getfixturevalue("without_extra")
    with pytest.raises(ImportError, match=r"deleted rows.*pip install"):
        jaxcr.read(path)


@pytest.mark.parametrize("name", ["v8.xpt", "dup.dta", "r.sav", "r.rds"])
def test_what_needs_the_extra_says_so(name, without_extra):
    with pytest.raises(ImportError, match=r'pip install "jaxcr\[stats\]"'):
        jaxcr.read(FILES / name)


def test_codes_that_share_a_label_are_one_level():
    with pytest.warns(UserWarning, match="share the label 'few'"):
        kids = jaxcr.read(FILES / "dup.dta")["kids"]
    assert kids.cat.categories.tolist() == ["none", "few", "many"]
    assert kids.cat.codes.tolist() == np.digitize(SIMULATED["kids"], [1, 3]).tolist()


def test_stata_labels(either_way):
    with pytest.warns(UserWarning, match="'kids' keeps its codes.*'5 = 5 or more'"):
        same_values(jaxcr.read(FILES / "partial.dta"), SIMULATED)
    event = jaxcr.read(FILES / "event.dta")["event"]
    assert event.cat.categories.tolist() == ["censored", "relapse", "death"]
    assert event.cat.codes.tolist() == SIMULATED["event"].tolist()
    for name in ("event.dta", "dup.dta", "partial.dta"):
        same_values(jaxcr.read(FILES / name, labels=False), SIMULATED)


def test_a_labelled_code_for_missing_is_pointed_out(tmp_path):
    labels = {"age": {999: "unknown"}}
    pyreadstat.write_sav(
        pd.DataFrame({"age": [50, 999]}), tmp_path / "a.sav", variable_value_labels=labels
    )
    with pytest.warns(UserWarning, match="'999 = unknown'. Recode any that mean missing"):
        jaxcr.read(tmp_path / "a.sav")


def test_old_stata_files_declare_no_encoding(tmp_path):
    path, stored = tmp_path / "a.dta", ["Łódź".encode("cp1250").decode("latin-1")]
    table = pd.DataFrame({"text": stored, "label": pd.Categorical(stored)})
    table.to_stata(path, write_index=False, version=114)
    assert jaxcr.read(path, encoding="cp1250").iloc[0].tolist() == ["Łódź", "Łódź"]
    with pytest.warns(UserWarning, match="read as cp1252"):
        jaxcr.read(path)


def test_utf_8_in_an_old_stata_file(tmp_path):
    stored = pd.Categorical(["città".encode().decode("latin-1")])
    pd.DataFrame({"label": stored}).to_stata(tmp_path / "a.dta", write_index=False, version=114)
    assert jaxcr.read(tmp_path / "a.dta")["label"].tolist() == ["città"]


def test_long_ids_in_parquet_keep_their_digits(tmp_path):
    ids = [10**17 + 1, None, 10**17 + 2]
    pyarrow.parquet.write_table(pyarrow.table({"id": ids}), tmp_path / "a.parquet")
    assert cells(jaxcr.read(tmp_path / "a.parquet")["id"]) == ids


def pack(path, content):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("export/r.csv", content)
            archive.writestr("__MACOSX/export/._r.csv", b"\0")
    else:
        path.write_bytes({".gz": gzip, ".bz2": bz2, ".xz": lzma}[path.suffix].compress(content))
    return path


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_files(suffix, tmp_path, monkeypatch):
    path = pack(tmp_path / f"r.csv.{suffix}", (FILES / "r.csv").read_bytes())
    pd.testing.assert_frame_equal(jaxcr.read(path), jaxcr.read(FILES / "r.csv"))
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size + 1)
    with pytest.raises(ValueError, match="limit"):
        jaxcr.read(path)
    path.write_bytes(path.read_bytes()[:-200])
    monkeypatch.undo()
    with pytest.raises(ValueError, match="damaged"):
        jaxcr.read(path)


def test_the_limit_holds_for_r_once_unpacked(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", (FILES / "r.rds").stat().st_size + 1)
    with pytest.raises(ValueError, match="limit"):
        jaxcr.read(FILES / "r.rds")


def test_an_archive_offers_its_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name in ("r.csv", "event.dta"):
            archive.write(FILES / name, name)
    with pytest.raises(ValueError, match="several tables"):
        jaxcr.read(tmp_path / "both.zip")
    same_values(jaxcr.read(tmp_path / "both.zip", sheet="event.dta", labels=False), SIMULATED)


@pytest.mark.parametrize("suffix", ["xpt", "sav", "rds", "RData", "zip"])
def test_a_file_of_another_kind_is_refused(suffix, tmp_path):
    (tmp_path / f"a.{suffix}").write_text("t,e\n1,0\n")
    with pytest.raises(ValueError, match="damaged"):
        jaxcr.read(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize(
    ("form", "dates"),
    [
        *((form, ["start", "end"]) for form in ("iso", "dmy", "sas", "num")),
        *(("dmy", dates) for dates in (True, "dmy", {"start": "DD/MM/YYYY", "end": "%d/%m/%Y"})),
        ("num", {"start": "ymd", "end": "%Y%m%d"}),
    ],
    ids=str,
)
def test_dates(form, dates):
    table = jaxcr.read(FILES / f"dates_{form}.csv", dates=dates)
    assert (table["end"] - table["start"]).dt.days.sum() == 63_218


def test_only_the_dates_asked_for_are_converted():
    table = jaxcr.read(FILES / "dates_dmy.csv", dates="end")
    assert table.loc[0, ["start", "end"]].tolist() == ["08/07/2014", pd.Timestamp("2016-06-09")]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("ned", "Did you mean 'end'"),
        ({"end": "british"}, "must be 'dmy', 'mdy', 'ymd' or a format"),
        ({"end": "mdy"}, "'19/12/2015'.* cannot be read as a date"),
        ("arm", "holds neither dates"),
        ("id", "not whole dates"),
    ],
)
def test_wrong_requests_for_dates(dates, message):
    with pytest.raises(ValueError, match=message):
        jaxcr.read(FILES / "dates_dmy.csv", dates=dates)


@pytest.mark.parametrize(
    "content",
    [
        '"t" "arm"\n"1" 1,5 "a, b"\n"2" 2,5 "c, d"\n',
        '"t"\t"arm"\n"x"\t1.5\t"a, b"\n"y"\t2.5\t"c, d"\n',
        '"t","arm"\n"1",1.5,"a, b"\n"2",2.5,"c, d"\n',
        '"t" "arm"\n1.5 "a, b"\n2.5 "c, d"\n',
        '  t    arm\n 1.5  "a, b" \n 2.5  "c, d"\n 3.5  e\n 4.5  e\n 5.5  e\n',
    ],
)
def test_write_table(content, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    same_values(jaxcr.read(tmp_path / "a.txt")[:2], {"t": [1.5, 2.5], "arm": ["a, b", "c, d"]})


def test_unquoted_row_names_are_warned_of_or_refused(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("t\te\n1\t1.5\t0\n2\t2.5\t1\n")
    with pytest.warns(UserWarning, match="Check that 't' starts with '1.5'"):
        same_values(jaxcr.read(path), {"t": [1.5, 2.5], "e": [0, 1]})
    for content in ("t,e\n1,5,0\n2,5,1\n", "id arm\n1 High dose\n2 Low dose\n"):
        path.write_text(content)
        with pytest.raises(ValueError, match=r"row\.names = FALSE"):
            jaxcr.read(path)


def test_rs_deferred_strings_clocks_and_numeric_gaps():
    text = {"dtype": str, "keep_default_na": False, "na_values": "NA"}
    expected = pd.read_csv(FILES / "deferred.csv", **text).astype({"number": float})
    expected = expected.assign(**{x: pd.to_datetime(expected[x]) for x in ("utc", "local")})
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        table = jaxcr.read(FILES / "deferred.rds")
        assert np.isnan(table["number"].to_numpy() + 1).sum() == 1
    same_values(table, expected)


def test_a_workspace_is_read_past_a_fit_or_names_what_stops_it(tmp_path):
    same_values(jaxcr.read(FILES / "fit.RData"), KINDS)
    content = gzip.decompress((FILES / "fit.RData").read_bytes())
    namespace, unknown = bytes([0, 0, 0, 250]), bytes([0, 0, 0, 200])
    (tmp_path / "a.RData").write_bytes(content.replace(namespace, unknown, 1))
    with pytest.raises(ValueError, match=r"past its object 'fit'.*saveRDS"):
        jaxcr.read(tmp_path / "a.RData")


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("euc-kr", "서울"), ("euc-jp", "東京"), ("shift-jis", "東京"), ("macintosh", "Köln")],
)
def test_spss_files_in_other_encodings(tmp_path, encoding, word):
    path, stand_in = tmp_path / "a.sav", "?" * len(word.encode(encoding))
    table = pd.DataFrame({"site": [stand_in], "arm": [1.0]})
    pyreadstat.write_sav(table, path, variable_value_labels={"arm": {1: stand_in}})
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    assert jaxcr.read(path, encoding=encoding).iloc[0].tolist() == [word, word]


def test_a_csv_whose_lines_are_very_long(tmp_path):
    names = [f"{k:x>700}" for k in range(200)]
    (tmp_path / "a.csv").write_text(",".join(names) + ("\n" + ",".join(["1"] * 200)) * 2)
    assert jaxcr.read(tmp_path / "a.csv").columns.tolist() == names


@pytest.mark.parametrize("form", ["sav", "xpt", "datetime64", "with a zone"])
def test_a_placeholder_among_typed_dates_is_pointed_out(tmp_path, form):
    dates = pd.Series(np.array(["2020-01-01", "2021-01-01", "9999-12-31"], "datetime64[s]"))
    with pytest.warns(UserWarning, match="'end' holds the date 9999-12-31"):
        if form in ("sav", "xpt"):
            write = pyreadstat.write_sav if form == "sav" else pyreadstat.write_xport
            write(pd.DataFrame({"end": dates.dt.date}), tmp_path / f"a.{form}")
            jaxcr.read(tmp_path / f"a.{form}")
        else:
            dates = dates.dt.tz_localize("UTC") if form == "with a zone" else dates
            data = {"start": dates[0], "end": dates, "event": [1, 0, 0]}
            jaxcr.describe("Surv(end - start, event) ~ 1", pd.DataFrame(data))
