"""SPSS's files. The values that a file declares as missing are missing."""

import re
from pathlib import Path

import pandas as pd

from jaxcr.data.files import typed
from jaxcr.data.files.engines import readstat

_DATE_FORMAT = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")


def read(path: Path, encoding: str | None, labels: bool) -> pd.DataFrame:
    table, formats, known = readstat("read_sav", path, encoding)
    for name, column in typed.trimmed(table).items():
        if _DATE_FORMAT.fullmatch(formats[name]):
            table[name] = typed.since("1582-10-14", column)
        else:
            codes = typed.whole_as_integers(column)
            table[name] = (
                typed.labelled(name, codes, known[name]) if labels and name in known else codes
            )
    return table
