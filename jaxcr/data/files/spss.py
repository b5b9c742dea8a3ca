"""SPSS's files. The values that a file declares as missing are missing."""

import re
from pathlib import Path

import pandas as pd

from jaxcr.data.files import typed_columns
from jaxcr.data.files.libraries import readstat

_DATE_FORMAT = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")


def read(path: Path, encoding: str | None, labels: bool) -> pd.DataFrame:
    table, formats, known = readstat("read_sav", path, encoding)
    for name, column in typed_columns.trimmed(table).items():
        if _DATE_FORMAT.fullmatch(formats[name]):
            table[name] = typed_columns.since("1582-10-14", column)
        else:
            codes = typed_columns.whole_as_integers(column)
            table[name] = (
                typed_columns.labelled(name, codes, known[name])
                if labels and name in known
                else codes
            )
    return table
