"""`jaxcr report`: from the command's options to text, JSON and a page."""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import jaxcr
from jaxcr.cli.analysis import Shared, analyse
from jaxcr.cli.flags import EXAMPLE, in_flags
from jaxcr.data.files.dated import with_dates
from jaxcr.data.formula import outcome_arguments, sides
from jaxcr.data.types import Label


def report(options: argparse.Namespace) -> None:
    page = options.html
    if page is not None and (page.is_dir() or not page.parent.is_dir()):
        raise OSError(f"Cannot write {page}: --html needs a file in a folder that exists.")
    if page is not None and page.resolve() == Path(options.file).resolve():
        raise OSError(f"--html would overwrite the data, {page}. Choose another name.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = jaxcr.read(
            options.file,
            encoding=options.encoding,
            decimal=options.decimal,
            sheet=options.sheet,
            labels=options.labels,
        )
        data = _dated(data, options.dates)
    shared = Shared(
        censored=_censored(options.censored, options.formula, data), missing=options.missing
    )
    document = analyse(
        options.formula, data, shared, options.mixture, options.bootstrap, options.seed
    )
    of_file = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    document.warnings[:] = map(in_flags, dict.fromkeys([*of_file, *document.warnings]))
    if page is not None:
        page.write_text(document.html(), encoding="utf-8")
    print(document.json() if options.json else document.text())


def _dated(data: pd.DataFrame, texts: list[str]) -> pd.DataFrame:
    """Each text is COLUMNS=ORDER, COLUMNS or ORDER. The most specific is applied first."""
    for text in sorted(texts, key=lambda x: ("=" not in x, x not in data and "," not in x)):
        columns, _, order = (text, "", "") if text in data else text.partition("=")
        names = [columns] if columns in data else [x.strip() for x in columns.split(",")]
        is_alone = not order and (len(names) == 1 or "%" in text)
        data = with_dates(data, text if is_alone else dict.fromkeys(names, order or None))
    return data


def _censored(texts: list[str] | None, formula: str, data: pd.DataFrame) -> list[Label] | None:
    """A label arrives as text, and must be compared with the column's own type."""
    if texts is None:
        return None
    name = outcome_arguments(sides(formula, EXAMPLE)[0]).event.strip("`")
    labels = data[name].dropna().unique().tolist() if name in data else [False, True]
    known = {str(label): label for label in labels}
    known |= {f"{label:g}": label for label in labels if isinstance(label, float | bool)}
    return [known.get(text, 0 if text == "0" else text) for text in texts if text]
