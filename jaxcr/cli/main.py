"""The `jaxcr` command. The library is imported only once a command runs, so help is instant."""

import argparse
import io
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jaxcr
from jaxcr.cli.flags import EXAMPLE, in_flags
from jaxcr.display.encodings import PLAINER

_FORMATS = "text, Excel, Parquet, Stata, SAS, SPSS or R; it may be compressed"


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=PLAINER)  # a legacy console lacks some characters
    options = _parser().parse_args(arguments)
    try:
        return options.run(options) or 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        from jaxcr.display.tables import printable

        message = in_flags(printable(error)) or "There is not enough memory."
        print(f"jaxcr: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcr", description="Competing-risks analysis.")
    parser.add_argument("--version", action="version", version=f"jaxcr {jaxcr.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    commands.add_parser(
        "demo", help="fit and bootstrap three models on a real cohort"
    ).set_defaults(run=_demo)

    report = commands.add_parser(
        "report", help="analyse a file, for every cause", allow_abbrev=False
    )
    report.set_defaults(run=_report)
    add = report.add_argument
    add("file", help=_FORMATS)
    add("formula", help=f"such as '{EXAMPLE}'. It is code: use only formulas that you trust")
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
        "--times",
        type=_times,
        action="extend",
        metavar="T1,T2",
        help="at which to give the cumulative incidence (default: a few round ones)",
    )
    for flag, metavar, meaning in (
        ("--reference", "COLUMN=LEVEL", "the level that the others are compared with"),
        ("--strata", "COLUMN", "each of its levels has its own baseline hazard"),
        ("--cluster", "COLUMN", "errors allow for dependence within its levels"),
    ):
        add(flag, action="append", default=[], metavar=metavar, help=f"{meaning}; may repeat")
    add("--id", metavar="COLUMN", help="names the subject, where follow-up is in several rows")
    add("--state", metavar="COLUMN", help="the state during each row: fits every transition")
    add("--start", type=float, metavar="T", help="analyse those still event-free after that time")
    add("--weights", metavar="COLUMN", help="sampling or inverse-probability weights")
    add(
        "--bootstrap",
        type=_whole,
        default=0,
        metavar="N",
        help="intervals of the ratios from N replicates",
    )
    add("--seed", type=_whole, default=0, help="of the bootstrap (default: 0)")
    add("--mixture", action="store_true", help="also fit the generalized-gamma mixture")
    add(
        "--label",
        dest="words",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="words to show for a column, a level or a cause, such as 'age=Age, years'; may repeat",
    )
    add("--time-unit", metavar="UNIT", help="the name of time's unit, such as months")
    add("--html", type=Path, metavar="OUT", help="also write a self-contained page with plots")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--save-model", type=Path, metavar="PATH", help="also save the Cox model, for predict")
    _add_reading(report)

    predict = commands.add_parser(
        "predict", help="add a saved model's risks to a file of patients", allow_abbrev=False
    )
    predict.set_defaults(run=_predict)
    add = predict.add_argument
    add("model", help="the JSON of fit.save or of report --save-model")
    add("file", help=_FORMATS)
    add(
        "--times",
        type=_times,
        action="extend",
        metavar="T1,T2",
        help="in the unit of the model's follow-up (default: those that it was saved for)",
    )
    add("--output", type=Path, metavar="OUT", help="the CSV to write (default: print it)")
    add("--kind", default="cif", help="such as survival (default: cif, the risk of each cause)")
    add("--start", type=float, metavar="T", help="predict for those still event-free then")
    _add_reading(predict)
    return parser


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--encoding", help="of a text file, such as cp1252")
    add("--decimal", choices=(".", ","), help="the decimal mark")
    add("--sheet", help="which table, where the file holds several")
    add("--no-labels", dest="labels", action="store_false", help="keep Stata's and SPSS's codes")
    add(
        "--dates",
        action="append",
        default=[],
        metavar="COLUMNS=ORDER",
        help="such as start,end=dmy, or dmy alone for all dates; may repeat",
    )


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _times(text: str) -> list[float]:
    try:
        times = [float(x) for x in text.split(",")]
    except ValueError:
        times = [math.nan]
    if not all(0 <= x < math.inf for x in times):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of times, such as 12,60,120")
    return times


def _demo(_: argparse.Namespace) -> None:
    from jaxcr.cli.demo import demo

    demo()


def _predict(options: argparse.Namespace) -> int:
    from jaxcr.cli.predict import predict

    return predict(options)


def _report(options: argparse.Namespace) -> None:
    from jaxcr.cli.report import report

    report(options)
