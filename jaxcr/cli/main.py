"""The `jaxcr` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcr
from jaxcr.cli.analysis import analyse
from jaxcr.cli.demo import demo
from jaxcr.data.formula import outcome_arguments, sides
from jaxcr.display.tables import printable

_EXAMPLE = "Surv(time, event) ~ trt + age"
_AS_FLAGS = {
    'missing="drop"': "--missing drop",
    "censored=[]": "--censored ''",
    "censored=": "--censored",
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console lacks some characters
    try:
        options.run(options)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = printable(error) or "There is not enough memory."
        for keyword, flag in _AS_FLAGS.items():
            message = message.replace(keyword, flag)
        print(f"jaxcr: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcr", description="Competing-risks analysis.")
    parser.add_argument("--version", action="version", version=f"jaxcr {jaxcr.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    commands.add_parser(
        "demo", help="fit and bootstrap three models on a real cohort"
    ).set_defaults(run=demo)

    report = commands.add_parser(
        "report", help="analyse a file, for every cause", allow_abbrev=False
    )
    report.set_defaults(run=_report)
    add = report.add_argument
    add("file", help="CSV, TSV, Excel, Stata, SAS or Parquet")
    add("formula", help=f"such as '{_EXAMPLE}'. It is code: use only formulas that you trust")
    add(
        "--censored",
        action="append",
        metavar="LABEL",
        help="means censored; may repeat (default: 0 or censored)",
    )
    add(
        "--missing",
        choices=("raise", "drop"),
        default="raise",
        help="what to do with incomplete rows",
    )
    add(
        "--bootstrap",
        type=_whole,
        default=0,
        metavar="N",
        help="intervals of the ratios from N replicates",
    )
    add("--seed", type=_whole, default=0, help="of the bootstrap (default: 0)")
    add("--mixture", action="store_true", help="also fit the generalized-gamma mixture")
    add("--html", type=Path, metavar="OUT", help="also write a self-contained page with plots")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--encoding", help="of a text file, such as cp1252")
    add("--decimal", choices=(".", ","), help="the decimal mark")
    add("--sheet", help="of a workbook")
    return parser


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _report(options: argparse.Namespace) -> None:
    page = options.html
    if page is not None and (page.is_dir() or not page.parent.is_dir()):
        raise OSError(f"Cannot write {page}: --html needs a file in a folder that exists.")
    if page is not None and page.resolve() == Path(options.file).resolve():
        raise OSError(f"--html would overwrite the data, {page}. Choose another name.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = jaxcr.read(
            options.file, encoding=options.encoding, decimal=options.decimal, sheet=options.sheet
        )
    shared = {
        "censored": _censored(options.censored, options.formula, data),
        "missing": options.missing,
    }
    document = analyse(
        options.formula, data, shared, options.mixture, options.bootstrap, options.seed
    )
    document.warnings[:0] = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    if page is not None:
        page.write_text(document.html(), encoding="utf-8")
    print(document.json() if options.json else document.text())


def _censored(texts: list[str] | None, formula: str, data: pd.DataFrame) -> list[Any] | None:
    """A label arrives as text, and must be compared with the column's own type."""
    if texts is None:
        return None
    name = outcome_arguments(sides(formula, _EXAMPLE)[0]).event.strip("`")
    labels = data[name].dropna().unique().tolist() if name in data else [False, True]
    known = {str(label): label for label in labels}
    known |= {f"{label:g}": label for label in labels if isinstance(label, float | bool)}
    return [known.get(text, 0 if text == "0" else text) for text in texts if text]
