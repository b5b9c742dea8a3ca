"""SAS data sets and transport files: by pyreadstat, or else by pandas where that is right."""

import re
import tempfile
from pathlib import Path

import pandas as pd

from jaxcr.data.files import typed_columns
from jaxcr.data.files.libraries import (
    UnreadableError,
    choose,
    has_readstat,
    needs_extra,
    reading,
    readstat,
)
from jaxcr.messages import warn

_CARD = 80  # a transport file is made of records of this length
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_DAYS = re.compile(
    r"(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|YYMON|MONYY|MONNAME|MONTH|YEAR"
    r"|QTRR?|(WEEK|WORD)DAT[EX]|WEEKDAY|WEEK[UVW]|DOWNAME|JULDAY|JULIAN|NENGO|MINGUO"
    r"|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*"
)
_SECONDS = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[TNXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT)[\d.]*"
)


def read_data_set(path: Path, encoding: str | None) -> pd.DataFrame:
    if has_readstat():
        try:
            table, formats, _ = readstat("read_sas7bdat", path, encoding)
        except UnreadableError:  # as for an encoding that only pandas knows
            if _may_have_deleted_rows(path):
                raise
        else:
            return typed_columns.trimmed(_dated(table, formats, path))
    with reading(path):
        table = pd.read_sas(path, format="sas7bdat", encoding=encoding or "infer")
    if _may_have_deleted_rows(path):
        raise needs_extra(f"{path.name!r} has deleted rows. Leaving them out", "stats")
    return typed_columns.trimmed(_dated(table, {}, path))


def read_transport(path: Path, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    content = path.read_bytes()
    if content.startswith(b"**COMPRESSED**"):
        raise ValueError(
            f"{path.name!r} comes from PROC CPORT, which only SAS reads. Save it with the XPORT "
            "engine, or as a data set."
        )
    members = _members(content)
    if not members:
        raise ValueError(f"{path.name!r} cannot be read. It may be damaged, or no .xpt file.")
    if len(content) % _CARD:
        warn(f"{path.name!r} ends within a record. If it was cut short, rows are missing.")
    # Both libraries would read a second table's bytes as more rows of the first.
    content = content[: 3 * _CARD] + content[members[choose(list(members), sheet, path)]]
    with tempfile.TemporaryDirectory() as folder:
        single = Path(folder, path.name)
        single.write_bytes(content)
        if has_readstat():
            table, formats, _ = readstat("read_xport", single, "ISO-8859-1")
        elif b"LIBV8" in content[:_CARD]:
            raise needs_extra("Reading version 8 of SAS's transport format", "stats")
        else:
            table, formats = _transport_by_pandas(single, content)
    return typed_columns.trimmed(typed_columns.recoded(_dated(table, formats, path), encoding))


def _members(content: bytes) -> dict[str, slice]:
    headers = [x for x in _MEMBER.finditer(content) if x.start() % _CARD == 0]
    ends = [*(x.start() for x in headers[1:]), len(content)]
    members: dict[str, slice] = {}
    for header, end in zip(headers, ends, strict=False):
        at = header.start() + 2 * _CARD + len("SAS     ")
        name = content[at : at + (32 if header[1] == b"V8" else 8)].decode("latin-1").strip()
        members[name if name not in members else f"{name} {len(members) + 1}"] = slice(
            header.start(), end
        )
    return members


def _transport_by_pandas(path: Path, content: bytes) -> tuple[pd.DataFrame, dict[str, str]]:
    with (
        reading(path),
        pd.read_sas(path, format="xport", encoding="latin-1", iterator=True) as file,
    ):
        # pandas takes any eight spaces in the last record for padding, and so loses rows.
        rows, length = content[file.record_start :], file.record_length
        filled = max(len(rows.rstrip(b" ")), len(rows) - _CARD + 1)
        file.nobs = min(-(-filled // length), len(rows) // length)
        table = file.read()
        formats = {x["name"].decode(): x["nform"].decode() for x in file.fields}
    for name in table.select_dtypes(float):
        # pandas turns the transport format's 0 into 5.4e-79.
        table[name] = table[name].mask(table[name].abs() < 1e-78, 0.0)
    return table, formats


def _may_have_deleted_rows(path: Path) -> bool:
    """The eighth word of the subheader that gives the size of a row counts them."""
    with path.open("rb") as file:
        head = file.read(2**24)
    word = 8 if head[32:33] == b"3" else 4
    found = head.find(b"\xf7" * 4)
    start = found - found % word + 7 * word
    return found < 0 or any(head[start : start + word])


def _dated(table: pd.DataFrame, formats: dict[str, str], path: Path) -> pd.DataFrame:
    if not (table.columns.is_unique and all(table.columns)):
        raise ValueError(f"{path.name!r} is damaged: its columns lack names. Export it as CSV.")
    for name, form in formats.items():
        if _DAYS.fullmatch(form.upper()):
            table[name] = typed_columns.since(
                "1960-01-01", table[name], typed_columns.SECONDS_A_DAY
            )
        elif _SECONDS.fullmatch(form.upper()):
            table[name] = typed_columns.since("1960-01-01", table[name])
    return table
