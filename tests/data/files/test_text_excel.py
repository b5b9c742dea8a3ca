import struct

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.files import limits
from tests.support import REFERENCE, close

CLEAN = "time,event,site,cost\n1.5,1,Köln,1200.5\n2.25,0,None,\n3,2,Genève,7\n"
TABLE = pd.DataFrame(
    {
        "time": [1.5, 2.25, 3],
        "event": [1, 0, 2],
        "site": ["Köln", "None", "Genève"],
        "cost": [1200.5, np.nan, 7],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxcr.read(tmp_path / name, **options)

    return save_and_read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        EUROPEAN.replace("\n", "\r\n"),
        "sep=;\n" + EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace("1200", "1\xa0200"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        "Trial 7, final export\n\n" + CLEAN,
        "Trial 7;;;\n;;;\n" + EUROPEAN,
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",\n", ",NA\n"),
        EUROPEAN.replace(";\n", "; . \n"),
    ],
)
def test_files_as_people_save_them(read, content):
    pd.testing.assert_frame_equal(read(content), TABLE)


def test_legacy_code_pages(read):
    with pytest.warns(UserWarning, match="read as cp1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), TABLE)
    pd.testing.assert_frame_equal(read(CLEAN.encode("cp850"), encoding="cp850"), TABLE)


def test_an_ambiguous_mark_needs_the_users_word(read):
    with pytest.raises(ValueError, match=r"'1\.234' could be a decimal or a number in thousands"):
        read("t;e\n1.234;1\n567;0\n")
    assert [read("t;e\n1.234;1\n567;0\n", decimal=x)["t"][0] for x in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,e\n1,dead\n2,Dead\n", "'dead', 'Dead' differ only by case"),
        ("t,e\n1,0\n2,0\n3,0\n4,0\n<5,0\n", "'t' stays text.*'<5'"),
        ("t;e\n1,5;0\n2.5;0\n", "decimal marks differ"),
        ('t,drugs\n1.5,"1,2"\n2.5,"1,10"\n', "commas in 'drugs' were read as decimal marks"),
        ("t;dose\n1.250;1,2\n2.125;3\n", "'1.250' was read as thousands"),
    ],
)
def test_doubtful_columns_are_warned_of(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,e\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "holds data"),
        ("t,t\n1,2\n", {}, "Several columns are called 't'"),
        (CLEAN + "4,5,1,Bonn,8\n", {}, "more values"),
        (CLEAN + "4,Bonn,8\n", {}, "Line 5 has 3 of 4 values"),
        (CLEAN + "Total,3,,1207.5\n", {}, "a total or a note"),
        (CLEAN + "Total (n=3),3,,1207.5\n", {}, "a total or a note"),
        (CLEAN + CLEAN, {}, "header is repeated"),
        (CLEAN + '4,1,"Bonn,8\n', {}, "quote"),
        (CLEAN, {"sheet": "a"}, "no use for 'sheet'"),
        (CLEAN, {"encoding": "klingon"}, "no encoding"),
        (CLEAN, {"name": "data.docx"}, "Cannot read"),
        *(
            (CLEAN, {"name": f"data.{x}"}, "damaged")
            for x in ("xlsx", "dta", "sas7bdat", "parquet")
        ),
        (",".join(["x"] * 20_001), {}, "limit is 20,000"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else None,
)
@pytest.mark.filterwarnings("ignore:.*stays text")
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("codes", [["042", "42"], ["123456789012345678", "123456789012345679"]])
def test_codes_that_numbers_would_merge_stay_text(read, separator, codes):
    content = f"t,id,day\n1,{codes[0]},01\n2,{codes[1]},02\n3,,10\n".replace(",", separator)
    with pytest.warns(UserWarning, match="'id' stays text"):
        table = read(content)
    assert table["id"].dropna().tolist() == codes
    assert table["day"].tolist() == [1, 2, 10]


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="limit"):
        read(CLEAN)


def test_excel(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["data"]["A1"] = "Trial 7"
        TABLE.head(1).to_excel(book, sheet_name="notes")
    pd.testing.assert_frame_equal(jaxcr.read(tmp_path / "book.xlsx", sheet="data"), TABLE)
    with pytest.raises(ValueError, match="Several sheets hold data: 'data', 'notes'"):
        jaxcr.read(tmp_path / "book.xlsx")


def test_excel_before_2007():
    pd.testing.assert_frame_equal(jaxcr.read(REFERENCE / "table.xls"), TABLE)


def test_a_stata_label_that_no_row_has_leaves_numbers_alone(tmp_path):
    labels = {"event": {99: "unknown"}}
    TABLE.to_stata(tmp_path / "data.dta", write_index=False, version=118, value_labels=labels)
    pd.testing.assert_frame_equal(jaxcr.read(tmp_path / "data.dta"), TABLE, check_dtype=False)


def test_stata_and_parquet(tmp_path):
    TABLE.to_stata(tmp_path / "data.dta", write_index=False, version=118)
    TABLE.to_parquet(tmp_path / "data.parquet")
    for name in ("data.dta", "data.parquet"):
        pd.testing.assert_frame_equal(jaxcr.read(tmp_path / name), TABLE, check_dtype=False)


def test_sas_transport_keeps_its_zeros(read):
    def header(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    def cards(content):
        return content + b" " * (-len(content) % 80)

    date = "01JAN20:00:00:00"
    columns = [(1, 8, b"event", 0), (2, 8, b"arm", 8)]
    names = b"".join(
        struct.pack(
            ">hhhh8s40s8shhh2s8shhl52s",
            kind,
            0,
            size,
            1,
            name.ljust(8),
            b"",
            b"",
            0,
            0,
            0,
            b"",
            b"",
            0,
            0,
            start,
            b"",
        )
        for kind, size, name, start in columns
    )
    content = [
        header("LIBRARY"),
        f"{'SAS':8}{'SAS':8}{'SASLIB':8}{'9.4':40}{date}{date:80}".encode(),
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        f"{'SAS':8}{'TRIAL':8}{'SASDATA':8}{'9.4':40}{date}{date:80}".encode(),
        header("NAMESTR", "000000000200000000000000000000"),
        cards(names),
        header("OBS"),
        cards(bytes(8) + b"control1" + b"\x41\x20" + bytes(6) + b"treated1"),
    ]
    table = read(b"".join(content), "data.xpt")
    close(table["event"], [0, 2], 0)
    assert table["arm"].tolist() == ["control1", "treated1"]
